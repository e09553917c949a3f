//! Sort and top-k. Workers sort runs as the rows come, and one merge goes through them, so the output is in order.

mod merge;

use std::sync::{Arc, Weak};

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{SortOptions, concat_batches};
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, Rows, SortField};
use evenkeel_common::plan::SortKey;
use evenkeel_common::{OpId, Result, size};
use parking_lot::Mutex;

use self::merge::{Key, Merge};
use super::OperatorSetup;
use crate::kernels::batches::{compact, footprint, take_rows};
use crate::kernels::hash;
use crate::memory::{MemoryGrant, MemoryUse, Reservation, Spillable};
use crate::spill::{Spill, SpillBlock};
use crate::task::{Activation, Context, Operator, steps};

const RUN_BATCHES: usize = 8;
/// A merge holds a block of each run on disk, so memory decides how many runs it takes, within these bounds. More runs
/// than that are first merged into longer ones.
const FAN_IN_MIN: usize = 4;
const FAN_IN_MAX: usize = 128;

#[derive(Default)]
struct SortedRuns {
    in_memory: Vec<(RecordBatch, Rows)>,
    on_disk: Vec<Vec<SpillBlock>>,
    is_merging: bool,
}

pub struct Sort {
    schema: SchemaRef,
    keys: Vec<usize>,
    fetch: usize,
    /// Encodes keys as bytes that compare in the order of the sort.
    converter: RowConverter,
    unsorted: Mutex<Vec<RecordBatch>>,
    unsorted_memory: Reservation,
    runs: Mutex<SortedRuns>,
    workers: usize,
    spill: Spill,
    memory_grant: MemoryGrant,
}

impl Sort {
    pub fn new(setup: &OperatorSetup, id: OpId, keys: &[SortKey], fetch: Option<usize>) -> Result<Arc<Self>> {
        let op = &setup.plan[id];
        let field = |key: &SortKey| {
            let options = SortOptions { descending: key.descending, nulls_first: key.nulls_first };
            SortField::new_with_options(op.input.field(key.column).data_type().clone(), options)
        };
        let converter = RowConverter::new(keys.iter().map(field).collect())?;
        Ok(Arc::new_cyclic(|me: &Weak<Self>| Self {
            schema: op.input.0.clone(),
            keys: keys.iter().map(|key| key.column).collect(),
            fetch: fetch.unwrap_or(usize::MAX),
            converter,
            unsorted: Mutex::default(),
            unsorted_memory: setup.memory_pool.reserve(MemoryUse::Transit, 0),
            runs: Mutex::default(),
            workers: setup.workers,
            spill: setup.spill(id),
            memory_grant: MemoryGrant::new(setup.memory_pool, id, 0.0, me.clone()),
        }))
    }

    fn encode(&self, batch: &RecordBatch) -> Result<Rows> {
        Ok(self.converter.convert_columns(&hash::keys(batch, &self.keys))?)
    }

    /// The size of some rows. Encoding a key copies it, even where rows share one.
    fn bytes_of(&self, batch: &RecordBatch) -> usize {
        let bytes = |(at, column): (usize, &ArrayRef)| {
            if self.keys.contains(&at) { size::expanded(column) } else { size::stored(column) }
        };
        batch.columns().iter().enumerate().map(bytes).sum()
    }

    /// The first `fetch` of these rows, in order.
    fn sort(&self, batches: &[RecordBatch]) -> Result<RecordBatch> {
        let batch = concat_batches(&self.schema, batches)?;
        let keys = self.encode(&batch)?;
        let mut order: Vec<_> = keys.iter().zip(0u32..).map(|(key, row)| (Key::new(key.data()), row)).collect();
        if self.fetch < order.len() {
            order.select_nth_unstable(self.fetch);
            order.truncate(self.fetch);
        }
        order.sort_unstable();
        compact(&take_rows(&batch, &UInt32Array::from_iter_values(order.iter().map(|(_, row)| *row)))?)
    }

