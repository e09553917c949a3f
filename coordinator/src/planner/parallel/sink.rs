//! Laying out the operator that writes a result, or keeps it.

use evenkeel_common::plan::{Keys, Kind, Shape, Sink, Written};

use super::{Flow, PlanBuilder, Together};
use crate::planner::relation::Export;

/// With this many partitions for each node, each is written by one node. With fewer, that would load the nodes unevenly.
const PARTITIONS_PER_NODE_MIN: f64 = 16.0;

impl PlanBuilder<'_> {
    pub(super) fn sink(&mut self, input: &Flow, sink: &Sink, result: &Export) -> Flow {
        let columns = if let Sink::Files(write) = sink { write.partition_by.clone() } else { Vec::new() };
        let values = columns.iter().map(|at| self.columns.statistics(result.sources[*at]).distinct.unwrap_or(1.0));
        let together = match values.product::<f64>() >= PARTITIONS_PER_NODE_MIN * self.nodes.len() as f64 {
            true => {
                let bucket_bits = self.bucket_bits(None, self.nodes.len());
                Together::ByKeys(Keys { columns, nulls_match: true, bucket_bits, range: None })
            }
            false => Together::None,
        };
        let flow = self.then(input, &together, Kind::Sink(sink.clone()), Vec::new(), 1.0);
        self.operator(flow.producers[0]).made = Shape(Written::schema());
        flow
    }
}
