//! Finding the comparisons in a join's residual that a sorted index can answer.

use datafusion_expr::utils::split_conjunction;
use datafusion_expr::{BinaryExpr, Case, Expr, ExprSchemable, Operator, lit};
use evenkeel_common::expr::functions::markers::LENIENT;
use evenkeel_common::plan::{Expression, Inequality};

use crate::sql::columns::{Col, Columns};

/// Terms that hold wherever `condition` does. They may be behind guards.
fn implied(condition: &Expr) -> Vec<&Expr> {
    let within = |term| match (term, LENIENT.arguments(term)) {
        (_, Some([copy])) => implied(copy),
        (Expr::Case(Case { when_then_expr: guards, else_expr: Some(terms), .. }), _)
            if guards.iter().all(|(_, value)| **value == lit(false)) =>
        {
            implied(terms)
        }
        _ => vec![term],
    };
    split_conjunction(condition).into_iter().flat_map(within).collect()
}

/// An upper and a lower bound on the build rows, or one of the two. Bounds on one value are preferred.
pub fn find(residual: &Expr, [probe, build]: [&[Col]; 2], columns: &Columns) -> Vec<Inequality> {
    let is_over = |expr: &Expr, input: &[Col]| {
        expr.any_column_refs() && !expr.is_volatile() && Col::read_by(expr).iter().all(|read| input.contains(read))
    };
    let inequality = |term: &Expr| {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { return None };
        let [less, greater] = match op {
            Operator::Lt | Operator::LtEq => [left, right],
            Operator::Gt | Operator::GtEq => [right, left],
            _ => return None,
        };
        let is_lower_bound = is_over(greater, build);
        let [of_build, of_probe] =
            if is_lower_bound { [greater, less] } else { [less, greater] }.map(|it| (**it).clone());
        let suits = is_over(&of_build, build)
            && is_over(&of_probe, probe)
            && left.get_type(columns).ok()? == right.get_type(columns).ok()?;
        suits.then_some(Inequality { build: Expression(of_build), probe: Expression(of_probe), is_lower_bound })
    };
    let (lower, upper): (Vec<_>, Vec<_>) =
        implied(residual).into_iter().filter_map(inequality).partition(|it| it.is_lower_bound);
    let band =
        upper.iter().find_map(|upper| Some(vec![upper, lower.iter().find(|lower| lower.build.0 == upper.build.0)?]));
    band.unwrap_or_else(|| upper.first().into_iter().chain(lower.first()).collect()).into_iter().cloned().collect()
}
