//! Estimating the sizes of results. A table's sample tells what passes its filters, and where its keys lie. Beyond that,
//! of two sets of keys the smaller is taken to lie within the larger.

mod predicate;
mod sample;
mod values;

use datafusion_expr::Expr;
use datafusion_expr::utils::conjunction;
use evenkeel_common::plan::{JoinKind, Side};

pub use self::predicate::selectivity;
pub use self::sample::key_correction;
use self::values::distinct;
pub use self::values::{domain, joint_domain};
use super::relation::{Join, Relation, RelationOp};
use crate::sql::columns::{Col, ColSet, Columns};

/// A relation that nothing is known of may be this many times as large as it seems.
const UNSEEN_GROWTH: f64 = 100.0;

/// By how much the pairs of two relations are more than their sizes suggest, since one has passed the other's filter.
pub fn kept_correction(left: &Relation, right: &Relation) -> f64 {
    let passed = |a: &Relation, b: &Relation| -> f64 {
        a.filtered_by()
            .filter(|(key, _)| b.columns.contains(key) && !a.columns.contains(key))
            .map(|(_, share)| share)
            .product()
    };
    (passed(left, right) * passed(right, left)).recip()
}

/// The share of all pairs of rows that have equal keys.
fn key_selectivity(left: &Relation, right: &Relation, keys: &[(Col, Col)], columns: &Columns) -> f64 {
    let skew = if let [(l, r)] = keys { key_correction([(left, *l), (right, *r)], columns) } else { 1.0 };
    (skew * kept_correction(left, right) / joint_domain(left, right, keys, columns)).min(1.0)
}

/// The share of the rows of `left` whose keys are in `right` at all, if that has only `right_rows`.
pub fn partnered_share(
    left: &Relation,
    right: &Relation,
    right_rows: f64,
    keys: &[(Col, Col)],
    columns: &Columns,
) -> f64 {
    let values = keys.iter().map(|(_, key)| distinct(*key, right, columns)).product::<f64>().min(right_rows);
    (values * key_selectivity(left, right, keys, columns)).min(1.0)
}

/// The share of all pairs of rows that a join's condition holds of.
fn join_selectivity(left: &Relation, right: &Relation, join: &Join, columns: &Columns) -> f64 {
    let passing = join.residual.as_ref().map_or(1.0, |residual| selectivity(residual, &[left, right], columns));
    passing * key_selectivity(left, right, &join.keys, columns)
}

/// The share of one side's rows that find a match on the other.
pub fn matched_share(left: &Relation, right: &Relation, join: &Join, side: Side, columns: &Columns) -> f64 {
    let other = if side == Side::Probe { right } else { left };
    // The number of a row's partners is taken to follow a Poisson distribution. No join is trusted to keep every row.
    (1.0 - (-other.rows * join_selectivity(left, right, join, columns)).exp()).min(0.9)
}

pub fn join_rows(left: &Relation, right: &Relation, join: &Join, columns: &Columns) -> f64 {
    let rows_of = |side| if side == Side::Probe { left.rows } else { right.rows };
    let pairs = || left.rows * right.rows * join_selectivity(left, right, join, columns);
    match join.kind {
        JoinKind::Inner => pairs(),
        JoinKind::Outer(side) => pairs().max(rows_of(side)),
        JoinKind::Full => pairs().max(left.rows).max(right.rows),
        JoinKind::Semi(side) => rows_of(side) * matched_share(left, right, join, side, columns),
        JoinKind::Anti(side) => rows_of(side) * (1.0 - matched_share(left, right, join, side, columns)),
        JoinKind::Mark(side) => rows_of(side),
    }
}

pub fn groups(input: &Relation, keys: &[Col], columns: &Columns) -> f64 {
    keys.iter().fold(1.0, |groups, key| input.rows.min(groups * distinct(*key, input, columns)))
}

/// The most rows that a relation is believed to have, however wrong its estimate is.
pub fn rows_max(relation: &Relation, columns: &Columns) -> f64 {
    let inputs = Vec::from_iter(relation.inputs().into_iter().map(|input| rows_max(input, columns)));
    match &*relation.node {
        _ if is_measured(relation) => relation.rows,
        RelationOp::Aggregate { keys, .. } if keys.is_empty() => 1.0,
        RelationOp::Limit { fetch: Some(fetch), .. } | RelationOp::Sort { fetch: Some(fetch), .. } => {
            inputs[0].min(*fetch as f64)
        }
        RelationOp::Join { left, right, join } if join.kind.emits_pairs() => {
            let is_key_of = |input: &Relation, key: Col| {
                is_measured(input)
                    && columns.table_rows(key).is_some_and(|rows| domain(key, input, columns) > 0.9 * rows)
            };
            let is_look_up = join.keys.iter().any(|(l, r)| is_key_of(left, *l) || is_key_of(right, *r));
            if is_look_up { inputs[0] + inputs[1] } else { inputs[0] * inputs[1] }
        }
        RelationOp::Join { join, .. } => inputs[usize::from(join.kind.tracks_matches_of(Side::Build))],
        RelationOp::Replay(_) | RelationOp::Unnest { .. } | RelationOp::Recursion { .. } => {
            UNSEEN_GROWTH * relation.rows
        }
        _ => inputs.iter().sum(),
    }
}

/// Whether a relation's size is known, or has been told by a sample.
pub fn is_measured(relation: &Relation) -> bool {
    match &*relation.node {
        RelationOp::Scan { .. } | RelationOp::Values(_) | RelationOp::Series(_) | RelationOp::Kept(_) => true,
        RelationOp::Filter { sampled, .. } => sampled.as_ref().is_some_and(|sampled| sampled.is_decisive),
        RelationOp::Map { input, .. } => is_measured(input),
        _ => false,
    }
}

/// The operators whose sizes are estimated.
impl Relation {
    pub fn filter(self, predicates: Vec<Expr>, columns: &Columns) -> Self {
        let Some(predicate) = conjunction(predicates) else { return self };
        let (share, sampled) = sample::passing_share(&predicate, &self, columns);
        let rows = self.rows * share;
        self.under(rows, |input| RelationOp::Filter { input, predicate, sampled })
    }

    pub fn join(self, right: Self, join: Join, columns: &Columns) -> Self {
        let rows = join_rows(&self, &right, &join, columns);
        self.join_giving(right, join, rows)
    }

    pub fn aggregate(self, mut keys: Vec<Col>, calls: Vec<(Col, Expr)>, columns: &Columns) -> Self {
        let mut seen = ColSet::new();
        keys.retain(|key| seen.insert(*key));
        let rows = groups(&self, &keys, columns);
        let all = keys.iter().chain(calls.iter().map(|(column, _)| column)).copied().collect();
        Self::new(RelationOp::Aggregate { input: self, keys, calls }, all, rows)
    }
}
