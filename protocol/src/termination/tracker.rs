//! A node's side of end detection.

use evenkeel_common::{NodeId, OpId};

use super::{Lent, Order, Report, Sent, Vertex};

/// What a [`Tracker`] asks of the node around it.
pub trait Host {
    /// Whether none of the operator's activations is queued or running.
    fn is_idle(&self, op: OpId) -> bool;

    /// The operator has had all its input and is idle. Queues its next triggers, and says whether there were any.
    /// It is asked again after loans, whose rows it may have put aside.
    fn trigger(&mut self, op: OpId) -> bool;

    /// Sends what the operator has buffered, and returns all that it has ever sent.
    fn flush(&mut self, op: OpId) -> Sent;
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Running,
    /// The coordinator has a report, and it is its turn. This is also the state outside the operator's home.
    Reported,
    Confirming {
        loans_due: u64,
    },
    Ended,
}

#[derive(Debug)]
struct Progress {
    phase: Phase,
    producers: Vec<OpId>,
    after: Vec<OpId>,
    batches_due: u64,
    batches_received: u64,
    loans_received: u64,
    lent: Lent,
}

/// Follows every operator of one query on one node.
#[derive(Debug)]
pub struct Tracker(Vec<Progress>);

impl Tracker {
    /// The tracker of node `me`.
    pub fn new(vertices: &[Vertex], me: NodeId) -> Self {
        let progress = |vertex: &Vertex| Progress {
            phase: if vertex.home.contains(&me) { Phase::Running } else { Phase::Reported },
            producers: vertex.producers.clone(),
            after: vertex.after.clone(),
            batches_due: 0,
            batches_received: 0,
            loans_received: 0,
            lent: Lent::new(),
        };
        Self(vertices.iter().map(progress).collect())
    }

    /// Counts a batch from another node. Call it once the batch is queued.
    pub fn on_batch(&mut self, op: OpId) {
        self.0[op.index()].batches_received += 1;
    }

    /// Counts a loan from another node. Call it once the loan's activations are queued.
    pub fn on_loan(&mut self, op: OpId) {
        self.0[op.index()].loans_received += 1;
    }

    /// Counts a loan to another node. Call it while the operator is not idle.
    pub fn on_lend(&mut self, op: OpId, to: NodeId) {
        *self.0[op.index()].lent.entry(to).or_default() += 1;
    }

    /// Takes in a message from the coordinator.
    pub fn on_order(&mut self, order: Order) {
        match order {
            Order::Confirm { op, loans_due } => self.0[op.index()].phase = Phase::Confirming { loans_due },
            Order::Ended { op, batches_due } => {
                self.0[op.index()].phase = Phase::Ended;
                for (consumer, batches) in batches_due {
                    self.0[consumer.index()].batches_due += batches;
                }
            }
        }
    }

    /// Whether the operator has ended everywhere.
    pub fn has_ended(&self, op: OpId) -> bool {
        self.0[op.index()].phase == Phase::Ended
    }

    /// Whether the operator's queues may not be consumed yet.
    pub fn is_blocked(&self, op: OpId) -> bool {
        !self.0[op.index()].after.iter().all(|blocker| self.has_ended(*blocker))
    }

    /// Whether all the operator's predecessors have ended. Until then, polling it does nothing.
    pub fn is_closing(&self, op: OpId) -> bool {
        !self.is_blocked(op) && self.0[op.index()].producers.iter().all(|producer| self.has_ended(*producer))
    }

    /// Moves the operator on if it can. Call it after any change above, and whenever the operator falls idle.
    pub fn poll(&mut self, op: OpId, host: &mut impl Host) -> Option<Report> {
        if !self.is_closing(op) || !host.is_idle(op) {
            return None;
        }
        let progress = &mut self.0[op.index()];
        let report = match progress.phase {
            Phase::Running if progress.batches_received == progress.batches_due && !host.trigger(op) => {
                Report::Drained { op, lent: progress.lent.clone(), sent: host.flush(op) }
            }
            Phase::Confirming { loans_due } if progress.loans_received >= loans_due && !host.trigger(op) => {
                Report::Confirmed { op, lent: progress.lent.clone(), sent: host.flush(op) }
            }
            _ => return None,
        };
        progress.phase = Phase::Reported;
        Some(report)
    }
}
