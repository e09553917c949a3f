//! One operator's state on one node: its queues, its fused stages and its exchange sender.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock};

use evenkeel_common::plan::{Kind, Plan};
use evenkeel_common::settings::Sharing;
use evenkeel_common::{OpId, Result};
use evenkeel_protocol::messages::Start;
use evenkeel_protocol::termination::Sent;
use parking_lot::{Mutex, RwLock};

use super::stages::Stages;
use crate::exchange::{ExchangeSender, Messenger};
use crate::memory::QueryMemoryPool;
use crate::scheduling::Queues;
use crate::task::{Activation, Operator, downcast};

pub struct OperatorState {
    /// None if this node is outside the operator's home, or the operator has ended.
    operator: RwLock<Option<Arc<dyn Operator>>>,
    pub queues: Queues<Activation>,
    pub stages: Stages,
    pub sender: Option<ExchangeSender>,
    /// Activations that are queued, running, or waiting for a disk.
    pub pending: AtomicUsize,
    /// The pending activations that wait for a background read.
    pub reading: AtomicUsize,
    /// The pending parts that wait for the next wave.
    pub held: AtomicUsize,
    next_queue: AtomicUsize,
    /// The `round` of the next call of [`Operator::closing`].
    pub round: AtomicU32,
    /// Set once that has been called, after which it can finish other nodes' buckets.
    pub has_triggered: AtomicBool,
    /// The time that its chain had taken when it first queued a bucket, and the rows of the buckets begun since.
    finishing_since_ns: OnceLock<f64>,
    pub finished_rows: AtomicUsize,
    /// The messages with marks that it has sent, which end detection counts like batches.
    pub marks_sent: Mutex<Sent>,
    pub is_unblocked: AtomicBool,
    /// Set once its predecessors have ended. From then on, end detection must hear when it falls idle.
    pub is_closing: AtomicBool,
    /// Set when nobody needs its rows any more. Its activations are then dropped without being run.
    pub is_stopped: AtomicBool,
    /// Under `sharing=always`, its first activations are held back for a moment. Otherwise a small query would end
    /// before any steal.
    pub awaits_thief: AtomicBool,
    /// Set when the coordinator has been told that it has passed its `busy_ns_max`.
    pub has_exceeded_estimate: AtomicBool,
    /// How much longer it runs before all other operators, because its chain keeps a disk busy.
    pub priority_ns: AtomicI64,
}

/// Whether an operator's activations can run on another node of its home.
pub fn is_movable(plan: &Plan, op: OpId) -> bool {
    let is_movable = match &plan[op].kind {
        Kind::Scan(scan) => scan.movable,
        Kind::Build(join) => join.movable,
        kind => matches!(kind, Kind::Series(_) | Kind::Probe { .. }) || has_buckets(kind),
    };
    // A request for work could outlive its iteration.
    is_movable && plan[op].home.len() > 1 && !plan.iterates(op)
}

/// Whether an operator ends by finishing buckets, each of which any node can take.
pub fn has_buckets(kind: &Kind) -> bool {
    match kind {
        Kind::RangeBuckets(spec) => !spec.calls.is_empty(),
        Kind::Build(_) => true,
        _ => matches!(kind, Kind::Combine(_) | Kind::Sort { .. } | Kind::Window { .. } | Kind::Replay { .. }),
    }
}

impl OperatorState {
    pub fn new(
        plan: &Plan,
        id: OpId,
        start: &Start,
        memory_pool: &Arc<QueryMemoryPool>,
        messenger: &Arc<Messenger>,
    ) -> Result<Self> {
        Ok(Self {
            operator: RwLock::default(),
            queues: Queues::with_settings(start.members[start.me.index()].workers, &start.settings),
            stages: Stages::new(&plan[id])?,
            sender: plan[id]
                .output
                .as_ref()
                .map(|edge| ExchangeSender::new(plan, id, edge, start, memory_pool, messenger)),
            pending: AtomicUsize::new(0),
            reading: AtomicUsize::new(0),
            held: AtomicUsize::new(0),
            next_queue: AtomicUsize::new(id.index()),
            round: AtomicU32::new(0),
            has_triggered: AtomicBool::new(false),
            finishing_since_ns: OnceLock::new(),
            finished_rows: AtomicUsize::new(0),
            marks_sent: Mutex::default(),
            is_unblocked: AtomicBool::new(false),
            is_closing: AtomicBool::new(false),
            is_stopped: AtomicBool::new(false),
            awaits_thief: AtomicBool::new(
                start.settings.sharing == Sharing::Always && is_movable(plan, id) && !has_buckets(&plan[id].kind),
            ),
            has_exceeded_estimate: AtomicBool::new(false),
            priority_ns: AtomicI64::new(0),
        })
    }

    pub fn operator(&self) -> Option<Arc<dyn Operator>> {
        self.operator.read().clone()
    }

    pub fn operator_as<T: Operator>(&self) -> Option<Arc<T>> {
        self.operator().and_then(downcast)
    }

    pub fn set_operator(&self, operator: Arc<dyn Operator>) {
        let _earlier = self.operator.write().replace(operator);
    }

    /// Notes that it queues buckets, when its chain has taken `chain_ns`.
    pub fn begin_finishing(&self, chain_ns: f64, awaits_thief: bool) {
        if self.finishing_since_ns.set(chain_ns).is_ok() {
            self.awaits_thief.store(awaits_thief, SeqCst);
        }
    }

    /// The time that finishing buckets has taken, with all that their rows led to.
    pub fn finishing_ns(&self, chain_ns: f64) -> f64 {
        self.finishing_since_ns.get().map_or(0.0, |since_ns| chain_ns - since_ns)
    }

    /// Makes it blocked again, for the next iteration of a recursion.
    pub fn reset(&self) {
        self.is_unblocked.store(false, SeqCst);
        self.is_closing.store(false, SeqCst);
        self.round.store(0, SeqCst);
        self.stages.reset();
    }

    /// Drops the operator after its end.
    pub fn release(&self) {
        let _operator = self.operator.write().take();
    }

    pub fn push(&self, worker: Option<usize>, activation: Activation) {
        self.pending.fetch_add(1, SeqCst);
        self.queues.push(worker.unwrap_or_else(|| self.next_queue.fetch_add(1, Relaxed) % (1 << 20)), activation);
    }
}
