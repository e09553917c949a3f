//! Top-N. Each worker keeps the first rows that it has seen of each partition, and drops the others. It passes its rows
//! on when they are too many, so it never spills.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{SortOptions, filter_record_batch, take_arrays};
use evenkeel_common::expr::functions::comparable::canonical;
use evenkeel_common::{OpId, Result, plan};
use parking_lot::Mutex;

use crate::kernels::batches::{compact, footprint, joined, slices, take_rows};
use crate::kernels::sort::{key_columns, order, runs};
use crate::kernels::words::Words;
use crate::memory::{MemoryUse, Reservation};
use crate::operators::OperatorSetup;
use crate::task::{Activation, Context, Operator, steps};

/// With partitions, this many batches are sorted together, so that a partition has enough rows to lose some.
const TRIAL_BATCHES: usize = 8;
/// If few were dropped, this many batches are then passed on as they are.
const BYPASS_BATCHES: usize = 256;

/// With more rows wanted, the workers would queue for the bound's lock, and each tightens it by its own rows alone.
const SHARED_WORDS_MAX: usize = 4096;

/// How far the first key of a wanted row can be at most. It tightens as rows are seen, and a scan can apply it.
pub struct TopBound {
    word: AtomicU64,
    pub options: SortOptions,
    fetch: usize,
    /// The best words that any worker has seen. They outlast the workers' rows, which leave at the end of each wave.
    best: Mutex<Vec<u64>>,
}

impl TopBound {
    /// None if the order has partitions, or no keys.
    pub fn new(spec: &plan::TopN) -> Option<Arc<Self>> {
        let first = spec.order.keys.first().filter(|_| spec.order.partition_keys == 0)?;
        Some(Arc::new(Self {
            word: u64::MAX.into(),
            options: first.options(),
            fetch: spec.fetch,
            best: Mutex::default(),
        }))
    }

    /// Takes in the keys of rows that it has not seen before.
    fn tighten(&self, keys: &ArrayRef) {
        let (words, mut best) = (Words::new(&canonical(keys), self.options).words, self.best.lock());
        best.extend(words);
        if best.len() >= self.fetch + self.fetch / 16 {
            self.word.fetch_min(*best.select_nth_unstable(self.fetch - 1).1, Relaxed);
            best.truncate(self.fetch);
        }
    }

    /// The rows that are within the bound, by their values of the first key.
    pub fn passing(&self, keys: &ArrayRef) -> BooleanBuffer {
        let (Words { words, .. }, bound) = (Words::new(&canonical(keys), self.options), self.word.load(Relaxed));
        BooleanBuffer::collect_bool(words.len(), |row| words[row] <= bound)
    }
}

struct Candidates {
    batches: Vec<RecordBatch>,
    rows: usize,
    /// The rows that the last sort left.
    kept_rows: usize,
    bypasses_left: usize,
    memory: Reservation,
}

pub struct TopN {
    spec: plan::TopN,
    bound: Option<Arc<TopBound>>,
    locals: Vec<Mutex<Candidates>>,
    bytes_max: usize,
}

impl TopN {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: &plan::TopN) -> Self {
        let local = |_| {
            let memory = setup.memory_pool.reserve(MemoryUse::Transit, 0);
            Mutex::new(Candidates { batches: Vec::new(), rows: 0, kept_rows: 0, bypasses_left: 0, memory })
        };
        Self {
            spec: spec.clone(),
            bound: setup.runtime_filters.top_bounds.get(&id).cloned().or_else(|| TopBound::new(spec)),
            locals: (0..setup.workers).map(local).collect(),
            bytes_max: setup.memory_pool.portion(32 * setup.workers),
        }
    }

    /// Takes a worker's rows, and returns those that may be wanted.
    fn reduce(&self, local: &mut Candidates) -> Result<RecordBatch> {
        let plan::TopN { order: spec, fetch, keeps_ties } = &self.spec;
        let rows = joined(&std::mem::take(&mut local.batches))?;
        (local.rows, local.kept_rows) = (0, 0);
        local.memory.resize(0);
        let (keys, count) = (key_columns(&rows, &spec.keys), rows.num_rows());
        let sorted = order(&keys, &spec.keys, count)?;
        let runs_by = |keys| runs(&take_arrays(keys, &sorted, None)?, count);
        let peers = if *keeps_ties { runs_by(&keys)? } else { Vec::new() };
        let mut kept = Vec::<u32>::new();
        for partition in runs_by(&keys[..spec.partition_keys])? {
            let end = partition.end.min(partition.start.saturating_add(*fetch));
            let end = peers.get(peers.partition_point(|peers| peers.end < end)).map_or(end, |peers| peers.end);
            kept.extend(&sorted.values()[partition.start..end]);
        }
        if let Some((bound, last)) = self.bound.as_ref().zip(kept.get(fetch - 1)) {
            bound.word.fetch_min(Words::new(&keys[0].slice(*last as usize, 1), bound.options).words[0], Relaxed);
        }
        compact(&take_rows(&rows, &kept.into())?)
    }
}

impl Candidates {
    fn push(&mut self, rows: RecordBatch) {
        self.rows += rows.num_rows();
        self.memory.grow(footprint(&rows));
        self.batches.push(rows);
    }
}

impl Operator for TopN {
    fn consume(&self, mut batch: RecordBatch, cx: &Context) -> Result<()> {
        if let Some(bound) = &self.bound {
            let passing = bound.passing(batch.column(self.spec.order.keys[0].column));
            batch = filter_record_batch(&batch, &BooleanArray::new(passing, None))?;
            if batch.num_rows() > 0 && bound.fetch <= SHARED_WORDS_MAX {
                bound.tighten(batch.column(self.spec.order.keys[0].column));
            }
        }
        let local = &mut *self.locals[cx.worker].lock();
        if local.bypasses_left > 0 || batch.num_rows() == 0 {
            local.bypasses_left = local.bypasses_left.saturating_sub(1);
            return cx.emit(batch);
        }
        local.push(compact(&batch)?);
        let (rows, bytes, kept_rows) = (local.rows, local.memory.bytes(), local.kept_rows.max(self.spec.fetch));
        // A bound is tightened early, since each row that it lets through has its other columns decoded.
        let due_rows = match self.bound {
            Some(_) => kept_rows.saturating_add(kept_rows / 2),
            None => kept_rows.saturating_mul(2).saturating_add(TRIAL_BATCHES * cx.batch_rows()),
        };
        if rows <= due_rows && bytes < self.bytes_max {
            return Ok(());
        }
        let kept = self.reduce(local)?;
        if self.bound.is_none() && kept.num_rows() > rows / 4 * 3 {
            local.bypasses_left = BYPASS_BATCHES;
        } else if footprint(&kept) < self.bytes_max / 2 {
            local.kept_rows = kept.num_rows();
            local.push(kept);
            return Ok(());
        }
        cx.stream(slices(kept, cx.batch_rows()))
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let workers = (0..self.locals.len()).filter(|worker| self.locals[*worker].lock().rows > 0);
        Ok(steps(&self, workers, |this, worker, cx| {
            let local = &mut *this.locals[worker].lock();
            // At the end of a wave, more input may have come since, and taken the rows along.
            if local.rows == 0 {
                return Ok(());
            }
            let kept = this.reduce(local)?;
            cx.stream(slices(kept, cx.batch_rows()))
        }))
    }
}
