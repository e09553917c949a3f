//! Detecting the end of a wave: the moment at which all the parts that a pipeline has begun have passed through it.
//!
//! The coordinator sends [`Settle`]. A node then begins no more parts, and answers with a [`Settled`] once the pipeline's
//! operators are idle and flushed. As at an operator's end, the reports count the batches and the steals that the nodes have
//! sent each other. The next round tells each node what it is due, and it answers when it has run those too. When a round
//! finds nothing new, the wave has ended. A pipeline that stays on its nodes needs one round.

use std::collections::BTreeMap;

use evenkeel_common::plan::Target;
use evenkeel_common::{NodeId, OpId};
use serde::{Deserialize, Serialize};

use crate::termination::{Sent, StealCounts};

/// What other nodes have sent one node for one operator, since the query began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Due {
    /// From its producers.
    pub batches: u64,
    /// Steals of probe rows.
    pub steals: u64,
}

/// From the coordinator to a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settle {
    /// The number that the segments of this round get.
    pub round: u32,
    /// The operators of the pipelines, each after its producers.
    pub ops: Vec<OpId>,
    /// What the node must have run before it answers.
    pub due: Vec<(OpId, Due)>,
}

/// From a node to the coordinator.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settled {
    /// About each of those operators.
    pub ops: BTreeMap<OpId, OperatorWave>,
    /// The breakers that rows have gone to since the last report, each with the bytes of their segment if the node has kept it.
    pub segments: Vec<(OpId, Option<u64>)>,
    /// The time so far of each operator of the plan.
    pub busy_ns: Vec<u64>,
    /// How much of that came after the wave's first round began.
    pub settling_ns: u64,
}

/// One operator's share of a wave on one node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OperatorWave {
    /// The parts that it has begun since the last report.
    pub parts: Vec<u32>,
    /// The batches that it has ever sent.
    pub sent: Sent,
    /// How often its probe rows have ever been stolen.
    pub given: StealCounts,
    /// Whether it has put rows off until its end, as a probe does whose table has spilled.
    pub defers_rows: bool,
}

/// What each node is due, by consumer. The client counts as node 0.
pub type Dues = BTreeMap<(Target, NodeId), Due>;

/// What a round's `reports` show that the client and the operators of the pipelines are due. Rows for a breaker do not count, since
/// their senders have backed them up.
pub fn dues<'a>(reports: impl IntoIterator<Item = &'a Settled>) -> Dues {
    let mut dues = Dues::new();
    for Settled { ops, .. } in reports {
        let is_inside = |to: Target| !matches!(to, Target::Operator(consumer) if !ops.contains_key(&consumer));
        for (op, OperatorWave { sent, given, .. }) in ops {
            for (to, batches) in sent.iter().filter(|((to, _), _)| is_inside(*to)) {
                dues.entry(*to).or_default().batches += batches;
            }
            for (thief, steals) in given {
                dues.entry((Target::Operator(*op), *thief)).or_default().steals += steals;
            }
        }
    }
    dues
}
