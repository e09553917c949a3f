//! Connections between nodes. Each carries one direction. Control messages have one to themselves, and an edge's rows are striped
//! over several, so that all network threads share the work of even one edge.

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use futures::FutureExt;
use tokio::sync::Mutex;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::{Connection, Endpoint, Incoming, Priority, write_all};
use crate::codec;
use crate::messages::PeerEnvelope;

/// With about this many connections each, the threads of a node are evenly loaded.
const CONNECTIONS_PER_THREAD: usize = 4;

/// A thread that moves bytes.
#[derive(Clone, Debug)]
pub struct NetworkThread {
    /// Its tasks run on this thread.
    pub env: Env,
    /// No other thread uses it.
    pub endpoint: Arc<dyn Endpoint>,
}

/// All the places in the network of one node.
#[derive(Clone, Debug)]
pub struct Endpoints {
    /// The scheduler's, for control messages. It carries rows only if there is no other.
    pub control: NetworkThread,
    /// For rows and stolen work.
    pub rows: Vec<NetworkThread>,
}

impl Endpoints {
    /// Each of the threads, the scheduler first.
    pub fn all(&self) -> impl Iterator<Item = &NetworkThread> {
        std::iter::once(&self.control).chain(&self.rows)
    }

    /// Where they listen, in that order.
    pub fn addresses(&self) -> Result<Vec<SocketAddr>> {
        self.all().map(|thread| thread.endpoint.address()).collect()
    }
}

/// The way from one thread of this node to one of another's.
#[derive(Debug)]
struct Path {
    thread: NetworkThread,
    address: SocketAddr,
    connection: Mutex<Option<Arc<dyn Connection>>>,
}

type OnFault = Arc<dyn Fn(Error) + Send + Sync>;

impl Path {
    fn new(thread: &NetworkThread, address: SocketAddr) -> Arc<Self> {
        Arc::new(Self { thread: thread.clone(), address, connection: Mutex::default() })
    }

    async fn connection(&self) -> Result<Arc<dyn Connection>> {
        let mut slot = self.connection.lock().await;
        match &*slot {
            Some(connection) if connection.closed().now_or_never().is_none() => Ok(connection.clone()),
            _ => Ok(slot.insert(self.thread.endpoint.connect(self.address).await?).clone()),
        }
    }

    fn open_stream(self: &Arc<Self>, priority: Priority, on_fault: OnFault) -> UnboundedSender<Bytes> {
        let ((sender, frames), path) = (unbounded_channel(), self.clone());
        let carry = async move {
            let connection = path.connection().await?;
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
        self.thread.env.spawn(async move { carry.await.unwrap_or_else(&*on_fault) });
        sender
    }
}

/// Another node, as a place to send to. It is connected to when that is first needed.
#[derive(Clone, Debug)]
pub struct Peer {
    control: Arc<Path>,
    rows: Arc<[Arc<Path>]>,
    /// Counts the streams, so that each begins on another path.
    streams: Arc<AtomicUsize>,
}

impl Peer {
    /// The node at `address`, which takes rows at `row_addresses`. It is the `nth` of so many `peers`.
    pub fn new(
        own: &Endpoints,
        address: SocketAddr,
        row_addresses: &[SocketAddr],
        (nth, peers): (usize, usize),
    ) -> Self {
        let control = Path::new(&own.control, address);
        let near = if own.rows.is_empty() { std::slice::from_ref(&own.control) } else { &own.rows };
        let far = if row_addresses.is_empty() { std::slice::from_ref(&address) } else { row_addresses };
        let threads = near.len().max(far.len());
        let stripes = (CONNECTIONS_PER_THREAD * threads).div_ceil(peers.max(1)).min(threads);
        let first_far = own.control.env.entropy.seed() as usize % far.len();
        let path = |at: usize| Path::new(&near[(nth * stripes + at) % near.len()], far[(first_far + at) % far.len()]);
        let rows = match own.rows.is_empty() && row_addresses.is_empty() {
            true => [control.clone()].into(),
            false => (0..stripes).map(path).collect(),
        };
        Self { control, rows, streams: Arc::default() }
    }

    /// Starts connecting. A failure is ignored, since the first stream tries again, and has a query to report to.
    pub fn connect_early(self) {
        for path in self.rows.iter().chain([&self.control]).cloned() {
            path.thread.env.clone().spawn(async move { _ = path.connection().await });
        }
    }

    /// Opens a stream. `on_fault` is called if it breaks while its owner has it, even with nothing to send just then.
    pub fn open_stream(&self, priority: Priority, on_fault: impl Fn(Error) + Send + Sync + 'static) -> PeerStream {
        let first = self.streams.fetch_add(1, Relaxed) % self.rows.len();
        let paths = match priority {
            Priority::Control => std::slice::from_ref(&self.control),
            Priority::StolenWork => &self.rows[first..=first],
            Priority::Rows => &self.rows,
        };
        let stripes = paths.iter().map(|path| (path.clone(), OnceLock::new())).collect();
        PeerStream { stripes, next: first.into(), priority, on_fault: Arc::new(on_fault) }
    }

    /// The time that the network needs per byte, if it is connected.
    pub fn ns_per_byte(&self) -> Option<f64> {
        let of_path = |path: &Arc<Path>| Some(path.connection.try_lock().ok()?.as_ref()?.ns_per_byte());
        self.rows.iter().filter_map(of_path).reduce(f64::min)
    }
}

/// Messages to a peer, which arrive in order unless they are rows. What waits in it is bounded by the sender's credit.
pub struct PeerStream {
    /// Each is opened for its first message.
    stripes: Vec<(Arc<Path>, OnceLock<UnboundedSender<Bytes>>)>,
    next: AtomicUsize,
    priority: Priority,
    on_fault: OnFault,
}

impl PeerStream {
    /// Sends from any thread, without waiting. Returns the number of bytes.
    pub fn send(&self, message: &PeerEnvelope) -> Result<usize> {
        let frame = codec::encode(message)?;
        let (bytes, (path, stream)) =
            (frame.len(), &self.stripes[self.next.fetch_add(1, Relaxed) % self.stripes.len()]);
        // A broken stream has already told its owner.
        stream.get_or_init(|| path.open_stream(self.priority, self.on_fault.clone())).send(frame).ok();
        Ok(bytes)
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
