//! Keeping an operation that can fail behind the conditions that guard it, as in `b <> 0 AND 10 / b > 2`.
//!
//! The optimizer reorders conditions and moves them down, and kernels evaluate both sides of AND for a whole batch. So
//! such an operation is [`PINNED`] while the plan is optimized. Afterwards [`unpin`] turns the ANDs and ORs around it
//! into CASE, which evaluates a branch only for the rows that reach it.

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::ScalarValue;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_expr::utils::{split_binary, split_binary_owned};
use datafusion_expr::{BinaryExpr, Case, Cast, Expr, ExprSchemable, Operator, lit};
use evenkeel_common::expr::functions::markers::PINNED;
use evenkeel_common::expr::functions::{SINGLE_VALUE, is_internal};

use super::expansion::limited;
use super::{balanced, constant};
use crate::sql::columns::{Col, ColSet, Columns};

/// Functions that refuse ordinary values. Those whose names start with `to_` or `make_` are taken to, as well.
const PARTIAL_FUNCTIONS: [&str; 24] = [
    "acos",
    "acosh",
    "arrow_cast",
    "asin",
    "atanh",
    "chr",
    "decode",
    "factorial",
    "from_unixtime",
    "hamming distance",
    "json extract",
    "json items",
    "json keys",
    "json length",
    "json text",
    "json type",
    "ln",
    "log",
    "log10",
    "log2",
    "parse timestamp",
    "power",
    "split_part",
    "sqrt",
];
/// Common functions that refuse no value.
const TOTAL_FUNCTIONS: [&str; 14] = [
    "btrim",
    "character_length",
    "coalesce",
    "concat",
    "contains",
    "date_part",
    "ends_with",
    "get_field",
    "lower",
    "make_array",
    "nullif",
    "starts_with",
    "struct",
    "upper",
];

/// How likely one operation is to fail, whatever its operands do.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Risk {
    None,
    /// As by overflow. Pinning every sum would cost too much, so it is pinned only after a test of its own columns.
    Rare,
    Ordinary,
}

fn risk(operation: &Expr, columns: &Columns) -> Risk {
    let type_of = |expr: &Expr| expr.get_type(columns).unwrap_or(DataType::Null);
    let risk = match operation {
        Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. }) => {
            let is_nonzero = |it: ScalarValue| ScalarValue::new_zero(&it.data_type()).is_ok_and(|zero| it != zero);
            let is_safe = type_of(right).is_floating() || constant(right, columns).is_some_and(is_nonzero);
            if is_safe { Risk::None } else { Risk::Ordinary }
        }
        Expr::BinaryExpr(BinaryExpr { op, right, .. })
            if op.is_numerical_operators() && !type_of(right).is_floating() =>
        {
            Risk::Rare
        }
        Expr::Negative(_) => Risk::Rare,
        Expr::Cast(Cast { expr, field }) => match (type_of(expr), field.data_type()) {
            (from, to) if from.is_string() && !to.is_string() => Risk::Ordinary,
            (from, to) if whole_digits(to) < whole_digits(&from) && from.is_numeric() => Risk::Rare,
            _ => Risk::None,
        },
        Expr::ScalarFunction(call) => match call.name() {
            name if name == SINGLE_VALUE.name() || PARTIAL_FUNCTIONS.contains(&name) => Risk::Ordinary,
            name if is_internal(name) || TOTAL_FUNCTIONS.contains(&name) => Risk::None,
            name if name.starts_with("to_") || name.starts_with("make_") => Risk::Ordinary,
            _ => Risk::Rare,
        },
        _ => Risk::None,
    };
    if risk == Risk::None || operation.any_column_refs() { risk } else { Risk::None }
}

/// The digits that a type has before the point.
fn whole_digits(data_type: &DataType) -> i32 {
    match *data_type {
        DataType::Decimal128(digits, scale) | DataType::Decimal256(digits, scale) => {
            i32::from(digits) - i32::from(scale)
        }
        ref integer if integer.is_integer() => integer.primitive_width().map_or(0, |bytes| (bytes as i32 * 5 + 1) / 2),
        _ => i32::MAX,
    }
}

fn any_part(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).expect("the test does not fail")
}

/// Whether ordinary values can make `expr` fail.
pub fn may_fail(expr: &Expr, columns: &Columns) -> bool {
    any_part(expr, |operation| risk(operation, columns) == Risk::Ordinary)
}

