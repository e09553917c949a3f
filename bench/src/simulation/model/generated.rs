//! The generators' queries as workloads.

use evenkeel_common::OpId;
use evenkeel_common::settings::Settings;

use super::workload::{self, OneJoin, Workload, nodes};
use crate::generators::joins::{Graph, JoinTree};
use crate::generators::skew::{PAIRS_PER_ROW, Skew};

impl JoinTree {
    fn lay_out(&self, workload: &mut Workload, count: usize) -> OpId {
        let Self::Join(rows, inputs) = self else { return workload.scan(&nodes(count), self.rows(), 1.0) };
        let built = inputs[0].lay_out(workload, count);
        let build = workload.build(built, &nodes(count), false);
        let probed = inputs[1].lay_out(workload, count);
        workload.probe(build, probed, *rows)
    }
}

impl Graph {
    /// As the papers ran it: every operator on all `count` nodes with the same skew, and one chain at a time.
    pub fn workload(&self, count: usize, zipf: f64, settings: &Settings) -> Workload {
        let mut workload = Workload { settings: settings.clone(), ..Workload::default() };
        self.tree().lay_out(&mut workload, count);
        workload.one_chain_at_a_time();
        workload.operators.iter_mut().for_each(|op| op.skew.zipf = zipf);
        workload
    }
}

impl Skew {
    /// The two queries on these tables, partitioned, as the simulator takes them.
    pub fn joins(&self) -> [OneJoin; 2] {
        let (rows, pairs) = (self.rows as f64, self.rows as f64 * PAIRS_PER_ROW);
        let join = |probe_rows, result_rows, hot_rows, hot_pairs| {
            let skew = workload::Skew { hot_rows, hot_pairs, ..workload::Skew::default() };
            OneJoin { build_rows: rows / 8.0, probe_rows, result_rows, skew, is_replicated: false }
        };
        let hot = (self.product_skew * pairs / (rows / 8.0 * rows / 4.0)).sqrt();
        [join(rows, rows, self.hot_share, self.hot_share), join(rows / 4.0, pairs, hot, self.product_skew)]
    }
}
