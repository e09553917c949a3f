//! Results as Parquet.

use std::io::Write;

use arrow::array::{RecordBatch, RecordBatchWriter};
use arrow::datatypes::SchemaRef;
use arrow::error::Result;
use evenkeel_common::plan::WriteOptions;
use evenkeel_storage::formats::write::parquet_properties;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::file::writer::SerializedFileWriter;

use super::encode::Encoders;

pub struct ParquetWriter<W: Write> {
    file: SerializedFileWriter<W>,
    factory: ArrowRowGroupWriterFactory,
    encoders: Encoders<Vec<ArrowColumnChunk>>,
    row_groups: usize,
    row_group_rows: usize,
}

impl<W: Write + Send> ParquetWriter<W> {
    pub fn new(schema: &SchemaRef, options: &WriteOptions, first: Option<&RecordBatch>, sink: W) -> Result<Self> {
        let (properties, row_group_rows) = (parquet_properties(options, first), options.row_group_rows);
        let (file, factory) = ArrowWriter::try_new(sink, schema.clone(), Some(properties))?.into_serialized_writer()?;
        Ok(Self { file, factory, encoders: Encoders::new(), row_groups: 0, row_group_rows })
    }

    fn go_on(&mut self, is_last: bool) -> Result<()> {
        let mut writers = self.factory.create_column_writers(self.row_groups)?;
        self.row_groups += 1;
        let encode = move |group: Vec<RecordBatch>| {
            for batch in group {
                let mut writers = writers.iter_mut();
                for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
                    compute_leaves(field, column)?
                        .iter()
                        .zip(&mut writers)
                        .try_for_each(|(leaf, writer)| writer.write(leaf))?;
                }
            }
            writers.into_iter().map(|writer| Ok(writer.close()?)).collect()
        };
        for chunks in self.encoders.start(is_last, encode)? {
            let mut row_group = self.file.next_row_group()?;
            chunks.into_iter().try_for_each(|chunk| chunk.append_to_row_group(&mut row_group))?;
            row_group.close()?;
        }
        Ok(())
    }
}

impl<W: Write + Send> RecordBatchWriter for ParquetWriter<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        for start in (0..batch.num_rows()).step_by(self.row_group_rows) {
            let rows = batch.slice(start, self.row_group_rows.min(batch.num_rows() - start));
            if self.encoders.add(&rows, self.row_group_rows) {
                self.go_on(false)?;
            }
        }
        Ok(())
    }

    fn close(mut self) -> Result<()> {
        self.go_on(true)?;
        Ok(self.file.close().map(drop)?)
    }
}
