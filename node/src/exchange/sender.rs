//! The producer's end of an edge. It partitions rows among the nodes, coalesces small batches, and keeps count of
//! credit.

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::UInt16Type;
use evenkeel_common::plan::{Edge, Keys, Kind, Plan, Route, Target};
use evenkeel_common::settings::{Compression, Sharing};
use evenkeel_common::{BucketId, NodeId, OpId, Result, size};
use evenkeel_protocol::codec::batch::PackedBatch;
use evenkeel_protocol::messages::{BatchPayload, Member, PeerMessage, Start};
use evenkeel_protocol::termination::Sent;
use parking_lot::{Mutex, RwLock};

use super::messenger::Messenger;
use crate::kernels::batches::{compact, footprint, halves, joined};
use crate::kernels::hash::{self, Hashed};
use crate::kernels::partition::Partition;
use crate::memory::{MemoryUse, QueryMemoryPool, Reservation};
use crate::metrics::QueryMetrics;

/// At most this many small batches are coalesced, so that a rare row is not held back for long. Slices for many nodes are
/// thinner, and a few times as many of them are.
const WAITING_BATCHES_MAX: usize = 32;
/// A batch whose rows share their strings may be this many times as large as another.
const SHARED_BATCHES_MAX: usize = 8;
/// A larger batch is split in halves before it is sent.
const PACKED_BYTES_MAX: usize = 16 << 20;
/// The backlogs of one edge hold this many windows together.
const BACKLOG_WINDOWS: usize = 64;

/// The windows of one edge together are as large as this many workers' queues, at the least.
const EDGE_QUEUES_MIN: usize = 8;

/// The most bytes that one node may have in flight to another on one edge. Both ends must find the same. An edge's windows
/// together grow with the workers that fill them, and not with the nodes.
fn window_bytes(Start { settings, members, .. }: &Start) -> usize {
    let queue_bytes = settings.queue_batches * settings.batch_rows * 16;
    let (workers, memory_bytes) =
        members.iter().fold((1, u64::MAX), |all, it| (it.workers.max(all.0), it.memory_bytes.min(all.1)));
    let edge_bytes =
        (queue_bytes * EDGE_QUEUES_MIN.max(workers / 2)).min((memory_bytes as usize / 32).max(queue_bytes));
    let peers = (members.len() - 1).max(1);
    (edge_bytes / peers).clamp(queue_bytes / 8, queue_bytes * workers.div_ceil(8))
}

/// Small batches that wait to be sent as one, and their size.
type Waiting = Mutex<(Vec<RecordBatch>, usize)>;

/// The state of an edge toward one node of the consumer's home.
#[derive(Default)]
struct Channel {
    waiting: Waiting,
    /// The batches that wait for credit, each with the credit that it takes.
    backlog: Mutex<VecDeque<(PackedBatch, usize)>>,
    /// Whether rows may be compressed for it.
    has_link: bool,
    /// The batches in the backlog count as sent.
    batches_sent: AtomicU64,
    in_flight_bytes: AtomicUsize,
    /// Bytes consumed from that node for which no credit has been returned yet.
    unreturned_credit_bytes: AtomicUsize,
}

/// The nodes that may receive each bucket's rows.
#[derive(Default)]
struct Holders {
    owners: Vec<NodeId>,
    /// For each bucket that has been copied: its owner, and the nodes with a copy.
    copied: BTreeMap<BucketId, Vec<NodeId>>,
}

/// The queues of this node's operators.
pub trait LocalQueues {
    fn is_memory_tight(&self) -> bool;
    fn has_idle_worker(&self) -> bool;
    fn has_room(&self, consumer: OpId) -> bool;
    fn push_rows(&self, consumer: OpId, worker: Option<usize>, batch: RecordBatch);
}

pub struct ExchangeSender {
    messenger: Arc<Messenger>,
    metrics: Arc<QueryMetrics>,
    batch_rows: usize,
    batch_bytes: usize,
    /// Whether the consumer copies each row's values, even where rows share them.
    expands: bool,
    /// Whether small batches wait for more. A top-N wants its rows at once, to tighten its bound.
    coalesces: bool,
    compression: Compression,
    /// Rows that are too few to cut into a slice for each node.
    unpartitioned: Waiting,
    op: OpId,
    edge: Edge,
    me: NodeId,
    /// The nodes that rows can go to. The client counts as node 0.
    destinations: Vec<NodeId>,
    /// One for each node of the query.
    channels: Vec<Channel>,
    holders: RwLock<Holders>,
    window_bytes: usize,
    /// While some nodes have no credit, their rows wait and the others' go on, until this much waits.
    backlog_bytes_max: usize,
    backlog_bytes: AtomicUsize,
    /// The bytes in the backlogs and in flight. They may sit in the network's buffers until their credit returns.
    in_flight: Reservation,
}

