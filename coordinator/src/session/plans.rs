//! The figures and the trace of a statement, which choose nodes and recoveries may have given several plans. The last plan's
//! operators and nodes come first, and those of each earlier one follow.

use std::sync::Arc;

use evenkeel_common::metrics::trace::{NodeTrace, QueryTrace};
use evenkeel_common::metrics::{NodeReport, OperatorReport};
use evenkeel_common::plan::{Plan, describe, explain, explain_until};
use evenkeel_common::{Error, NodeId, OpId, Result, units};

use crate::execution::Reports;
use crate::recovery::WorkByNode;

/// How far a plan ran.
#[derive(PartialEq)]
pub enum Until {
    End,
    /// At this choose node, another took its place.
    Choice(OpId),
    /// It was stopped for this reason.
    Stop(String),
}

pub struct Ended {
    pub plan: Arc<Plan>,
    pub until: Until,
    pub reports: Reports,
}

#[derive(Default)]
pub struct Plans {
    /// The last comes first.
    plans: Vec<Ended>,
    /// Those that were given up for a wrong estimate of their work. They count in the figures, and are not shown.
    false_starts: Vec<Ended>,
    pub redone: WorkByNode,
}

impl Plans {
    pub fn add(&mut self, ended: Ended) {
        self.plans.insert(0, ended);
    }

    /// Notes that the plan which was added last was a false start, with those that it went on from.
    pub fn start_again(&mut self) {
        let count = 1 + self.plans.iter().skip(1).take_while(|ended| matches!(ended.until, Until::Choice(_))).count();
        self.false_starts.extend(self.plans.drain(..count));
    }

    /// Each node's figures for all plans. There are none if a node was lost before it had given its last.
    pub fn reports(&self) -> Vec<NodeReport> {
        self.reports_of(&Vec::from_iter(self.plans.iter().chain(&self.false_starts)))
    }

    fn reports_of(&self, plans: &[&Ended]) -> Vec<NodeReport> {
        let mut all = Vec::<NodeReport>::new();
        if plans.first().is_none_or(|last| last.reports.reports.is_empty()) {
            return all;
        }
        for NodeReport { name, workers, .. } in plans.iter().flat_map(|ended| &ended.reports.reports) {
            match all.iter_mut().find(|known| known.name == *name) {
                Some(known) => known.workers = known.workers.max(*workers),
                None => {
                    let redone_ns = self.redone.get(name).copied().unwrap_or(0);
                    all.push(NodeReport { name: name.clone(), workers: *workers, redone_ns, ..NodeReport::default() });
                }
            }
        }
        for Ended { plan, reports: Reports { reports, .. }, .. } in plans {
            let (ids, count) = (ids_among(&all, reports), all.len());
            for node in &mut all {
                let mut own = reports.iter().find(|own| own.name == node.name).cloned().unwrap_or_default();
                own.operators.resize_with(plan.operators.len(), OperatorReport::default);
                node.bytes_to.resize(count, 0);
                ids.iter().zip(&own.bytes_to).for_each(|(to, bytes)| node.bytes_to[to.index()] += bytes);
                node.add_earlier_plan(own);
            }
        }
        all
    }

    pub fn have_read_all(&self) -> bool {
        self.plans.iter().all(|ended| ended.reports.has_read_all)
    }

    /// The text of EXPLAIN ANALYZE.
    pub fn explained(&self) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        for Ended { plan, until, reports: Reports { reports, .. } } in &self.plans {
            if reports.is_empty() {
                return Err(Error::cluster("a node was lost before it had reported its figures"));
            }
            let names = Vec::from_iter(reports.iter().map(|node| node.name.clone()));
            if let Until::Choice(choose) = until {
                lines.push(format!("The plan before, as far as its choose node #{choose}:"));
                lines.extend(explain_until(plan, *choose, &names, reports));
                continue;
            }
            if let Until::Stop(reason) = until {
                lines.push(format!("The plan before, which was stopped since {reason}:"));
            }
            lines.extend(explain(plan, &names, reports));
        }
        Ok(lines)
    }

    /// The trace, without its statement, if the nodes have recorded one.
    pub fn take_trace(&mut self, began_ns: u64) -> Result<Option<QueryTrace>> {
        if self.plans.iter().any(|ended| ended.reports.traces.is_empty()) {
            return Ok(None);
        }
        let (plan, reports) = (self.explained()?, self.reports_of(&Vec::from_iter(&self.plans)));
        let idle = |node: &NodeReport| NodeTrace { workers: vec![Vec::new(); node.workers], ..NodeTrace::default() };
        let nodes = reports.iter().map(idle).collect();
        let mut trace = QueryTrace { unoptimized: units::UNOPTIMIZED, plan, reports, nodes, ..QueryTrace::default() };
        for Ended { plan, until, reports } in &mut self.plans {
            let label = |(op, _)| match until {
                Until::End => describe(plan, op),
                _ => format!("#{op} of an earlier plan: {}", describe(plan, op)),
            };
            trace.add_earlier_plan(
                plan.iter().map(label).collect(),
                &ids_among(&trace.reports, &reports.reports),
                std::mem::take(&mut reports.traces),
                std::mem::take(&mut reports.events),
            );
        }
        trace.nodes.iter_mut().for_each(|node| node.shift(-(began_ns as i64)));
        trace.coordinator.shift(-(began_ns as i64));
        Ok(Some(trace))
    }
}

/// The position among `all` of each of one plan's nodes.
fn ids_among(all: &[NodeReport], own: &[NodeReport]) -> Vec<NodeId> {
    own.iter().filter_map(|node| all.iter().position(|other| other.name == node.name)).map(NodeId::at).collect()
}
