//! What a traced query records. These types are stored in trace files: add to them, and change nothing.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::NodeReport;
use crate::{BucketId, NodeId, OpId};

/// The trace of one statement. Its times are nanoseconds since the statement began.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct QueryTrace {
    /// The statement.
    pub sql: String,
    /// How long it took.
    pub elapsed_ns: u64,
    /// Whether an unoptimized binary ran it.
    pub unoptimized: bool,
    /// The plan, as EXPLAIN ANALYZE prints it.
    pub plan: Vec<String>,
    /// A line for each operator.
    pub operators: Vec<String>,
    /// Each node's figures.
    pub reports: Vec<NodeReport>,
    /// Each node's record.
    pub nodes: Vec<NodeTrace>,
    /// The coordinator's events.
    pub coordinator: Events,
}

impl QueryTrace {
    /// Adds what was recorded of a plan that ran before those that it has. That plan's operators get the next ids, and its nodes have `ids` here.
    pub fn add_earlier_plan(
        &mut self,
        operators: Vec<String>,
        ids: &[NodeId],
        nodes: Vec<NodeTrace>,
        coordinator: Events,
    ) {
        let first = self.operators.len() as u32;
        self.operators.extend(operators);
        self.coordinator.prepend(coordinator, first, ids);
        for (id, NodeTrace { workers, depths, events }) in ids.iter().zip(nodes) {
            let all = &mut self.nodes[id.index()];
            for (all, spans) in all.workers.iter_mut().zip(workers) {
                all.splice(..0, spans.into_iter().map(|span| Span { op: OpId(first + span.op.0), ..span }));
            }
            all.depths.splice(..0, depths.into_iter().map(|depth| Depth { op: OpId(first + depth.op.0), ..depth }));
            all.events.prepend(events, first, ids);
        }
    }

    /// The number of its spans, samples and events, as a measure of its size.
    pub fn records(&self) -> usize {
        let of_node = |node: &NodeTrace| {
            node.workers.iter().map(Vec::len).sum::<usize>() + node.depths.len() + node.events.kept.len()
        };
        self.plan.len() + self.nodes.iter().map(of_node).sum::<usize>()
    }
}

/// What one node recorded.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeTrace {
    /// Each worker's activations, in order. It was idle between them.
    pub workers: Vec<Vec<Span>>,
    /// Samples of its queues.
    pub depths: Vec<Depth>,
    /// Its part in sharing and in end detection.
    pub events: Events,
}

impl NodeTrace {
    /// Moves every time to another clock.
    pub fn shift(&mut self, by_ns: i64) {
        let spans = self.workers.iter_mut().flatten().map(|span| &mut span.start_ns);
        for time in spans.chain(self.depths.iter_mut().map(|depth| &mut depth.at_ns)) {
            *time = time.saturating_add_signed(by_ns);
        }
        self.events.shift(by_ns);
    }
}

/// Time that a worker spent on one operator.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span {
    /// The operator.
    pub op: OpId,
    /// When it began.
    pub start_ns: u64,
    /// How long it took.
    pub ns: u64,
    /// The activations in it: more than one where a long trace has been made coarser.
    pub activations: u32,
}

/// The activations that waited for an operator at one moment.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Depth {
    /// The operator.
    pub op: OpId,
    /// The moment.
    pub at_ns: u64,
    /// How many waited.
    pub activations: u32,
}

/// A bounded list of events.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Events {
    /// In order of time.
    pub kept: Vec<Event>,
    /// How many did not fit.
    pub dropped: u64,
}

impl Events {
    /// Events of any kind are kept up to this count. Beyond it, as many again are kept of those that moved work.
    const ROOM: usize = 8192;

    /// Records what happened at some moment.
    pub fn push(&mut self, at_ns: u64, what: EventKind) {
        let moved_work = matches!(what, EventKind::Lent { .. } | EventKind::Stole { .. } | EventKind::Rerouted { .. });
        if self.kept.len() < Self::ROOM * (1 + usize::from(moved_work)) {
            self.kept.push(Event { at_ns, what });
        } else {
            self.dropped += 1;
        }
    }

