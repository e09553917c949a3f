//! Dates and timestamps. DataFusion counts in nanoseconds, which end in 2262; here a timestamp has microseconds unless a
//! file or a literal gives it more.

use std::sync::Arc;

use arrow::compute::kernels::cast_utils::string_to_timestamp_nanos;
use arrow::datatypes::{DataType, Field, FieldRef, IntervalUnit, TimeUnit};
use datafusion_common::Result;
use datafusion_common::ScalarValue;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_expr::planner::TypePlanner;
use datafusion_expr::{Cast, Expr, ExprSchemable, Operator, TryCast, binary_expr, cast};
use evenkeel_common::expr::functions::comparable::COMPARABLE;
use sqlparser::ast::{self, TimezoneInfo};

use super::{coerce, constant};
use crate::sql::columns::Columns;

pub const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const UTC: &str = "+00:00";
/// The name of a cast's field, if its type is TIMESTAMP without a precision.
const ANY_PRECISION: &str = "any precision";

/// The types that TIMESTAMP and TIMESTAMPTZ stand for, and DuckDB's names for others.
#[derive(Debug)]
pub struct Timestamps;

impl TypePlanner for Timestamps {
    fn plan_type_field(&self, written: &ast::DataType) -> Result<Option<FieldRef>> {
        let (precision, zone) = match written {
            ast::DataType::Timestamp(precision, zone) => (precision, zone),
            ast::DataType::Datetime(precision) => (precision, &TimezoneInfo::None),
            other => return Ok(other_type(other).map(|it| Arc::new(Field::new("", it, true)))),
        };
        let zone = matches!(zone, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone).then(|| UTC.into());
        let (name, unit) = match precision {
            None => (ANY_PRECISION, TimeUnit::Nanosecond),
            Some(0) => ("", TimeUnit::Second),
            Some(3) => ("", TimeUnit::Millisecond),
            Some(6) => ("", TimeUnit::Microsecond),
            Some(9) => ("", TimeUnit::Nanosecond),
            Some(_) => return Ok(None),
        };
        Ok(Some(Arc::new(Field::new(name, DataType::Timestamp(unit, zone), true))))
    }
}

fn other_type(written: &ast::DataType) -> Option<DataType> {
    Some(match written {
        ast::DataType::HugeInt => DataType::Decimal128(38, 0),
        ast::DataType::UTinyInt => DataType::UInt8,
        ast::DataType::USmallInt => DataType::UInt16,
        ast::DataType::UBigInt => DataType::UInt64,
        ast::DataType::Blob(None) => DataType::Binary,
        _ => return None,
    })
}

fn microseconds(like: &DataType) -> DataType {
    let zone = if let DataType::Timestamp(_, zone) = like { zone.clone() } else { None };
    DataType::Timestamp(TimeUnit::Microsecond, zone)
}

pub fn in_microseconds(instant: Expr, columns: &Columns) -> Result<Expr> {
    let to = microseconds(&instant.get_type(columns)?);
    instant.cast_to(&to, columns)
}

fn is_in_nanoseconds(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(TimeUnit::Nanosecond, _))
}

/// The type that a union gives two columns, for which DataFusion has found `common`.
pub fn common_type(common: DataType, types: [&DataType; 2]) -> DataType {
    if is_in_nanoseconds(&common) && !types.into_iter().any(is_in_nanoseconds) { microseconds(&common) } else { common }
}

fn has_nanoseconds(value: &Expr, columns: &Columns) -> Result<bool> {
    Ok(match value.as_literal().and_then(|literal| literal.try_as_str()?) {
        Some(text) => string_to_timestamp_nanos(text).is_ok_and(|ns| ns % 1000 != 0),
        None => is_in_nanoseconds(&value.get_type(columns)?),
    })
}

