//! An operator at work on one node: its queues, its way out, and its counters.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicUsize};

use evenkeel_common::plan::{Kind, Plan};
use evenkeel_common::settings::Sharing;
use evenkeel_common::{OpId, Result};
use evenkeel_protocol::messages::Start;
use evenkeel_protocol::termination::Sent;
use parking_lot::{Mutex, RwLock};

use super::stages::Stages;
use crate::exchange::{Outlet, Post};
use crate::memory::Account;
use crate::scheduling::Queues;
use crate::task::{Activation, Operator, downcast};

pub struct Station {
    /// None outside its home, and after its end.
    operator: RwLock<Option<Arc<dyn Operator>>>,
    pub queues: Queues<Activation>,
    pub stages: Stages,
    pub outlet: Option<Outlet>,
    /// Activations that are queued, running, or waiting for a disk.
    pub pending: AtomicUsize,
    /// Those that wait for a disk.
    pub reading: AtomicUsize,
    next_queue: AtomicUsize,
    /// The next round of its closing.
    pub round: AtomicU32,
    /// The messages with marks that it has sent, which end detection counts like batches.
    pub marks_sent: Mutex<Sent>,
    pub is_unblocked: AtomicBool,
    /// Its predecessors have ended, so its falling idle matters to end detection.
    pub is_closing: AtomicBool,
    /// Its activations are dropped and not run.
    pub is_stopped: AtomicBool,
    /// Under `sharing=always`, its first activations wait a moment for a thief, or small queries would never share.
    pub awaits_thief: AtomicBool,
    /// The time for which it comes before all others, since its chain keeps a disk busy.
    pub favour_ns: AtomicI64,
}

/// Whether an operator's activations can run on another node of its home.
pub fn is_movable(plan: &Plan, op: OpId) -> bool {
    let is_movable = match &plan[op].kind {
        Kind::Scan(scan) => scan.movable,
        kind => matches!(kind, Kind::Probe { .. }),
    };
    is_movable && plan[op].home.len() > 1
}

impl Station {
    pub fn new(
        plan: &Plan,
        id: OpId,
        operator: Option<Arc<dyn Operator>>,
        start: &Start,
        account: &Arc<Account>,
        post: &Arc<Post>,
    ) -> Result<Self> {
        Ok(Self {
            operator: RwLock::new(operator),
            queues: Queues::with_settings(start.members[start.me.index()].workers, &start.settings),
            stages: Stages::new(&plan[id])?,
            outlet: plan[id].output.as_ref().map(|edge| Outlet::new(plan, id, edge, start, account, post)),
            pending: AtomicUsize::new(0),
            reading: AtomicUsize::new(0),
            next_queue: AtomicUsize::new(id.index()),
            round: AtomicU32::new(0),
            marks_sent: Mutex::default(),
            is_unblocked: AtomicBool::new(false),
            is_closing: AtomicBool::new(false),
            is_stopped: AtomicBool::new(false),
            awaits_thief: AtomicBool::new(start.settings.sharing == Sharing::Always && is_movable(plan, id)),
            favour_ns: AtomicI64::new(0),
        })
    }

    pub fn operator(&self) -> Option<Arc<dyn Operator>> {
        self.operator.read().clone()
    }

    pub fn operator_as<T: Operator>(&self) -> Option<Arc<T>> {
        self.operator().and_then(downcast)
    }

    /// Frees what only this operator holds, and closes its streams.
    pub fn release(&self) {
        let _operator = self.operator.write().take();
        self.outlet.iter().for_each(Outlet::close);
    }

    pub fn push(&self, worker: Option<usize>, activation: Activation) {
        self.pending.fetch_add(1, SeqCst);
        self.queues.push(worker.unwrap_or_else(|| self.next_queue.fetch_add(1, Relaxed) % (1 << 20)), activation);
    }
}
