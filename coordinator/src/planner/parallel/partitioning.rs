//! Routing rows the same way for several operators, so that those which have met once stay where they are.
//!
//! Every edge still routes its rows, since some may have been stolen. An operator only chooses the keys and buckets of the
//! one before or after it where it can.

use evenkeel_common::plan::{KeyRange, Keys};

use super::{Flow, PlanBuilder};
use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::Col;

/// Keys with fewer values than this for each node would fill the nodes unevenly.
const VALUES_PER_NODE_MIN: f64 = 64.0;

#[derive(Clone)]
pub struct Partitioning {
    /// Each key, as two columns that are equal.
    pub keys: Vec<[Col; 2]>,
    pub bucket_bits: u8,
    pub range: Option<KeyRange>,
}

impl Partitioning {
    /// The positions in `columns` of all its keys.
    fn within(&self, columns: &[Col]) -> Option<Vec<usize>> {
        self.keys.iter().map(|pair| columns.iter().position(|column| pair.contains(column))).collect()
    }

    /// Whether it has just the keys of a join, in their order.
    pub fn has_keys(&self, keys: &[(Col, Col)]) -> bool {
        self.keys.len() == keys.len()
            && self.keys.iter().zip(keys).all(|(own, (a, b))| own.contains(a) || own.contains(b))
    }
}

impl PlanBuilder<'_> {
    /// How to route the states of a grouping by `keys`: as its input came, as the next join will, or else by all keys.
    pub(super) fn route_groups(&self, input: &Flow, keys: &[Col]) -> (Keys, Partitioning) {
        let is_even = |it: &&Partitioning| {
            let values = it.keys.iter().map(|[key, _]| self.columns.statistics(*key).distinct.unwrap_or(1.0));
            it.keys.len() == keys.len() || values.product::<f64>() >= VALUES_PER_NODE_MIN * self.nodes.len() as f64
        };
        let candidates = input.partitioning.iter().chain(self.partitionings_ahead.iter().rev());
        let chosen =
            candidates.filter(|it| it.within(keys).is_some()).find(is_even).cloned().unwrap_or_else(|| Partitioning {
                keys: keys.iter().map(|key| [*key; 2]).collect(),
                bucket_bits: self.bucket_bits(None, self.nodes.len()),
                range: None,
            });
        let columns = chosen.within(keys).expect("it has been chosen for that");
        (Keys { columns, nulls_match: true, bucket_bits: chosen.bucket_bits, range: chosen.range }, chosen)
    }
}

/// Whether the rows of a relation are routed by `keys` anyway, or can be.
pub fn arrives_partitioned(relation: &Relation, keys: &[Col]) -> bool {
    match &*relation.node {
        RelationOp::Filter { input, .. } | RelationOp::Map { input, .. } => arrives_partitioned(input, keys),
        RelationOp::Aggregate { keys: own, .. } => !keys.is_empty() && keys.iter().all(|key| own.contains(key)),
        _ => false,
    }
}
