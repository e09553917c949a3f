//! The messages. Raise [`VERSION`] with any change to them or to the plan.

use std::net::SocketAddr;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use evenkeel_common::metrics::NodeReport;
use evenkeel_common::metrics::trace::{NodeTrace, Refusal};
use evenkeel_common::plan::{Plan, Shape};
use evenkeel_common::settings::Settings;
use evenkeel_common::size::footprint;
use evenkeel_common::{BackupId, BucketId, Error, NodeId, OpId, QueryId, Result, SegmentId};
use evenkeel_storage::table::Description;
use serde::{Deserialize, Serialize};

use crate::codec::batch::PackedBatch;
use crate::codec::bits::PackedBits;
use crate::stealing::{Offer, Request};
use crate::waves::{Settle, Settled};
use crate::{codec, termination};

/// Processes work together only if this is the same in both.
pub const VERSION: &str = concat!("evenkeel ", env!("CARGO_PKG_VERSION"), ", protocol 8");

/// A node, as it introduces itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// Unique in its cluster.
    pub name: String,
    /// Where its peers reach it. A node inside the coordinator's process has no peers.
    pub address: Option<SocketAddr>,
    /// Where its network threads take rows. Without any, rows go to `address` too.
    pub row_addresses: Vec<SocketAddr>,
    /// Its number of workers.
    pub workers: usize,
    /// Its budget of memory.
    pub memory_bytes: u64,
}

/// From the coordinator to a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToNode {
    /// Who is in the cluster, so that connections are ready before a query needs them.
    Members(Vec<Member>),
    /// Run a query.
    Start(Box<Start>),
    /// Something about a running query.
    Query(QueryId, Command),
    /// A statement is over, and its backup can go.
    Release(BackupId),
    /// A question about what the node has, with a number for its answer.
    Ask(u64, Question),
    /// Nobody waits for the answer to that question any more.
    Withdraw(u64),
    /// The node is not a member, for this reason.
    Dismissed(String),
}

/// All that a node needs to run its share of a query.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Start {
    /// The query.
    pub query: QueryId,
    /// The receiver's position in `members`.
    pub me: NodeId,
    /// The nodes that run it.
    pub members: Vec<Member>,
    /// Its settings.
    pub settings: Settings,
    /// Decides the random choices of its nodes.
    pub seed: u64,
    /// Whether to record a trace.
    pub traced: bool,
    /// Its plan.
    pub plan: PlanPayload,
    /// The query that it goes on from, with the choose node that has the stores to inherit.
    pub earlier: Option<(QueryId, OpId)>,
    /// Its statement's backup, if it has waves, and the operators whose output goes into that.
    pub backup: Option<(BackupId, Vec<OpId>)>,
}

/// A plan that is encoded once for all nodes, and apart from its message, so that a fault in it fails only its query.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PlanPayload {
    /// For another process.
    Encoded(Bytes),
    /// For this process.
    #[serde(skip)]
    Plain(Arc<Plan>),
}

impl PlanPayload {
    /// The plan.
    pub fn open(&self) -> Result<Arc<Plan>> {
        match self {
            Self::Encoded(bytes) => codec::decode(bytes),
            Self::Plain(plan) => Ok(plan.clone()),
        }
    }
}

/// What the coordinator tells a node about a query.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum Command {
    /// A step of end detection.
    End(termination::EndCommand),
    /// Nobody needs more rows from these operators.
    Stop(Vec<OpId>),
    /// The client has taken a batch of `op`'s.
    Credit { op: OpId, bytes: usize },
    /// Say what you could give a starving node.
    Solicit(Request),
    /// Give that node work.
    Grant(Request),
    /// Nobody has work for you.
    Refused,
    /// `holder` has copies of these buckets of the table that `op` probes.
    Reroute { op: OpId, holder: NodeId, buckets: Vec<BucketId> },
    /// `owner` has built these buckets in place of their first owner. It comes before the end of `build`.
    Adopted { build: OpId, owner: NodeId, buckets: Vec<BucketId> },
    /// A round in the detection of a wave's end.
    Settle(Settle),
    /// The wave has ended, and the next may begin.
    NextWave,
    /// Send `to` a copy of these segments.
    Copy { segments: Vec<SegmentId>, to: NodeId },
    /// Answer at once.
    RollCall,
    /// Tell the time.
    Ping,
    /// The query is over: report, and forget it.
    Finish,
    /// The query has failed or is not wanted: forget it.
    Cancel,
}

