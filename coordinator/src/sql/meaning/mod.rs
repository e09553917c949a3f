//! What an expression means, where that is not what DataFusion would make of it. `docs/sql.md` states the rules.

pub mod calls;
pub mod expansion;
pub mod guards;
mod rows;
pub mod time;

use arrow::datatypes::{DataType, TimeUnit};
use datafusion_common::Result;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRewriter};
use datafusion_common::{DFSchema, ScalarValue};
use datafusion_expr::expr::InList;
use datafusion_expr::simplify::SimplifyContext;
use datafusion_expr::{Between, BinaryExpr, Case, Expr, ExprSchemable, Operator, binary_expr, lit, when};
use datafusion_optimizer::analyzer::type_coercion::TypeCoercionRewriter;
use datafusion_optimizer::simplify_expressions::ExprSimplifier;
use evenkeel_common::expr::functions::arithmetic::{NEGATE, OPERATORS};
use evenkeel_common::expr::functions::comparable::{COMPARABLE, differs_from_bits, has_floats};

pub use self::rows::{fields_of_row, row};
use super::columns::{Col, Columns};

/// Gives one node its meaning and its operands their types. The operands have had this done to them.
pub fn resolve(expr: Expr, columns: &Columns) -> Result<Expr> {
    if let Some(expanded) = rows::expand(&expr, columns)? {
        return Ok(expanded);
    }
    let is_special = |operand: &Expr| {
        let data_type = operand.get_type(columns);
        data_type
            .is_ok_and(|it| differs_from_bits(&it) || matches!(it, DataType::Duration(_) | DataType::Timestamp(..)))
    };
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(op) => compare(*left, op, *right, columns),
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Plus | Operator::Minus), right }) => {
            add(*left, op, *right, columns)
        }
        Expr::Between(Between { expr, negated, low, high }) => {
            let low = compare((*expr).clone(), if negated { Operator::Lt } else { Operator::GtEq }, *low, columns)?;
            let high = compare(*expr, if negated { Operator::Gt } else { Operator::LtEq }, *high, columns)?;
            Ok(if negated { low.or(high) } else { low.and(high) })
        }
        Expr::InList(list) => in_list(list, columns),
        Expr::Case(Case { expr: Some(operand), when_then_expr, else_expr }) if is_special(&operand) => {
            let branch = |(value, then): (Box<Expr>, _)| {
                Ok((Box::new(compare((*operand).clone(), Operator::Eq, *value, columns)?), then))
            };
            let branches = when_then_expr.into_iter().map(branch).collect::<Result<_>>()?;
            coerce(Expr::Case(Case::new(None, branches, else_expr)), columns)
        }
        Expr::ScalarFunction(call) => match (call.name(), &call.args[..]) {
            ("nullif", [value, other]) if is_special(value) => {
                let are_equal = compare(value.clone(), Operator::Eq, other.clone(), columns)?;
                coerce(when(are_equal, lit(ScalarValue::Null)).otherwise(value.clone())?, columns)
            }
            _ => function(coerce(Expr::ScalarFunction(call), columns)?, columns),
        },
        Expr::Cast(_) | Expr::TryCast(_) => time::written_cast(expr, columns),
        other => coerce(other, columns),
    }
}

/// DataFusion's casts for the operands of one node, except that a timestamp gets nanoseconds only where one has them.
fn coerce(expr: Expr, columns: &Columns) -> Result<Expr> {
    let schema = DFSchema::try_from(columns.shape(&Vec::from_iter(Col::read_by(&expr))).0)?;
    let coerce = |expr| TypeCoercionRewriter::new(&schema).f_up(expr).map(|coerced| coerced.data);
    let needs_nanoseconds = time::has_nanosecond_operand(&expr, columns)?;
    let coerced = coerce(expr)?;
    if needs_nanoseconds {
        return Ok(coerced);
    }
    let narrowed = coerced.map_children(|operand| Ok(time::without_cast_to_nanoseconds(operand)))?;
    if narrowed.transformed { coerce(narrowed.data) } else { Ok(narrowed.data) }
}

