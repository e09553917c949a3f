//! The coordinator's side of end detection.

use std::collections::BTreeMap;

use evenkeel_common::plan::Target;
use evenkeel_common::{NodeId, OpId};

use super::{Lent, Order, Report, Sent, Vertex};

/// One round of reports on one operator.
#[derive(Debug, Default)]
struct Round {
    reports: usize,
    loans_due: Lent,
    sent: Sent,
}

#[derive(Debug)]
struct Watch {
    home: Vec<NodeId>,
    round: Round,
    /// The loans that the round before knew of.
    loans_known: Lent,
}

/// Decides when each operator of one query has ended.
#[derive(Debug)]
pub struct Detector {
    nodes: usize,
    watches: Vec<Watch>,
    running: usize,
    client_batches_due: u64,
}

impl Detector {
    /// The detector of a query on `nodes` nodes.
    pub fn new(vertices: &[Vertex], nodes: usize) -> Self {
        let watch =
            |vertex: &Vertex| Watch { home: vertex.home.clone(), round: Round::default(), loans_known: Lent::new() };
        Self { nodes, watches: vertices.iter().map(watch).collect(), running: vertices.len(), client_batches_due: 0 }
    }

    /// Takes in a node's report, and returns the messages to send.
    pub fn on_report(&mut self, report: Report) -> Vec<(NodeId, Order)> {
        let (Report::Drained { op, lent, sent } | Report::Confirmed { op, lent, sent }) = report;
        let watch = &mut self.watches[op.index()];
        add(&mut watch.round.loans_due, lent);
        add(&mut watch.round.sent, sent);
        watch.round.reports += 1;
        if watch.round.reports < watch.home.len() {
            return Vec::new();
        }

        let Round { loans_due, sent, .. } = std::mem::take(&mut watch.round);
        if watch.loans_known == loans_due {
            return self.announce(op, &sent);
        }
        watch.loans_known = loans_due;
        let loans = &watch.loans_known;
        let confirm = |node: &NodeId| (*node, Order::Confirm { op, loans_due: loans.get(node).copied().unwrap_or(0) });
        watch.home.iter().map(confirm).collect()
    }

    fn announce(&mut self, op: OpId, sent: &Sent) -> Vec<(NodeId, Order)> {
        self.running -= 1;
        let mut due = vec![Vec::new(); self.nodes];
        for (&(target, node), &batches) in sent {
            match target {
                Target::Operator(consumer) => due[node.index()].push((consumer, batches)),
                Target::Client => self.client_batches_due += batches,
            }
        }
        let ended = |(node, batches_due)| (NodeId::at(node), Order::Ended { op, batches_due });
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
