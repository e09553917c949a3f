//! Guessing the sizes of results. Values are taken to be uniform and columns independent, and of two sets of keys the
//! smaller is taken to lie within the larger.

use std::collections::BTreeMap;

use datafusion_expr::utils::{conjunction, split_conjunction};
use datafusion_expr::{BinaryExpr, Cast, Expr, Operator};
use evenkeel_common::expr::functions::comparable::COMPARABLE;
use evenkeel_common::expr::functions::markers::LENIENT;
use evenkeel_common::plan::{JoinKind, Side};
use evenkeel_storage::table::as_number;

use super::relation::{Join, Relation, RelationOp};
use crate::sql::columns::{Col, ColSet, Columns};

const EQUALITY: f64 = 0.05;
const PATTERN: f64 = 0.1;
const UNKNOWN: f64 = 0.4;

/// The share of rows for which `predicate` holds.
pub fn selectivity(predicate: &Expr, columns: &Columns) -> f64 {
    // Two bounds on one column are a range, and not independent.
    let mut ranges = BTreeMap::<Col, (f64, f64)>::new();
    let mut share = 1.0;
    for term in split_conjunction(predicate) {
        match kept_range(term, columns) {
            Some((column, from, to)) => {
                let range = ranges.entry(column).or_insert((0.0, 1.0));
                *range = (range.0.max(from), range.1.min(to));
            }
            None => share *= term_selectivity(term, columns),
        }
    }
    share * ranges.values().map(|(from, to)| (to - from).max(0.001)).product::<f64>()
}

/// For a comparison with a constant, the part of the column's range that passes, from 0 to 1.
fn kept_range(term: &Expr, columns: &Columns) -> Option<(Col, f64, f64)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { return None };
    let is_upper_bound = match op {
        Operator::Lt | Operator::LtEq => true,
        Operator::Gt | Operator::GtEq => false,
        _ => return None,
    };
    let (column, constant) = (column_within(left, columns)?, right.as_literal()?);
    let (least, greatest) = columns.statistics(column).range?;
    let at = (as_number(&constant.to_array().ok()?)?.first()? - least) / (greatest - least);
    let at = at.is_finite().then(|| at.clamp(0.0, 1.0))?;
    Some(if is_upper_bound { (column, 0.0, at) } else { (column, at, 1.0) })
}

/// The column that `expr` is, perhaps as another type of number.
fn column_within(expr: &Expr, columns: &Columns) -> Option<Col> {
    match expr {
        Expr::Cast(Cast { expr, .. }) => Col::of(expr).filter(|column| columns.data_type(*column).is_numeric()),
        _ => Col::of(COMPARABLE.arguments(expr).map_or(expr, |compared| &compared[0])),
    }
}

fn term_selectivity(term: &Expr, columns: &Columns) -> f64 {
    let distinct = |expr: &Expr| column_within(expr, columns).and_then(|column| columns.statistics(column).distinct);
    let equality =
        |sides: &[&Expr]| sides.iter().filter_map(|side| distinct(side)).reduce(f64::max).map_or(EQUALITY, f64::recip);
    let negate = |share: f64, negated: bool| if negated { 1.0 - share } else { share };
    let share = match term {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Or => 1.0 - (1.0 - selectivity(left, columns)) * (1.0 - selectivity(right, columns)),
            Operator::Eq | Operator::IsNotDistinctFrom => equality(&[left, right]),
            Operator::NotEq | Operator::IsDistinctFrom => 1.0 - equality(&[left, right]),
            _ => UNKNOWN,
        },
        Expr::InList(list) => negate((list.list.len() as f64 * equality(&[&list.expr])).min(0.9), list.negated),
        Expr::Like(like) => negate(PATTERN, like.negated),
        Expr::ScalarFunction(_) => LENIENT.arguments(term).map_or(PATTERN, |copy| selectivity(&copy[0], columns)),
        Expr::Not(inner) => 1.0 - selectivity(inner, columns),
        Expr::IsNull(_) => EQUALITY,
        Expr::IsNotNull(_) => 1.0 - EQUALITY,
        _ => UNKNOWN,
    };
    share.clamp(1e-12, 1.0)
}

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

/// The share of one side's rows whose keys are on the other side at all.
pub fn partnered_share(left: &Relation, right: &Relation, keys: &[(Col, Col)], side: Side, columns: &Columns) -> f64 {
    let other = if side == Side::Probe { right } else { left };
    (other.rows / joint_domain(left, right, keys, columns)).min(1.0)
}

/// The share of one side's rows that find a match on the other.
pub fn matched_share(left: &Relation, right: &Relation, join: &Join, side: Side, columns: &Columns) -> f64 {
    let other = if side == Side::Probe { right } else { left };
    let partners = other.rows / joint_domain(left, right, &join.keys, columns);
    let passing = join.residual.as_ref().map_or(1.0, |residual| selectivity(residual, columns));
    // The number of a row's partners is taken to follow a Poisson distribution. No join is trusted to keep every row.
    (1.0 - (-partners * passing).exp()).min(0.9)
}

pub fn join_rows(left: &Relation, right: &Relation, join: &Join, columns: &Columns) -> f64 {
    let rows_of = |side| if side == Side::Probe { left.rows } else { right.rows };
    let pairs = || {
        let passing = join.residual.as_ref().map_or(1.0, |residual| selectivity(residual, columns));
        left.rows * right.rows * passing / joint_domain(left, right, &join.keys, columns)
    };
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
    keys.iter().fold(1.0, |groups, key| input.rows.min(groups * domain(*key, input, columns)))
}

/// The operators whose sizes are estimated.
impl Relation {
    pub fn filter(self, predicates: Vec<Expr>, columns: &Columns) -> Self {
        let Some(predicate) = conjunction(predicates) else { return self };
        let rows = self.rows * selectivity(&predicate, columns);
        self.under(rows, |input| RelationOp::Filter { input, predicate })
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