pub fn has_nanosecond_operand(expr: &Expr, columns: &Columns) -> Result<bool> {
    let found = expr.apply_children(|operand| {
        Ok(if has_nanoseconds(operand, columns)? { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    Ok(found? == TreeNodeRecursion::Stop)
}

/// Makes a cast to nanoseconds one to microseconds.
pub fn without_cast_to_nanoseconds(operand: Expr) -> Transformed<Expr> {
    match operand {
        Expr::Cast(Cast { expr, field }) if is_in_nanoseconds(field.data_type()) => {
            Transformed::yes(cast(*expr, microseconds(field.data_type())))
        }
        other => Transformed::no(other),
    }
}

/// Settles the precision of a cast to TIMESTAMP. An integer counts seconds.
pub fn written_cast(mut expr: Expr, columns: &Columns) -> Result<Expr> {
    if let Expr::Cast(Cast { expr: value, field }) | Expr::TryCast(TryCast { expr: value, field }) = &mut expr
        && field.name() == ANY_PRECISION
    {
        let (from, written) = (value.get_type(columns)?, field.data_type());
        let keeps_nanoseconds = has_nanoseconds(value, columns)? || from.is_floating() || from.is_decimal();
        if from.is_integer() {
            let seconds = cast(std::mem::take(&mut **value), DataType::Int64);
            **value = cast(seconds, DataType::Timestamp(TimeUnit::Second, None));
        }
        *field =
            Arc::new(Field::new("", if keeps_nanoseconds { written.clone() } else { microseconds(written) }, true));
    }
    Ok(expr)
}

/// Where compared values have been cast to nanoseconds and one might not fit, compares them all in 128 bits.
pub fn widen_beyond_nanoseconds(operands: &mut [Expr], columns: &Columns) -> Result<()> {
    let may_not_fit = |operand: &Expr| match operand {
        Expr::Cast(Cast { expr, field }) if is_in_nanoseconds(field.data_type()) => {
            let from = expr.get_type(columns).unwrap_or(DataType::Null);
            let is_coarser = from.is_temporal() && !is_in_nanoseconds(&from);
            (is_coarser || expr.as_literal().is_some()) && constant(operand, columns).is_none()
        }
        _ => false,
    };
    if operands.iter().any(may_not_fit) {
        for operand in operands {
            let (is_narrowed, instant) = (may_not_fit(operand), std::mem::take(operand));
            *operand = COMPARABLE.call([if is_narrowed { without_cast_to_nanoseconds(instant).data } else { instant }]);
        }
    }
    Ok(())
}

/// A sum or a difference with a date, a timestamp or a span of time in it.
pub fn add(left: Expr, operator: Operator, right: Expr, columns: &Columns) -> Result<Expr> {
    let (left_type, right_type) = (left.get_type(columns)?, right.get_type(columns)?);
    let adds_days = (left_type == DataType::Date32 && right_type.is_integer())
        || (left_type.is_integer() && right_type == DataType::Date32 && operator == Operator::Plus);
    if adds_days {
        let days = binary_expr(cast(left, DataType::Int32), operator, cast(right, DataType::Int32));
        return Ok(cast(days, DataType::Date32));
    }
    let (left, right) = (fine_enough(left.clone(), &right, columns)?, fine_enough(right, &left, columns)?);
    coerce(binary_expr(left, operator, right), columns)
}

/// Makes a date or a coarse timestamp fine enough to hold its sum with `span`, if that is a span of time.
fn fine_enough(instant: Expr, span: &Expr, columns: &Columns) -> Result<Expr> {
    let instant_type = instant.get_type(columns)?;
    let unit_ns = match instant_type {
        DataType::Date32 | DataType::Date64 => 0,
        DataType::Timestamp(TimeUnit::Second, _) => 1_000_000_000,
        DataType::Timestamp(TimeUnit::Millisecond, _) => 1_000_000,
        _ => return Ok(instant),
    };
    let is_whole = match (span.get_type(columns)?, constant(span, columns)) {
        (_, Some(ScalarValue::IntervalMonthDayNano(Some(span)))) => {
            span.nanoseconds.checked_rem(unit_ns).unwrap_or(span.nanoseconds) == 0
        }
        (DataType::Interval(IntervalUnit::YearMonth), _) => true,
        (other, _) => !matches!(other, DataType::Interval(_) | DataType::Duration(_)),
    };
    if is_whole { Ok(instant) } else { in_microseconds(instant, columns) }
}
