//! What the planner knows of a column's values.

use arrow::array::{Array, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};

/// A column of a whole table.
#[derive(Clone, Copy, Debug, Default)]
pub struct ColumnStatistics {
    /// The number of different values.
    pub distinct: Option<f64>,
    /// The least and the greatest value, as [`as_number`] gives them.
    pub range: Option<(f64, f64)>,
}

/// Numbers, dates and times on one scale for each type, so that ranges can be measured.
pub fn as_number(values: &dyn Array) -> Option<Vec<f64>> {
    let numbers = match values.data_type() {
        numeric if numeric.is_numeric() => cast(values, &DataType::Float64),
        temporal if temporal.is_temporal() => cast(&cast(values, &DataType::Int64).ok()?, &DataType::Float64),
        _ => return None,
    };
    Some(numbers.ok()?.as_primitive::<Float64Type>().iter().flatten().collect())
}
