//! Results as aligned text.

use std::io::Write;

use arrow::array::{Array, RecordBatch, RecordBatchWriter, StringArray};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};

/// Columns are as wide as these first rows need. Later rows are written as they come, and may stick out.
const MEASURED_ROWS: usize = 10_000;

pub struct TableWriter<W> {
    sink: W,
    is_number: Vec<bool>,
    /// The header and the rows so far, until the widths are settled.
    held: Vec<Vec<String>>,
    widths: Vec<usize>,
}

impl<W: Write> TableWriter<W> {
    pub fn new(schema: &SchemaRef, sink: W) -> Self {
        let header = schema.fields().iter().map(|field| printable(field.name())).collect();
        let is_number = schema.fields().iter().map(|field| field.data_type().is_numeric()).collect();
        Self { sink, is_number, held: vec![header], widths: Vec::new() }
    }

    fn write_held(&mut self) -> std::io::Result<()> {
        if self.widths.is_empty() {
            self.widths = widths(&self.held);
            self.held.insert(1, self.widths.iter().map(|width| "─".repeat(*width)).collect());
        }
        self.held
            .drain(..)
            .try_for_each(|row| self.sink.write_all(line(&row, &self.widths, &self.is_number).as_bytes()))
    }
}

impl<W: Write> RecordBatchWriter for TableWriter<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<(), ArrowError> {
        let columns = batch.columns().iter().map(|column| texts(column)).collect::<Result<Vec<_>, _>>()?;
        let cell =
            |column: &StringArray, row| if column.is_null(row) { "NULL".into() } else { printable(column.value(row)) };
        self.held.extend((0..batch.num_rows()).map(|row| columns.iter().map(|column| cell(column, row)).collect()));
        if self.held.len() > MEASURED_ROWS || !self.widths.is_empty() {
            self.write_held()?;
        }
        Ok(())
    }

    fn close(mut self) -> Result<(), ArrowError> {
        Ok(self.write_held()?)
    }
}

/// Each value as text.
pub fn texts(column: &dyn Array) -> Result<StringArray, ArrowError> {
    let options = FormatOptions::new().with_null("NULL").with_display_error(false);
    let (formatter, nulls) = (ArrayFormatter::try_new(column, &options)?, column.logical_nulls());
    let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    (0..column.len()).map(|row| is_valid(row).then(|| formatter.value(row).try_to_string()).transpose()).collect()
}

/// Spells out the characters that a terminal would act on.
pub fn printable(text: &str) -> String {
    text.chars().fold(String::new(), |mut shown, character| {
        if character.is_control() {
            shown.extend(character.escape_default())
        } else {
            shown.push(character)
        }
        shown
    })
}

/// Rows of cells as indented lines, the first `words` columns to the left and the others to the right.
pub fn aligned(rows: &[Vec<String>], words: usize) -> String {
    let rows: Vec<Vec<String>> = rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
    let widths = widths(&rows);
    let is_number: Vec<bool> = (0..widths.len()).map(|column| column >= words).collect();
    rows.iter().map(|row| format!("  {}", line(row, &widths, &is_number))).collect()
}

fn widths(rows: &[Vec<String>]) -> Vec<usize> {
    (0..rows[0].len()).map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)).collect()
}

fn line(cells: &[String], widths: &[usize], is_number: &[bool]) -> String {
    let cells = cells.iter().zip(widths).zip(is_number).map(|((cell, width), is_number)| {
        let padding = " ".repeat(width.saturating_sub(cell.chars().count()));
        if *is_number { padding + cell } else { format!("{cell}{padding}") }
    });
    format!("{}\n", cells.collect::<Vec<_>>().join("  ").trim_end())
}