    /// Puts earlier events first, with their operators' ids counted from `first_op`, and their steals numbered apart.
    fn prepend(&mut self, mut earlier: Self, first_op: u32, ids: &[NodeId]) {
        use EventKind::*;
        for Event { what, .. } in &mut earlier.kept {
            if let Lent { loan, .. } | Stole { loan, .. } = what {
                *loan += u64::from(first_op) << 32;
            }
            if let Offered { to: node, .. }
            | Refused { to: node, .. }
            | Lent { to: node, .. }
            | Stole { from: node, .. }
            | Rerouted { holder: node, .. } = what
            {
                *node = ids[node.index()];
            }
            match what {
                Offered { op, .. } | Lent { op, .. } | Stole { op, .. } | Rerouted { op, .. } => op.0 += first_op,
                Drained { op } | Confirmed { op } | Ended { op } | Decided { op: Some(op), .. } => op.0 += first_op,
                Starving | Refused { .. } | Decided { op: None, .. } => {}
            }
        }
        self.kept.splice(..0, earlier.kept);
        self.dropped += earlier.dropped;
    }

    /// Moves every time to another clock.
    pub fn shift(&mut self, by_ns: i64) {
        for event in &mut self.kept {
            event.at_ns = event.at_ns.saturating_add_signed(by_ns);
        }
    }
}

/// Something that happened at a moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    /// The moment.
    pub at_ns: u64,
    /// What happened.
    pub what: EventKind,
}

/// The kinds of event.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum EventKind {
    /// This node asked for work.
    Starving,
    /// This node told the broker what it could give `to`.
    Offered { to: NodeId, op: OpId, load_ns: u64, benefit_ns: u64, cost_ns: u64 },
    /// This node had nothing to give `to`.
    Refused { to: NodeId, reason: Refusal },
    /// This node sent work. `loan` numbers the steals between the two nodes.
    Lent { to: NodeId, loan: u64, op: OpId, moved: Moved },
    /// This node received that work.
    Stole { from: NodeId, loan: u64, op: OpId },
    /// This node's producers learnt that `holder` has copies of some buckets.
    Rerouted { op: OpId, holder: NodeId, buckets: usize },
    /// Phase one of an operator's end, at a node.
    Drained { op: OpId },
    /// Phase two, at a node.
    Confirmed { op: OpId },
    /// The coordinator announced the end.
    Ended { op: OpId },
    /// A policy acted on an operator, or on the whole query.
    Decided { op: Option<OpId>, decision: String },
}

/// What one steal moved.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Moved {
    /// Unstarted parts of a scan.
    pub parts: u64,
    /// Probe rows, or the rows of whole buckets.
    pub rows: u64,
    /// Their size on the wire.
    pub row_bytes: u64,
    /// The size of the hash tables that went with them.
    pub table_bytes: u64,
    /// The work that the provider expected to be rid of.
    pub benefit_ns: u64,
    /// The time that it expected the transfer to take.
    pub cost_ns: u64,
    /// The buckets concerned.
    pub buckets: Vec<MovedBucket>,
}

/// One bucket of a steal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MovedBucket {
    /// Its id.
    pub bucket: BucketId,
    /// Its share of the work in the provider's queues, from 0 to 1.
    pub share: f32,
    /// Whether its table was sent. If not, the requester had it.
    pub shipped: bool,
}

/// Why a node gave no work. The later in this list, the nearer it came to giving.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    /// Nothing that can move is waiting in a queue that both nodes may run.
    NoWork,
    /// It has just stolen that work itself.
    JustStolen,
    /// The work would be done before it reached the requester.
    TooLittle,
    /// Sending the work costs more than doing it.
    NotWorthIt,
    /// The requester could not hold it.
    NoMemory,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoWork => "no movable work",
            Self::JustStolen => "has just stolen it",
            Self::TooLittle => "too little work",
            Self::NotWorthIt => "not worth the transfer",
            Self::NoMemory => "would not fit in memory",
        })
    }
}
