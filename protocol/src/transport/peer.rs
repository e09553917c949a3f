//! Connections between nodes. Each carries one direction, and each edge of a plan has a stream of its own on it.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use evenkeel_common::{Error, Result};
use quinn::Connection;
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::frame::{self, lost};
use super::{Endpoint, Incoming};
use crate::codec;
use crate::message::Across;

/// Another node, as a place to send to.
#[derive(Clone, Debug)]
pub struct Peer {
    endpoint: Endpoint,
    address: SocketAddr,
    runtime: Handle,
    connection: Arc<Mutex<Option<Connection>>>,
}

/// Which lane's bytes go first when several have some.
#[derive(Clone, Copy, Debug)]
pub enum Priority {
    /// Batches.
    Rows = 0,
    /// Work for a node that is idle until it arrives.
    Loans = 1,
    /// Credit and requests.
    Control = 2,
}

/// An ordered stream of messages to a peer. What waits in it is bounded by the sender's credit.
#[derive(Debug)]
pub struct Lane(UnboundedSender<Bytes>);

impl Lane {
    /// Sends from any thread, without waiting. Returns the number of bytes.
    pub fn send(&self, message: &Across) -> Result<usize> {
        let frame = codec::encode(message)?;
        let bytes = frame.len();
        // A broken lane has already told its owner.
        self.0.send(frame).ok();
        Ok(bytes)
    }
}

impl Peer {
    /// Starts connecting to the node at `address`.
    pub fn new(endpoint: &Endpoint, address: SocketAddr) -> Self {
        let peer = Self { endpoint: endpoint.clone(), address, runtime: Handle::current(), connection: Arc::default() };
        let eager = peer.clone();
        // If this fails, the first lane tries again and has someone to tell.
        tokio::spawn(async move { eager.connection().await.ok() });
        peer
    }

    async fn connection(&self) -> Result<Connection> {
        let mut slot = self.connection.lock().await;
        match &*slot {
            Some(connection) if connection.close_reason().is_none() => Ok(connection.clone()),
            _ => Ok(slot.insert(self.endpoint.connect(self.address).await?).clone()),
        }
    }

    /// Opens a lane. `on_fault` is called if it breaks while its owner has it, even with nothing to send just then.
    pub fn open_lane(&self, priority: Priority, on_fault: impl FnOnce(Error) + Send + 'static) -> Lane {
        let (sender, frames) = unbounded_channel();
        let peer = self.clone();
        let carry = async move {
            let connection = peer.connection().await?;
            let stream = connection.open_uni().await.map_err(lost)?;
            stream.set_priority(priority as i32).ok();
            // Until the last byte has been acknowledged, only this end would know that it was lost.
            let deliver = async {
                let mut stream = frame::write_all(stream, frames).await?;
                stream.finish().map_err(lost)?;
                stream.stopped().await.map(drop).map_err(lost)
            };
            tokio::select! {
                delivered = deliver => delivered,
                cause = connection.closed() => Err(lost(cause)),
            }
        };
        self.runtime.spawn(async { carry.await.unwrap_or_else(on_fault) });
        Lane(sender)
    }

    /// The time that the path needs per byte, as congestion control sees it.
    pub fn ns_per_byte(&self) -> Option<f64> {
        let path = self.connection.try_lock().ok()?.as_ref()?.stats().path;
        Some(path.min_rtt.as_nanos() as f64 / path.cwnd as f64)
    }
}

impl Incoming {
    /// Reads a peer's lanes until it goes away, and hands each message to `deliver`, lane by lane in order.
    pub async fn serve<F: Future<Output = ()> + Send>(
        self,
        deliver: impl Fn(Across) -> F + Clone + Send + Sync + 'static,
    ) -> Result<()> {
        let connection = self.connection().await?;
        while let Ok(mut lane) = connection.accept_uni().await {
            let (deliver, connection) = (deliver.clone(), connection.clone());
            tokio::spawn(async move {
                let read = async {
                    while let Some(frame) = frame::read(&mut lane).await? {
                        deliver(codec::decode(&frame)?).await;
                    }
                    Ok::<_, Error>(())
                };
                // The sender knows which queries lose by this, and fails them.
                if let Err(cause) = read.await {
                    connection.close(1u32.into(), cause.to_string().as_bytes());
                }
            });
        }
        Ok(())
    }
}
