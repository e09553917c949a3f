//! The simulated transport. As in QUIC, each stream keeps its own order, nothing is lost while a connection lasts, and an end
//! that hears nothing for a while takes the connection to be dead.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use bytes::Bytes;
use evenkeel_common::{Error, Result};
use evenkeel_protocol::transport::{
    Connection, Duplex, Endpoint, Endpoints, Incoming, NetworkThread, Priority, ReceiveStream, SendStream,
};
use futures::StreamExt;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use parking_lot::Mutex;
use rand::Rng;
use tokio::sync::SetOnce;

use super::{Process, World};

/// A stream that stalls is held up for at most this many latencies, while the others go on.
const STALL_LATENCIES: u64 = 50;
/// The time to find out that a port is closed, apart from the network's.
const PROBING_NS: u64 = 75_000_000;

/// What the network is like.
#[derive(Clone, Debug)]
pub struct Links {
    /// From end to end.
    pub latency_ns: RangeInclusive<u64>,
    /// The share of frames that make their stream stall, as a lost packet does.
    pub stall_share: f64,
    /// The time for a byte of the thread that sends it, and of the one that receives it.
    pub byte_ns: f64,
    /// A byte's time on a host's link, and on the part of the network that all share.
    pub wire_byte_ns: [f64; 2],
    /// What a connection tells the engine that a byte costs.
    pub path_byte_ns: f64,
    /// After this much silence, a connection is dead.
    pub silence_ns: u64,
}

impl Default for Links {
    fn default() -> Self {
        let (latency_ns, silence_ns) = (20_000..=20_000, 4_000_000_000);
        Self { latency_ns, stall_share: 0.0, byte_ns: 0.0, wire_byte_ns: [0.0; 2], path_byte_ns: 0.0, silence_ns }
    }
}

/// Sees each frame, with the hosts that it goes from and to. It returns the number of bytes to bill.
type Tap = Box<dyn Fn([u16; 2], &Bytes) -> f64 + Send + Sync>;

/// A host, and where it takes new connections.
type Listening = (Arc<Host>, UnboundedSender<Arc<End>>);

/// Hosts that can reach each other. A host's number is its port.
pub struct Network {
    world: Arc<World>,
    links: Links,
    tap: Tap,
    listeners: Mutex<BTreeMap<SocketAddr, Listening>>,
    /// Until when nothing gets from the first host to the second.
    cuts: Mutex<BTreeMap<[u16; 2], u64>>,
    connections: Mutex<Vec<Weak<Ends>>>,
    shared_free_ns: AtomicU64,
    open_streams: AtomicUsize,
}

struct Host {
    number: u16,
    process: Arc<Process>,
    link_free_ns: AtomicU64,
    /// When its process was killed, if the machine is left to tell of that.
    ended_ns: SetOnce<u64>,
}

/// Both ends of a connection, each with why it is closed, once it is.
struct Ends([(Arc<Host>, SetOnce<Error>); 2]);

impl Ends {
    fn fail(&self, side: usize, cause: &str) {
        self.0[side].1.set(Error::cluster(cause)).ok();
    }
}

debug_by_name!(Listener, Handle);

impl Network {
    /// A network without hosts.
    pub fn new(
        world: &Arc<World>,
        links: Links,
        tap: impl Fn([u16; 2], &Bytes) -> f64 + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (listeners, cuts, connections, shared_free_ns, open_streams) = Default::default();
        let (world, tap) = (world.clone(), Box::new(tap));
        let network = Arc::new(Self { world, links, tap, listeners, cuts, connections, shared_free_ns, open_streams });
        let ending = network.clone();
        network.world.on_end(move || drop(std::mem::take(&mut *ending.listeners.lock())));
        network
    }

