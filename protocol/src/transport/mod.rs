//! Connections between evenkeel's processes.
//!
//! The traits here are the seam: connections that carry ordered streams of frames. [`quic`] is the real side, and the
//! simulator has another. Over either, a [`Link`] joins a node to the coordinator, and a
//! [`Peer`] leads to another node.

mod link;
mod peer;
pub mod quic;

use std::fmt::Debug;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use evenkeel_common::{Error, Result};
use futures::future::BoxFuture;
use tokio::sync::mpsc::UnboundedReceiver;

pub use self::link::{Link, Outbox};
pub use self::peer::{Endpoints, NetworkThread, Peer, PeerStream, serve_peer};

/// A process that is trying to connect. Awaiting it completes the handshake.
pub type Incoming = BoxFuture<'static, Result<Arc<dyn Connection>>>;

/// Both halves of a stream that goes both ways.
pub type Duplex = (Box<dyn SendStream>, Box<dyn ReceiveStream>);

/// Which stream's bytes go first when several have some.
#[derive(Clone, Copy, Debug)]
pub enum Priority {
    /// Batches of rows.
    Rows = 0,
    /// Stolen work, for a node that is idle until it arrives.
    StolenWork = 1,
    /// Credit, requests and commands.
    Control = 2,
}

/// One process's place in the network.
#[async_trait]
pub trait Endpoint: Debug + Send + Sync {
    /// The address that it listens on.
    fn address(&self) -> Result<SocketAddr>;
    /// Connects to another process of the cluster.
    async fn connect(&self, address: SocketAddr) -> Result<Arc<dyn Connection>>;
    /// The next process that tries to connect, until the endpoint is closed.
    async fn accept(&self) -> Option<Incoming>;
}

/// A connection. Each of its streams keeps its own order, and none waits for another.
#[async_trait]
pub trait Connection: Debug + Send + Sync {
    /// Opens the one stream that goes both ways. It has the priority of control messages.
    async fn open_duplex(&self) -> Result<Duplex>;
    /// Waits for the other end to open that stream.
    async fn accept_duplex(&self) -> Result<Duplex>;
    /// Opens a stream to the other end.
    async fn open_stream(&self, priority: Priority) -> Result<Box<dyn SendStream>>;
    /// Waits for the other end to open one.
    async fn accept_stream(&self) -> Result<Box<dyn ReceiveStream>>;
    /// Ends all its streams, and tells the other end why.
    fn close(&self, reason: &str);
    /// Waits until it is closed or lost, and gives the cause.
    async fn closed(&self) -> Error;
    /// Waits until the other end's machine tells that the process has ended, which is long before the connection times out.
    /// It may open an empty stream.
    async fn process_ended(&self);
    /// The time that the path needs for each byte, as congestion control sees it.
    fn ns_per_byte(&self) -> f64;
}

/// The sending half of a stream.
#[async_trait]
pub trait SendStream: Send {
    /// Sends one frame.
    async fn write(&mut self, frame: Bytes) -> Result<()>;
    /// Ends the stream, and waits until the other end has all of it.
    async fn finish(&mut self) -> Result<()>;
}

/// The receiving half of a stream.
#[async_trait]
pub trait ReceiveStream: Send {
    /// The next frame, or none at the end of the stream.
    async fn read(&mut self) -> Result<Option<Bytes>>;
}

/// Writes frames until their sender is dropped.
async fn write_all(stream: &mut dyn SendStream, mut frames: UnboundedReceiver<Bytes>) -> Result<()> {
    while let Some(frame) = frames.recv().await {
        stream.write(frame).await?;
    }
    Ok(())
}
