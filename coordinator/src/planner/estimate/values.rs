//! The numbers of different values in keys.

use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::{Col, Columns};

/// The number of values that a key is drawn from. Filters do not change it: they leave fewer rows over the same values.
pub fn domain(column: Col, within: &Relation, columns: &Columns) -> f64 {
    columns.statistics(column).distinct.unwrap_or(within.rows).max(1.0)
}

/// The number of values that the pairs of `keys` are drawn from together.
pub fn joint_domain(left: &Relation, right: &Relation, keys: &[(Col, Col)], columns: &Columns) -> f64 {
    let each = keys.iter().map(|(l, r)| domain(*l, left, columns).max(domain(*r, right, columns)));
    let (product, largest) = each.fold((1.0, 1.0), |(product, largest), size| (product * size, size.max(largest)));
    // Several columns that join two tables are most likely the key of the smaller.
    let table_rows = |key: Col, within: &Relation| columns.table_rows(key).unwrap_or(within.rows);
    let left_rows = keys.iter().map(|(key, _)| table_rows(*key, left)).fold(1.0, f64::max);
    let right_rows = keys.iter().map(|(_, key)| table_rows(*key, right)).fold(1.0, f64::max);
    f64::min(product, left_rows.min(right_rows).max(largest))
}

/// The different values of a column that are left in a relation.
pub fn distinct(column: Col, within: &Relation, columns: &Columns) -> f64 {
    let of_input = |input: &Relation| {
        let column = match &*within.node {
            RelationOp::Join { join, .. } if join.needs_partners() => join.twin_in(input, column),
            _ => column,
        };
        input.columns.contains(&column).then(|| distinct(column, input, columns))
    };
    let inputs = if let RelationOp::Kept(kept) = &*within.node { vec![&*kept.was] } else { within.inputs() };
    let below = inputs.into_iter().filter_map(of_input).reduce(f64::min);
    below.unwrap_or_else(|| domain(column, within, columns)).min(within.rows)
}
