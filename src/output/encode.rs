//! Encoding CSV and Parquet on all cores, and writing them in the order of the rows.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::Arc;
use std::thread::JoinHandle;

use arrow::array::{RecordBatch, RecordBatchWriter};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use super::table::texts;

type Result<T> = std::result::Result<T, ArrowError>;

const CSV_ROWS: usize = 8192;
const ROW_GROUP_ROWS: usize = 122_880;
const GROUP_BYTES_MAX: usize = 32 << 20;
const THREADS_MAX: usize = 8;

/// Groups of batches that are each being encoded by a thread.
struct Crew<T> {
    group: Vec<RecordBatch>,
    running: VecDeque<JoinHandle<Result<T>>>,
    threads: usize,
}

impl<T: Send + 'static> Crew<T> {
    fn new() -> Self {
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(THREADS_MAX);
        Self { group: Vec::new(), running: VecDeque::new(), threads }
    }

    /// Returns whether the group is now large enough.
    fn add(&mut self, batch: &RecordBatch, rows: usize) -> bool {
        self.group.push(batch.clone());
        let total = |of: fn(&RecordBatch) -> usize| self.group.iter().map(of).sum::<usize>();
        total(RecordBatch::num_rows) >= rows || total(RecordBatch::get_array_memory_size) >= GROUP_BYTES_MAX
    }

    /// Starts on the group. Returns the groups that must be written before there is room for more, or at the end all.
    fn start(
        &mut self,
        is_last: bool,
        encode: impl FnOnce(Vec<RecordBatch>) -> Result<T> + Send + 'static,
    ) -> Result<Vec<T>> {
        let group = std::mem::take(&mut self.group);
        if !group.is_empty() {
            self.running.push_back(std::thread::Builder::new().spawn(move || encode(group))?);
        }
        let due = self.running.len().saturating_sub(if is_last { 0 } else { self.threads });
        self.running
            .drain(..due)
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    }
}

pub struct CsvWriter<W> {
    sink: W,
    crew: Crew<Vec<u8>>,
}

/// Lists and structs are written as their text, where Arrow's writer refuses them.
fn csv(batches: &[RecordBatch], with_header: bool) -> Result<Vec<u8>> {
    let mut writer = arrow::csv::WriterBuilder::new().with_header(with_header).build(Vec::new());
    for batch in batches {
        let mut columns = Vec::new();
        for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            columns.push((
                field.name(),
                if field.data_type().is_nested() { Arc::new(texts(column)?) } else { column.clone() },
            ));
        }
        writer.write(&RecordBatch::try_from_iter(columns)?)?;
    }
    Ok(writer.into_inner())
}

impl<W: Write> CsvWriter<W> {
    pub fn new(schema: &SchemaRef, mut sink: W) -> Result<Self> {
        sink.write_all(&csv(&[RecordBatch::new_empty(schema.clone())], true)?)?;
        Ok(Self { sink, crew: Crew::new() })
    }

    fn go_on(&mut self, is_last: bool) -> Result<()> {
        Ok(self
            .crew
            .start(is_last, |group| csv(&group, false))?
            .iter()
            .try_for_each(|text| self.sink.write_all(text))?)
    }
}

impl<W: Write> RecordBatchWriter for CsvWriter<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.crew.add(batch, CSV_ROWS) { self.go_on(false) } else { Ok(()) }
    }

    fn close(mut self) -> Result<()> {
        self.go_on(true)
    }
}

pub struct ParquetWriter<W: Write> {
    file: SerializedFileWriter<W>,
    factory: ArrowRowGroupWriterFactory,
    crew: Crew<Vec<ArrowColumnChunk>>,
    row_groups: usize,
}

impl<W: Write + Send> ParquetWriter<W> {
    pub fn new(schema: &SchemaRef, sink: W) -> Result<Self> {
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        let (file, factory) = ArrowWriter::try_new(sink, schema.clone(), Some(properties))?.into_serialized_writer()?;
        Ok(Self { file, factory, crew: Crew::new(), row_groups: 0 })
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
        for chunks in self.crew.start(is_last, encode)? {
            let mut row_group = self.file.next_row_group()?;
            chunks.into_iter().try_for_each(|chunk| chunk.append_to_row_group(&mut row_group))?;
            row_group.close()?;
        }
        Ok(())
    }
}

impl<W: Write + Send> RecordBatchWriter for ParquetWriter<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.crew.add(batch, ROW_GROUP_ROWS) { self.go_on(false) } else { Ok(()) }
    }

    fn close(mut self) -> Result<()> {
        self.go_on(true)?;
        Ok(self.file.close().map(drop)?)
    }
}