fn is_comparison(operator: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    matches!(operator, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

/// A comparison of two values, or of two rows.
pub fn compare(left: Expr, operator: Operator, right: Expr, columns: &Columns) -> Result<Expr> {
    if let Some(expanded) = rows::compare(&left, operator, &right, columns)? {
        return Ok(expanded);
    }
    let mut operands = [left, right];
    prepare_operands(&mut operands, columns)?;
    let [left, right] = operands;
    let Expr::BinaryExpr(BinaryExpr { left, right, .. }) = coerce(binary_expr(left, operator, right), columns)? else {
        unreachable!("coercion keeps the kind of a node")
    };
    let mut operands = [comparable(*left, columns)?, comparable(*right, columns)?];
    time::widen_beyond_nanoseconds(&mut operands, columns)?;
    let [left, right] = operands;
    Ok(binary_expr(left, operator, right))
}

fn in_list(InList { expr, mut list, negated }: InList, columns: &Columns) -> Result<Expr> {
    list.push(*expr);
    prepare_operands(&mut list, columns)?;
    let rebuilt = |mut list: Vec<Expr>| list.pop().expect("the value was just added").in_list(list, negated);
    let Expr::InList(InList { expr, list, .. }) = coerce(rebuilt(list), columns)? else {
        unreachable!("coercion keeps the kind of a node")
    };
    let mut list = list.into_iter().chain([*expr]).map(|it| comparable(it, columns)).collect::<Result<Vec<_>>>()?;
    time::widen_beyond_nanoseconds(&mut list, columns)?;
    Ok(rebuilt(list))
}

/// Readies values that are compared with each other, where DataFusion's common type would lose something.
fn prepare_operands(operands: &mut [Expr], columns: &Columns) -> Result<()> {
    let types = operands.iter().map(|operand| operand.get_type(columns)).collect::<Result<Vec<_>>>()?;
    let is_span = |it: &DataType| matches!(it, DataType::Interval(_) | DataType::Duration(_));
    let are_spans = types.iter().any(is_span) && types.iter().all(|it| is_span(it) || it.is_string() || it.is_null());
    // A float of 32 bits does not hold every integer.
    let has_integer = types.iter().any(DataType::is_integer);
    for (operand, data_type) in operands.iter_mut().zip(&types) {
        if are_spans {
            let span = std::mem::take(operand);
            *operand =
                COMPARABLE.call([if is_span(data_type) { span } else { span.cast_to(&time::INTERVAL, columns)? }]);
        } else if has_integer && matches!(data_type, DataType::Float16 | DataType::Float32) {
            *operand = std::mem::take(operand).cast_to(&DataType::Float64, columns)?;
        }
    }
    Ok(())
}

/// The form in which a value is compared, sorted or partitioned by.
pub fn comparable(expr: Expr, columns: &Columns) -> Result<Expr> {
    let is_plain = match &expr {
        Expr::Cast(cast) if cast.expr.get_type(columns)?.is_integer() => true,
        _ => COMPARABLE.arguments(&expr).is_some() || !differs_from_bits(&expr.get_type(columns)?),
    };
    Ok(if is_plain { expr } else { COMPARABLE.call([expr]) })
}

fn add(left: Expr, operator: Operator, right: Expr, columns: &Columns) -> Result<Expr> {
    let (left_type, right_type) = (left.get_type(columns)?, right.get_type(columns)?);
    if left_type.is_temporal() || right_type.is_temporal() {
        return time::add(left, operator, right, columns);
    }
    // Ranks and lengths are unsigned, and their differences are not.
    if operator == Operator::Minus && left_type.is_unsigned_integer() && right_type.is_unsigned_integer() {
        return Ok(left.cast_to(&DataType::Int64, columns)? - right.cast_to(&DataType::Int64, columns)?);
    }
    coerce(binary_expr(left, operator, right), columns)
}

/// Functions that compare their arguments, and `now`.
fn function(expr: Expr, columns: &Columns) -> Result<Expr> {
    const COMPARING: [&str; 17] = [
        "greatest",
        "least",
        "array_has",
        "array_has_all",
        "array_has_any",
        "array_position",
        "array_positions",
        "array_distinct",
        "array_sort",
        "array_min",
        "array_max",
        "array_remove",
        "array_remove_all",
        "array_remove_n",
        "array_union",
        "array_intersect",
        "array_except",
    ];
    let Expr::ScalarFunction(mut call) = expr else { return Ok(expr) };
    match call.name() {
        "now" => time::in_microseconds(Expr::ScalarFunction(call), columns),
        name @ ("greatest" | "least") if matches!(call.args[0].get_type(columns)?, DataType::Interval(_)) => {
            let beats = if name == "least" { Operator::LtEq } else { Operator::GtEq };
            let branch = |value: &Expr| {
                let beats = |all: Expr, other: &Expr| {
                    Ok(all.and(compare(value.clone(), beats, other.clone(), columns)?.is_not_false()))
                };
                let wins: Result<Expr> = call.args.iter().try_fold(value.clone().is_not_null(), beats);
                Ok((Box::new(wins?), Box::new(value.clone())))
            };
            Ok(Expr::Case(Case::new(None, call.args.iter().map(branch).collect::<Result<_>>()?, None)))
        }
        name if COMPARING.contains(&name) => {
            for argument in &mut call.args {
                if has_floats(&argument.get_type(columns)?) {
                    *argument = comparable(std::mem::take(argument), columns)?;
                }
            }
            Ok(Expr::ScalarFunction(call))
        }
        _ => Ok(Expr::ScalarFunction(call)),
    }
}

/// Puts functions that report an overflow in place of the operators that would wrap around. It is the last rewrite
/// before the optimizer, so it also stops that from expanding nested branches.
pub fn checked(expr: Expr, columns: &Columns) -> Result<Expr> {
    let is_exact = |operand: &Expr| operand.get_type(columns).map(|it| it.is_integer() || it.is_decimal());
    let replaced = expr.transform_down(|expr| {
        Ok(match expr {
            Expr::Negative(value) => Transformed::yes(NEGATE.call([*value])),
            Expr::BinaryExpr(binary) => match OPERATORS.iter().find(|(operator, _)| *operator == binary.op) {
                Some((_, function)) if is_exact(&binary.right)? && is_exact(&binary.left)? => {
                    Transformed::yes(function.call([*binary.left, *binary.right]))
                }
                _ => Transformed::no(Expr::BinaryExpr(binary)),
            },
            other => expansion::unexpandable(other),
        })
    });
    Ok(replaced?.data)
}

/// The value of an expression that reads no column, if it can be known before the statement runs and is no error.
pub fn constant(expr: &Expr, columns: &Columns) -> Option<ScalarValue> {
    let expr = checked(Some(expr).filter(|expr| !expr.any_column_refs())?.clone(), columns).ok()?;
    ExprSimplifier::new(SimplifyContext::default()).simplify(expr).ok()?.as_literal().cloned()
}

/// An argument of a table function. DataFusion's series know timestamps only in nanoseconds.
pub fn series_bound(argument: Expr, columns: &Columns) -> Result<Expr> {
    match argument.get_type(columns)? {
        DataType::Timestamp(_, zone) => {
            checked(argument, columns)?.cast_to(&DataType::Timestamp(TimeUnit::Nanosecond, zone), columns)
        }
        _ => checked(argument, columns),
    }
}

/// `expr`, with a replacement for each column that has one.
pub fn substitute(expr: Expr, replacement: &dyn Fn(Col) -> Option<Expr>) -> Expr {
    let replace = |expr| Ok(Col::of(&expr).and_then(replacement).map_or(Transformed::no(expr), Transformed::yes));
    expr.transform_up(replace).expect("replacing a column does not fail").data
}

/// Joins terms by AND or OR in a tree of the least depth, since all that follows walks it by recursion.
pub fn balanced(operator: Operator, mut terms: Vec<Expr>) -> Expr {
    match terms.len() {
        0 => lit(operator == Operator::And),
        1 => terms.remove(0),
        count => {
            let right = terms.split_off(count / 2);
            binary_expr(balanced(operator, terms), operator, balanced(operator, right))
        }
    }
}
