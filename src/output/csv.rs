//! Results as CSV. NULL is an empty cell, and empty text is a pair of quotes.

use std::io::Write;

use arrow::array::{Array, RecordBatch, RecordBatchWriter};
use arrow::datatypes::{DataType, SchemaRef};
use arrow::error::Result;

use super::cells::Cells;
use super::encode::Encoders;

const GROUP_ROWS: usize = 8192;

#[derive(Clone, Copy)]
pub struct Style {
    pub delimiter: u8,
    /// Whether text that a spreadsheet would run as a formula gets an apostrophe before it.
    pub escapes_formulas: bool,
}

impl Style {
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

/// A row of nothing but NULLs looks like the blank rows that spreadsheets leave, which our reader passes over. So
/// either the header says that blank rows count, by needless quotes around one name, or such a row gets a pair of
/// quotes in a column where that cannot be text.
pub struct CsvWriter<W> {
    sink: W,
    style: Style,
    schema: SchemaRef,
    has_header: bool,
    /// The column that gets those quotes.
    marked: Option<usize>,
    encoders: Encoders<Vec<u8>>,
}

impl<W: Write> CsvWriter<W> {
    pub fn new(schema: &SchemaRef, style: Style, sink: W) -> Self {
        Self { sink, style, schema: schema.clone(), has_header: false, marked: None, encoders: Encoders::new() }
    }

    /// The header is written with the first rows, because they decide whether it needs those quotes.
    fn write_header(&mut self, is_last: bool) -> Result<()> {
        let fields = self.schema.fields();
        let typed = fields.iter().position(|field| !is_text(field.data_type()));
        let has_blank_rows = self.encoders.group.iter().any(has_blank_row) || (!is_last && typed.is_none());
        // Other readers take an empty line for no row at all.
        let is_lone_value = fields.len() == 1 && typed.is_some();
        let quoted = fields
            .iter()
            .position(|field| !self.style.needs_quotes(field.name()))
            .filter(|_| has_blank_rows && !is_lone_value);
        self.marked = quoted.is_none().then_some(typed.unwrap_or(0));
        let mut line = Vec::new();
        for (at, field) in fields.iter().enumerate() {
            line.extend((at > 0).then_some(self.style.delimiter));
            self.style.put(&mut field.name().clone(), true, quoted == Some(at), &mut line);
        }
        line.push(b'\n');
        Ok(self.sink.write_all(&line)?)
    }

    fn go_on(&mut self, is_last: bool) -> Result<()> {
        if !std::mem::replace(&mut self.has_header, true) {
            self.write_header(is_last)?;
        }
        let (style, marked) = (self.style, self.marked);
        let encoded = self.encoders.start(is_last, move |group| encode(&group, style, marked))?;
        Ok(encoded.iter().try_for_each(|text| self.sink.write_all(text))?)
    }
}

fn has_blank_row(batch: &RecordBatch) -> bool {
    let valid =
        batch.columns().iter().map(|column| Some(column.logical_nulls()?.into_inner())).reduce(|a, b| Some(&a? | &b?));
    valid.flatten().is_some_and(|valid| valid.count_set_bits() < valid.len())
}

fn encode(batches: &[RecordBatch], style: Style, marked: Option<usize>) -> Result<Vec<u8>> {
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

impl<W: Write> RecordBatchWriter for CsvWriter<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.encoders.add(batch, GROUP_ROWS) { self.go_on(false) } else { Ok(()) }
    }

    fn close(mut self) -> Result<()> {
        self.go_on(true)
    }
}
