//! The second phase of an aggregation. States are kept in buckets by the hash of their keys, and each bucket is merged
//! on its own in a small table. A bucket whose table outgrows its memory is split by another hash.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::Aggregation;
use evenkeel_common::{OpId, Result};
use parking_lot::Mutex;

use super::groups::{AggregateSpec, Groups};
use crate::kernels::batches::{compact, detach, footprint, joined, rows_that_fit, slices};
use crate::kernels::partition;
use crate::memory::{MemoryUse, QueryMemoryPool, Reservation};
use crate::operators::OperatorSetup;
use crate::spill::{Bucket, Buckets, SpillBlock};
use crate::task::{Activation, Context, Operator, steps};

const BUCKET_GROUPS: f64 = 32_768.0;
const BUCKETS_MAX: usize = 128;
/// A bucket is merged before the end once it has this many batches of new states, if that shrinks it.
const WAITING_BATCHES: usize = 8;
/// Input is coalesced until each bucket would get this many rows of it. A thinner slice is mostly overhead.
const SLICE_ROWS: usize = 512;
const GATHERED_BYTES_MAX: usize = 4 << 20;
const FAN_OUT: usize = 16;
/// A bucket's id begins with how often it has been split.
const DEPTH_SHIFT: u32 = 56;
/// A bucket that is still too large at this depth has a few groups with large states, and splitting cannot help.
const DEPTH_MAX: u64 = 5;

/// What a bucket has got since it was last merged, and the size that it had then.
#[derive(Default)]
struct Growth {
    rows: usize,
    bytes: usize,
    merged_bytes: usize,
}

pub struct Combine {
    recipe: Arc<AggregateSpec>,
    keys: Vec<usize>,
    states: SchemaRef,
    made: SchemaRef,
    /// Input that waits to be cut, with its rows and bytes.
    gathered: Mutex<(Vec<RecordBatch>, usize, usize)>,
    buckets: Arc<Buckets>,
    growth: Vec<Mutex<Growth>>,
    /// The new rows at which a bucket is merged. It rises whenever a merge gains little.
    due_rows: AtomicUsize,
    next_id: AtomicU64,
    table_bytes_max: usize,
}

/// A bucket that is being finished.
struct Merge {
    depth: u64,
    chunks: Vec<Vec<SpillBlock>>,
    groups: Groups,
    memory: Reservation,
}

