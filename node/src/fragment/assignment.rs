//! Assigning a fragment's operators to workers, by the query's strategy.

use std::ops::Range;
use std::sync::Arc;

use evenkeel_common::OpId;
use evenkeel_common::plan::{Kind, Operator, Plan, Target};
use evenkeel_common::settings::Strategy;

use super::{Fragment, RunnableOperator};
use crate::scheduling::{Assignment, OperatorSummary};

pub fn summaries(plan: &Plan) -> Vec<OperatorSummary> {
    let summary = |op: &Operator| OperatorSummary {
        work_ns: op.work_estimate_ns,
        consumer: op.output.as_ref().and_then(|edge| if let Target::Operator(to) = edge.to { Some(to) } else { None }),
        keeps_rows: op.kind.keeps_rows(),
    };
    plan.operators.iter().map(summary).collect()
}

impl Fragment {
    pub fn assign(self: &Arc<Self>, live: &[OpId], first: OpId) -> Assignment<RunnableOperator> {
        let (mut assigner, metrics) = (self.assigner.lock(), &self.metrics);
        let assignment =
            assigner.assign(live.iter().map(|op| (*op, RunnableOperator::new(self, *op))).collect(), first);
        let is_placed = |op: &&OpId| match self.settings.strategy {
            Strategy::Fp => !assigner.worker_group(**op).is_empty(),
            Strategy::Ps => matches!(self.plan[**op].kind, Kind::Scan(_)),
            Strategy::Dp | Strategy::Sp => false,
        };
        for op in live.iter().filter(is_placed).filter(|op| !metrics.has_decided(**op, "strategy")) {
            let (worker_group, span) =
                (assigner.worker_group(*op), |run: Range<usize>| format!("{}-{}", run.start, run.end - 1));
            metrics.decide(
                *op,
                "strategy",
                format!("NUMA nodes {}, workers {}", span(assigner.numa_nodes(&worker_group)), span(worker_group)),
            );
        }
        assignment
    }

    /// Whether the node should steal work for `op`, given that some worker is idle. Under `fp`, workers are tied to
    /// operators, so it must be that operator's own queues that are empty.
    pub fn is_short_of(&self, op: OpId) -> bool {
        let is_tied_and_idle = || !self.assigner.lock().worker_group(op).is_empty() && self.state(op).queues.is_empty();
        self.has_room_for_output(op) && (self.settings.strategy != Strategy::Fp || is_tied_and_idle())
    }
}
