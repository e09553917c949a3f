//! Finding the scans that may drop a row as soon as a join's build side is known not to have its key.

use evenkeel_common::plan::JoinKind;

use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::{Col, Columns};

/// The sets of scan columns that `keys` of `relation` come from, or are equal to. A row that is dropped there takes with
/// it only rows that have its keys, or turns them into rows with NULL keys, which match nothing either.
pub fn sources(relation: &Relation, keys: &[Col], columns: &Columns) -> Vec<Vec<Col>> {
    if !keys.iter().all(|key| relation.columns.contains(key)) {
        return Vec::new();
    }
    match &*relation.node {
        RelationOp::Scan { .. } => vec![keys.to_vec()],
        RelationOp::Filter { input, .. } | RelationOp::Map { input, .. } | RelationOp::Aggregate { input, .. } => {
            sources(input, keys, columns)
        }
        RelationOp::Join { left, right, join } => {
            // Where a row must have a partner, or only its partners matter to it, its keys stand for theirs.
            let is_plain = !matches!(join.kind, JoinKind::Outer(_) | JoinKind::Full);
            let within = |input: &Relation| {
                let pairs = join.keys.iter().flat_map(|(l, r)| [(*l, *r), (*r, *l)]).filter(|_| is_plain);
                let twin = |key: &Col| pairs.clone().find(|(own, twin)| own == key && input.columns.contains(twin));
                sources(
                    input,
                    &Vec::from_iter(keys.iter().map(|key| twin(key).map_or(*key, |(_, twin)| twin))),
                    columns,
                )
            };
            [within(left), within(right)].concat()
        }
        RelationOp::Union(inputs) => {
            let within = |(input, by_position): &(Relation, Vec<Col>)| {
                let source = |key: &Col| {
                    let source = by_position[relation.columns.iter().position(|column| column == key)?];
                    (columns.data_type(source) == columns.data_type(*key)).then_some(source)
                };
                Some(sources(input, &keys.iter().map(source).collect::<Option<Vec<_>>>()?, columns))
            };
            inputs.iter().filter_map(within).flatten().collect()
        }
        RelationOp::Window { input, window } if keys.iter().all(|key| window.partition.contains(key)) => {
            sources(input, keys, columns)
        }
        RelationOp::Sort { input, skip: 0, fetch: None, .. } => sources(input, keys, columns),
        // What a limit or a partition gives depends on all the rows that it sees, and a store has other readers.
        _ => Vec::new(),
    }
}