impl Combine {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: &Aggregation) -> Result<Self> {
        let (op, recipe) = (&setup.plan[id], AggregateSpec::new(spec, usize::MAX)?);
        let by_size = (spec.groups_estimate / op.home.len() as f64 / BUCKET_GROUPS) as usize;
        Ok(Self {
            keys: (0..recipe.key_count()).collect(),
            recipe,
            states: op.input.0.clone(),
            made: op.made.0.clone(),
            gathered: Mutex::default(),
            buckets: Buckets::new(setup.spill(id)),
            growth: (0..by_size.min(BUCKETS_MAX).max(4 * setup.workers)).map(|_| Mutex::default()).collect(),
            due_rows: AtomicUsize::new(WAITING_BATCHES * setup.settings.batch_rows),
            next_id: AtomicU64::new(0),
            table_bytes_max: setup.memory_pool.portion(8 * setup.workers),
        })
    }

    /// Adds states to the `count` buckets from `first` on. Returns each one's number among those, rows and bytes.
    fn deal(&self, states: &RecordBatch, first: u64, count: usize) -> Result<Vec<[usize; 3]>> {
        let add = |(at, states): (usize, RecordBatch)| {
            let blocks =
                self.buckets.keep(if self.buckets.may_run_short() { detach(&states)? } else { states.clone() });
            let bytes = blocks.iter().map(|block| block.bytes).sum();
            self.buckets.put(first + at as u64, blocks);
            Ok([at, states.num_rows(), bytes])
        };
        partition::by_keys(states, &self.keys, count, (first >> DEPTH_SHIFT) as u32)?.into_iter().map(add).collect()
    }

    fn merge(&self, groups: &mut Groups, batches: Vec<RecordBatch>, batch_rows: usize) -> Result<()> {
        // Slices are concatenated first, since accumulators are quick only on many rows at once.
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        let batch_rows = rows_that_fit(batches.iter().map(footprint).sum::<usize>() / rows.max(1), batch_rows);
        // States have been grouped before, so many are new. Growing step by step would move each slot twice.
        groups.reserve(rows.min(2 * BUCKET_GROUPS as usize))?;
        let (at_once, mut batches) = ((batches.len() * batch_rows).div_ceil(rows.max(1)).max(1), batches.into_iter());
        while let slices @ [_, ..] = &Vec::from_iter(batches.by_ref().take(at_once))[..] {
            groups.merge(&joined(slices)?)?;
        }
        Ok(())
    }

    fn states_of(&self, groups: Groups) -> Result<RecordBatch> {
        let rows = groups.len();
        batch_of(&self.states, groups.into_states()?, rows)
    }

    /// Replaces a bucket's states in memory with one for each group, if they have grown enough for that to pay.
    fn merge_early(&self, [at, rows, bytes]: [usize; 3], cx: &Context) -> Result<()> {
        let mut growth = self.growth[at].lock();
        (growth.rows, growth.bytes) = (growth.rows + rows, growth.bytes + bytes);
        if growth.rows < self.due_rows.load(Relaxed) || growth.bytes < 3 * growth.merged_bytes {
            return Ok(());
        }
        *growth = Growth::default();
        drop(growth);
        let (id, mut room) = (at as u64, self.table_bytes_max / 4);
        let (mut batches, mut left) = (Vec::new(), Vec::new());
        for block in self.buckets.take_blocks(id) {
            match if block.bytes <= room { block.in_memory()? } else { None } {
                Some(states) => {
                    room -= block.bytes;
                    batches.push(states);
                }
                None => left.push(block),
            }
        }
        self.buckets.put(id, left);
        let (mut groups, bytes_before) = (Groups::new(&self.recipe)?, self.table_bytes_max / 4 - room);
        self.merge(&mut groups, batches, cx.batch_rows())?;
        if groups.len() > 0 {
            let states = self.states_of(groups)?;
            self.growth[at].lock().merged_bytes = footprint(&states);
            if footprint(&states) > bytes_before / 2 {
                self.due_rows.fetch_update(Relaxed, Relaxed, |rows| rows.checked_mul(4)).ok();
            }
            self.buckets.add(id, states);
        }
        Ok(())
    }

    /// Merges the next chunk of a bucket, or emits its groups after the last.
    fn go_on(self: Arc<Self>, mut merge: Merge, cx: &Context) -> Result<()> {
        let chunk = merge.chunks.pop().expect("a bucket has rows");
        cx.fetch_all(chunk, move |batches, cx| {
            self.merge(&mut merge.groups, batches, cx.batch_rows())?;
            let (pool, bytes) = (&self.buckets.spill.memory_pool, merge.groups.bytes());
            let is_forced = pool.is_spilling_forced && merge.depth == 0;
            merge.memory.resize(bytes);
            if merge.chunks.is_empty() {
                return emit(merge.groups, merge.memory, &self.made, cx);
            }
            if (bytes > self.table_bytes_max || is_forced) && merge.groups.len() > 1 && merge.depth < DEPTH_MAX {
                return self.split(merge, cx);
            }
            if bytes > self.table_bytes_max {
                merge.memory = pool.reserve(MemoryUse::Unspillable, merge.groups.peak_bytes());
                pool.check_unspillable("the state of one group")?;
            }
            cx.suspend(Activation::step(move |cx| self.go_on(merge, cx)));
            Ok(())
        })
    }

    fn split(self: Arc<Self>, Merge { depth, chunks, groups, .. }: Merge, cx: &Context) -> Result<()> {
        self.buckets.spill.decide("overflow", format!("a bucket was split again, at depth {}", depth + 1));
        let first = (depth + 1) << DEPTH_SHIFT | self.next_id.fetch_add(FAN_OUT as u64, Relaxed);
        self.deal(&self.states_of(groups)?, first, FAN_OUT)?;
        let moves = steps(&self, chunks.into_iter().map(|chunk| (first, chunk)), |this, (first, chunk), cx| {
            cx.fetch_all(chunk, move |batches, _| this.deal(&joined(&batches)?, first, FAN_OUT).map(drop))
        });
        moves.into_iter().for_each(|step| cx.suspend(step));
        Ok(())
    }
}

