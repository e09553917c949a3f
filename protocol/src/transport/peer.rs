//! Connections between nodes. Each carries one direction, and each edge of a plan has a stream of its own on it.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use futures::FutureExt;
use tokio::sync::Mutex;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::{Connection, Endpoint, Incoming, Priority, write_all};
use crate::codec;
use crate::messages::PeerEnvelope;

/// Another node, as a place to send to.
#[derive(Clone, Debug)]
pub struct Peer {
    env: Env,
    endpoint: Arc<dyn Endpoint>,
    address: SocketAddr,
    connection: Arc<Mutex<Option<Arc<dyn Connection>>>>,
}

/// An ordered stream of messages to a peer. What waits in it is bounded by the sender's credit.
#[derive(Debug)]
pub struct PeerStream(UnboundedSender<Bytes>);

impl PeerStream {
    /// Sends from any thread, without waiting. Returns the number of bytes.
    pub fn send(&self, message: &PeerEnvelope) -> Result<usize> {
        let frame = codec::encode(message)?;
        let bytes = frame.len();
        // A broken stream has already told its owner.
        self.0.send(frame).ok();
        Ok(bytes)
    }
}

impl Peer {
    /// The node at `address`. It is connected to when that is first needed.
    pub fn new(env: &Env, endpoint: &Arc<dyn Endpoint>, address: SocketAddr) -> Self {
        Self { env: env.clone(), endpoint: endpoint.clone(), address, connection: Arc::default() }
    }

    /// Starts connecting. A failure is ignored, since the first stream tries again, and has a query to report to.
    pub fn connect_early(self) {
        self.env.clone().spawn(async move { _ = self.connection().await });
    }

    async fn connection(&self) -> Result<Arc<dyn Connection>> {
        let mut slot = self.connection.lock().await;
        match &*slot {
            Some(connection) if connection.closed().now_or_never().is_none() => Ok(connection.clone()),
            _ => Ok(slot.insert(self.endpoint.connect(self.address).await?).clone()),
        }
    }

    /// Opens a stream. `on_fault` is called if it breaks while its owner has it, even with nothing to send just then.
    pub fn open_stream(&self, priority: Priority, on_fault: impl FnOnce(Error) + Send + 'static) -> PeerStream {
        let (sender, frames) = unbounded_channel();
        let peer = self.clone();
        let carry = async move {
            let connection = peer.connection().await?;
            let mut stream = connection.open_stream(priority).await?;
            // Until the last byte has been acknowledged, only this end would know that it was lost.
            let deliver = async {
                write_all(&mut *stream, frames).await?;
                stream.finish().await
            };
            tokio::select! {
                biased;
                delivered = deliver => delivered,
                cause = connection.closed() => Err(cause),
            }
        };
        self.env.spawn(async { carry.await.unwrap_or_else(on_fault) });
        PeerStream(sender)
    }

    /// The time that the path needs per byte, if it is connected.
    pub fn ns_per_byte(&self) -> Option<f64> {
        Some(self.connection.try_lock().ok()?.as_ref()?.ns_per_byte())
    }
}

/// Reads a peer's streams until it goes away. Each stream's messages are handed to `deliver` in order.
pub async fn serve_peer<F: Future<Output = ()> + Send>(
    env: &Env,
    incoming: Incoming,
    deliver: impl Fn(PeerEnvelope) -> F + Clone + Send + Sync + 'static,
) -> Result<()> {
    let connection = incoming.await?;
    while let Ok(mut stream) = connection.accept_stream().await {
        let (deliver, connection) = (deliver.clone(), connection.clone());
        env.spawn(async move {
            let read = async {
                while let Some(frame) = stream.read().await? {
                    deliver(codec::decode(&frame)?).await;
                }
                Ok::<_, Error>(())
            };
            // The sender knows which queries lose by this, and fails them.
            if let Err(cause) = read.await {
                connection.close(&cause.to_string());
            }
        });
    }
    Ok(())
}
