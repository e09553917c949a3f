//! The figures and the trace of a statement, whose choose nodes may have given it several plans on the same nodes. The last
//! plan's operators come first, and those of each earlier one follow.

use std::sync::Arc;

use evenkeel_common::metrics::NodeReport;
use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::plan::{Plan, describe, explain, explain_until};
use evenkeel_common::{Error, OpId, Result, units};

use crate::execution::Reports;

pub struct Ended {
    pub plan: Arc<Plan>,
    /// The choose node at which another plan took its place.
    pub until: Option<OpId>,
    pub reports: Reports,
}

/// The last comes first.
#[derive(Default)]
pub struct Plans(Vec<Ended>);

impl Plans {
    pub fn add(&mut self, ended: Ended) {
        self.0.insert(0, ended);
    }

    /// Each node's figures for all plans. There are none if a node was lost before it had given its last.
    pub fn reports(&self) -> Vec<NodeReport> {
        let mut plans = self.0.iter().map(|ended| ended.reports.reports.clone());
        let mut all = plans.next().unwrap_or_default();
        plans
            .for_each(|earlier| all.iter_mut().zip(earlier).for_each(|(node, earlier)| node.add_earlier_plan(earlier)));
        all
    }

    pub fn have_read_all(&self) -> bool {
        self.0.iter().all(|ended| ended.reports.has_read_all)
    }

    /// The text of EXPLAIN ANALYZE.
    pub fn explained(&self) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        for Ended { plan, until, reports: Reports { reports, .. } } in &self.0 {
            if reports.is_empty() {
                return Err(Error::cluster("a node was lost before it had reported its figures"));
            }
            let names = Vec::from_iter(reports.iter().map(|node| node.name.clone()));
            lines.extend(until.map(|choose| format!("The plan before, as far as its choose node #{choose}:")));
            lines.extend(
                until.map_or_else(|| explain(plan, &names, reports), |it| explain_until(plan, it, &names, reports)),
            );
        }
        Ok(lines)
    }

    /// The trace, without its statement, if the nodes have recorded one.
    pub fn take_trace(&mut self, began_ns: u64) -> Result<Option<QueryTrace>> {
        if self.0.iter().any(|ended| ended.reports.traces.is_empty()) {
            return Ok(None);
        }
        let mut trace = QueryTrace {
            unoptimized: units::UNOPTIMIZED,
            plan: self.explained()?,
            reports: self.reports(),
            ..QueryTrace::default()
        };
        for Ended { plan, until, reports } in &mut self.0 {
            let label = |(op, _)| {
                until.map_or_else(String::new, |_| format!("#{op} of an earlier plan: ")) + &describe(plan, op)
            };
            trace.add_earlier_plan(
                plan.iter().map(label).collect(),
                std::mem::take(&mut reports.traces),
                std::mem::take(&mut reports.events),
            );
        }
        trace.nodes.iter_mut().for_each(|node| node.shift(-(began_ns as i64)));
        trace.coordinator.shift(-(began_ns as i64));
        Ok(Some(trace))
    }
}
