//! Turning cells into columns.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, NullBufferBuilder, PrimitiveArray, StringViewArray, StringViewBuilder,
};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Field, Float64Type, Int64Type, Time64NanosecondType,
    TimestampMicrosecondType,
};
use bytes::Bytes;
use evenkeel_common::expr::conform;
use evenkeel_common::plan::text::{CellFormat, Dialect, TextLayout};
use evenkeel_common::{Error, Result};

use super::records::{CellSpan, ReadCells, RecordReader, is_quoted};
use super::{Fault, Guess, dates, numbers, shown};

/// Some CSV records that have been cut into cells. A column is converted only if it is asked for.
pub struct Cells {
    layout: Arc<TextLayout>,
    dialect: Dialect,
    /// The whole piece, which is UTF-8, and the line that it begins on.
    text: Bytes,
    line: u64,
    spans: Vec<CellSpan>,
}

impl Cells {
    /// A piece's records, `batch_rows` at a time.
    pub fn batches(
        layout: Arc<TextLayout>,
        dialect: Dialect,
        text: Bytes,
        line: u64,
        batch_rows: usize,
    ) -> Result<impl Iterator<Item = Result<Self>>> {
        str::from_utf8(&text)
            .map_err(|cause| Fault(cause.valid_up_to(), "it is not UTF-8".into()).located(&text, line))?;
        let mut position = 0;
        Ok(std::iter::from_fn(move || {
            let (mut records, room) = (RecordReader::new(&text, position, dialect), batch_rows * dialect.width);
            let mut spans = Vec::with_capacity(room.min(text.len() + 1));
            position = text.len();
            while spans.len() < room {
                match records.next(&mut spans) {
                    Ok(true) => {}
                    Ok(false) => break,
                    Err(fault) => return Some(Err(fault.located(&text, line))),
                }
            }
            position = records.position;
            (!spans.is_empty()).then(|| Ok(Self { layout: layout.clone(), dialect, text: text.clone(), line, spans }))
        }))
    }

    pub fn rows(&self) -> usize {
        self.spans.len() / self.dialect.width
    }

    /// Fails if the type of some column that is `wanted` was only presumed, and these cells would give it another.
    pub fn confirm_types(&self, wanted: &[usize]) -> Result<()> {
        let Some(presumed) = &self.layout.presumed_ways else { return Ok(()) };
        let holds = |at: &usize| {
            presumed[*at].is_some_and(|ways| {
                let (mut guess, spans) = (Guess::default(), self.spans[*at..].iter().step_by(self.dialect.width));
                spans.take_while(|_| ways != 0).for_each(|span| guess.add(&self.dialect.content(&self.text, *span)));
                guess.allows(ways)
            })
        };
        if wanted.iter().all(holds) { Ok(()) } else { Err(Error::invalid("its first rows do not show its types")) }
    }

    pub fn column(&self, at: usize) -> Result<ArrayRef> {
        let (field, reading) = (self.layout.shape.field(at), &self.layout.cell_formats[at]);
        let span = |row: usize| self.spans[row * self.dialect.width + at];
        let cell = |row| self.dialect.content(&self.text, span(row));
        let column = match reading {
            CellFormat::Text => {
                // An empty cell is NULL, but a pair of quotes is empty text.
                let is_text = |row| field.data_type().is_string() && is_quoted(&self.text, span(row));
                let cells = (0..self.rows()).map(|row| Some(cell(row)).filter(|cell| !cell.is_empty() || is_text(row)));
                cast(Arc::new(self.strings(cells)), field)
            }
            _ => read(self.rows(), cell, reading, field),
        };
        column.map_err(|(row, cause)| match row {
            Some(row) => Fault(span(row)[0] as usize, cause).located(&self.text, self.line),
            None => Error::Invalid(cause),
        })
    }

    fn strings<'a>(&self, cells: impl Iterator<Item = Option<Cow<'a, [u8]>>>) -> StringViewArray {
        let mut strings = StringViewBuilder::with_capacity(self.rows());
        let block = strings.append_block(self.text.clone().into());
        for cell in cells {
            match cell {
                None => strings.append_null(),
                // SAFETY: the cell is in the block, which is UTF-8, and it was cut at ASCII characters.
                Some(Cow::Borrowed(cell)) => unsafe {
                    strings.append_view_unchecked(
                        block,
                        cell.as_ptr().offset_from(self.text.as_ptr()) as u32,
                        cell.len() as u32,
                    );
                },
                Some(Cow::Owned(cell)) => strings.append_value(String::from_utf8_lossy(&cell)),
            }
        }
        strings.finish()
    }
}

