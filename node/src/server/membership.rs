//! Staying in a cluster: joining, joining again whenever the link is lost, and leaving without failing a query.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result, expr};
use evenkeel_protocol::messages::{ToCoordinator, ToNode};
use evenkeel_protocol::transport::quic::{Credentials, QuicEndpoint};
use evenkeel_protocol::transport::{Endpoints, Link, NetworkThread};
use futures::future::join_all;

use super::{Node, TaskThread};

const REJOIN_PAUSE: Duration = Duration::from_millis(500);

/// How a node takes part in a cluster.
pub struct Membership {
    /// The node's name.
    pub name: String,
    /// The coordinator's host and port. The host is looked up for each attempt, since it may have moved.
    pub coordinator: String,
    /// Where the node listens for its peers.
    pub listen: SocketAddr,
    /// If that names a port, how many it may use from there on. Each network thread needs one, after the scheduler.
    pub ports: u16,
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
        let (quic, first_port) = (QuicEndpoint::bind(self.listen, &self.credentials)?, self.listen.port());
        let control = NetworkThread { env: node.resources.env.clone(), endpoint: quic.clone() };
        let (mut endpoints, mut sockets, mut threads) =
            (Endpoints { control, rows: Vec::new() }, vec![quic], Vec::new());
        for number in 1..=Node::network_threads_for(node.resources.pool.workers()) as u16 {
            let port = match first_port.checked_add(number) {
                _ if first_port == 0 => 0,
                Some(port) if number < self.ports => port,
                _ => break,
            };
            let thread = TaskThread::start(&format!("network-{number}"))?;
            // An endpoint is driven by the runtime in which it is made.
            let within = thread.enter();
            let quic = QuicEndpoint::bind(SocketAddr::new(self.listen.ip(), port), &self.credentials)?;
            drop(within);
            endpoints.rows.push(NetworkThread { env: Env::real(thread.clone()), endpoint: quic.clone() });
            sockets.push(quic);
            threads.push(thread);
        }
        std::sync::LazyLock::force(&expr::FUNCTIONS);
        node.stay_in_cluster(&self.name, &endpoints, || self.join(node, &endpoints), leave, self.drain_time_max)
            .await?;
        join_all(sockets.iter().map(|quic| quic.close())).await;
        Ok(())
    }

    async fn join(&self, node: &Node, endpoints: &Endpoints) -> Result<Link<ToCoordinator, ToNode>> {
        let (coordinator, mut addresses) = (self.resolve(&self.coordinator).await?, endpoints.addresses()?);
        let host = match &self.announce {
            Some(host) => self.resolve(&format!("{host}:{}", addresses[0].port())).await?,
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
        addresses.iter_mut().for_each(|address| address.set_ip(host.ip()));
        Link::join(&node.resources.env, &*endpoints.control.endpoint, coordinator, &node.member(&self.name, &addresses))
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
        endpoints: &Endpoints,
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
                    let mut serving = std::pin::pin!(self.serve(link, Some(endpoints)));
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
