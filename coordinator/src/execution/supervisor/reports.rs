//! Collecting the nodes' metrics and traces when a query is over.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use evenkeel_common::metrics::trace::{EventKind, NodeTrace};
use evenkeel_common::metrics::{NodeReport, OperatorReport};
use evenkeel_common::{NodeId, Result};
use evenkeel_protocol::messages::{Command, NodeEvent};
use tokio::sync::mpsc::UnboundedReceiver;

use super::Supervisor;
use crate::cluster::{ClusterNode, QueryEvent};
use crate::execution::attempts::ANSWER_TIME_MAX;
use crate::execution::running::{Failure, Reports};

/// A node's clock is read this many times, and the reading with the shortest round trip is kept.
const PINGS: usize = 5;

/// How long to wait for the reports of an abandoned run. After a fault it is less, since a node may be gone and not yet noticed.
const REPORT_TIME_MAX: Duration = Duration::from_secs(5);

impl Supervisor {
    /// Takes the time that each operator has had on a node so far.
    pub(super) fn note_work(&mut self, node: NodeId, busy_ns: &[u64]) {
        let known = self.busy_ns[node.index()].iter_mut().zip(busy_ns);
        let new = known.map(|(known, ns)| ns - std::mem::replace(known, *ns));
        self.epoch.add_work(&self.members[node.index()].member.name, new);
    }

    fn note_report(&mut self, node: NodeId, report: &NodeReport) {
        self.note_work(node, &Vec::from_iter(report.operators.iter().map(|op| op.busy_ns)));
    }
    pub(super) async fn collect_reports(
        &mut self,
        inbox: &mut UnboundedReceiver<QueryEvent>,
    ) -> Result<Reports, Failure> {
        let offsets_ns = if self.events.is_some() { self.clock_offsets(inbox).await? } else { Vec::new() };
        self.broadcast(&Command::Finish)?;
        let mut finished = Vec::new();
        while finished.len() < self.members.len() {
            if let (node, NodeEvent::Finished(report)) = self.next_node_event(inbox).await? {
                self.note_report(node, &report.0);
                finished.push((node, *report));
            }
        }
        finished.sort_by_key(|(node, _)| *node);
        let (reports, traces): (Vec<_>, Vec<_>) = finished.into_iter().map(|(_, report)| report).unzip();
        let mut traces: Vec<NodeTrace> = traces.into_iter().flatten().collect();
        traces.iter_mut().zip(offsets_ns).for_each(|(trace, offset_ns)| trace.shift(offset_ns));
        Ok(Reports {
            reports,
            traces,
            events: self.events.take().unwrap_or_default(),
            has_read_all: !self.has_stopped_any,
        })
    }

    /// What to add to each node's clock to get ours. It is right to within half the shortest round trip.
    async fn clock_offsets(&self, inbox: &mut UnboundedReceiver<QueryEvent>) -> Result<Vec<i64>, Failure> {
        let mut best = vec![(u64::MAX, 0); self.members.len()];
        for _ in 0..PINGS {
            let (sent_ns, mut pongs) = (self.env.now_ns(), 0);
            self.broadcast(&Command::Ping)?;
            while pongs < best.len() {
                if let (node, NodeEvent::Pong { now_ns: theirs_ns }) = self.next_node_event(inbox).await? {
                    let trip_ns = self.env.now_ns() - sent_ns;
                    let offset_ns = (sent_ns + trip_ns / 2).wrapping_sub(theirs_ns) as i64;
                    best[node.index()] = best[node.index()].min((trip_ns, offset_ns));
                    pongs += 1;
                }
            }
        }
        Ok(best.into_iter().map(|(_, offset_ns)| offset_ns).collect())
    }

    /// Stops a query that another run is to go on with. A node that does not answer gets a report from its last wave.
    pub(super) async fn reports_so_far(
        &mut self,
        inbox: &mut UnboundedReceiver<QueryEvent>,
        failure: &Failure,
    ) -> Reports {
        let (env, sent_ns, nodes) = (self.env.clone(), self.env.now_ns(), (0..self.members.len()).map(NodeId::at));
        for command in [Command::Ping, Command::Finish] {
            nodes.clone().for_each(|node| _ = self.send(node, command.clone()));
        }
        let (mut finished, mut offsets_ns) = (BTreeMap::new(), vec![0; self.members.len()]);
        let is_awaited = |node: &Arc<ClusterNode>| {
            !node.is_lost() && !matches!(failure, Failure::Straggler(it, _) if Arc::ptr_eq(it, node))
        };
        let collect = async {
            while nodes.clone().any(|node| !finished.contains_key(&node) && is_awaited(&self.members[node.index()])) {
                match inbox.recv().await {
                    Some(QueryEvent::NodeEvent(node, NodeEvent::Pong { now_ns })) => {
                        offsets_ns[node.index()] = sent_ns.wrapping_sub(now_ns) as i64;
                    }
                    Some(QueryEvent::NodeEvent(node, NodeEvent::Finished(report))) => {
                        _ = finished.insert(node, *report)
                    }
                    Some(_) => {}
                    None => break,
                }
            }
        };
        let patience = self.roll_call.as_ref().map(|call| call.patience);
        let is_fault = matches!(failure, Failure::Error(_) | Failure::Cut(..) | Failure::Straggler(..));
        env.timeout(patience.unwrap_or(if is_fault { ANSWER_TIME_MAX } else { REPORT_TIME_MAX }), collect).await;

        let mut all = Reports { has_read_all: !self.has_stopped_any, ..Reports::default() };
        for node in nodes {
            let (report, trace) = finished.remove(&node).unwrap_or_else(|| (self.last_known(node, sent_ns), None));
            self.note_report(node, &report);
            all.reports.push(report);
            let mut trace = trace.unwrap_or_default();
            trace.shift(offsets_ns[node.index()]);
            all.traces.extend(self.events.is_some().then_some(trace));
        }
        all.events = self.events.take().unwrap_or_default();
        all.events.push(sent_ns, EventKind::Decided { op: None, decision: format!("stop: {failure}") });
        all
    }

    fn last_known(&self, node: NodeId, now_ns: u64) -> NodeReport {
        let (member, busy_ns) = (&self.members[node.index()].member, &self.busy_ns[node.index()]);
        NodeReport {
            name: member.name.clone(),
            workers: member.workers,
            elapsed_ns: now_ns - self.began_ns,
            operators: busy_ns.iter().map(|ns| OperatorReport { busy_ns: *ns, ..Default::default() }).collect(),
            ..NodeReport::default()
        }
    }
}
