//! How many nodes an operator gets, and which.

use evenkeel_common::plan::{Kind, Target};
use evenkeel_common::policy::homes::{self, Stream, contended};
use evenkeel_common::settings::{HomeNodes, HomeSize, Sharing};
use evenkeel_common::{NodeId, OpId, units};

use super::sides::{BUILD_ROW_NS, DEAL_ROW_NS, PROBE_ROW_NS};
use super::{Flow, PlanBuilder};

/// Less work than this on a node does not pay for the messages.
pub const NODE_ROWS_MIN: f64 = 32_768.0;
const SCAN_ROW_NS: f64 = 6.0;
/// An operator with a small home may take this long on a node. After that, the query starts again on all nodes.
const SMALL_NS_MAX: u64 = if units::UNOPTIMIZED { 500_000_000 } else { 50_000_000 };

impl PlanBuilder<'_> {
    pub(super) fn home_size(&self) -> HomeSize {
        if self.settings.sharing == Sharing::Always { HomeSize::Maximum } else { self.settings.home_size }
    }

    /// The `count` most suitable nodes, in order of their ids.
    pub(super) fn best(&self, count: usize) -> Vec<NodeId> {
        self.best_from(&[], count)
    }

    pub(super) fn best_from(&self, preferred: &[NodeId], count: usize) -> Vec<NodeId> {
        let mut ranked: Vec<NodeId> = self.view.ranking.iter().copied().map(NodeId::at).collect();
        ranked.sort_by_key(|node| !preferred.contains(node));
        ranked.truncate(count);
        ranked.sort();
        ranked
    }

    /// The nodes that a scan of `rows` rows is worth, with all that its rows lead to.
    pub(super) fn scan_width(&self, rows: f64) -> usize {
        match self.home_size() {
            HomeSize::Maximum => self.nodes.len(),
            _ => ((rows.max(self.rows_ahead) / NODE_ROWS_MIN).ceil() as usize).clamp(1, self.nodes.len()),
        }
    }

    /// Gives an operator a time limit, if its home is small only because its work is estimated to be small.
    pub(super) fn watch(&mut self, op: OpId, rows: f64) {
        let is_small = self.plan[op].home.len() < self.nodes.len() && self.scan_width(rows) < self.nodes.len();
        // Starting again would lose the rows that earlier plans have stored.
        let is_small = is_small && !self.inherits();
        self.operator(op).busy_ns_max = is_small.then_some(SMALL_NS_MAX);
    }

    /// The least free memory of any node. It is unlimited when `choose_nodes` is off.
    pub(super) fn free_bytes(&self) -> f64 {
        let least = self.view.loads.iter().map(|node| node.free_bytes).min().unwrap_or(0);
        if self.settings.choose_nodes { least as f64 } else { f64::INFINITY }
    }

    fn stream(&self, flow: &Flow, rows: f64, join_row_ns: f64) -> Stream {
        let read = self.rows_read.iter().filter(|(scan, _)| flow.starters.contains(scan)).map(|(_, rows)| rows);
        let (read, home, page_rows) = (read.sum::<f64>().max(rows), self.home(flow), self.settings.batch_rows as f64);
        let page_ns = |row_ns: f64, nodes: &[NodeId]| {
            let on = |node: &NodeId| {
                let workers = self.nodes[node.index()].workers as f64;
                contended(row_ns * page_rows / workers, self.view.loads[node.index()].cpu)
            };
            nodes.iter().map(on).sum::<f64>() / nodes.len() as f64
        };
        Stream {
            nodes: home.len(),
            pages: read / page_rows,
            selectivity: rows / read,
            select_time: page_ns(SCAN_ROW_NS + DEAL_ROW_NS * rows / read, &home),
            join_time: page_ns(join_row_ns, &self.everywhere()),
        }
    }

    /// The home of a partitioned join, and the reason for it. Each input comes with its rows.
    pub(super) fn join_home(&self, [build, probe]: [(&Flow, f64); 2], rows: f64, bytes: f64) -> (Vec<NodeId>, String) {
        let probe_row_ns = PROBE_ROW_NS * (1.0 + rows / probe.1);
        let streams = [self.stream(build.0, build.1, BUILD_ROW_NS), self.stream(probe.0, probe.1, probe_row_ns)];
        let by_policy = homes::size(self.home_size(), streams, self.settings.queue_batches as f64, self.nodes.len());
        let by_memory = ((bytes / self.free_bytes()).ceil() as usize).min(self.nodes.len());
        let near = if self.settings.home_nodes == HomeNodes::Input { self.home(probe.0) } else { Vec::new() };
        let home = self.best_from(&near, by_policy.max(by_memory));
        let size = if by_memory > by_policy { "the memory that it needs" } else { self.home_size().name() };
        let (count, all, nodes) = (home.len(), self.nodes.len(), self.settings.home_nodes.name());
        (home, format!("home: {count} of {all} nodes by {size}, chosen by {nodes}"))
    }

    pub(super) fn estimate_work(&mut self) {
        for id in (0..self.plan.operators.len()).map(OpId::at) {
            let op = &self.plan[id];
            let rows_in: f64 =
                self.plan.producers(Target::Operator(id)).map(|from| self.plan[from].rows_estimate).sum();
            let read: f64 = self.rows_read.iter().filter(|(scan, _)| *scan == id).map(|(_, rows)| rows).sum();
            self.operator(id).work_estimate_ns = match op.kind {
                Kind::Scan(_) => read * SCAN_ROW_NS,
                Kind::Build(_) | Kind::Combine(_) | Kind::RangeBuckets(_) => rows_in * BUILD_ROW_NS,
                _ => (rows_in + op.rows_estimate) * PROBE_ROW_NS,
            };
        }
    }

    /// Numbers the nodes that have any work from zero, so that the others never hear of the query. Returns their old ids.
    pub(super) fn renumber(&mut self) -> Vec<usize> {
        let uses_all = self.is_one_of_several();
        let is_used =
            |node: &usize| uses_all || self.plan.operators.iter().any(|op| op.home.contains(&NodeId::at(*node)));
        let used: Vec<usize> = (0..self.nodes.len()).filter(is_used).collect();
        let renumber = |node: &mut NodeId| *node = NodeId::at(used.partition_point(|other| *other < node.index()));
        for op in &mut self.plan.operators {
            op.home.iter_mut().for_each(renumber);
            if let Kind::Scan(scan) = &mut op.kind {
                scan.parts.iter_mut().for_each(|part| renumber(&mut part.node));
            }
        }
        self.plan.speeds = used.iter().map(|node| self.plan.speeds[*node]).collect();
        for (node, speed) in
            used.iter().map(|at| (&self.nodes[*at], self.view.speeds[*at])).filter(|(_, speed)| *speed < 1.0)
        {
            self.plan.decisions.push(format!("speed: {} gets less work, at {speed:.2} of the usual speed", node.name));
        }
        if used.len() < self.nodes.len() {
            let (count, all, policy) = (used.len(), self.nodes.len(), self.settings.home_nodes.name());
            self.plan.decisions.push(format!("homes: the query runs on {count} of {all} nodes, chosen by {policy}"));
        }
        used
    }
}
