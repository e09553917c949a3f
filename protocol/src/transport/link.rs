//! The link between the coordinator and one node.
//!
//! Its channels have no bound of their own, because the protocol has them: rows travel under credit, and every other
//! message is sent once per operator or in answer to another.

use std::sync::Arc;

use bytes::Bytes;
use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{Connection, Duplex, Endpoint, Incoming, Priority, ReceiveStream, write_all};
use crate::codec;
use crate::codec::malformed;
use crate::messages::{Member, ToCoordinator, ToNode, VERSION};

/// One end of a link. Dropping it, with all clones of its outbox, closes the link.
#[derive(Debug)]
pub struct Link<Out, In> {
    /// For sending.
    pub outbox: Outbox<Out>,
    inbox: UnboundedReceiver<Result<In>>,
}

/// Sends on a link, from any thread, without waiting.
#[derive(Clone, Debug)]
pub struct Outbox<T>(Carrier<T>);

#[derive(Clone, Debug)]
enum Carrier<T> {
    Channel(UnboundedSender<Result<T>>),
    Streams { control: UnboundedSender<Bytes>, bulk: UnboundedSender<Bytes> },
}

impl<T: Serialize> Outbox<T> {
    /// Sends a control message. Those arrive in order. A broken link shows when receiving, not here.
    pub fn send(&self, message: T) -> Result<()> {
        self.post(message, false)
    }

    /// Sends rows, on a stream that control messages do not wait behind.
    pub fn send_bulk(&self, message: T) -> Result<()> {
        self.post(message, true)
    }

    /// Whether the other end is in this process, so that nothing need be packed.
    pub fn is_in_process(&self) -> bool {
        matches!(self.0, Carrier::Channel(_))
    }

    fn post(&self, message: T, is_bulk: bool) -> Result<()> {
        match &self.0 {
            Carrier::Channel(channel) => drop(channel.send(Ok(message))),
            Carrier::Streams { control, bulk } => {
                drop(if is_bulk { bulk } else { control }.send(codec::encode(&message)?))
            }
        }
        Ok(())
    }
}

impl<Out, In> Link<Out, In> {
    /// Both ends of a link inside one process.
    pub fn pair() -> (Self, Link<In, Out>) {
        let ((out, theirs), (back, ours)) = (unbounded_channel(), unbounded_channel());
        let near = Self { outbox: Outbox(Carrier::Channel(out)), inbox: ours };
        (near, Link { outbox: Outbox(Carrier::Channel(back)), inbox: theirs })
    }

    /// The next message. An error is the end of the link.
    pub async fn receive(&mut self) -> Result<In> {
        self.inbox.recv().await.unwrap_or_else(|| Err(closed()))
    }
}

impl Link<ToCoordinator, ToNode> {
    /// Joins the cluster of the coordinator at `address`.
    pub async fn join(
        env: &Env,
        endpoint: &dyn Endpoint,
        address: std::net::SocketAddr,
        member: &Member,
    ) -> Result<Self> {
        Self::join_as(VERSION, env, endpoint, address, member).await
    }

    async fn join_as(
        version: &str,
        env: &Env,
        endpoint: &dyn Endpoint,
        to: std::net::SocketAddr,
        member: &Member,
    ) -> Result<Self> {
        let connection = endpoint.connect(to).await?;
        let (mut send, mut receive) = connection.open_duplex().await?;
        // The version is plain text in a frame of its own, so that every release can read it.
        send.write(Bytes::copy_from_slice(version.as_bytes())).await?;
        send.write(codec::encode(member)?).await?;
        receive.read().await?.ok_or_else(closed)?;
        Ok(Self::over(env, connection, (send, receive), std::future::pending()))
    }
}

impl Link<ToNode, ToCoordinator> {
    /// Admits a node, if it runs the same version.
    pub async fn admit(env: &Env, incoming: Incoming) -> Result<(Member, Self)> {
        let connection = incoming.await?;
        let (mut send, mut receive) = connection.accept_duplex().await?;
        let version = receive.read().await?.ok_or_else(closed)?;
        if version[..] != *VERSION.as_bytes() {
            let version = String::from_utf8_lossy(&version[..version.len().min(80)]);
            let reason = format!("the node runs {version} and the coordinator {VERSION}; they must be the same");
            connection.close(&reason);
            return Err(Error::Cluster(reason));
        }
        let member = codec::decode(&receive.read().await?.ok_or_else(|| malformed("no introduction"))?)?;
        send.write(Bytes::new()).await?;
        // Until a node's loss is known, the others do work that cannot be committed.
        let watched = connection.clone();
        Ok((member, Self::over(env, connection, (send, receive), async move { watched.process_ended().await })))
    }
}

