//! The producer's end of an edge: dealing rows to nodes, gathering small batches into larger ones, and credit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use evenkeel_common::plan::{Edge, Keys, Plan, Route, Target, owner};
use evenkeel_common::settings::Settings;
use evenkeel_common::{BucketId, NodeId, OpId, Result};
use evenkeel_protocol::codec::batch::Packed;
use evenkeel_protocol::messages::{Parcel, Payload, Start};
use evenkeel_protocol::termination::Sent;
use evenkeel_protocol::transport::{Lane, Priority};
use parking_lot::{Mutex, RwLock};

use super::messenger::Post;
use crate::kernels::batches::footprint;
use crate::kernels::hash::{self, Hashed};
use crate::kernels::partition::Partition;
use crate::memory::{Account, Reservation, Use};
use crate::metrics::QueryMetrics;

/// Small batches wait for no more than this many others, so that a rare row is not held for long.
const WAITING_BATCHES_MAX: usize = 32;
/// A batch of very long values is sent in halves.
const PACKED_BYTES_MAX: usize = 16 << 20;

/// The bytes that one node may have sent another on one edge, and not yet been repaid.
fn window_bytes(settings: &Settings) -> usize {
    settings.queue_batches * settings.batch_rows * 16
}

/// The way to one node of the consumer's home.
#[derive(Default)]
struct Way {
    waiting: Mutex<Vec<RecordBatch>>,
    lane: Mutex<Option<Lane>>,
    batches_sent: AtomicU64,
    unpaid_bytes: AtomicUsize,
    /// The other direction: what this node has taken of that node's batches, and not yet repaid.
    owed_bytes: AtomicUsize,
}

/// Where each bucket's rows go.
#[derive(Default)]
struct Holders {
    owners: Vec<NodeId>,
    /// All the holders of the buckets that have copies.
    copied: BTreeMap<BucketId, Vec<NodeId>>,
}

/// The queues of this node's operators.
pub trait LocalQueues {
    fn has_room(&self, consumer: OpId) -> bool;
    fn push_rows(&self, consumer: OpId, worker: Option<usize>, batch: RecordBatch);
}

pub struct Outlet {
    post: Arc<Post>,
    metrics: Arc<QueryMetrics>,
    batch_rows: usize,
    op: OpId,
    edge: Edge,
    me: NodeId,
    /// The nodes that rows can go to. The client counts as node 0.
    destinations: Vec<NodeId>,
    /// By node.
    ways: Vec<Way>,
    holders: RwLock<Holders>,
    window_bytes: usize,
    /// What has been sent may be in the network's buffers until it is repaid.
    unpaid: Reservation,
}

impl Outlet {
    pub fn new(plan: &Plan, op: OpId, edge: &Edge, start: &Start, account: &Arc<Account>, post: &Arc<Post>) -> Self {
        let destinations = match (edge.to, &edge.route) {
            (Target::Client, _) => vec![NodeId(0)],
            (_, Route::Local) => vec![start.me],
            (Target::Operator(consumer), _) => plan[consumer].home.clone(),
        };
        let buckets = if let Route::Hash(keys) = &edge.route { 1 << keys.bucket_bits } else { 0 };
        let owners = (0..buckets).map(|bucket| owner(BucketId::at(bucket), &destinations)).collect();
        Self {
            post: post.clone(),
            metrics: account.metrics.clone(),
            batch_rows: start.settings.batch_rows,
            op,
            edge: edge.clone(),
            me: start.me,
            destinations,
            ways: start.members.iter().map(|_| Way::default()).collect(),
            holders: RwLock::new(Holders { owners, ..Holders::default() }),
            window_bytes: window_bytes(&start.settings),
            unpaid: account.reserve(Use::Transit, 0),
        }
    }

    /// The consumer, if `node`'s share of the rows goes straight into its queues.
    fn local_consumer(&self, node: NodeId) -> Option<OpId> {
        match self.edge.to {
            Target::Operator(consumer) if node == self.me => Some(consumer),
            _ => None,
        }
    }

    pub fn has_room(&self, local: &dyn LocalQueues) -> bool {
        self.destinations.iter().all(|node| match self.local_consumer(*node) {
            Some(consumer) => local.has_room(consumer),
            None => self.unpaid_bytes(*node) < self.window_bytes,
        })
    }

    fn unpaid_bytes(&self, node: NodeId) -> usize {
        self.ways[node.index()].unpaid_bytes.load(SeqCst)
    }

    /// Returns whether the way had been full.
    pub fn on_credit(&self, from: NodeId, bytes: usize) -> bool {
        self.unpaid.shrink(bytes);
        self.ways[from.index()].unpaid_bytes.fetch_sub(bytes, SeqCst) >= self.window_bytes
    }

    /// From now on, these buckets' rows may also go to `holder`.
    pub fn reroute(&self, holder: NodeId, buckets: &[BucketId]) {
        let Holders { owners, copied } = &mut *self.holders.write();
        for bucket in buckets {
            copied.entry(*bucket).or_insert_with(|| vec![owners[bucket.index()]]).push(holder);
        }
    }

    pub fn send(&self, local: &dyn LocalQueues, batch: RecordBatch, worker: usize) -> Result<()> {
        match &self.edge.route {
            Route::Hash(keys) if self.destinations.len() > 1 => {
                let parts = self.deal(&batch, keys)?;
                parts.into_iter().try_for_each(|(node, rows)| self.add(local, NodeId::at(node), rows, worker))
            }
            // Every destination gets the same rows, so they wait together on the way to the first.
            _ => self.add(local, self.destinations[0], batch, worker),
        }
    }