impl Operator for Combine {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        let (batch, mut guard) = (compact(&batch)?, self.gathered.lock());
        let (batches, rows, bytes) = &mut *guard;
        (*rows, *bytes) = (*rows + batch.num_rows(), *bytes + footprint(&batch));
        batches.push(batch);
        let bytes_max = GATHERED_BYTES_MAX.min(self.buckets.spill.memory_pool.portion(64));
        if *rows < SLICE_ROWS.min(cx.batch_rows()) * self.growth.len() && *bytes < bytes_max {
            return Ok(());
        }
        let (batches, ..) = std::mem::take(&mut *guard);
        drop(guard);
        self.deal(&joined(&batches)?, 0, self.growth.len())?
            .into_iter()
            .try_for_each(|added| self.merge_early(added, cx))
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let (batches, rows, _) = std::mem::take(&mut *self.gathered.lock());
        let buckets = self.buckets.take(..);
        if rows == 0 {
            return Ok(buckets.into_iter().map(Activation::Bucket).collect());
        }
        // A few states are not worth cutting.
        if buckets.is_empty() && rows <= SLICE_ROWS {
            return Ok(vec![Activation::Bucket(Bucket { id: 0, blocks: self.buckets.keep(joined(&batches)?) })]);
        }
        buckets.into_iter().for_each(|bucket| self.buckets.put(bucket.id, bucket.blocks));
        Ok(steps(&self, [batches], |this, batches, _| this.deal(&joined(&batches)?, 0, this.growth.len()).map(drop)))
    }

    fn finish(self: Arc<Self>, bucket: Bucket, cx: &Context) -> Result<()> {
        let depth = bucket.id >> DEPTH_SHIFT;
        let chunks = bucket.chunks(WAITING_BATCHES * cx.batch_rows(), self.table_bytes_max / 8);
        let memory = self.buckets.spill.memory_pool.reserve(MemoryUse::Transit, 0);
        let merge = Merge { depth, chunks, groups: Groups::new(&self.recipe)?, memory };
        self.go_on(merge, cx)
    }
}

fn emit(groups: Groups, memory: Reservation, made: &SchemaRef, cx: &Context) -> Result<()> {
    let rows = groups.len();
    let values = slices(batch_of(made, groups.into_values()?, rows)?, cx.batch_rows());
    cx.stream(Box::new(values.inspect(move |_| _ = &memory)))
}

/// The second phase without keys. There is one group, even for no input, and it can neither be split nor spilled.
pub struct CombineAll {
    group: Mutex<Option<(Groups, Reservation)>>,
    made: SchemaRef,
    memory_pool: Arc<QueryMemoryPool>,
}

impl CombineAll {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: &Aggregation) -> Result<Self> {
        let group = (
            Groups::new(&AggregateSpec::new(spec, usize::MAX)?)?,
            setup.memory_pool.reserve(MemoryUse::Unspillable, 0),
        );
        Ok(Self {
            group: Mutex::new(Some(group)),
            made: setup.plan[id].made.0.clone(),
            memory_pool: setup.memory_pool.clone(),
        })
    }
}

impl Operator for CombineAll {
    fn consume(&self, states: RecordBatch, _: &Context) -> Result<()> {
        let mut guard = self.group.lock();
        let (group, memory) = guard.as_mut().expect("it is taken only at the end");
        group.merge(&states)?;
        memory.resize(group.peak_bytes());
        self.memory_pool.check_unspillable("an aggregate without GROUP BY")
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let group = self.group.lock().take();
        Ok(steps(&self, group, |this, (group, memory), cx| emit(group, memory, &this.made, cx)))
    }
}