impl ExchangeSender {
    pub fn new(
        plan: &Plan,
        op: OpId,
        edge: &Edge,
        start: &Start,
        memory_pool: &Arc<QueryMemoryPool>,
        messenger: &Arc<Messenger>,
    ) -> Self {
        let destinations = match (edge.to, &edge.route) {
            (Target::Client, _) => vec![NodeId(0)],
            (_, Route::Local) => vec![start.me],
            (Target::Operator(consumer), _) => plan[consumer].home.clone(),
        };
        let owners = if let Route::Hash(keys) = &edge.route { plan.owners(&destinations, keys) } else { Vec::new() };
        let is_on_host = |member: &Member| {
            member.address.map(|it| it.ip()) == start.members[start.me.index()].address.map(|it| it.ip())
        };
        let channel = |member: &Member| Channel { has_link: !is_on_host(member), ..Channel::default() };
        let is_stealing = start.settings.sharing != Sharing::Off;
        let backlog_windows = match edge.to {
            _ if destinations.len() == 1 => 0,
            // A node that is held back by a probe starves, and gets a copy of the buckets. A backlog would delay that.
            Target::Operator(to) if matches!(plan[to].kind, Kind::Probe { .. }) && is_stealing => 0,
            _ => BACKLOG_WINDOWS,
        };
        Self {
            messenger: messenger.clone(),
            metrics: memory_pool.metrics.clone(),
            batch_rows: start.settings.batch_rows,
            batch_bytes: memory_pool.limits.batch_bytes,
            expands: match edge.to {
                Target::Operator(consumer) => matches!(plan[consumer].kind, Kind::Aggregate(_) | Kind::Combine(_)),
                Target::Client => true,
            },
            coalesces: !matches!(edge.to, Target::Operator(to) if matches!(plan[to].kind, Kind::TopN(_))),
            compression: start.settings.compression,
            unpartitioned: Waiting::default(),
            op,
            edge: edge.clone(),
            me: start.me,
            destinations,
            channels: start.members.iter().map(channel).collect(),
            holders: RwLock::new(Holders { owners, ..Holders::default() }),
            window_bytes: window_bytes(start),
            backlog_bytes: AtomicUsize::new(0),
            backlog_bytes_max: memory_pool.portion(64).min(backlog_windows * window_bytes(start)),
            in_flight: memory_pool.reserve(MemoryUse::Transit, 0),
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
        let may_wait = self.backlog_bytes.load(SeqCst) < self.backlog_bytes_max && !local.is_memory_tight();
        self.destinations.iter().all(|node| match self.local_consumer(*node) {
            Some(consumer) => local.has_room(consumer),
            None => may_wait || self.in_flight_bytes(*node) < self.window_bytes,
        })
    }

    fn in_flight_bytes(&self, node: NodeId) -> usize {
        self.channels[node.index()].in_flight_bytes.load(SeqCst)
    }

    /// Takes back credit from a node. Returns whether the channel had been full.
    pub fn on_credit(&self, from: NodeId, bytes: usize) -> Result<bool> {
        let channel = &self.channels[from.index()];
        self.in_flight.shrink(bytes);
        let was_full = channel.in_flight_bytes.fetch_sub(bytes, SeqCst) >= self.window_bytes;
        self.send_backlog(from, &mut channel.backlog.lock())?;
        Ok(was_full)
    }

    /// These buckets' rows go to `owner`. No row may have been sent yet.
    pub fn set_owner(&self, owner: NodeId, buckets: &[BucketId]) {
        let owners = &mut self.holders.write().owners;
        buckets.iter().for_each(|bucket| owners[bucket.index()] = owner);
    }

    /// From now on, these buckets' rows may also go to `holder`.
    pub fn reroute(&self, holder: NodeId, buckets: &[BucketId]) {
        let Holders { owners, copied } = &mut *self.holders.write();
        for bucket in buckets {
            copied.entry(*bucket).or_insert_with(|| vec![owners[bucket.index()]]).push(holder);
        }
    }

    /// The memory that the consumer needs for a batch.
    fn bytes_of(&self, batch: &RecordBatch) -> usize {
        batch
            .columns()
            .iter()
            .map(|column| if self.expands { size::expanded(column) } else { size::stored(column) })
            .sum()
    }

    /// Whether a batch should be split before it is sent.
    pub fn is_too_large(&self, batch: &RecordBatch) -> bool {
        let bytes = self.bytes_of(batch);
        // If both halves have the same long strings, splitting would only have those copied twice.
        let is_mostly_shared = || halves(batch).iter().map(|half| self.bytes_of(half)).sum::<usize>() > bytes * 3 / 2;
        batch.num_rows() > 1
            && bytes > self.batch_bytes
            && (bytes > SHARED_BATCHES_MAX * self.batch_bytes || !is_mostly_shared())
    }

    pub fn send(&self, local: &dyn LocalQueues, batch: RecordBatch, worker: usize) -> Result<()> {
        match &self.edge.route {
            Route::Hash(keys) if self.destinations.len() > 1 => {
                let batches = match self.destinations.len() {
                    2 => vec![batch],
                    _ => self.coalesce(&self.unpartitioned, batch)?,
                };
                self.deal(local, &batches, keys, Some(worker))
            }
            Route::Addressed => {
                let (nodes, mut start) = (batch.column(batch.num_columns() - 1).as_primitive::<UInt16Type>(), 0);
                nodes.values().chunk_by(|a, b| a == b).try_for_each(|run| {
                    start += run.len();
                    self.add(local, NodeId(run[0]), batch.slice(start - run.len(), run.len()), Some(worker))
                })
            }
            // Every destination gets the same rows, so they are coalesced once, in the first destination's channel.
            _ => self.add(local, self.destinations[0], batch, Some(worker)),
        }
    }

    fn deal(&self, local: &dyn LocalQueues, batches: &[RecordBatch], keys: &Keys, worker: Option<usize>) -> Result<()> {
        let parts = if batches.is_empty() { Vec::new() } else { self.partition_rows(&joined(batches)?, keys)? };
        parts.into_iter().try_for_each(|(node, rows)| self.add(local, NodeId::at(node), rows, worker))
    }

    fn partition_rows(&self, batch: &RecordBatch, spec: &Keys) -> Result<Vec<(usize, RecordBatch)>> {
        let (Hashed { keys, hashes, valid }, holders) = (Hashed::new(batch, spec)?, self.holders.read());
        let mut routes = Cow::from(&holders.owners);
        for (bucket, nodes) in &holders.copied {
            // This node comes first, since that sends nothing. Otherwise the holder with the fewest bytes in flight is
            // chosen.
            let best = nodes.iter().min_by_key(|node| (**node != self.me, self.in_flight_bytes(**node)));
            routes.to_mut()[bucket.index()] = *best.expect("a bucket has a holder");
        }
        let mut nodes: Vec<u16> =
            hashes.iter().map(|h| routes[hash::bucket_of(*h, spec.bucket_bits).index()].0).collect();
        drop(holders);
        // A row that can match nothing stays. The position of a NULL in a range is arbitrary, so those of a grouping meet apart.
        let exceptions = match spec.nulls_match {
            false => valid.filter(|_| self.destinations.contains(&self.me)).map(|valid| (valid, self.me)),
            true => spec.range.and_then(|_| keys[0].logical_nulls()).map(|valid| (valid, self.destinations[0])),
        };
        if let Some((valid, node)) = exceptions {
            (!valid.inner()).set_indices().for_each(|row| nodes[row] = node.0);
        }
        Partition::new(&nodes, self.channels.len()).cut(batch)
    }

    fn add(&self, local: &dyn LocalQueues, node: NodeId, batch: RecordBatch, worker: Option<usize>) -> Result<()> {
        self.dispatch(local, node, self.coalesce(&self.channels[node.index()].waiting, batch)?, worker)
    }

    /// Adds a batch to those that wait. Returns them all once they are enough, and until then none.
    fn coalesce(&self, waiting: &Waiting, batch: RecordBatch) -> Result<Vec<RecordBatch>> {
        // A few rows that wait must not keep a whole hash table alive after it has been spilled or freed.
        let pins_much = batch.num_rows() < self.batch_rows / 2 && batch.get_array_memory_size() > 4 * self.batch_bytes;
        let batch = if pins_much { compact(&batch)? } else { batch };
        let mut guard = waiting.lock();
        let (waiting, bytes) = &mut *guard;
        let rows = batch.num_rows() + waiting.iter().map(RecordBatch::num_rows).sum::<usize>();
        // A batch that is fairly large is sent alone, since coalescing would copy it.
        let parts = if waiting.is_empty() { 4 } else { 2 };
        let has_few_rows = self.coalesces && rows < self.batch_rows / parts;
        *bytes += if has_few_rows { self.bytes_of(&batch) } else { 0 };
        waiting.push(batch);
        let batches_max = WAITING_BATCHES_MAX * self.destinations.len().div_ceil(2).min(4);
        let waits = has_few_rows && *bytes < self.batch_bytes / parts && waiting.len() < batches_max;
        Ok(if waits { Vec::new() } else { std::mem::take(&mut *guard).0 })
    }

    pub fn flush(&self, local: &dyn LocalQueues, worker: Option<usize>) -> Result<()> {
        if let Route::Hash(keys) = &self.edge.route {
            let (batches, _) = std::mem::take(&mut *self.unpartitioned.lock());
            self.deal(local, &batches, keys, worker)?;
        }
        self.destinations.iter().try_for_each(|node| {
            let (batches, _) = std::mem::take(&mut *self.channels[node.index()].waiting.lock());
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
        if batches.is_empty() {
            return Ok(());
        }
        let batch = joined(&batches)?;
        let nodes = if self.edge.route == Route::Broadcast { &self.destinations } else { std::slice::from_ref(&node) };
        let mut payloads = Vec::new();
        for node in nodes {
            if let Some(consumer) = self.local_consumer(*node) {
                local.push_rows(consumer, worker, batch.clone());
            } else if self.edge.to == Target::Client && self.messenger.uplink.is_in_process() {
                self.transmit(*node, BatchPayload::Plain(batch.clone()))?;
            } else {
                if payloads.is_empty() {
                    payloads = pack(&batch)?;
                    if self.compresses_for(local, *node) {
                        payloads = payloads.into_iter().map(PackedBatch::compressed).collect::<Result<_>>()?;
                    }
                }
                payloads.iter().try_for_each(|packed| self.transmit(*node, BatchPayload::Packed(packed.clone())))?;
            }
        }
        Ok(())
    }

    /// The link seems to be the limit when rows queue up for it while cores are free.
    fn compresses_for(&self, local: &dyn LocalQueues, node: NodeId) -> bool {
        let is_waiting = || self.channels[node.index()].has_link && self.in_flight_bytes(node) >= self.window_bytes / 2;
        match self.compression {
            Compression::Auto => self.edge.to != Target::Client && is_waiting() && local.has_idle_worker(),
            setting => setting == Compression::Always,
        }
    }

    fn transmit(&self, node: NodeId, payload: BatchPayload) -> Result<()> {
        let (channel, credit) = (&self.channels[node.index()], payload.credit_bytes());
        self.in_flight.grow(credit);
        channel.batches_sent.fetch_add(1, SeqCst);
        match (self.edge.to, payload) {
            (Target::Operator(_), BatchPayload::Packed(rows)) => {
                let mut backlog = channel.backlog.lock();
                self.backlog_bytes.fetch_add(credit, SeqCst);
                backlog.push_back((rows, credit));
                self.send_backlog(node, &mut backlog)
            }
            (_, payload) => {
                let bytes = if let BatchPayload::Packed(packed) = &payload { packed.bytes() } else { 0 };
                self.metrics[self.op].bytes_sent.fetch_add(bytes as u64, Relaxed);
                channel.in_flight_bytes.fetch_add(credit, SeqCst);
                self.messenger.uplink.send_result(self.op, payload)
            }
        }
    }

    /// Sends as much as there is credit for.
    fn send_backlog(&self, node: NodeId, backlog: &mut VecDeque<(PackedBatch, usize)>) -> Result<()> {
        while self.in_flight_bytes(node) < self.window_bytes
            && let Some((rows, credit)) = backlog.pop_front()
        {
            self.channels[node.index()].in_flight_bytes.fetch_add(credit, SeqCst);
            self.backlog_bytes.fetch_sub(credit, SeqCst);
            let bytes = self.messenger.send(node, PeerMessage::Rows { op: self.op, rows })?;
            self.metrics[self.op].bytes_sent.fetch_add(bytes, Relaxed);
        }
        Ok(())
    }

    /// The batches that have left this process, which end detection waits for.
    pub fn sent(&self) -> Sent {
        let counts = self.channels.iter().map(|channel| channel.batches_sent.load(SeqCst)).enumerate();
        counts.filter(|(_, count)| *count > 0).map(|(node, count)| ((self.edge.to, NodeId::at(node)), count)).collect()
    }

    /// Returns credit to this operator's instance on `node`, a quarter of a window at a time.
    pub fn return_credit(&self, node: NodeId, bytes: usize) -> Result<()> {
        let owed = &self.channels[node.index()].unreturned_credit_bytes;
        if owed.fetch_add(bytes, Relaxed) + bytes >= self.window_bytes / 4 {
            self.messenger.send(node, PeerMessage::Credit { op: self.op, bytes: owed.swap(0, Relaxed) })?;
        }
        Ok(())
    }
}

pub fn pack(batch: &RecordBatch) -> Result<Vec<PackedBatch>> {
    if batch.num_rows() < 2 || footprint(batch) <= PACKED_BYTES_MAX {
        return Ok(vec![PackedBatch::new(batch)?]);
    }
    let [first, second] = halves(batch);
    Ok([pack(&first)?, pack(&second)?].concat())
}
