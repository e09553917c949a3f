//! A query's operators as its strategy sees them.

use std::ops::Range;
use std::sync::Arc;

use evenkeel_common::OpId;
use evenkeel_common::plan::{Kind, Operator, Plan, Target};
use evenkeel_common::settings::Strategy;

use super::{Fragment, Listed};
use crate::scheduling::{Outline, Seating};

pub fn outlines(plan: &Plan) -> Vec<Outline> {
    let outline = |op: &Operator| Outline {
        work_ns: op.work_estimate_ns,
        consumer: op.output.as_ref().and_then(|edge| if let Target::Operator(to) = edge.to { Some(to) } else { None }),
        keeps_rows: op.kind.keeps_rows(),
    };
    plan.operators.iter().map(outline).collect()
}

impl Fragment {
    pub fn seat(self: &Arc<Self>, live: &[OpId], first: OpId) -> Seating<Listed> {
        let (mut tactics, metrics) = (self.tactics.lock(), &self.metrics);
        let seating = tactics.seat(live.iter().map(|op| (*op, Listed::new(self, *op))).collect(), first);
        let is_placed = |op: &&OpId| match self.settings.strategy {
            Strategy::Fp => !tactics.crew(**op).is_empty(),
            Strategy::Ps => matches!(self.plan[**op].kind, Kind::Scan(_)),
            Strategy::Dp | Strategy::Sp => false,
        };
        for op in live.iter().filter(is_placed).filter(|op| !metrics.has_decided(**op, "strategy")) {
            let (crew, span) = (tactics.crew(*op), |run: Range<usize>| format!("{}-{}", run.start, run.end - 1));
            metrics.decide(
                *op,
                "strategy",
                format!("NUMA nodes {}, workers {}", span(tactics.numa_nodes(&crew)), span(crew)),
            );
        }
        seating
    }

    /// Whether the node would take work for an operator, given that some worker has none. Under `fp`, each starves alone.
    pub fn is_short_of(&self, op: OpId) -> bool {
        let is_tied_and_idle = || !self.tactics.lock().crew(op).is_empty() && self.station(op).queues.is_empty();
        self.has_room_for_output(op) && (self.settings.strategy != Strategy::Fp || is_tied_and_idle())
    }
}
