//! What the binder's macros call where DataFusion has nothing to build on. Each works a row at a time.

mod formatting;
mod hash;
mod json;
mod lists;
mod text;
mod time;

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, IntervalMonthDayNanoArray, ListBuilder,
    StringViewArray, StringViewBuilder, TimestampMicrosecondArray,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{
    DataType, Float64Type, Int64Type, IntervalMonthDayNano, IntervalUnit, TimeUnit, TimestampMicrosecondType,
};
use chrono::{DateTime, NaiveDateTime};
use datafusion_common::{Result, ScalarValue, exec_datafusion_err};
use datafusion_expr::{ColumnarValue, ScalarFunctionArgs};

use super::Internal;

const TEXT: DataType = DataType::Utf8View;
const INTEGER: DataType = DataType::Int64;
const FLOAT: DataType = DataType::Float64;
const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

pub(super) fn all() -> impl Iterator<Item = &'static Internal> {
    [formatting::KERNELS, hash::KERNELS, json::KERNELS, lists::KERNELS, text::KERNELS, time::KERNELS]
        .into_iter()
        .flatten()
}

/// One row of a call's arguments. A constant is a column of one row.
#[derive(Clone, Copy)]
struct Row<'a> {
    columns: &'a [ArrayRef],
    row: usize,
}

impl<'a> Row<'a> {
    fn cell(self, at: usize) -> (&'a ArrayRef, usize) {
        (&self.columns[at], self.row.min(self.columns[at].len() - 1))
    }

    fn text(self, at: usize) -> &'a str {
        let (column, row) = self.cell(at);
        column.as_string_view().value(row)
    }

    fn integer(self, at: usize) -> i64 {
        let (column, row) = self.cell(at);
        column.as_primitive::<Int64Type>().value(row)
    }

    fn float(self, at: usize) -> f64 {
        let (column, row) = self.cell(at);
        column.as_primitive::<Float64Type>().value(row)
    }

    fn instant(self, at: usize) -> Result<NaiveDateTime> {
        let (column, row) = self.cell(at);
        let instant = DateTime::from_timestamp_micros(column.as_primitive::<TimestampMicrosecondType>().value(row));
        instant.map(|it| it.naive_utc()).ok_or_else(|| exec_datafusion_err!("a timestamp is out of range"))
    }
}

/// What a kernel gives for a row.
trait Output: Sized {
    fn column(values: Vec<Option<Self>>) -> ArrayRef;
}

macro_rules! outputs {
    ($($value:ty => $array:ty),+) => {$(
        impl Output for $value {
            fn column(values: Vec<Option<Self>>) -> ArrayRef {
                Arc::new(<$array>::from_iter(values))
            }
        }
    )+};
}

outputs!(String => StringViewArray, i64 => Int64Array, f64 => Float64Array, bool => BooleanArray);
outputs!(IntervalMonthDayNano => IntervalMonthDayNanoArray);

impl Output for NaiveDateTime {
    fn column(values: Vec<Option<Self>>) -> ArrayRef {
        Arc::new(TimestampMicrosecondArray::from_iter(
            values.iter().map(|it| Some((*it)?.and_utc().timestamp_micros())),
        ))
    }
}

impl Output for Vec<String> {
    fn column(values: Vec<Option<Self>>) -> ArrayRef {
        let mut lists = ListBuilder::new(StringViewBuilder::new());
        lists.extend(values.into_iter().map(|list| Some(list?.into_iter().map(Some))));
        Arc::new(lists.finish())
    }
}

fn texts(_: &[DataType]) -> Result<DataType> {
    Ok(DataType::new_list(TEXT, true))
}

/// Casts the arguments to `types`, and calls `kernel` for each row in which none is NULL.
fn by_row<T: Output>(
    call: &ScalarFunctionArgs,
    types: &[DataType],
    mut kernel: impl FnMut(Row) -> Result<Option<T>>,
) -> Result<ColumnarValue> {
    let checked = CastOptions { safe: false, ..CastOptions::default() };
    let cast = |(argument, to): (&ColumnarValue, _)| Ok(cast_with_options(&argument.to_array(1)?, to, &checked)?);
    let columns = call.args.iter().zip(types).map(cast).collect::<Result<Vec<_>>>()?;
    let is_constant = call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_)));
    let of_row = |row| {
        let row = Row { columns: &columns, row };
        let has_null = (0..columns.len()).map(|at| row.cell(at)).any(|(column, row)| column.is_null(row));
        if has_null { Ok(None) } else { kernel(row) }
    };
    let results = T::column((0..if is_constant { 1 } else { call.number_rows }).map(of_row).collect::<Result<_>>()?);
    Ok(if is_constant { ScalarValue::try_from_array(&results, 0)?.into() } else { results.into() })
}

/// What has been made of an argument, for as long as the following rows have the same.
struct Compiled<T>(Option<(String, T)>);

impl<T> Compiled<T> {
    fn of(&mut self, text: &str, compile: impl FnOnce(&str) -> Result<T>) -> Result<&T> {
        let known = self.0.take().filter(|(known, _)| known == text);
        Ok(&self.0.insert(known.map_or_else(|| compile(text).map(|made| (text.to_owned(), made)), Ok)?).1)
    }
}