/// A conversion that failed: the row at fault, if there is one, and the cause.
type Misfit = (Option<usize>, String);

fn misfit(row: usize, cell: &[u8], field: &Field) -> Misfit {
    (Some(row), format!("'{}' in column '{}' is not of type {}", shown(cell), field.name(), field.data_type()))
}

/// The same for cells that are strings already.
pub fn read_strings(strings: &ArrayRef, reading: &CellFormat, field: &Field) -> Result<ArrayRef> {
    let views = strings.as_string_view_opt().filter(|_| *reading != CellFormat::Text);
    let Some(views) = views else { return cast(strings.clone(), field).map_err(|(_, cause)| Error::Invalid(cause)) };
    let cell = |row| if views.is_valid(row) { views.value(row).as_bytes() } else { b"" }.into();
    read(views.len(), cell, reading, field).map_err(|(_, cause)| Error::Invalid(cause))
}

#[inline(always)]
fn read<'a>(
    rows: usize,
    cell: impl Fn(usize) -> Cow<'a, [u8]>,
    reading: &CellFormat,
    field: &Field,
) -> Result<ArrayRef, Misfit> {
    #[inline(always)]
    fn primitive<'a, T: ArrowPrimitiveType>(
        (rows, cell, field): (usize, impl Fn(usize) -> Cow<'a, [u8]>, &Field),
        parse: impl Fn(&[u8]) -> Option<T::Native>,
    ) -> Result<ArrayRef, Misfit> {
        let (mut values, mut nulls) = (Vec::with_capacity(rows), NullBufferBuilder::new(rows));
        for row in 0..rows {
            let cell = cell(row);
            let value = parse(cell.trim_ascii());
            if value.is_none() && !numbers::is_missing(cell.trim_ascii()) {
                return Err(misfit(row, &cell, field));
            }
            values.push(value.unwrap_or_default());
            nulls.append(value.is_some());
        }
        Ok(Arc::new(PrimitiveArray::<T>::new(values.into(), nulls.finish())))
    }
    fn other<T, A: FromIterator<Option<T>>>(
        rows: usize,
        cell: &dyn Fn(usize) -> Vec<u8>,
        field: &Field,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<A, Misfit> {
        let value = |row| match cell(row).trim_ascii() {
            missing if numbers::is_missing(missing) => Ok(None),
            cell => parse(cell).map(Some).ok_or_else(|| misfit(row, cell, field)),
        };
        (0..rows).map(value).collect()
    }
    let (cells, owned) = ((rows, &cell, field), |row| cell(row).into_owned());
    let column = match reading {
        CellFormat::Integer => primitive::<Int64Type>(cells, numbers::integer)?,
        CellFormat::Number(has_comma) if field.data_type().is_floating() => {
            primitive::<Float64Type>(cells, |cell| numbers::number(cell, *has_comma))?
        }
        // A declared decimal or integer is exact, so it is not made from a float.
        CellFormat::Number(has_comma) => {
            Arc::new(other::<_, StringViewArray>(rows, &owned, field, |cell| numbers::plain(cell, *has_comma))?)
        }
        CellFormat::Boolean => Arc::new(other::<_, BooleanArray>(rows, &owned, field, numbers::boolean)?),
        CellFormat::Date(order) => primitive::<Date32Type>(cells, |cell| dates::date(cell, *order))?,
        CellFormat::Timestamp(order) => {
            primitive::<TimestampMicrosecondType>(cells, |cell| dates::timestamp(cell, *order))?
        }
        CellFormat::Time => primitive::<Time64NanosecondType>(cells, dates::time)?,
        CellFormat::Ambiguous(why) => return Err((None, why.clone())),
        CellFormat::Text | CellFormat::Nested => return Err((None, "text needs no reading".into())),
    };
    cast(column, field)
}

fn cast(column: ArrayRef, field: &Field) -> Result<ArrayRef, Misfit> {
    if *field.data_type() == DataType::Null {
        return Ok(arrow::array::new_null_array(&DataType::Null, column.len()));
    }
    conform(column.clone(), field.data_type()).map_err(|cause| {
        let row = (0..column.len()).find(|row| conform(column.slice(*row, 1), field.data_type()).is_err());
        (row, format!("in column '{}': {cause}", field.name()))
    })
}
