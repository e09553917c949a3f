//! Functions whose result can be far larger than their arguments. Each is charged for its result before it runs.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Float64Type, Int64Type, IntervalMonthDayNanoType, IntervalUnit, TimeUnit};
use datafusion_common::Result;
use datafusion_common::internal_err;
use datafusion_expr::{ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature};
use regex::Regex;

use crate::{limits, size};

const DAY_NS: f64 = 86_400e9;
/// Above this size, a replacement's result is found by counting the matches, and not by assuming the worst.
const GUESSED_BYTES_MAX: f64 = 65_536.0;

/// A bound on the bytes that a call takes for one row.
type Growth = fn(&Arguments) -> f64;

const GROWING: [(&str, Growth); 16] = [
    ("array_repeat", |row| row.bytes(0).max(8.0) * row.number(1)),
    ("array_replace_all", |row| row.items(0) * row.bytes(2)),
    ("array_replace_n", |row| row.items(0) * row.bytes(2)),
    ("array_resize", |row| row.number(1) * row.bytes(2).max(16.0)),
    ("array_to_string", |row| row.bytes(0) / 4.0 * (row.bytes(1) + row.bytes(2))),
    ("concat_ws", |row| row.bytes(0) * row.columns.len() as f64),
    ("encode", |row| 2.0 * row.bytes(0)),
    ("generate_series", series),
    // The cells of its table, which bound its time.
    ("levenshtein", |row| row.bytes(0) * row.bytes(1)),
    ("lpad", padded),
    ("range", series),
    ("regexp_replace", regexp_replaced),
    ("repeat", |row| row.bytes(0) * row.number(1)),
    ("replace", |row| replaced(row, || Some(row.text(0)?.matches(row.text(1)?).count()))),
    ("rpad", padded),
    ("to_char", |row| 16.0 * row.bytes(1)),
];

pub(super) fn wrapped(builtin: super::Builtin) -> impl IntoIterator<Item = Arc<ScalarUDF>> {
    GROWING.map(|(name, growth)| Arc::new(Growing { inner: builtin(name), growth }.into()))
}

fn series(row: &Arguments) -> f64 {
    let (start, end) = if row.columns.len() == 1 { (0.0, row.number(0)) } else { (row.number(0), row.number(1)) };
    let step = if row.columns.len() == 3 { row.number(2) } else { 1.0 };
    // The function itself refuses a step of zero.
    if step == 0.0 || (0..row.columns.len()).any(|at| row.cell(at).is_none()) {
        0.0
    } else {
        8.0 * (end - start) / step
    }
}

fn padded(row: &Arguments) -> f64 {
    row.number(1) * if row.text(2).is_none_or(str::is_ascii) { 1.0 } else { 4.0 }
}

fn replaced(row: &Arguments, count_matches: impl FnOnce() -> Option<usize>) -> f64 {
    let worst = (row.bytes(0) + 1.0) * row.bytes(2);
    if worst <= GUESSED_BYTES_MAX { worst } else { count_matches().unwrap_or(0) as f64 * row.bytes(2) }
}

fn regexp_replaced(row: &Arguments) -> f64 {
    let flags = row.text(3).unwrap_or_default();
    let count_matches = || {
        let (others, pattern) = (flags.replace('g', ""), row.text(1)?);
        let pattern = if others.is_empty() { pattern.to_owned() } else { format!("(?{others}){pattern}") };
        Some(Regex::new(&pattern).ok()?.find_iter(row.text(0)?).count())
    };
    // Matches do not overlap, so each reference to a group copies the text at most once.
    let references = row.text(2).unwrap_or_default().matches(['\\', '$']).count();
    references as f64 * row.bytes(0) + if flags.contains('g') { replaced(row, count_matches) } else { row.bytes(2) }
}