/// Whether a term must wait for those before it.
pub fn needs_guards(term: &Expr, earlier: &[ColSet], columns: &Columns) -> bool {
    any_part(term, |operation| match risk(operation, columns) {
        Risk::Rare => {
            let read = Col::read_by(operation);
            earlier.iter().any(|tested| !tested.is_empty() && tested.is_subset(&read))
        }
        risk => risk == Risk::Ordinary,
    })
}

pub fn is_pinned(expr: &Expr) -> bool {
    any_part(expr, |part| PINNED.arguments(part).is_some())
}

/// Pins an expression, unless something in it is pinned.
pub fn pin_whole(expr: Expr) -> Expr {
    if is_pinned(&expr) { expr } else { PINNED.call([expr]) }
}

/// Pins each operation that can fail.
pub fn pin(expr: Expr, columns: &Columns) -> Result<Expr> {
    if let Expr::BinaryExpr(BinaryExpr { op: joint @ (Operator::And | Operator::Or), .. }) = expr {
        let (mut terms, mut earlier) = (Vec::new(), Vec::new());
        for term in split_binary_owned(expr, joint) {
            let is_guarded = needs_guards(&term, &earlier, columns);
            earlier.push(Col::read_by(&term));
            terms.push(pin(term, columns).map(|term| if is_guarded { pin_whole(term) } else { term })?);
        }
        return Ok(balanced(joint, terms));
    }
    let may_fail = risk(&expr, columns) == Risk::Ordinary;
    let expr = expr.map_children(|operand| pin(operand, columns).map(Transformed::yes))?.data;
    Ok(if may_fail { PINNED.call([expr]) } else { expr })
}

/// Takes the pins out of an optimized expression, and makes each pinned term of an AND or OR wait for the others.
pub fn unpin(expr: Expr) -> Result<Transformed<Expr>> {
    if !is_pinned(&expr) {
        return Ok(Transformed::no(expr));
    }
    Ok(Transformed::yes(match expr {
        Expr::ScalarFunction(mut call) if call.name() == PINNED.name() => unpin(call.args.remove(0))?.data,
        Expr::BinaryExpr(BinaryExpr { op: joint @ (Operator::And | Operator::Or), .. }) => {
            let (pinned, safe): (Vec<Expr>, Vec<Expr>) =
                split_binary_owned(expr, joint).into_iter().partition(is_pinned);
            let mut terms = Vec::from_iter((!safe.is_empty()).then(|| balanced(joint, safe)));
            for term in pinned {
                terms.push(unpin(term)?.data);
            }
            let decisive = joint == Operator::Or;
            let decides = |term: &Expr| if decisive { term.clone() } else { term.clone().is_false() };
            let early = terms[..terms.len() - 1].iter().map(|term| (Box::new(decides(term)), Box::new(lit(decisive))));
            limited(Expr::Case(Case::new(None, early.collect(), Some(Box::new(balanced(joint, terms))))))?
        }
        other => other.map_children(unpin)?.data,
    }))
}

/// For each place where `expr` reads `column`, the conditions that all hold when that place is evaluated.
pub fn conditions_for(expr: &Expr, column: Col) -> Vec<Vec<Expr>> {
    let (mut found, mut passed) = (Vec::new(), Vec::<Expr>::new());
    let mut visit = |part: &Expr, held: &[Expr]| {
        found.extend(conditions_for(part, column).into_iter().map(|within| [held, &within].concat()));
    };
    match expr {
        Expr::Column(_) if Col::of(expr) == Some(column) => return vec![Vec::new()],
        Expr::BinaryExpr(BinaryExpr { op: joint @ (Operator::And | Operator::Or), .. }) => {
            for term in split_binary(expr, *joint) {
                visit(term, &passed);
                passed.push(if *joint == Operator::And {
                    term.clone().is_not_false()
                } else {
                    term.clone().is_not_true()
                });
            }
        }
        Expr::Case(Case { expr: None, when_then_expr, else_expr }) => {
            for (condition, value) in when_then_expr {
                visit(condition, &passed);
                visit(value, &[&passed[..], &[(**condition).clone()]].concat());
                passed.push(condition.clone().is_not_true());
            }
            else_expr.iter().for_each(|value| visit(value, &passed));
        }
        Expr::ScalarFunction(call) if call.name() == "coalesce" => {
            for value in &call.args {
                visit(value, &passed);
                passed.push(value.clone().is_null());
            }
        }
        _ => {
            let _ = expr.apply_children(|part| {
                visit(part, &[]);
                Ok(TreeNodeRecursion::Continue)
            });
        }
    }
    found
}
