//! Detecting the end of an operator, in two phases.
//!
//! 1. A node reports [`EndReport::Drained`] once the operator's predecessors have ended, every batch that they sent it
//!    has arrived, it has run them all, and its output is flushed. It tells what has been stolen from it.
//! 2. When the whole home has, the coordinator sends [`EndCommand::Confirm`] with the number of steals that each node is due.
//!    A node answers [`EndReport::Confirmed`] once it has run them and flushed again.
//!
//! If nothing has been stolen since the last reports, all stolen work has been run, and nobody has work left to
//! steal. The coordinator then announces [`EndCommand::Ended`], with the number of batches that each node is due.
//! Otherwise it repeats phase two. So an end takes four messages per node, plus two for each round of late steals. Where
//! nothing was stolen at all, phase one already proves the end, and phase two is left out. No step waits on a timer, and
//! only the messages between the coordinator and one node need arrive in order.
//!
//! A recursion is an operator whose end may be put off. If an iteration has given rows, the coordinator answers its
//! reports with [`EndCommand::Repeat`], and it runs again with the operators of its step. All counts run on.

mod detector;
mod tracker;

use std::collections::BTreeMap;

use evenkeel_common::plan::{Plan, Target};
use evenkeel_common::{NodeId, OpId};
use serde::{Deserialize, Serialize};

pub use self::detector::Detector;
pub use self::tracker::{Host, Tracker};

/// What end detection needs to know of an operator.
#[derive(Clone, Debug, Default)]
pub struct Vertex {
    /// The nodes that may run it.
    pub home: Vec<NodeId>,
    /// The operators that send it batches, and a recursion's whole step.
    pub producers: Vec<OpId>,
    /// The operators that block it.
    pub after: Vec<OpId>,
    /// The recursion whose step it is a part of. It counts as ended until that is first repeated.
    pub repeated_by: Option<OpId>,
}

impl Vertex {
    /// The vertices of a plan, by operator.
    pub fn all(plan: &Plan) -> Vec<Self> {
        let producers = |id| plan.producers(Target::Operator(id)).chain(plan.step_of(id)).collect();
        let vertex = |(id, op): (OpId, &evenkeel_common::plan::Operator)| Self {
            home: op.home.clone(),
            producers: producers(id),
            after: op.after.clone(),
            repeated_by: op.repeated_by,
        };
        plan.iter().map(vertex).collect()
    }
}

/// How often a node has given an operator's work away, by requester.
pub type StealCounts = BTreeMap<NodeId, u64>;

/// How many batches a node has sent for an operator, by consumer and node. The client counts as node 0.
pub type Sent = BTreeMap<(Target, NodeId), u64>;

/// From a node to the coordinator.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum EndReport {
    /// Phase one.
    Drained { op: OpId, given: StealCounts, sent: Sent },
    /// Phase two.
    Confirmed { op: OpId, given: StealCounts, sent: Sent },
}

/// From the coordinator to a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum EndCommand {
    /// Answer when you have received and run the work of this many steals.
    Confirm { op: OpId, steals_due: u64 },
    /// The operator has ended everywhere, having sent your operators this many batches.
    Ended { op: OpId, batches_due: Vec<(OpId, u64)> },
    /// This recursion goes on with another iteration.
    Repeat { op: OpId },
}