    fn keep_run(&self, run: RecordBatch) -> Result<()> {
        let keys = self.encode(&run)?;
        self.memory_grant.held.grow(footprint(&run) + keys.size());
        self.runs.lock().in_memory.push((run, keys));
        self.memory_grant.want(self.memory_grant.held.bytes(), self.memory_grant.held.bytes());
        Ok(())
    }

    /// Sends a run to disk. Returns whether there was one.
    fn evict(&self, runs: &mut SortedRuns) -> bool {
        let Some((run, keys)) = runs.in_memory.pop() else { return false };
        self.memory_grant.held.shrink(footprint(&run) + keys.size());
        runs.on_disk.push(self.spill.write(vec![run]));
        true
    }

    fn fan_in(&self, on_disk: &[Vec<SpillBlock>]) -> usize {
        let pool = &self.spill.memory_pool;
        // A merge holds a block's rows and their encoded keys.
        let cursor_bytes = on_disk.iter().flatten().map(|block| 2 * block.bytes).max().unwrap_or(1);
        if pool.is_spilling_forced {
            FAN_IN_MIN
        } else {
            (pool.portion(2) / cursor_bytes.max(1)).clamp(FAN_IN_MIN, FAN_IN_MAX)
        }
    }

    /// Adds rows to those that wait for a run, and takes them all if they are now `enough`.
    fn gather(&self, batch: RecordBatch, enough: impl Fn(usize, usize) -> bool) -> Option<Vec<RecordBatch>> {
        let (bytes, mut unsorted) = (self.bytes_of(&batch), self.unsorted.lock());
        self.unsorted_memory.grow(bytes);
        unsorted.push(batch);
        enough(unsorted.iter().map(RecordBatch::num_rows).sum(), self.unsorted_memory.bytes()).then(|| {
            self.unsorted_memory.resize(0);
            std::mem::take(&mut *unsorted)
        })
    }
}

impl Operator for Sort {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        // Sorting takes three times the size of the rows.
        let (run_rows, run_bytes) = (RUN_BATCHES * cx.batch_rows(), self.spill.memory_pool.portion(32 * self.workers));
        let Some(batches) = self.gather(compact(&batch)?, |rows, bytes| rows >= run_rows || bytes >= run_bytes) else {
            return Ok(());
        };
        let run = self.sort(&batches)?;
        if self.fetch > run_rows / 2 || self.bytes_of(&run) > run_bytes / 2 {
            return self.keep_run(run);
        }
        // The best rows so far are sorted again with the next ones, so a top-k never holds more than one run.
        self.gather(run, |_, _| false);
        Ok(())
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let unsorted = std::mem::take(&mut *self.unsorted.lock());
        if !unsorted.is_empty() {
            self.unsorted_memory.resize(0);
            return Ok(steps(&self, [unsorted], |sort, unsorted, _| sort.keep_run(sort.sort(&unsorted)?)));
        }
        let mut runs = self.runs.lock();
        // Merging from disk takes memory too, and no run can be spilled once the merge has begun.
        while !runs.on_disk.is_empty()
            && self.memory_grant.held.bytes() > self.spill.memory_pool.portion(4)
            && self.evict(&mut runs)
        {}
        let fan_in = self.fan_in(&runs.on_disk);
        let merges = if runs.on_disk.len() > fan_in {
            // The oldest runs are the shortest, so they are merged first.
            let mut half = || Merge::into_run(runs.on_disk.drain(..fan_in / 2).collect(), &self);
            vec![half(), half()]
        } else {
            let SortedRuns { in_memory, on_disk, is_merging } =
                std::mem::replace(&mut *runs, SortedRuns { is_merging: true, ..SortedRuns::default() });
            self.memory_grant.pin(self.memory_grant.held.bytes());
            Vec::from_iter((!is_merging).then(|| Merge::into_output(in_memory, on_disk, &self)))
        };
        Ok(steps(&self, merges, |sort, merge, cx| merge.go_on(sort, cx)))
    }
}

impl Spillable for Sort {
    fn adjust(&self) -> Result<bool> {
        let (mut runs, needed) = (self.runs.lock(), self.memory_grant.held.bytes());
        Ok(!runs.in_memory.is_empty() && needed > self.memory_grant.ask(needed) && self.evict(&mut runs))
    }
}
