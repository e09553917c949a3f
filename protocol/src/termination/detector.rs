//! The coordinator's side of end detection.

use std::collections::BTreeMap;

use evenkeel_common::plan::Target;
use evenkeel_common::{NodeId, OpId};

use super::{EndCommand, EndReport, Sent, StealCounts, Vertex};

/// One round of reports on one operator.
#[derive(Debug, Default)]
struct ReportRound {
    reports: usize,
    steals_due: StealCounts,
    sent: Sent,
}

#[derive(Debug)]
struct OperatorRounds {
    home: Vec<NodeId>,
    round: ReportRound,
    /// The steals that the previous round reported.
    steals_known: StealCounts,
    /// The batches that its earlier ends have announced, if it is repeated.
    announced: Sent,
    repeated_by: Option<OpId>,
    must_repeat: bool,
}

/// Decides when each operator of one query has ended.
#[derive(Debug)]
pub struct Detector {
    nodes: usize,
    operators: Vec<OperatorRounds>,
    running: usize,
    client_batches_due: u64,
}

impl Detector {
    /// The detector of a query on `nodes` nodes.
    pub fn new(vertices: &[Vertex], nodes: usize) -> Self {
        let rounds = |vertex: &Vertex| OperatorRounds {
            home: vertex.home.clone(),
            round: ReportRound::default(),
            steals_known: StealCounts::new(),
            announced: Sent::new(),
            repeated_by: vertex.repeated_by,
            must_repeat: false,
        };
        let running = vertices.iter().filter(|vertex| vertex.repeated_by.is_none()).count();
        Self { nodes, operators: vertices.iter().map(rounds).collect(), running, client_batches_due: 0 }
    }

    /// Notes that a recursion needs another iteration after this one.
    pub fn on_iterated(&mut self, op: OpId) {
        self.operators[op.index()].must_repeat = true;
    }

    /// Takes in a node's report, and returns the messages to send.
    pub fn on_report(&mut self, report: EndReport) -> Vec<(NodeId, EndCommand)> {
        let (EndReport::Drained { op, given, sent } | EndReport::Confirmed { op, given, sent }) = report;
        let rounds = &mut self.operators[op.index()];
        add(&mut rounds.round.steals_due, given);
        add(&mut rounds.round.sent, sent);
        rounds.round.reports += 1;
        if rounds.round.reports < rounds.home.len() {
            return Vec::new();
        }

        let ReportRound { steals_due, sent, .. } = std::mem::take(&mut rounds.round);
        if rounds.steals_known == steals_due {
            return if std::mem::take(&mut rounds.must_repeat) { self.repeat(op) } else { self.announce(op, &sent) };
        }
        rounds.steals_known = steals_due;
        let steals = &rounds.steals_known;
        let confirm =
            |node: &NodeId| (*node, EndCommand::Confirm { op, steals_due: steals.get(node).copied().unwrap_or(0) });
        rounds.home.iter().map(confirm).collect()
    }

    fn repeat(&mut self, op: OpId) -> Vec<(NodeId, EndCommand)> {
        self.running += self.operators.iter().filter(|other| other.repeated_by == Some(op)).count();
        (0..self.nodes).map(|node| (NodeId::at(node), EndCommand::Repeat { op })).collect()
    }

    fn announce(&mut self, op: OpId, sent: &Sent) -> Vec<(NodeId, EndCommand)> {
        self.running -= 1;
        let mut due = vec![Vec::new(); self.nodes];
        for (&(target, node), &batches) in sent {
            let batches = batches - self.operators[op.index()].announced.insert((target, node), batches).unwrap_or(0);
            match target {
                Target::Operator(consumer) => due[node.index()].push((consumer, batches)),
                Target::Client => self.client_batches_due += batches,
            }
        }
        let ended = |(node, batches_due)| (NodeId::at(node), EndCommand::Ended { op, batches_due });
        due.into_iter().enumerate().map(ended).collect()
    }

    /// Once every operator has ended, the number of batches in the result.
    pub fn result_batches(&self) -> Option<u64> {
        (self.running == 0).then_some(self.client_batches_due)
    }
}

fn add<K: Ord>(totals: &mut BTreeMap<K, u64>, counts: BTreeMap<K, u64>) {
    for (key, count) in counts {
        *totals.entry(key).or_default() += count;
    }
}