impl<Out, In: DeserializeOwned + Send + 'static> Link<Out, In> {
    fn over(
        env: &Env,
        connection: Arc<dyn Connection>,
        (mut send, receive): Duplex,
        process_ended: impl Future<Output = ()> + Send + 'static,
    ) -> Self {
        let ((control, control_frames), (bulk, bulk_frames)) = (unbounded_channel(), unbounded_channel());
        let (deliver, inbox) = unbounded_channel();
        env.spawn(async move {
            let write_bulk =
                async { write_all(&mut *connection.open_stream(Priority::Rows).await?, bulk_frames).await };
            let read_bulk = async { forward(connection.accept_stream().await?, &deliver).await };
            let ending = tokio::select! {
                biased;
                ending = write_all(&mut *send, control_frames) => ending,
                Err(cause) = write_bulk => Err(cause),
                ending = forward(receive, &deliver) => ending,
                Err(cause) = read_bulk => Err(cause),
                () = process_ended => Err(Error::cluster("its process ended")),
            };
            deliver.send(Err(ending.err().unwrap_or_else(closed))).ok();
            connection.close("it left");
        });
        Self { outbox: Outbox(Carrier::Streams { control, bulk }), inbox }
    }
}

async fn forward<T: DeserializeOwned>(
    mut stream: Box<dyn ReceiveStream>,
    deliver: &UnboundedSender<Result<T>>,
) -> Result<()> {
    while let Some(frame) = stream.read().await? {
        deliver.send(Ok(codec::decode(&frame)?)).map_err(|_| closed())?;
    }
    Ok(())
}

fn closed() -> Error {
    Error::cluster("the link was closed")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::quic::{Credentials, QuicEndpoint};

    type Ends = (Result<Link<ToCoordinator, ToNode>>, Result<(Member, Link<ToNode, ToCoordinator>)>);

    async fn meet(version: &str, node_keys: &Credentials, coordinator_keys: &Credentials) -> Ends {
        let bind = |keys| QuicEndpoint::bind(([127, 0, 0, 1], 0).into(), keys).unwrap();
        let (node, coordinator) = (bind(node_keys), bind(coordinator_keys));
        let member = Member { name: "n".into(), address: None, row_addresses: Vec::new(), workers: 1, memory_bytes: 1 };
        let env = Env::real(tokio::runtime::Handle::current());
        tokio::join!(Link::join_as(version, &env, &*node, coordinator.address().unwrap(), &member), async {
            Link::admit(&env, coordinator.accept().await.unwrap()).await
        })
    }

    #[tokio::test]
    async fn another_version_is_turned_away_with_both_versions_named() {
        let keys = Credentials::generate(&[]).unwrap();
        let (node, coordinator) = meet("evenkeel 0.0.1", &keys, &keys).await;
        let error = node.unwrap_err().to_string();
        assert!(error.contains("evenkeel 0.0.1") && error.contains(VERSION), "{error}");
        assert!(coordinator.is_err());
    }

    #[tokio::test]
    async fn each_side_checks_the_others_certificate() {
        let (ours, theirs) = (Credentials::generate(&[]).unwrap(), Credentials::generate(&[]).unwrap());
        // It trusts our authority, but has no certificate from it.
        let stranger = Credentials { authority: ours.authority.clone(), ..theirs };
        for (node, coordinator) in [(&stranger, &ours), (&ours, &stranger)] {
            let (node, coordinator) = meet(VERSION, node, coordinator).await;
            assert!(node.is_err() && coordinator.is_err());
        }
    }

    #[tokio::test]
    async fn a_malformed_frame_ends_the_link_with_its_cause() {
        let keys = Credentials::generate(&[]).unwrap();
        let (node, coordinator) = meet(VERSION, &keys, &keys).await;
        let (node, (_, mut coordinator)) = (node.unwrap(), coordinator.unwrap());
        let Carrier::Streams { control, .. } = &node.outbox.0 else { unreachable!() };
        control.send(Bytes::from_static(&[0xff; 9])).unwrap();
        assert!(coordinator.receive().await.unwrap_err().to_string().contains("malformed"));
    }
}
