//! A file that is encoded in memory, and whose bytes are taken away as they become ready.

use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::writer::{FileWriter, StreamWriter};
use arrow::json::LineDelimitedWriter;
use bytes::Bytes;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{WriteFormat, WriteOptions};
use evenkeel_common::{Error, Result};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::file::metadata::ParquetMetaData;

use super::adapters::{adapted, json_writer};
use super::csv::{CsvEncoder, CsvStyle};
use super::parquet::parquet_properties;
use crate::io::Compressor;

#[derive(Clone, Default)]
struct Spool(Arc<Mutex<Vec<u8>>>);

impl Spool {
    fn with<T>(&self, change: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        change(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.with(|spool| spool.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

enum Writer {
    Parquet(Box<ArrowWriter<Spool>>),
    Csv(CsvEncoder, Compressor<Spool>),
    Json(LineDelimitedWriter<Compressor<Spool>>),
    Arrow(StreamWriter<Spool>),
    Feather(FileWriter<Spool>),
}

/// One file's encoder.
pub struct FileEncoder {
    schema: SchemaRef,
    writer: Writer,
    spool: Spool,
}

impl FileEncoder {
    /// `path` is only looked at. Rows are cast to the types of `schema`, and the `first` of them tune the encoding.
    pub fn new(path: &Path, schema: &Schema, options: &WriteOptions, first: Option<&RecordBatch>) -> Result<Self> {
        let (schema, spool) = (adapted(schema), Spool::default());
        let first = first.map(|rows| batch_of(&schema, rows.columns().to_vec(), rows.num_rows())).transpose()?;
        let text = || Compressor::with_codec(path, options.codec, spool.clone()).map_err(Error::invalid);
        let writer = match options.format {
            WriteFormat::Parquet => {
                // Without Arrow's own schema, other readers see plain strings, and not views.
                let has_views = schema.fields().iter().any(|field| field.data_type().is_string());
                let how = ArrowWriterOptions::new()
                    .with_properties(parquet_properties(options, first.as_ref()))
                    .with_skip_arrow_metadata(has_views);
                let writer = ArrowWriter::try_new_with_options(spool.clone(), schema.clone(), how);
                Writer::Parquet(Box::new(writer.map_err(Error::invalid)?))
            }
            WriteFormat::Csv => {
                let WriteOptions { delimiter, has_header, .. } = *options;
                let style = CsvStyle { delimiter, has_header, escapes_formulas: false };
                let (encoder, header) = CsvEncoder::begin(&schema, style, first.as_slice(), first.is_none());
                let mut text = text()?;
                text.write_all(&header).map_err(Error::invalid)?;
                Writer::Csv(encoder, text)
            }
            WriteFormat::Json => Writer::Json(json_writer(text()?)),
            WriteFormat::Arrow => Writer::Arrow(StreamWriter::try_new(spool.clone(), &schema)?),
            WriteFormat::Feather => Writer::Feather(FileWriter::try_new(spool.clone(), &schema)?),
        };
        Ok(Self { schema, writer, spool })
    }

    /// Adds rows.
    pub fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let rows = batch_of(&self.schema, rows.columns().to_vec(), rows.num_rows())?;
        match &mut self.writer {
            Writer::Parquet(writer) => writer.write(&rows).map_err(Error::invalid),
            Writer::Csv(encoder, text) => text.write_all(&encoder.encode(&[rows])?).map_err(Error::invalid),
            Writer::Json(writer) => Ok(writer.write(&rows)?),
            Writer::Arrow(writer) => Ok(writer.write(&rows)?),
            Writer::Feather(writer) => Ok(writer.write(&rows)?),
        }
    }

    /// The memory that it holds.
    pub fn memory_bytes(&self) -> usize {
        let unready = if let Writer::Parquet(writer) = &self.writer { writer.memory_size() } else { 0 };
        unready + self.spool.with(|spool| spool.capacity())
    }

    /// Ends a Parquet row group before it is full.
    pub fn end_row_group(&mut self) -> Result<()> {
        if let Writer::Parquet(writer) = &mut self.writer { writer.flush().map_err(Error::invalid) } else { Ok(()) }
    }

    /// The bytes that are ready, if there are at least so many.
    pub fn take(&mut self, least: usize) -> Option<Bytes> {
        self.spool.with(|spool| (spool.len() >= least).then(|| std::mem::take(spool).into()))
    }

    /// The last bytes, and the footer of a Parquet file.
    pub fn finish(self) -> Result<(Bytes, Option<ParquetMetaData>)> {
        let mut footer = None;
        match self.writer {
            Writer::Parquet(writer) => footer = Some(writer.close().map_err(Error::invalid)?),
            Writer::Csv(_, text) => drop(text.finish().map_err(Error::invalid)?),
            Writer::Json(writer) => drop(writer.into_inner().finish().map_err(Error::invalid)?),
            Writer::Arrow(mut writer) => writer.finish()?,
            Writer::Feather(mut writer) => writer.finish()?,
        }
        Ok((self.spool.with(std::mem::take).into(), footer))
    }
}
