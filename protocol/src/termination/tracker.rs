//! A node's side of end detection.

use evenkeel_common::{NodeId, OpId};

use super::{EndCommand, EndReport, Sent, StealCounts, Vertex};

/// What a [`Tracker`] asks of the node around it.
pub trait Host {
    /// Whether none of the operator's activations is queued or running.
    fn is_idle(&self, op: OpId) -> bool;

    /// Called when the operator has had all its input and is idle. Queues its closing activations, and returns whether
    /// there were any. It is called again after late steals, whose rows the operator may have spilled.
    fn trigger(&mut self, op: OpId) -> bool;

    /// Sends what the operator has buffered, and returns all that it has ever sent.
    fn flush(&mut self, op: OpId) -> Sent;
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Running,
    /// The node has reported, and waits for the coordinator. This is also the state outside the operator's home.
    Reported,
    Confirming {
        steals_due: u64,
    },
    Ended,
}

#[derive(Debug)]
struct OperatorProgress {
    phase: Phase,
    /// The phase that it begins in.
    first_phase: Phase,
    repeated_by: Option<OpId>,
    producers: Vec<OpId>,
    after: Vec<OpId>,
    batches_due: u64,
    batches_received: u64,
    steals_received: u64,
    given: StealCounts,
}

/// Follows every operator of one query on one node.
#[derive(Debug)]
pub struct Tracker(Vec<OperatorProgress>);

impl Tracker {
    /// The tracker of node `me`.
    pub fn new(vertices: &[Vertex], me: NodeId) -> Self {
        let first_phase = |vertex: &Vertex| if vertex.home.contains(&me) { Phase::Running } else { Phase::Reported };
        let progress = |vertex: &Vertex| OperatorProgress {
            phase: if vertex.repeated_by.is_some() { Phase::Ended } else { first_phase(vertex) },
            first_phase: first_phase(vertex),
            repeated_by: vertex.repeated_by,
            producers: vertex.producers.clone(),
            after: vertex.after.clone(),
            batches_due: 0,
            batches_received: 0,
            steals_received: 0,
            given: StealCounts::new(),
        };
        Self(vertices.iter().map(progress).collect())
    }

    /// Counts a batch from another node. Call it once the batch is queued.
    pub fn on_batch(&mut self, op: OpId) {
        self.0[op.index()].batches_received += 1;
    }

    /// Counts a steal from another node. Call it once the stolen activations are queued.
    pub fn on_stolen_work(&mut self, op: OpId) {
        self.0[op.index()].steals_received += 1;
    }

    /// Counts a steal by another node. Call it while the operator is not idle.
    pub fn on_work_given(&mut self, op: OpId, to: NodeId) {
        *self.0[op.index()].given.entry(to).or_default() += 1;
    }

    /// Whether at least so many batches and steals have been queued for an operator.
    pub fn has_received(&self, op: OpId, batches: u64, steals: u64) -> bool {
        self.0[op.index()].batches_received >= batches && self.0[op.index()].steals_received >= steals
    }

    /// The steals of an operator's work by other nodes.
    pub fn given(&self, op: OpId) -> &StealCounts {
        &self.0[op.index()].given
    }

    /// Takes in a message from the coordinator.
    pub fn on_command(&mut self, order: EndCommand) {
        match order {
            EndCommand::Confirm { op, steals_due } => self.0[op.index()].phase = Phase::Confirming { steals_due },
            EndCommand::Ended { op, batches_due } => {
                self.0[op.index()].phase = Phase::Ended;
                for (consumer, batches) in batches_due {
                    self.0[consumer.index()].batches_due += batches;
                }
            }
            EndCommand::Repeat { op } => {
                for (at, progress) in self.0.iter_mut().enumerate() {
                    if at == op.index() || progress.repeated_by == Some(op) {
                        progress.phase = progress.first_phase;
                    }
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
    pub fn poll(&mut self, op: OpId, host: &mut impl Host) -> Option<EndReport> {
        if !self.is_closing(op) || !host.is_idle(op) {
            return None;
        }
        let progress = &mut self.0[op.index()];
        let report = match progress.phase {
            Phase::Running if progress.batches_received == progress.batches_due && !host.trigger(op) => {
                EndReport::Drained { op, given: progress.given.clone(), sent: host.flush(op) }
            }
            Phase::Confirming { steals_due } if progress.steals_received >= steals_due && !host.trigger(op) => {
                EndReport::Confirmed { op, given: progress.given.clone(), sent: host.flush(op) }
            }
            _ => return None,
        };
        progress.phase = Phase::Reported;
        Some(report)
    }
}