/// An argument in one of the few types that [`Arguments`] reads.
fn plain(argument: &ColumnarValue) -> Result<ArrayRef> {
    let column = argument.to_array(1)?;
    let unit_ns = match column.data_type() {
        DataType::Dictionary(_, values) => return plain(&cast(&column, values)?.into()),
        DataType::Interval(_) => return Ok(cast(&column, &DataType::Interval(IntervalUnit::MonthDayNano))?),
        integer if integer.is_integer() => return Ok(cast(&column, &DataType::Int64)?),
        DataType::Date32 => DAY_NS,
        DataType::Timestamp(TimeUnit::Second, _) => 1e9,
        DataType::Timestamp(TimeUnit::Millisecond, _) | DataType::Date64 => 1e6,
        DataType::Timestamp(TimeUnit::Microsecond, _) => 1e3,
        DataType::Timestamp(TimeUnit::Nanosecond, _) => 1.0,
        _ => return Ok(column),
    };
    let units = cast(&column, &DataType::Int64)?;
    Ok(Arc::new(units.as_primitive::<Int64Type>().unary::<_, Float64Type>(|units| units as f64 * unit_ns)))
}

/// One row of a call's arguments. A constant is a column of one row. What is NULL or absent counts as zero.
struct Arguments<'a> {
    columns: &'a [ArrayRef],
    row: usize,
}

impl Arguments<'_> {
    fn cell(&self, at: usize) -> Option<(&dyn Array, usize)> {
        let column = self.columns.get(at).filter(|column| !column.data_type().is_null())?;
        let row = self.row.min(column.len() - 1);
        column.is_valid(row).then_some((&**column, row))
    }

    /// An integer, or a point or span of time in nanoseconds.
    fn number(&self, at: usize) -> f64 {
        let Some((column, row)) = self.cell(at) else { return 0.0 };
        match column.data_type() {
            DataType::Interval(_) => {
                let span = column.as_primitive::<IntervalMonthDayNanoType>().value(row);
                (28.0 * f64::from(span.months) + f64::from(span.days)) * DAY_NS + span.nanoseconds as f64
            }
            DataType::Int64 => column.as_primitive::<Int64Type>().value(row) as f64,
            DataType::Float64 => column.as_primitive::<Float64Type>().value(row),
            _ => 0.0,
        }
    }

    fn text(&self, at: usize) -> Option<&str> {
        let (column, row) = self.cell(at)?;
        match column.data_type() {
            DataType::Utf8View => Some(column.as_string_view().value(row)),
            DataType::Utf8 => Some(column.as_string::<i32>().value(row)),
            DataType::LargeUtf8 => Some(column.as_string::<i64>().value(row)),
            _ => None,
        }
    }

    fn bytes(&self, at: usize) -> f64 {
        let other = || self.cell(at).map_or(0, |(column, row)| size::expanded(&column.slice(row, 1)));
        self.text(at).map_or_else(other, str::len) as f64
    }

    /// The length of a list.
    fn items(&self, at: usize) -> f64 {
        self.cell(at).map_or(0.0, |(column, row)| match column.data_type() {
            DataType::List(_) => f64::from(column.as_list::<i32>().value_length(row)),
            DataType::LargeList(_) => column.as_list::<i64>().value_length(row) as f64,
            _ => self.bytes(at),
        })
    }
}

#[derive(Debug)]
struct Growing {
    inner: Arc<ScalarUDF>,
    growth: Growth,
}

impl PartialEq for Growing {
    fn eq(&self, other: &Self) -> bool {
        self.inner == other.inner
    }
}

impl Eq for Growing {}

impl Hash for Growing {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.inner.hash(state);
    }
}

impl ScalarUDFImpl for Growing {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn aliases(&self) -> &[String] {
        self.inner.aliases()
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.inner.coerce_types(types)
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the field is asked for instead")
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        self.inner.return_field_from_args(call)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let columns = call.args.iter().map(plain).collect::<Result<Vec<_>>>()?;
        let of_row = |row| (self.growth)(&Arguments { columns: &columns, row }).max(0.0);
        // A constant result is repeated for each row later.
        let is_constant = call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_)));
        let rows = call.number_rows;
        let bytes: f64 = if is_constant { of_row(0) * rows.max(1) as f64 } else { (0..rows).map(of_row).sum() };
        limits::charge(self.name(), bytes as usize)?;
        self.inner.invoke_with_args(call)
    }
}
