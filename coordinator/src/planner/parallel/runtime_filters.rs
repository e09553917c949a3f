//! Finding the scans that may drop a row as soon as a join's build side is known not to have its key.

use evenkeel_common::plan::JoinKind;

use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::Col;

/// The sets of scan columns that `keys` of `relation` come from, or are equal to. A row that is dropped there takes with
/// it only rows that have its keys, or turns them into rows with NULL keys, which match nothing either.
pub fn sources(relation: &Relation, keys: &[Col]) -> Vec<Vec<Col>> {
    if !keys.iter().all(|key| relation.columns.contains(key)) {
        return Vec::new();
    }
    match &*relation.node {
        RelationOp::Scan { .. } => vec![keys.to_vec()],
        RelationOp::Filter { input, .. } | RelationOp::Map { input, .. } | RelationOp::Aggregate { input, .. } => {
            sources(input, keys)
        }
        RelationOp::Join { left, right, join } => {
            // Where a row must have a partner, or only its partners matter to it, its keys stand for theirs.
            let is_plain = !matches!(join.kind, JoinKind::Outer(_) | JoinKind::Full);
            let within = |input: &Relation| {
                let pairs = join.keys.iter().flat_map(|(l, r)| [(*l, *r), (*r, *l)]).filter(|_| is_plain);
                let twin = |key: &Col| pairs.clone().find(|(own, twin)| own == key && input.columns.contains(twin));
                sources(input, &Vec::from_iter(keys.iter().map(|key| twin(key).map_or(*key, |(_, twin)| twin))))
            };
            [within(left), within(right)].concat()
        }
        // What a limit or a window gives depends on all the rows that it sees, and a store has other readers.
        _ => Vec::new(),
    }
}
