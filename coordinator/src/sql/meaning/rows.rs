//! Comparisons of rows such as `(a, b)`, which go field by field and are NULL where a NULL could decide them.

use datafusion_common::Result;
use datafusion_common::plan_err;
use datafusion_expr::expr::InList;
use datafusion_expr::{Expr, Operator};
use datafusion_functions::core::expr_fn::r#struct;

use super::balanced;
use crate::sql::columns::Columns;

/// One value stays itself, and several become a row.
pub fn row(mut values: Vec<Expr>) -> Expr {
    if values.len() == 1 { values.remove(0) } else { r#struct(values) }
}

/// The fields of a row that is written out.
pub fn fields_of_row(expr: &Expr) -> Option<&[Expr]> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == "struct" => Some(&call.args),
        _ => None,
    }
}

/// IN and IS NULL on a row.
pub fn expand(expr: &Expr, columns: &Columns) -> Result<Option<Expr>> {
    let all = |row: &Expr, test: fn(Expr) -> Expr| {
        Some(balanced(Operator::And, fields_of_row(row)?.iter().cloned().map(test).collect()))
    };
    Ok(match expr {
        Expr::IsNull(row) => all(row, Expr::is_null),
        Expr::IsNotNull(row) => all(row, Expr::is_not_null),
        Expr::InList(InList { expr: row, list, negated }) if fields_of_row(row).is_some() => {
            let equals = |other: &Expr| super::compare((**row).clone(), Operator::Eq, other.clone(), columns);
            let any = balanced(Operator::Or, list.iter().map(equals).collect::<Result<_>>()?);
            Some(if *negated { !any } else { any })
        }
        _ => None,
    })
}

/// None unless both operands are rows.
pub fn compare(left: &Expr, operator: Operator, right: &Expr, columns: &Columns) -> Result<Option<Expr>> {
    let (Some(left), Some(right)) = (fields_of_row(left), fields_of_row(right)) else { return Ok(None) };
    if left.len() != right.len() {
        return plan_err!("a row of {} values cannot be compared with a row of {}", left.len(), right.len());
    }
    let field = |at: usize, operator| super::compare(left[at].clone(), operator, right[at].clone(), columns);
    let each = |joint| Ok(Some(balanced(joint, (0..left.len()).map(|at| field(at, operator)).collect::<Result<_>>()?)));
    let strictly = match operator {
        Operator::Eq | Operator::IsNotDistinctFrom => return each(Operator::And),
        Operator::NotEq | Operator::IsDistinctFrom => return each(Operator::Or),
        Operator::Lt | Operator::LtEq => Operator::Lt,
        _ => Operator::Gt,
    };
    let last = left.len() - 1;
    let decided_at = |rest: Expr, at| Ok(field(at, strictly)?.or(field(at, Operator::Eq)?.and(rest)));
    (0..last).rev().try_fold(field(last, operator)?, decided_at).map(Some)
}
