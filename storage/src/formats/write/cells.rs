//! Values as text.

use arrow::array::{Array, AsArray, Int64Array, StringArray};
use arrow::buffer::NullBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use arrow::error::Result;
use arrow::util::display::{ArrayFormatter, FormatOptions};

const OPTIONS: FormatOptions = FormatOptions::new().with_null("NULL").with_display_error(false);

/// One column's values.
pub struct Cells<'a> {
    column: &'a dyn Array,
    formatter: ArrayFormatter<'a>,
    nulls: Option<NullBuffer>,
}

impl<'a> Cells<'a> {
    pub fn of(column: &'a dyn Array) -> Result<Self> {
        Ok(Self { column, formatter: ArrayFormatter::try_new(column, &OPTIONS)?, nulls: column.logical_nulls() })
    }

    /// Replaces `cell` with a row's value, and returns whether it has one.
    pub fn write(&self, row: usize, cell: &mut String) -> Result<bool> {
        cell.clear();
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Ok(false);
        }
        if let Err(error) = self.formatter.value(row).write(cell) {
            *cell = far_timestamp(&self.column.slice(row, 1)).ok_or(error)?;
        }
        Ok(true)
    }
}

/// Microseconds reach a little further than Arrow's calendar does. The calendar repeats every 400 years.
fn far_timestamp(value: &dyn Array) -> Option<String> {
    const CYCLE_US: i64 = 146_097 * 86_400_000_000;
    let DataType::Timestamp(TimeUnit::Microsecond, _) = value.data_type() else { return None };
    let micros = cast(value, &DataType::Int64).ok()?.as_primitive::<Int64Type>().value(0);
    let near = cast(&Int64Array::from(vec![micros.rem_euclid(CYCLE_US)]), value.data_type()).ok()?;
    let text = ArrayFormatter::try_new(&near, &OPTIONS).ok()?.value(0).try_to_string().ok()?;
    let (year, rest) = text.split_once('-')?;
    Some(format!("{:+}-{rest}", year.parse::<i64>().ok()? + 400 * micros.div_euclid(CYCLE_US)))
}

/// Each value as text.
pub fn texts(column: &dyn Array) -> Result<StringArray> {
    let (cells, mut cell) = (Cells::of(column)?, String::new());
    (0..column.len()).map(|row| Ok(cells.write(row, &mut cell)?.then(|| cell.clone()))).collect()
}
