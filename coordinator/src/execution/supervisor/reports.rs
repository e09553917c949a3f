//! Collecting the nodes' metrics and traces when a query is over.

use std::time::Duration;

use evenkeel_common::Result;
use evenkeel_common::metrics::NodeReport;
use evenkeel_common::metrics::trace::NodeTrace;
use evenkeel_protocol::messages::{Command, NodeEvent};
use tokio::sync::mpsc::UnboundedReceiver;

use super::Supervisor;
use crate::cluster::QueryEvent;
use crate::execution::running::{Failure, Reports};

/// A node's clock is read this many times, and the reading with the shortest round trip is kept.
const PINGS: usize = 5;

/// How long to wait for the reports of an abandoned run. After a fault, a node may be gone and not yet noticed.
const REPORT_TIME_MAX: Duration = Duration::from_secs(5);
const REPORT_TIME_AFTER_FAULT_MAX: Duration = Duration::from_millis(250);

impl Supervisor {
    pub(super) async fn collect_reports(
        &mut self,
        inbox: &mut UnboundedReceiver<QueryEvent>,
    ) -> Result<Reports, Failure> {
        let offsets_ns = if self.events.is_some() { self.clock_offsets(inbox).await? } else { Vec::new() };
        self.broadcast(&Command::Finish)?;
        let mut finished = Vec::new();
        while finished.len() < self.members.len() {
            if let (node, NodeEvent::Finished(report)) = self.next_node_event(inbox).await? {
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

    /// Stops a query that is to be run again, and gives the reports of the nodes that answer.
    pub(super) async fn reports_so_far(
        &self,
        inbox: &mut UnboundedReceiver<QueryEvent>,
        failure: &Failure,
    ) -> Vec<NodeReport> {
        self.broadcast(&Command::Finish).ok();
        let mut reports = Vec::new();
        let collect = async {
            while reports.len() < self.members.iter().filter(|node| !node.is_lost()).count()
                && let Some(event) = inbox.recv().await
            {
                if let QueryEvent::NodeEvent(_, NodeEvent::Finished(finished)) = event {
                    reports.push(finished.0);
                }
            }
        };
        let is_fault = matches!(failure, Failure::Error(_) | Failure::Cut(..));
        self.env.timeout(if is_fault { REPORT_TIME_AFTER_FAULT_MAX } else { REPORT_TIME_MAX }, collect).await;
        reports
    }
}