/// From a node to the coordinator.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToCoordinator {
    /// Something about a running query, from the node with this position in it.
    Query(QueryId, NodeId, NodeEvent),
    /// The answer to [`ToNode::Ask`].
    Reply(u64, Result<Reply>),
    /// Sent every second.
    Load(Load),
    /// How much of a core each of its workers has lately got while it had work.
    CpuShare(f64),
    /// Start no more queries here, and dismiss this node when those that run have ended or moved.
    Leaving,
}

/// How busy a node is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Load {
    /// The share of its workers' time that they worked, since the last report.
    pub busy: f64,
    /// The share of that time in which it waited for a disk.
    pub disk_busy: f64,
    /// The memory that its queries hold.
    pub memory_bytes: u64,
    /// The queries that it has not forgotten yet.
    pub queries: usize,
}

/// What the coordinator asks a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// Which segments of this backup does it have?
    Segments(BackupId),
    /// Which tables have a part on its own disk?
    Tables,
    /// What are the files of this table's part?
    Files {
        /// The table.
        table: String,
        /// The digest in the last reply.
        known: Option<u64>,
    },
}

/// The answer to a [`Question`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// Their ids.
    Segments(Vec<SegmentId>),
    /// Their names.
    Tables(Vec<String>),
    /// A digest of their names and versions, and the files.
    Files(u64, Vec<Description>),
    /// They are as in the last reply.
    Unchanged,
}

/// What a node tells the coordinator about a query.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum NodeEvent {
    /// A step of end detection.
    End(termination::EndReport),
    /// More input would not change what this operator emits on this node.
    NeedsNoInput(OpId),
    /// This iteration of a recursion has given rows here, so there must be another. It comes before the node's report.
    Iterated(OpId),
    /// The rows here of each of a choose node's stores. It comes before the node's report.
    Sizes(Vec<u64>),
    /// An operator has passed its `busy_ns_max`.
    WorkEstimateExceeded,
    /// Rows of the result.
    Rows { op: OpId, payload: BatchPayload },
    /// This node has nothing to run.
    Starving(Request),
    /// The answer to [`Command::Solicit`].
    Offer { requester: NodeId, offer: Result<Offer, Refusal> },
    /// This node has installed copies of these buckets.
    Holding { op: OpId, buckets: Vec<BucketId> },
    /// This node has stolen these buckets before they were built, and is now their owner. It comes before its report.
    Adopted { build: OpId, buckets: Vec<BucketId> },
    /// The answer to [`Command::Settle`].
    Settled(Settled),
    /// The outcome of [`Command::Copy`] for one segment, from its receiver, or from a sender that has dropped it.
    Copied { segment: SegmentId, is_held: bool },
    /// It has dropped a segment that the plan is to restore.
    SegmentDropped,
    /// The answer to [`Command::RollCall`].
    Present,
    /// The time on this node's clock.
    Pong { now_ns: u64 },
    /// The query cannot go on.
    Failed(Error),
    /// It cannot go on, because the link between this node and `peer` has broken.
    Cut { peer: NodeId, cause: String },
    /// The answer to [`Command::Finish`].
    Finished(Box<(NodeReport, Option<NodeTrace>)>),
}

/// Rows on their way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BatchPayload {
    /// From another process.
    Packed(PackedBatch),
    /// From this process.
    #[serde(skip)]
    Plain(RecordBatch),
}

impl BatchPayload {
    /// The rows.
    pub fn open(self, schema: &SchemaRef) -> Result<RecordBatch> {
        match self {
            Self::Packed(packed) => packed.unpack(schema),
            Self::Plain(batch) => Ok(batch),
        }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.rows(),
            Self::Plain(batch) => batch.num_rows(),
        }
    }

    /// The credit that it uses. A batch that is tiny on the wire is charged by its rows, since it is not tiny once
    /// unpacked.
    pub fn credit_bytes(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.bytes().max(packed.rows() * 4),
            Self::Plain(batch) => 32 + footprint(batch).max(batch.num_rows() * 16),
        }
    }
}

/// From one node to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerEnvelope {
    /// The query.
    pub query: QueryId,
    /// The sender's position in it.
    pub from: NodeId,
    /// What it sends.
    pub message: PeerMessage,
}