    fn deal(&self, batch: &RecordBatch, spec: &Keys) -> Result<Vec<(usize, RecordBatch)>> {
        let holders = self.holders.read();
        let mut routes = holders.owners.clone();
        for (bucket, nodes) in &holders.copied {
            // This node first, since that sends nothing. Else the holder that is keeping up best.
            let best = nodes.iter().min_by_key(|node| (**node != self.me, self.unpaid_bytes(**node)));
            routes[bucket.index()] = *best.expect("a bucket has a holder");
        }
        drop(holders);

        let Hashed { hashes, valid, .. } = Hashed::new(batch, spec)?;
        let mut nodes: Vec<u16> =
            hashes.iter().map(|h| routes[hash::bucket_of(*h, spec.bucket_bits).index()].0).collect();
        if let Some(valid) = valid.filter(|_| self.destinations.contains(&self.me)) {
            (!valid.inner()).set_indices().for_each(|row| nodes[row] = self.me.0);
        }
        Partition::new(&nodes, self.ways.len()).cut(batch)
    }

    fn add(&self, local: &dyn LocalQueues, node: NodeId, batch: RecordBatch, worker: usize) -> Result<()> {
        let batch_rows = self.batch_rows;
        let mut waiting = self.ways[node.index()].waiting.lock();
        let rows = batch.num_rows() + waiting.iter().map(RecordBatch::num_rows).sum::<usize>();
        // A batch that is fairly large by itself is not worth copying.
        let enough = if waiting.is_empty() { batch_rows / 4 } else { batch_rows / 2 };
        waiting.push(batch);
        if rows < enough && waiting.len() < WAITING_BATCHES_MAX {
            return Ok(());
        }
        let batches = std::mem::take(&mut *waiting);
        drop(waiting);
        self.dispatch(local, node, batches, Some(worker))
    }

    pub fn flush(&self, local: &dyn LocalQueues, worker: Option<usize>) -> Result<()> {
        self.destinations.iter().try_for_each(|node| {
            let batches = std::mem::take(&mut *self.ways[node.index()].waiting.lock());
            self.dispatch(local, *node, batches, worker)
        })
    }

    fn dispatch(
        &self,
        local: &dyn LocalQueues,
        node: NodeId,
        batches: Vec<RecordBatch>,
        worker: Option<usize>,
    ) -> Result<()> {
        let batch = match batches.as_slice() {
            [] => return Ok(()),
            [only] => only.clone(),
            [first, ..] => concat_batches(first.schema_ref(), &batches)?,
        };
        let nodes = if self.edge.route == Route::Broadcast { &self.destinations } else { std::slice::from_ref(&node) };
        let mut payloads = Vec::new();
        for node in nodes {
            if let Some(consumer) = self.local_consumer(*node) {
                local.push_rows(consumer, worker, batch.clone());
            } else if self.edge.to == Target::Client && self.post.uplink.is_in_process() {
                self.transmit(*node, Payload::Plain(batch.clone()))?;
            } else {
                if payloads.is_empty() {
                    payloads = pack(&batch)?;
                }
                payloads.iter().try_for_each(|packed| self.transmit(*node, Payload::Packed(packed.clone())))?;
            }
        }
        Ok(())
    }

    fn transmit(&self, node: NodeId, payload: Payload) -> Result<()> {
        let way = &self.ways[node.index()];
        self.unpaid.grow(payload.credit_bytes());
        way.unpaid_bytes.fetch_add(payload.credit_bytes(), SeqCst);
        way.batches_sent.fetch_add(1, SeqCst);
        let bytes = match (self.edge.to, payload) {
            (Target::Operator(_), Payload::Packed(rows)) => {
                let mut lane = way.lane.lock();
                let lane = lane.get_or_insert_with(|| self.post.open_lane(node, Priority::Rows));
                self.post.send_on(lane, node, Parcel::Rows { op: self.op, rows })?
            }
            (_, payload) => {
                let bytes = if let Payload::Packed(packed) = &payload { packed.bytes() } else { 0 };
                self.post.uplink.send_result(self.op, payload)?;
                bytes as u64
            }
        };
        self.metrics[self.op].bytes_sent.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// The batches that have left this process, which end detection waits for.
    pub fn sent(&self) -> Sent {
        let counts = self.ways.iter().map(|way| way.batches_sent.load(SeqCst)).enumerate();
        counts.filter(|(_, count)| *count > 0).map(|(node, count)| ((self.edge.to, NodeId::at(node)), count)).collect()
    }

    /// Returns credit to this operator's instance on `node`, a quarter of a window at a time.
    pub fn return_credit(&self, node: NodeId, bytes: usize) -> Result<()> {
        let owed = &self.ways[node.index()].owed_bytes;
        if owed.fetch_add(bytes, Relaxed) + bytes >= self.window_bytes / 4 {
            self.post.send(node, Parcel::Credit { op: self.op, bytes: owed.swap(0, Relaxed) })?;
        }
        Ok(())
    }

    /// Closes its streams, once what is in them has been written.
    pub fn close(&self) {
        self.ways.iter().for_each(|way| *way.lane.lock() = None);
    }
}

pub fn pack(batch: &RecordBatch) -> Result<Vec<Packed>> {
    let (rows, half) = (batch.num_rows(), batch.num_rows() / 2);
    if half == 0 || footprint(batch) <= PACKED_BYTES_MAX {
        return Ok(vec![Packed::new(batch)?]);
    }
    Ok([pack(&batch.slice(0, half))?, pack(&batch.slice(half, rows - half))?].concat())
}
