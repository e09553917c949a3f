//! A query's ways to the coordinator and to the other nodes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use evenkeel_common::{Error, NodeId, OpId, QueryId, Result};
use evenkeel_protocol::message::{Across, Notice, Parcel, Payload, Start, Up};
use evenkeel_protocol::transport::{Lane, Outbox, Peer, Priority};

struct Uplink {
    query: QueryId,
    me: NodeId,
    outbox: Outbox<Up>,
    has_failed: AtomicBool,
}

impl Uplink {
    fn fail(&self, notice: Notice) {
        // Sent before the flag is set, so that whoever sees the flag knows that the coordinator will hear.
        if !self.has_failed.load(SeqCst) {
            let send = |notice| self.outbox.send(Up::Query(self.query, self.me, notice));
            send(notice).or_else(|unsendable| send(Notice::Failed(unsendable))).ok();
        }
        self.has_failed.store(true, SeqCst);
    }
}

struct Neighbour {
    peer: Option<Peer>,
    control: OnceLock<Lane>,
    loans: OnceLock<Lane>,
    bytes_sent: AtomicU64,
}

#[derive(Clone)]
pub struct Post {
    uplink: Arc<Uplink>,
    neighbours: Arc<[Neighbour]>,
    pub(super) bytes_received: Arc<AtomicU64>,
}

impl Post {
    /// `peers` has an entry for each member.
    pub fn new(start: &Start, outbox: Outbox<Up>, peers: Vec<Option<Peer>>) -> Self {
        let neighbours = peers.into_iter().map(|peer| Neighbour {
            peer,
            control: OnceLock::new(),
            loans: OnceLock::new(),
            bytes_sent: AtomicU64::new(0),
        });
        let uplink = Uplink { query: start.query, me: start.me, outbox, has_failed: AtomicBool::new(false) };
        Self { uplink: Arc::new(uplink), neighbours: neighbours.collect(), bytes_received: Arc::default() }
    }

    pub fn fail(&self, error: Error) {
        self.uplink.fail(Notice::Failed(error));
    }

    pub fn has_failed(&self) -> bool {
        self.uplink.has_failed.load(SeqCst)
    }

    pub(super) fn tell(&self, notice: Notice) -> Result<()> {
        self.uplink.outbox.send(Up::Query(self.uplink.query, self.uplink.me, notice))
    }

    pub(super) fn send_result(&self, op: OpId, payload: Payload) -> Result<()> {
        self.uplink.outbox.send_bulk(Up::Query(self.uplink.query, self.uplink.me, Notice::Rows { op, payload }))
    }

    pub(super) fn client_is_in_process(&self) -> bool {
        self.uplink.outbox.is_in_process()
    }

    pub(super) fn open_lane(&self, to: NodeId, priority: Priority) -> Lane {
        let (peer, uplink) = (&self.neighbours[to.index()].peer, self.uplink.clone());
        let on_fault = move |cause: Error| uplink.fail(Notice::Cut { peer: to, cause: cause.to_string() });
        peer.as_ref().expect("in a cluster, every node has an address").open_lane(priority, on_fault)
    }

    /// Sends on a lane that leads to `to`. Returns the number of bytes.
    pub(super) fn send_on(&self, lane: &Lane, to: NodeId, parcel: Parcel) -> Result<u64> {
        let bytes = lane.send(&Across { query: self.uplink.query, from: self.uplink.me, parcel })? as u64;
        self.neighbours[to.index()].bytes_sent.fetch_add(bytes, Relaxed);
        Ok(bytes)
    }

    /// Sends anything but an edge's rows. Returns the number of bytes.
    pub(super) fn send(&self, to: NodeId, parcel: Parcel) -> Result<u64> {
        let Neighbour { control, loans, .. } = &self.neighbours[to.index()];
        let is_large = matches!(parcel, Parcel::Loan(_) | Parcel::Marks { .. } | Parcel::KeyFilter { .. });
        let (lane, priority) = if is_large { (loans, Priority::Loans) } else { (control, Priority::Control) };
        self.send_on(lane.get_or_init(|| self.open_lane(to, priority)), to, parcel)
    }

    pub(super) fn path_ns_per_byte(&self, to: NodeId) -> f64 {
        self.neighbours[to.index()].peer.as_ref().and_then(Peer::ns_per_byte).unwrap_or(0.0)
    }

    pub(super) fn nodes(&self) -> usize {
        self.neighbours.len()
    }

    pub(super) fn bytes_to(&self) -> Vec<u64> {
        self.neighbours.iter().map(|neighbour| neighbour.bytes_sent.load(Relaxed)).collect()
    }
}