/// What nodes send each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum PeerMessage {
    /// A batch from the operator `op`, for its consumer.
    Rows { op: OpId, rows: PackedBatch },
    /// Batches of `op`'s have been taken from their queue.
    Credit { op: OpId, bytes: usize },
    /// Which rows matched in the sender's copies of the receiver's buckets.
    Marks { unmatched_scan: OpId, buckets: Vec<(BucketId, Vec<u64>)> },
    /// The pieces of the runtime filter of `build` that belong to the sender's buckets, and bounds on their keys.
    RuntimeFilter { build: OpId, bounds: [i64; 2], pieces: Vec<(BucketId, PackedBits)> },
    /// The sender is starving, and asks without a broker.
    Starving(Request),
    /// The sender has no work to give after all.
    Refused,
    /// The answer to a request for work.
    StolenWork(StolenWork),
    /// Some of the `rows_in_all` rows of a large bucket. The stolen work that follows has its index and its last rows.
    TablePiece { op: OpId, bucket: BucketId, rows_in_all: u32, rows: PackedBatch },
    /// The receiver has taken in a piece of a table.
    NextPiece,
    /// The next rows of a copy of a segment.
    Segment { id: SegmentId, rows: PackedBatch, is_last: bool },
}

/// Activations of one operator, with the hash tables that they need.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StolenWork {
    /// The operator.
    pub op: OpId,
    /// Parts of a scan.
    pub parts: Vec<u32>,
    /// Probe rows.
    pub rows: Vec<PackedBatch>,
    /// Buckets that the requester lacks.
    pub tables: Vec<ShippedBucket>,
    /// Whole buckets to finish.
    pub buckets: Vec<StolenBucket>,
}

/// A bucket of an operator that keeps rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StolenBucket {
    /// What the operator knows it by.
    pub id: u64,
    /// Its columns.
    pub shape: Shape,
    /// Its rows, in order.
    pub rows: Vec<PackedBatch>,
}

/// A bucket's hash table, as the plain buffers that it is probed in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShippedBucket {
    /// Which bucket.
    pub id: BucketId,
    /// Its slots.
    pub directory: Bytes,
    /// Its keys' hashes.
    pub hashes: Bytes,
    /// Its keys' first rows.
    pub starts: Bytes,
    /// The rows that have the hash of the row before them, but another key.
    pub collisions: Vec<u32>,
    /// Its rows.
    pub rows: PackedBatch,
}

impl ShippedBucket {
    /// About its size on the wire.
    pub fn bytes(&self) -> usize {
        self.directory.len() + self.hashes.len() + self.starts.len() + self.rows.bytes()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, BooleanArray, Int64Array, ListArray, StringViewArray};
    use arrow::datatypes::Int32Type;

    use super::*;

    #[test]
    fn fuzzed_frames_are_read_or_refused() {
        let columns: [(&str, ArrayRef); 4] = [
            ("a", Arc::new(Int64Array::from(vec![Some(1), None, Some(1 << 40)]))),
            ("b", Arc::new(StringViewArray::from(vec![Some("short"), Some("longer than a view is"), None]))),
            ("c", Arc::new(BooleanArray::from(vec![Some(true), None, Some(false)]))),
            (
                "d",
                Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some(vec![Some(1)]), None, Some(vec![])])),
            ),
        ];
        let batch = RecordBatch::try_from_iter(columns).unwrap();
        let (rows, op) = (PackedBatch::new(&batch).unwrap(), OpId(3));
        let across =
            |message| codec::encode(&PeerEnvelope { query: QueryId(9), from: NodeId(1), message }).unwrap().to_vec();
        let member = Member {
            name: "n".into(),
            address: Some(([127, 0, 0, 1], 1).into()),
            row_addresses: Vec::new(),
            workers: 2,
            memory_bytes: 9,
        };
        let seeds = [
            across(PeerMessage::Rows { op, rows: rows.clone() }),
            across(PeerMessage::Marks { unmatched_scan: op, buckets: vec![(BucketId(1), vec![5, 6])] }),
            codec::encode(&ToCoordinator::Query(
                QueryId(9),
                NodeId(1),
                NodeEvent::Rows { op, payload: BatchPayload::Packed(rows) },
            ))
            .unwrap()
            .to_vec(),
            codec::encode(&ToNode::Members(vec![member])).unwrap().to_vec(),
        ];
        evenkeel_common::fuzz::run(20_000, &seeds, |bytes| match (codec::decode(bytes), codec::decode(bytes)) {
            (Ok(PeerEnvelope { message: PeerMessage::Rows { rows, .. }, .. }), _)
            | (_, Ok(ToCoordinator::Query(.., NodeEvent::Rows { payload: BatchPayload::Packed(rows), .. }))) => {
                rows.unpack(&batch.schema()).is_ok()
            }
            (across, up) => across.is_ok() || up.is_ok() || codec::decode::<ToNode>(bytes).is_ok(),
        });
    }
}
