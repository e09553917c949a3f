//! The share of rows that pass a predicate, by formula. Values are taken to be uniform, and columns independent.

use std::collections::BTreeMap;

use datafusion_expr::utils::split_conjunction;
use datafusion_expr::{BinaryExpr, Cast, Expr, Operator};
use evenkeel_common::expr::functions::comparable::COMPARABLE;
use evenkeel_common::expr::functions::markers::LENIENT;
use evenkeel_storage::table::as_number;

use super::values;
use crate::planner::relation::Relation;
use crate::sql::columns::{Col, Columns};

const EQUALITY: f64 = 0.05;
const PATTERN: f64 = 0.1;
const UNKNOWN: f64 = 0.4;

/// The share of the rows of `inputs` for which `predicate` holds.
pub fn selectivity(predicate: &Expr, inputs: &[&Relation], columns: &Columns) -> f64 {
    // Two bounds on one column are a range, and not independent.
    let mut ranges = BTreeMap::<Col, (f64, f64)>::new();
    let mut share = 1.0;
    for term in split_conjunction(predicate) {
        match kept_range(term, columns) {
            Some((column, from, to)) => {
                let range = ranges.entry(column).or_insert((0.0, 1.0));
                *range = (range.0.max(from), range.1.min(to));
            }
            None => share *= term_selectivity(term, inputs, columns),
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

fn term_selectivity(term: &Expr, inputs: &[&Relation], columns: &Columns) -> f64 {
    let distinct = |expr: &Expr| {
        let column = column_within(expr, columns)?;
        let all = columns.statistics(column).distinct?;
        let input = inputs.iter().find(|input| input.columns.contains(&column));
        Some(input.map_or(all, |input| values::distinct(column, input, columns)))
    };
    let equality =
        |sides: &[&Expr]| sides.iter().filter_map(|side| distinct(side)).reduce(f64::max).map_or(EQUALITY, f64::recip);
    let negate = |share: f64, negated: bool| if negated { 1.0 - share } else { share };
    let share = match term {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Or => {
                1.0 - (1.0 - selectivity(left, inputs, columns)) * (1.0 - selectivity(right, inputs, columns))
            }
            Operator::Eq | Operator::IsNotDistinctFrom => equality(&[left, right]),
            Operator::NotEq | Operator::IsDistinctFrom => 1.0 - equality(&[left, right]),
            _ => UNKNOWN,
        },
        Expr::InList(list) => negate((list.list.len() as f64 * equality(&[&list.expr])).min(0.9), list.negated),
        Expr::Like(like) => negate(PATTERN, like.negated),
        Expr::ScalarFunction(_) => {
            LENIENT.arguments(term).map_or(PATTERN, |copy| selectivity(&copy[0], inputs, columns))
        }
        Expr::Not(inner) => 1.0 - selectivity(inner, inputs, columns),
        Expr::IsNull(_) => EQUALITY,
        Expr::IsNotNull(_) => 1.0 - EQUALITY,
        _ => UNKNOWN,
    };
    share.clamp(1e-12, 1.0)
}
