//! Staying in a cluster: joining, joining again whenever the link is lost, and leaving without failing a query.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use evenkeel_common::{Error, Result, expr};
use evenkeel_protocol::messages::{ToCoordinator, ToNode};
use evenkeel_protocol::transport::quic::{Credentials, QuicEndpoint};
use evenkeel_protocol::transport::{Endpoint, Link};

use super::Node;

const REJOIN_PAUSE: Duration = Duration::from_millis(500);

/// How a node takes part in a cluster.
pub struct Membership {
    /// The node's name.
    pub name: String,
    /// The coordinator's host and port. The host is looked up for each attempt, since it may have moved.
    pub coordinator: String,
    /// Where the node listens for its peers.
    pub listen: SocketAddr,
    /// The host that its peers reach it at. Without this, it is the address that it reaches the coordinator from.
    pub announce: Option<String>,
    /// Its proof of membership.
    pub credentials: Credentials,
    /// How long running queries may take to end once it is leaving.
    pub drain_time_max: Duration,
}

impl Membership {
    /// Runs `node` until `leave` comes and its queries have ended.
    pub async fn run(&self, node: &Node, leave: impl Future<Output = ()>) -> Result<()> {
        let quic = QuicEndpoint::bind(self.listen, &self.credentials)?;
        let endpoint: Arc<dyn Endpoint> = quic.clone();
        std::sync::LazyLock::force(&expr::FUNCTIONS);
        node.stay_in_cluster(&self.name, &endpoint, || self.join(node, &*endpoint), leave, self.drain_time_max).await?;
        quic.close().await;
        Ok(())
    }

    async fn join(&self, node: &Node, endpoint: &dyn Endpoint) -> Result<Link<ToCoordinator, ToNode>> {
        let (coordinator, port) = (self.resolve(&self.coordinator).await?, endpoint.address()?.port());
        let host = match &self.announce {
            Some(host) => self.resolve(&format!("{host}:{port}")).await?,
            None if self.listen.ip().is_unspecified() => {
                // Connecting a UDP socket sends nothing. It only asks the system for the route.
                let route = UdpSocket::bind((self.listen.ip(), 0))
                    .and_then(|socket| socket.connect(coordinator).and(socket.local_addr()));
                route.map_err(|cause| Error::cluster(format!("there is no route to {coordinator}: {cause}")))?
            }
            None => self.listen,
        };
        if self.listen.ip().is_loopback() && !coordinator.ip().is_loopback() {
            return Err(Error::cluster(format!(
                "it listens on loopback, and the coordinator is at {coordinator}; set node.listen"
            )));
        }
        let member = node.member(&self.name, Some(SocketAddr::new(host.ip(), port)));
        Link::join(&node.resources.env, endpoint, coordinator, &member)
            .await
            .inspect(|_| tracing::info!("{} has reached {coordinator}", self.name))
    }

    async fn resolve(&self, address: &str) -> Result<SocketAddr> {
        let found = tokio::net::lookup_host(address).await;
        let mut found = found.map_err(|cause| Error::cluster(format!("cannot look up {address}: {cause}")))?;
        let usable = found.find(|found| found.is_ipv4() == self.listen.is_ipv4());
        usable.ok_or_else(|| {
            Error::cluster(format!("{address} has no address of the same IP version as {}", self.listen))
        })
    }
}

impl Node {
    /// Serves the coordinator that `join` leads to, again and again, until `leave` comes. It then waits for its queries to end,
    /// for `drain_time_max` at most.
    pub async fn stay_in_cluster<J: Future<Output = Result<Link<ToCoordinator, ToNode>>>>(
        &self,
        name: &str,
        endpoint: &Arc<dyn Endpoint>,
        join: impl Fn() -> J,
        leave: impl Future<Output = ()>,
        drain_time_max: Duration,
    ) -> Result<()> {
        let (env, mut leave, mut last_cause) = (&self.resources.env, std::pin::pin!(leave), None);
        loop {
            let joined = tokio::select! {
                biased;
                () = &mut leave => return Ok(()),
                joined = join() => joined,
            };
            let cause = match joined {
                Ok(link) => {
                    let outbox = link.outbox.clone();
                    let mut serving = std::pin::pin!(self.serve(link, Some(endpoint)));
                    tokio::select! {
                        biased;
                        () = &mut leave => {
                            tracing::info!("{name} is leaving when its queries have ended");
                            outbox.send(ToCoordinator::Leaving)?;
                            env.timeout(drain_time_max, serving).await;
                            return Ok(());
                        }
                        cause = &mut serving => cause,
                    }
                }
                Err(cause) => cause,
            };
            if last_cause.replace(cause.clone()).as_ref() != Some(&cause) {
                tracing::warn!("{name} is not in the cluster, and keeps trying: {cause}");
            }
            env.clock.sleep(REJOIN_PAUSE).await;
        }
    }
}