    /// Where a host listens for control messages.
    pub fn address(host: u16) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, host).into()
    }

    /// Endpoints for `process` and so many network threads, in place of any that the host has had.
    pub fn bind(self: &Arc<Self>, number: u16, process: &Arc<Process>, threads: usize) -> Endpoints {
        let host =
            Arc::new(Host { number, process: process.clone(), link_free_ns: 0.into(), ended_ns: SetOnce::new() });
        let listen = |thread: usize, env| {
            let (address, (sender, incoming)) = (([127, 0, 0, 1 + thread as u8], number).into(), unbounded());
            let _earlier = self.listeners.lock().insert(address, (host.clone(), sender));
            let listener = Listener { network: self.clone(), host: host.clone(), address, incoming: incoming.into() };
            NetworkThread { env, endpoint: Arc::new(listener) }
        };
        let rows = (1..=threads).map(|thread| listen(thread, process.network_thread())).collect();
        Endpoints { control: listen(0, process.env()), rows }
    }

    pub(super) fn open_streams(&self) -> usize {
        self.open_streams.load(Relaxed)
    }

    fn connections(&self) -> Vec<Arc<Ends>> {
        self.connections.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Lets nothing go one way between two hosts. Returns whether that is long enough to end their connections.
    pub(super) fn cut(self: &Arc<Self>, [from, to]: [u16; 2], until_ns: u64) -> bool {
        let (network, timeout_ns) = (self.clone(), self.world.now_ns() + self.links.silence_ns);
        self.cuts.lock().entry([from, to]).and_modify(|ns| *ns = until_ns.max(*ns)).or_insert(until_ns);
        let time_out = move || {
            for (ends, deaf) in network.connections().iter().flat_map(|ends| [(ends.clone(), 0), (ends.clone(), 1)]) {
                if [ends.0[1 - deaf].0.number, ends.0[deaf].0.number] == [from, to] {
                    ends.fail(deaf, "timed out");
                    network.world.at(timeout_ns + network.links.silence_ns, move || ends.fail(1 - deaf, "timed out"));
                }
            }
        };
        (until_ns > timeout_ns).then(|| self.world.at(timeout_ns, time_out)).is_some()
    }

    /// Ends one of the connections. Each end finds out at a time of its own.
    pub(super) fn reset_any(&self) {
        let mut open = self.connections();
        open.retain(|ends| ends.0.iter().all(|(_, cause)| !cause.initialized()));
        let chosen = self.world.random().random_range(0..open.len().max(1));
        for (ends, side) in open.get(chosen).into_iter().flat_map(|ends| [(ends.clone(), 0), (ends.clone(), 1)]) {
            self.world.at(self.world.now_ns() + self.latency_ns(), move || ends.fail(side, "reset by peer"));
        }
    }

    fn latency_ns(&self) -> u64 {
        let (Links { latency_ns, stall_share, .. }, mut random) = (&self.links, self.world.random());
        let latencies = if random.random_bool(*stall_share) { random.random_range(1..=STALL_LATENCIES) } else { 1 };
        latencies * random.random_range(latency_ns.clone())
    }

    /// When a packet that leaves at `sent_ns` arrives.
    fn arrival_ns(&self, hosts: [u16; 2], sent_ns: u64) -> u64 {
        self.cuts.lock().get(&hosts).map_or(sent_ns, |until_ns| sent_ns.max(*until_ns)) + self.latency_ns()
    }
}

struct Listener {
    network: Arc<Network>,
    host: Arc<Host>,
    address: SocketAddr,
    incoming: tokio::sync::Mutex<UnboundedReceiver<Arc<End>>>,
}

#[async_trait]
impl Endpoint for Listener {
    fn address(&self) -> Result<SocketAddr> {
        Ok(self.address)
    }

    async fn connect(&self, address: SocketAddr) -> Result<Arc<dyn Connection>> {
        let (network, [from, to]) = (&self.network, [self.host.number, address.port()]);
        let timeout_ns = network.world.now_ns() + network.links.silence_ns;
        let answered_ns = network.arrival_ns([to, from], network.arrival_ns([from, to], network.world.now_ns()));
        network.world.sleep_until(answered_ns.min(timeout_ns)).await;
        let listener = network.listeners.lock().get(&address).cloned();
        let Some((far, listener)) = listener.filter(|(_, it)| answered_ns <= timeout_ns && !it.is_closed()) else {
            network.world.sleep_until(timeout_ns).await;
            return Err(Error::cluster(format!("cannot connect to {address}: nothing answered")));
        };
        let ends = Arc::new(Ends([self.host.clone(), far].map(|host| (host, SetOnce::new()))));
        network.connections.lock().push(Arc::downgrade(&ends));
        let ((to_far, at_far), (to_near, at_near)) = (unbounded(), unbounded());
        let end = |side, opening, opened: UnboundedReceiver<_>| {
            Arc::new(End { network: network.clone(), ends: ends.clone(), side, opening, opened: opened.into() })
        };
        listener.unbounded_send(end(1, to_near, at_far)).ok();
        Ok(Arc::new(Handle(end(0, to_far, at_near))))
    }

