//! One query's streams to the other nodes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use evenkeel_common::{Error, NodeId, Result};
use evenkeel_protocol::messages::{Across, Parcel};
use evenkeel_protocol::transport::{Lane, Peer, Priority};

use crate::uplink::Uplink;

struct Neighbour {
    peer: Option<Peer>,
    control: OnceLock<Lane>,
    loans: OnceLock<Lane>,
    bytes_sent: AtomicU64,
}

pub struct Post {
    pub uplink: Arc<Uplink>,
    neighbours: Vec<Neighbour>,
    pub bytes_received: AtomicU64,
}

impl Post {
    /// `peers` has an entry for each member.
    pub fn new(uplink: Arc<Uplink>, peers: Vec<Option<Peer>>) -> Arc<Self> {
        let neighbours = peers.into_iter().map(|peer| Neighbour {
            peer,
            control: OnceLock::new(),
            loans: OnceLock::new(),
            bytes_sent: AtomicU64::new(0),
        });
        Arc::new(Self { uplink, neighbours: neighbours.collect(), bytes_received: AtomicU64::new(0) })
    }

    pub fn open_lane(&self, to: NodeId, priority: Priority) -> Lane {
        let (peer, uplink) = (&self.neighbours[to.index()].peer, self.uplink.clone());
        let on_fault = move |cause: Error| uplink.fail_on_peer(to, &cause);
        peer.as_ref().expect("in a cluster, every node has an address").open_lane(priority, on_fault)
    }

    /// Sends on a lane that leads to `to`. Returns the number of bytes.
    pub fn send_on(&self, lane: &Lane, to: NodeId, parcel: Parcel) -> Result<u64> {
        let bytes = lane.send(&Across { query: self.uplink.query, from: self.uplink.me, parcel })? as u64;
        self.neighbours[to.index()].bytes_sent.fetch_add(bytes, Relaxed);
        Ok(bytes)
    }

    /// Sends anything but an edge's rows. Returns the number of bytes.
    pub fn send(&self, to: NodeId, parcel: Parcel) -> Result<u64> {
        let Neighbour { control, loans, .. } = &self.neighbours[to.index()];
        let is_large = matches!(parcel, Parcel::Loan(_) | Parcel::Marks { .. } | Parcel::KeyFilter { .. });
        let (lane, priority) = if is_large { (loans, Priority::Loans) } else { (control, Priority::Control) };
        self.send_on(lane.get_or_init(|| self.open_lane(to, priority)), to, parcel)
    }

    pub fn path_ns_per_byte(&self, to: NodeId) -> f64 {
        self.neighbours[to.index()].peer.as_ref().and_then(Peer::ns_per_byte).unwrap_or(0.0)
    }

    pub fn nodes(&self) -> usize {
        self.neighbours.len()
    }

    pub fn bytes_to(&self) -> Vec<u64> {
        self.neighbours.iter().map(|neighbour| neighbour.bytes_sent.load(Relaxed)).collect()
    }
}
