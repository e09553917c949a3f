//! Values that SQL takes to be equal, in one form, so that comparing and hashing their bits gives SQL's answer.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, AsArray, Decimal128Array, make_array};
use arrow::compute::cast;
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Float16Type, Float32Type, Float64Type, Int64Type, IntervalMonthDayNanoType,
    IntervalUnit, TimeUnit,
};
use datafusion_common::Result;

use super::{Internal, map};

const DAY_NS: i128 = 86_400_000_000_000;
const MONTH_DAYS: i128 = 30;
const NANOSECONDS: DataType = DataType::Decimal128(38, 0);

/// A value in the form that it is compared in. Floats are made [`canonical`]. A span of time becomes its length in
/// nanoseconds, and a timestamp its distance from 1970.
pub static COMPARABLE: Internal = Internal::new("comparable form", |call| map(&call.args[0], comparable))
    .returning(|types| Ok(if types[0].is_temporal() { NANOSECONDS } else { types[0].clone() }));

/// Whether values of a type can be equal, or in another order, than their bits say.
pub fn differs_from_bits(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Interval(_)) || has_floats(data_type)
}

/// Whether a type is a float, or holds floats at any depth.
pub fn has_floats(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::Map(item, _) => has_floats(item.data_type()),
        DataType::Struct(fields) => fields.iter().any(|field| has_floats(field.data_type())),
        other => other.is_floating(),
    }
}

/// The column with every zero and every NaN in one form, at any depth. That NaN is greater than any number.
pub fn canonical(column: &ArrayRef) -> ArrayRef {
    match column.data_type() {
        DataType::Float16 => canonical_floats::<Float16Type>(column),
        DataType::Float32 => canonical_floats::<Float32Type>(column),
        DataType::Float64 => canonical_floats::<Float64Type>(column),
        nested if has_floats(nested) => {
            let data = column.to_data();
            let children = data.child_data().iter().map(|child| canonical(&make_array(child.clone())).to_data());
            let children = children.collect();
            make_array(data.into_builder().child_data(children).build().expect("only the values of floats changed"))
        }
        _ => column.clone(),
    }
}

fn canonical_floats<T: ArrowPrimitiveType>(column: &ArrayRef) -> ArrayRef {
    let one_form = |value: T::Native| match value.partial_cmp(&T::Native::ZERO) {
        None => T::Native::MAX_TOTAL_ORDER,
        Some(_) => value.add_wrapping(T::Native::ZERO),
    };
    Arc::new(column.as_primitive::<T>().unary::<_, T>(one_form))
}

pub(super) fn comparable(column: &ArrayRef) -> Result<ArrayRef> {
    let nanoseconds: Decimal128Array = match column.data_type() {
        DataType::Interval(_) => {
            let spans = cast(column, &DataType::Interval(IntervalUnit::MonthDayNano))?;
            spans.as_primitive::<IntervalMonthDayNanoType>().unary(|span| {
                (i128::from(span.months) * MONTH_DAYS + i128::from(span.days)) * DAY_NS + i128::from(span.nanoseconds)
            })
        }
        DataType::Duration(unit) | DataType::Timestamp(unit, _) => {
            let unit_ns = match unit {
                TimeUnit::Second => 1_000_000_000,
                TimeUnit::Millisecond => 1_000_000,
                TimeUnit::Microsecond => 1_000,
                TimeUnit::Nanosecond => 1,
            };
            cast(column, &DataType::Int64)?.as_primitive::<Int64Type>().unary(|units| i128::from(units) * unit_ns)
        }
        _ => return Ok(canonical(column)),
    };
    Ok(Arc::new(nanoseconds.with_data_type(NANOSECONDS)))
}
