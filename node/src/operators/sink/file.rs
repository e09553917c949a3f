//! One file that is being written. A worker encodes its rows, and background jobs carry the bytes away in order.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use evenkeel_common::plan::Written;
use evenkeel_common::{Error, Result};
use evenkeel_storage::formats::write::FileEncoder;
use evenkeel_storage::io::{NewFile, Storage};
use evenkeel_storage::lake::delta_statistics;
use parking_lot::Mutex;

use crate::memory::{MemoryUse, QueryMemoryPool, Reservation};
use crate::task::{Activation, Context};

const WRITE_BYTES_MIN: usize = 1 << 20;
/// However little memory there is, a row group may take this much.
const ROW_GROUP_BYTES_MIN: usize = 4 << 20;

pub struct OpenFile {
    encoder: FileEncoder,
    schema: SchemaRef,
    pub written: Written,
    output: Arc<Output>,
    memory_pool: Arc<QueryMemoryPool>,
    memory: Reservation,
}

struct Output {
    storage: Storage,
    path: PathBuf,
    /// A query waits while too many bytes are in these.
    unwritten: Mutex<VecDeque<(Bytes, Reservation)>>,
    /// The file once it has been created, or else the error that has spoilt it.
    file: Mutex<Result<Option<Box<dyn NewFile>>>>,
}

impl Output {
    /// Writes all that waits. After the last bytes, the file is finished.
    fn drain(&self, is_last: bool) -> Result<()> {
        let mut state = self.file.lock();
        let open = state.as_mut().map_err(|cause| cause.clone())?.take();
        let write = || {
            let mut file = match open {
                Some(file) => file,
                // The last job has overtaken this one.
                None if self.unwritten.lock().is_empty() => return Ok(None),
                None => self.storage.writable(&self.path).create(&self.path)?,
            };
            for (bytes, _memory) in std::iter::from_fn(|| self.unwritten.lock().pop_front()) {
                file.write(bytes)?;
            }
            if is_last { file.finish().map(|()| None) } else { Ok(Some(file)) }
        };
        *state = write().map_err(|cause| Error::file(&self.path, cause));
        state.as_ref().map(drop).map_err(Error::clone)
    }
}

impl OpenFile {
    pub fn new(
        (storage, path): (&Storage, PathBuf),
        (encoder, schema): (FileEncoder, SchemaRef),
        written: Written,
        memory_pool: &Arc<QueryMemoryPool>,
    ) -> Self {
        let output = Output { storage: storage.clone(), path, unwritten: Mutex::default(), file: Mutex::new(Ok(None)) };
        let memory = memory_pool.reserve(MemoryUse::Transit, 0);
        Self { encoder, schema, written, output: Arc::new(output), memory_pool: memory_pool.clone(), memory }
    }

    /// `workers` may each be writing a file.
    pub fn write(&mut self, rows: &RecordBatch, workers: usize, cx: &Context) -> Result<()> {
        self.encoder.write(rows)?;
        self.written.rows += rows.num_rows() as u64;
        if self.encoder.memory_bytes() > self.memory_pool.portion(16 * workers).max(ROW_GROUP_BYTES_MIN) {
            self.encoder.end_row_group()?;
        }
        if let Some(bytes) = self.encoder.take(WRITE_BYTES_MIN) {
            let output = self.output.clone();
            self.written.bytes += queue(&output, bytes, &self.memory_pool);
            cx.in_background(move || output.drain(false).map(|()| Activation::step(|_| Ok(()))));
        }
        self.memory.resize(self.encoder.memory_bytes());
        Ok(())
    }

    /// Emits its [`Written`] when it is whole.
    pub fn finish(self, cx: &Context) -> Result<()> {
        let Self { encoder, schema, mut written, output, memory_pool, .. } = self;
        let (bytes, footer) = encoder.finish()?;
        written.bytes += queue(&output, bytes, &memory_pool);
        written.statistics = footer.map(|footer| delta_statistics(&schema, &footer));
        cx.in_background(move || output.drain(true).map(|()| Activation::step(move |cx| cx.emit(written.to_row()?))));
        Ok(())
    }
}

fn queue(output: &Output, bytes: Bytes, memory_pool: &Arc<QueryMemoryPool>) -> u64 {
    let (length, memory) = (bytes.len() as u64, memory_pool.reserve(MemoryUse::Transit, bytes.len()));
    output.unwritten.lock().push_back((bytes, memory));
    length
}
