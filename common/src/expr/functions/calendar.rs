//! `date_trunc` and `date_bin` for any year. DataFusion computes them in nanoseconds, which end in 2262.
//!
//! Both give the same answer some whole periods later, so a timestamp is moved close to 1970 and its result moved back.

use std::sync::Arc;

use arrow::array::{AsArray, Int64Array};
use arrow::compute::{binary, cast};
use arrow::datatypes::{DataType, FieldRef, Int64Type, TimeUnit};
use datafusion_common::Result;
use datafusion_common::ScalarValue;
use datafusion_common::internal_err;
use datafusion_expr::{ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature};

use super::map;

const DAY_S: i64 = 86_400;
/// The calendar repeats after 400 years, which are also whole weeks.
const CYCLE_S: i64 = 146_097 * DAY_S;
const CYCLE_MONTHS: i32 = 4800;
/// Nanoseconds reach 292 years to either side of 1970.
const REACH_S: i64 = 280 * 365 * DAY_S;

pub(super) fn wrapped(builtin: super::Builtin) -> [Arc<ScalarUDF>; 2] {
    ["date_trunc", "date_bin"].map(|name| Arc::new(AnyYear(builtin(name)).into()))
}

/// Either function. Both take the unit first and the timestamp second.
#[derive(Debug, PartialEq, Eq, Hash)]
struct AnyYear(Arc<ScalarUDF>);

/// A number of seconds after which the bins of `unit` repeat. If none is found, a far timestamp stays an error.
fn period_s(unit: &ColumnarValue) -> Option<i64> {
    match unit {
        ColumnarValue::Scalar(ScalarValue::IntervalMonthDayNano(Some(stride))) if stride.months == 0 => {
            let stride_ns =
                i128::from(stride.days) * i128::from(DAY_S) * 1_000_000_000 + i128::from(stride.nanoseconds);
            // As many seconds as the stride has nanoseconds are a whole number of strides.
            let stride_s = if stride_ns % 1_000_000_000 == 0 { stride_ns / 1_000_000_000 } else { stride_ns };
            i64::try_from(stride_s).ok().filter(|stride_s| (1..=CYCLE_S).contains(stride_s))
        }
        ColumnarValue::Scalar(ScalarValue::IntervalMonthDayNano(Some(stride))) => {
            (CYCLE_MONTHS % stride.months == 0).then_some(CYCLE_S)
        }
        _ => unit.data_type().is_string().then_some(CYCLE_S),
    }
}

impl ScalarUDFImpl for AnyYear {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the field is asked for instead")
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        self.0.return_field_from_args(call)
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let data_type = call.args[1].data_type();
        let per_second = match data_type {
            DataType::Timestamp(TimeUnit::Second, _) => 1,
            DataType::Timestamp(TimeUnit::Millisecond, _) => 1_000,
            DataType::Timestamp(TimeUnit::Microsecond, _) => 1_000_000,
            _ => return self.0.invoke_with_args(call),
        };
        let is_far = |instant: &i64| instant.unsigned_abs() > (REACH_S * per_second).unsigned_abs();
        let instants = cast(&call.args[1].to_array(1)?, &DataType::Int64)?;
        let instants = instants.as_primitive::<Int64Type>();
        let Some(period_s) = period_s(&call.args[0]).filter(|_| instants.values().iter().any(is_far)) else {
            return self.0.invoke_with_args(call);
        };
        let period = period_s * per_second;
        let near = |instant: i64| match is_far(&instant) {
            true => instant.saturating_add(period / 2).rem_euclid(period) - period / 2,
            false => instant,
        };
        call.args[1] = map(&call.args[1], |_| Ok(cast(&instants.unary::<_, Int64Type>(near), &data_type)?))?;
        map(&self.0.invoke_with_args(call)?, |results| {
            let results = cast(results, &DataType::Int64)?;
            let back = |result: i64, instant: i64| instant.saturating_add(result.wrapping_sub(near(instant)));
            let results: Int64Array = binary(results.as_primitive::<Int64Type>(), instants, back)?;
            Ok(cast(&results, &data_type)?)
        })
    }
}