    async fn accept(&self) -> Option<Incoming> {
        let end = self.incoming.lock().await.next().await?;
        Some(Box::pin(async { Ok(Arc::new(Handle(end)) as _) }))
    }
}

/// When it arrives, the bytes that are billed for it, and its own. The end of a stream has none.
type Frame = (u64, f64, Option<Bytes>);
/// A stream that the other end has opened: its frames, and the way back if it goes both ways.
type Opened = (UnboundedReceiver<Frame>, Option<UnboundedSender<Frame>>);

/// One end of a connection. It is closed when it and its streams have been dropped.
struct End {
    network: Arc<Network>,
    ends: Arc<Ends>,
    side: usize,
    opening: UnboundedSender<Opened>,
    opened: tokio::sync::Mutex<UnboundedReceiver<Opened>>,
}

impl End {
    fn host(&self) -> &Host {
        &self.ends.0[self.side].0
    }

    fn hosts(&self) -> [u16; 2] {
        [self.host().number, self.ends.0[1 - self.side].0.number]
    }

    fn check(&self) -> Result<()> {
        self.ends.0[self.side].1.get().cloned().map_or(Ok(()), Err)
    }

    /// What `arrival` gives, unless the connection is closed first. If it gives nothing, the other end is gone.
    async fn wait<T>(&self, arrival: impl Future<Output = Option<T>>) -> Result<T> {
        tokio::select! {
            biased;
            cause = self.ends.0[self.side].1.wait() => Err(cause.clone()),
            Some(arrived) = arrival => Ok(arrived),
        }
    }

    fn close(&self, reason: &str) {
        let (Network { world, links, .. }, ends, far) = (&*self.network, self.ends.clone(), 1 - self.side);
        // Half of the machines outlive their processes.
        if self.host().process.is_killed() && self.host().number % 2 == 1 {
            self.host().ended_ns.set(world.now_ns()).ok();
        }
        if ends.0[self.side].1.set(Error::cluster("closed")).is_ok() {
            let (told_ns, timeout_ns) =
                (self.network.arrival_ns(self.hosts(), world.now_ns()), world.now_ns() + links.silence_ns);
            let is_told = told_ns < timeout_ns && !self.host().process.is_killed();
            let (at_ns, cause) =
                if is_told { (told_ns, format!("closed by peer: {reason}")) } else { (timeout_ns, "timed out".into()) };
            world.at(at_ns, move || ends.fail(far, &cause));
        }
    }

    fn sender(self: &Arc<Self>, frames: UnboundedSender<Frame>, priority: Priority) -> Box<dyn SendStream> {
        self.network.open_streams.fetch_add(1, Relaxed);
        Box::new(Sender { end: self.clone(), frames, priority, arrival_ns: 0 })
    }

    async fn accept(self: &Arc<Self>) -> Result<(Box<dyn ReceiveStream>, Option<UnboundedSender<Frame>>)> {
        let (frames, back) = self.wait(async { self.opened.lock().await.next().await }).await?;
        Ok((Box::new(Receiver { end: self.clone(), frames, next: None }), back))
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.close("it has gone");
    }
}

struct Handle(Arc<End>);

#[async_trait]
impl Connection for Handle {
    async fn open_duplex(&self) -> Result<Duplex> {
        let ((to_far, at_far), (to_near, frames)) = (unbounded(), unbounded());
        self.0.check()?;
        self.0.opening.unbounded_send((at_far, Some(to_near))).ok();
        Ok((self.0.sender(to_far, Priority::Control), Box::new(Receiver { end: self.0.clone(), frames, next: None })))
    }

