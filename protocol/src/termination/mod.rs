//! Detecting the end of an operator, in two phases.
//!
//! 1. A node reports [`Report::Drained`] once the operator's predecessors have ended, every batch that they sent it
//!    has arrived, it has run them all, and its output is flushed. It tells what it has lent.
//! 2. When the whole home has, the coordinator sends [`Order::Confirm`] with the number of loans that each node is due.
//!    A node answers [`Report::Confirmed`] once it has run them and flushed again.
//!
//! If no node has lent anything since its last report, every loan ever made has been run, and nobody has work left to
//! make another. The coordinator then announces [`Order::Ended`], with the number of batches that each node is due.
//! Otherwise it repeats phase two. So an end takes four messages per node, plus two for each round of late loans. Where
//! nothing was lent at all, phase one already proves the end, and phase two is left out. No step waits on a timer, and
//! only the messages between the coordinator and one node need arrive in order.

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
    /// The operators that send it batches.
    pub producers: Vec<OpId>,
    /// The operators that block it.
    pub after: Vec<OpId>,
}

impl Vertex {
    /// The vertices of a plan, by operator.
    pub fn all(plan: &Plan) -> Vec<Self> {
        let producers = |id| plan.producers(Target::Operator(id)).collect();
        let vertex = |(id, op): (OpId, &evenkeel_common::plan::Operator)| Self {
            home: op.home.clone(),
            producers: producers(id),
            after: op.after.clone(),
        };
        plan.iter().map(vertex).collect()
    }
}

/// How many loans of an operator's work a node has made, by borrower.
pub type Lent = BTreeMap<NodeId, u64>;

/// How many batches a node has sent for an operator, by consumer and node. The client counts as node 0.
pub type Sent = BTreeMap<(Target, NodeId), u64>;

/// From a node to the coordinator.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum Report {
    /// Phase one.
    Drained { op: OpId, lent: Lent, sent: Sent },
    /// Phase two.
    Confirmed { op: OpId, lent: Lent, sent: Sent },
}

/// From the coordinator to a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum Order {
    /// Answer when you have received and run this many loans.
    Confirm { op: OpId, loans_due: u64 },
    /// The operator has ended everywhere, having sent your operators this many batches.
    Ended { op: OpId, batches_due: Vec<(OpId, u64)> },
}
