//! Writing CSV. NULL is an empty cell, and empty text is a pair of quotes.

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::{DataType, Schema};
use arrow::error::Result;

use super::cells::Cells;

/// How CSV is written.
#[derive(Clone, Copy)]
pub struct CsvStyle {
    /// What stands between cells.
    pub delimiter: u8,
    /// Whether the first line has the columns' names.
    pub has_header: bool,
    /// Whether text that a spreadsheet would run as a formula gets an apostrophe before it.
    pub escapes_formulas: bool,
}

impl CsvStyle {
    fn needs_quotes(self, cell: &str) -> bool {
        cell.is_empty() || cell.bytes().any(|byte| byte == self.delimiter || matches!(byte, b'"' | b'\r' | b'\n'))
    }

    fn put(self, cell: &mut String, is_text: bool, is_quoted: bool, line: &mut Vec<u8>) {
        if self.escapes_formulas
            && is_text
            && (cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(['=', '+', '-', '@']))
        {
            cell.insert(0, '\'');
        }
        if is_quoted || self.needs_quotes(cell) {
            line.extend(format!("\"{}\"", cell.replace('"', "\"\"")).bytes());
        } else {
            line.extend_from_slice(cell.as_bytes());
        }
    }
}

fn is_text(data_type: &DataType) -> bool {
    data_type.is_string() || matches!(data_type, DataType::Dictionary(_, values) if values.is_string())
}

fn has_blank_row(batch: &RecordBatch) -> bool {
    let valid =
        batch.columns().iter().map(|column| Some(column.logical_nulls()?.into_inner())).reduce(|a, b| Some(&a? | &b?));
    valid.flatten().is_some_and(|valid| valid.count_set_bits() < valid.len())
}

/// A row of nothing but NULLs looks like the blank rows that spreadsheets leave, which our reader passes over. So
/// either the header says that blank rows count, by needless quotes around one name, or such a row gets a pair of
/// quotes in a column where that cannot be text.
#[derive(Clone, Copy)]
pub struct CsvEncoder {
    style: CsvStyle,
    /// The column that gets those quotes.
    marked: Option<usize>,
}

impl CsvEncoder {
    /// Also returns the header. The `first` rows decide whether that needs those quotes.
    pub fn begin(schema: &Schema, style: CsvStyle, first: &[RecordBatch], are_all: bool) -> (Self, Vec<u8>) {
        let (fields, mut line) = (schema.fields(), Vec::new());
        let typed = fields.iter().position(|field| !is_text(field.data_type()));
        if !style.has_header {
            return (Self { style, marked: typed }, line);
        }
        let has_blank_rows = first.iter().any(has_blank_row) || (!are_all && typed.is_none());
        // Other readers take an empty line for no row at all.
        let is_lone_value = fields.len() == 1 && typed.is_some();
        let quoted = fields
            .iter()
            .position(|field| !style.needs_quotes(field.name()))
            .filter(|_| has_blank_rows && !is_lone_value);
        for (at, field) in fields.iter().enumerate() {
            line.extend((at > 0).then_some(style.delimiter));
            style.put(&mut field.name().clone(), true, quoted == Some(at), &mut line);
        }
        line.push(b'\n');
        (Self { style, marked: quoted.is_none().then_some(typed.unwrap_or(0)) }, line)
    }

    /// The lines of some rows.
    pub fn encode(self, batches: &[RecordBatch]) -> Result<Vec<u8>> {
        let Self { style, marked } = self;
        let (mut text, mut cell) = (Vec::new(), String::new());
        for batch in batches {
            let columns = batch.columns().iter().map(|column| Ok((Cells::of(column)?, is_text(column.data_type()))));
            let columns = columns.collect::<Result<Vec<_>>>()?;
            for row in 0..batch.num_rows() {
                let start = text.len();
                for (cells, is_text) in &columns {
                    if cells.write(row, &mut cell)? {
                        style.put(&mut cell, *is_text, false, &mut text);
                    }
                    text.push(style.delimiter);
                }
                if let Some(at) = marked.filter(|_| text.len() - start == columns.len()) {
                    text.splice(start + at..start + at, *b"\"\"");
                }
                text.pop();
                text.push(b'\n');
            }
        }
        Ok(text)
    }
}