    async fn accept_duplex(&self) -> Result<Duplex> {
        let (receiver, back) = self.0.accept().await?;
        Ok((self.0.sender(back.expect("a link opens this stream first"), Priority::Control), receiver))
    }

    async fn open_stream(&self, priority: Priority) -> Result<Box<dyn SendStream>> {
        let (to_far, at_far) = unbounded();
        self.0.check()?;
        self.0.opening.unbounded_send((at_far, None)).ok();
        Ok(self.0.sender(to_far, priority))
    }

    async fn accept_stream(&self) -> Result<Box<dyn ReceiveStream>> {
        Ok(self.0.accept().await?.0)
    }

    fn close(&self, reason: &str) {
        self.0.close(reason);
    }

    async fn closed(&self) -> Error {
        self.0.ends.0[self.0.side].1.wait().await.clone()
    }

    async fn process_ended(&self) {
        let (End { network, ends, side, .. }, [near, far]) = (&*self.0, self.0.hosts());
        let probed_ns = ends.0[1 - side].0.ended_ns.wait().await + PROBING_NS;
        network.world.sleep_until(network.arrival_ns([far, near], network.arrival_ns([near, far], probed_ns))).await;
    }

    fn ns_per_byte(&self) -> f64 {
        self.0.network.links.path_byte_ns
    }
}

struct Sender {
    end: Arc<End>,
    frames: UnboundedSender<Frame>,
    priority: Priority,
    /// Of the last frame.
    arrival_ns: u64,
}

impl Sender {
    fn send(&mut self, bytes: f64, frame: Option<Bytes>) {
        let (network, host) = (&self.end.network, self.end.host());
        let mut sent_ns = network.world.now_ns();
        // Control messages do not wait behind rows.
        for (free_ns, byte_ns) in
            [&host.link_free_ns, &network.shared_free_ns].into_iter().zip(network.links.wire_byte_ns)
        {
            if byte_ns > 0.0 && !matches!(self.priority, Priority::Control) {
                sent_ns = sent_ns.max(free_ns.load(Relaxed)) + (bytes * byte_ns) as u64;
                free_ns.store(sent_ns, Relaxed);
            }
        }
        self.arrival_ns = self.arrival_ns.max(network.arrival_ns(self.end.hosts(), sent_ns));
        self.frames.unbounded_send((self.arrival_ns, bytes, frame)).ok();
    }
}

#[async_trait]
impl SendStream for Sender {
    async fn write(&mut self, frame: Bytes) -> Result<()> {
        self.end.check()?;
        let bytes = (self.end.network.tap)(self.end.hosts(), &frame);
        self.end.host().process.spend(bytes * self.end.network.links.byte_ns);
        self.send(bytes, Some(frame));
        Ok(())
    }

    async fn finish(&mut self) -> Result<()> {
        self.send(0.0, None);
        let (End { network, ends, side, .. }, [from, to]) = (&*self.end, self.end.hosts());
        let acknowledged = async {
            network.world.sleep_until(network.arrival_ns([to, from], self.arrival_ns)).await;
            (!ends.0[1 - side].1.initialized()).then_some(())
        };
        self.end.wait(acknowledged).await
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.end.network.open_streams.fetch_sub(1, Relaxed);
        if self.end.check().is_ok() && !self.end.host().process.is_killed() {
            self.send(0.0, None);
        }
    }
}

struct Receiver {
    end: Arc<End>,
    frames: UnboundedReceiver<Frame>,
    /// The frame that is on its way.
    next: Option<Frame>,
}

#[async_trait]
impl ReceiveStream for Receiver {
    async fn read(&mut self) -> Result<Option<Bytes>> {
        let Self { end, frames, next } = self;
        let arrival = async {
            if next.is_none() {
                *next = frames.next().await;
            }
            end.network.world.sleep_until(next.as_ref()?.0).await;
            next.take()
        };
        let (_, bytes, frame) = end.wait(arrival).await?;
        end.host().process.spend(bytes * end.network.links.byte_ns);
        Ok(frame)
    }
}
