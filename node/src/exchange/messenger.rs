//! One query's streams to the other nodes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use evenkeel_common::{Error, NodeId, Result};
use evenkeel_protocol::messages::{PeerEnvelope, PeerMessage};
use evenkeel_protocol::transport::{Peer, PeerStream, Priority};

use crate::uplink::Uplink;

struct PeerStreams {
    peer: Option<Peer>,
    control: OnceLock<PeerStream>,
    stolen_work: OnceLock<PeerStream>,
    /// All edges share it. Its reader never waits, since rows are sent only under credit.
    rows: OnceLock<PeerStream>,
    bytes_sent: AtomicU64,
}

pub struct Messenger {
    pub uplink: Arc<Uplink>,
    peers: Vec<PeerStreams>,
    pub bytes_received: AtomicU64,
}

impl Messenger {
    /// `peers` has an entry for each member.
    pub fn new(uplink: Arc<Uplink>, peers: Vec<Option<Peer>>) -> Arc<Self> {
        let peers = peers.into_iter().map(|peer| PeerStreams {
            peer,
            control: OnceLock::new(),
            stolen_work: OnceLock::new(),
            rows: OnceLock::new(),
            bytes_sent: AtomicU64::new(0),
        });
        Arc::new(Self { uplink, peers: peers.collect(), bytes_received: AtomicU64::new(0) })
    }

    fn open_stream(&self, to: NodeId, priority: Priority) -> PeerStream {
        let (peer, uplink) = (&self.peers[to.index()].peer, self.uplink.clone());
        let on_fault = move |cause: Error| uplink.fail_on_peer(to, &cause);
        peer.as_ref().expect("in a cluster, every node has an address").open_stream(priority, on_fault)
    }

    /// Returns the number of bytes.
    pub fn send(&self, to: NodeId, message: PeerMessage) -> Result<u64> {
        let PeerStreams { control, stolen_work, rows, bytes_sent, .. } = &self.peers[to.index()];
        let (stream, priority) = match message {
            PeerMessage::Rows { .. } => (rows, Priority::Rows),
            PeerMessage::StolenWork(_)
            | PeerMessage::TablePiece { .. }
            | PeerMessage::Marks { .. }
            | PeerMessage::Segment { .. }
            | PeerMessage::RuntimeFilter { .. } => (stolen_work, Priority::StolenWork),
            _ => (control, Priority::Control),
        };
        let envelope = PeerEnvelope { query: self.uplink.query, from: self.uplink.me, message };
        let bytes = stream.get_or_init(|| self.open_stream(to, priority)).send(&envelope)? as u64;
        bytes_sent.fetch_add(bytes, Relaxed);
        Ok(bytes)
    }

    pub fn path_ns_per_byte(&self, to: NodeId) -> f64 {
        self.peers[to.index()].peer.as_ref().and_then(Peer::ns_per_byte).unwrap_or(0.0)
    }

    pub fn nodes(&self) -> usize {
        self.peers.len()
    }

    pub fn bytes_to(&self) -> Vec<u64> {
        self.peers.iter().map(|peer| peer.bytes_sent.load(Relaxed)).collect()
    }
}
