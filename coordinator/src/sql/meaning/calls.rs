//! Calls of aggregate and window functions.

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::{ScalarValue, not_impl_err, plan_err};
use datafusion_expr::expr::{Sort, WindowFunction};
use datafusion_expr::{
    Expr, ExprSchemable, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, cast, lit, when,
};
use datafusion_functions::core::expr_fn::get_field;
use evenkeel_common::expr::functions::comparable::has_floats;
use evenkeel_common::expr::functions::markers::EXCLUDING;

use super::{coerce, comparable, row, time};
use crate::sql::columns::Columns;

/// Turns the result of the call that is run into the result of the call that was written.
pub type Finish = Box<dyn FnOnce(Expr) -> Expr>;

/// The call to run for an aggregate or window function whose operands are resolved.
pub fn resolve(mut call: Expr, columns: &Columns) -> Result<(Expr, Finish)> {
    let finish = match &mut call {
        Expr::AggregateFunction(call) => {
            if !call.func.supports_within_group_clause() {
                comparable_keys(&mut call.params.order_by, columns)?;
            }
            aggregate(call.func.name(), &mut call.params.args, call.params.distinct, columns)?
        }
        Expr::WindowFunction(call) => {
            window(call, columns)?;
            aggregate(call.fun.name(), &mut call.params.args, call.params.distinct, columns)?
        }
        _ => unreachable!("it is given only such calls"),
    };
    Ok((coerce(call, columns)?, finish))
}

fn comparable_keys(keys: &mut [Sort], columns: &Columns) -> Result<()> {
    for key in keys {
        key.expr = comparable(std::mem::take(&mut key.expr), columns)?;
    }
    Ok(())
}

fn aggregate(name: &str, arguments: &mut [Expr], is_distinct: bool, columns: &Columns) -> Result<Finish> {
    let picks_by_order = matches!(name, "min" | "max");
    let compares = is_distinct || picks_by_order || name.contains("median") || name.contains("percentile");
    let mut finish: Finish = Box::new(|result| result);
    for argument in arguments {
        let value = std::mem::take(argument);
        *argument = match value.get_type(columns)? {
            DataType::Interval(_) if picks_by_order => {
                finish = Box::new(|pair| get_field(pair, "c1"));
                let pair = row(vec![comparable(value.clone(), columns)?, value.clone()]);
                when(value.is_not_null(), pair).end()?
            }
            DataType::Interval(_) if is_distinct && name == "count" => comparable(value, columns)?,
            DataType::Interval(_) if is_distinct => {
                return not_impl_err!("{name}(DISTINCT ...) of intervals is not supported");
            }
            // DataFusion would add them up in 64 bits.
            span @ DataType::Duration(_) if name == "avg" => {
                finish = Box::new(|mean| cast(cast(mean, DataType::Int64), span));
                cast(cast(value, DataType::Int64), DataType::Decimal128(19, 0))
            }
            other if has_floats(&other) && (compares || name == "approx_distinct") => comparable(value, columns)?,
            _ => value,
        };
    }
    Ok(finish)
}

fn window(WindowFunction { fun, params }: &mut WindowFunction, columns: &Columns) -> Result<()> {
    // The binder brings a frame's EXCLUDE as the last key of the partition.
    if let Some(marker) = params.partition_by.pop_if(|key| EXCLUDING.arguments(key).is_some())
        && (matches!(fun, WindowFunctionDefinition::AggregateUDF(_)) || fun.name().ends_with("_value"))
    {
        let filter =
            params.filter.take().map_or(Ok(lit(true)), |filter| filter.cast_to(&DataType::Boolean, columns))?;
        let words = EXCLUDING.arguments(&marker).into_iter().flatten().cloned();
        params.filter = Some(Box::new(EXCLUDING.call(Vec::from_iter([filter].into_iter().chain(words)))));
    }
    for key in &mut params.partition_by {
        *key = comparable(std::mem::take(key), columns)?;
    }
    comparable_keys(&mut params.order_by, columns)?;

    let frame = &params.window_frame;
    if let ([key], WindowFrameUnits::Range, false) = (&mut params.order_by[..], frame.units, frame.free_range()) {
        let key_type = key.expr.get_type(columns)?;
        let is_number = |bound: &WindowFrameBound| match bound {
            WindowFrameBound::Preceding(ScalarValue::Utf8(Some(offset)))
            | WindowFrameBound::Following(ScalarValue::Utf8(Some(offset))) => offset.parse::<f64>().is_ok(),
            _ => false,
        };
        if key_type.is_temporal() && (is_number(&frame.start_bound) || is_number(&frame.end_bound)) {
            return plan_err!("RANGE over dates or times needs an interval, such as INTERVAL '7 days' PRECEDING");
        }
        if matches!(key_type, DataType::Date32 | DataType::Date64) {
            key.expr = time::in_microseconds(std::mem::take(&mut key.expr), columns)?;
        }
    }
    // DataFusion would cut the default to the type of the values.
    if let ("lag" | "lead", [value, _, default]) = (fun.name(), &mut params.args[..])
        && value.get_type(columns)?.is_integer()
        && let wider @ (DataType::Float64 | DataType::Decimal128(..)) = default.get_type(columns)?
    {
        let wider = if let DataType::Decimal128(_, scale) = wider { DataType::Decimal128(38, scale) } else { wider };
        *value = cast(std::mem::take(value), wider);
    }
    Ok(())
}
