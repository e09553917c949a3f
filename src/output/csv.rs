//! Results as CSV, encoded on several cores.

use std::io::Write;

use arrow::array::{RecordBatch, RecordBatchWriter};
use arrow::datatypes::SchemaRef;
use arrow::error::Result;
use evenkeel_storage::formats::write::{CsvEncoder, CsvStyle};

use super::encode::Encoders;

const GROUP_ROWS: usize = 8192;

pub struct CsvWriter<W> {
    sink: W,
    style: CsvStyle,
    schema: SchemaRef,
    /// It is begun with the first rows.
    encoder: Option<CsvEncoder>,
    encoders: Encoders<Vec<u8>>,
}

impl<W: Write> CsvWriter<W> {
    pub fn new(schema: &SchemaRef, style: CsvStyle, sink: W) -> Self {
        Self { sink, style, schema: schema.clone(), encoder: None, encoders: Encoders::new() }
    }

    fn go_on(&mut self, is_last: bool) -> Result<()> {
        let begin = || CsvEncoder::begin(&self.schema, self.style, &self.encoders.group, is_last);
        let (encoder, header) = self.encoder.map_or_else(begin, |encoder| (encoder, Vec::new()));
        self.encoder = Some(encoder);
        self.sink.write_all(&header)?;
        let encoded = self.encoders.start(is_last, move |group| encoder.encode(&group))?;
        Ok(encoded.iter().try_for_each(|text| self.sink.write_all(text))?)
    }
}

impl<W: Write> RecordBatchWriter for CsvWriter<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.encoders.add(batch, GROUP_ROWS) { self.go_on(false) } else { Ok(()) }
    }

    fn close(mut self) -> Result<()> {
        self.go_on(true)
    }
}
