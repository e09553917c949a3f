//! Encoding on several cores, in the order of the rows.

use std::collections::VecDeque;
use std::thread::JoinHandle;

use arrow::array::RecordBatch;
use arrow::error::Result;

const GROUP_BYTES_MAX: usize = 32 << 20;
const THREADS_MAX: usize = 8;

/// Groups of batches that are each being encoded by a thread.
pub struct Encoders<T> {
    pub group: Vec<RecordBatch>,
    running: VecDeque<JoinHandle<Result<T>>>,
    threads: usize,
}

impl<T: Send + 'static> Encoders<T> {
    pub fn new() -> Self {
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(THREADS_MAX);
        Self { group: Vec::new(), running: VecDeque::new(), threads }
    }

    /// Returns whether the group is now large enough.
    pub fn add(&mut self, batch: &RecordBatch, rows: usize) -> bool {
        self.group.push(batch.clone());
        let total = |of: fn(&RecordBatch) -> usize| self.group.iter().map(of).sum::<usize>();
        total(RecordBatch::num_rows) >= rows || total(RecordBatch::get_array_memory_size) >= GROUP_BYTES_MAX
    }

    /// Starts on the group. Returns the groups that must be written before there is room for more, or at the end all.
    pub fn start(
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
