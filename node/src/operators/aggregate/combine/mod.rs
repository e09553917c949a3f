//! The second phase of an aggregation. States are partitioned by key, so that each partition merges on its own in a
//! small table.

mod spilled;

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::Aggregation;
use evenkeel_common::{OpId, Result};
use parking_lot::Mutex;

use self::spilled::Spilled;
use super::groups::{AggregateSpec, Groups};
use crate::kernels::batches::{compact, detach, footprint, overhead, rows_that_fit, slices};
use crate::kernels::partition;
use crate::memory::{MemoryGrant, MemoryUse, Reservation, Spillable};
use crate::operators::OperatorSetup;
use crate::spill::{Spill, SpillPartitions};
use crate::task::{Activation, Context, Operator, steps};

/// A byte of memory saves an aggregate only the writing and reading of that byte, so joins are served first.
const MEMORY_COEFFICIENT: f64 = 0.0;
const PART_GROUPS: f64 = 32_768.0;
const PARTS_MAX: usize = 128;
/// A partition is merged only once this many batches of states wait for it, so that its table is seldom brought into
/// cache.
const WAITING_BATCHES: usize = 8;
/// Input is coalesced until each partition would get this many rows of it. A thinner slice is mostly overhead.
const SLICE_ROWS: usize = 256;
const GATHERED_BYTES_MAX: usize = 2 << 20;

#[derive(Default)]
struct PendingStates {
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

impl PendingStates {
    fn push(&mut self, batch: RecordBatch, bytes: usize) {
        (self.rows, self.bytes) = (self.rows + batch.num_rows(), self.bytes + bytes);
        self.batches.push(batch);
    }
}

#[derive(Default)]
struct GroupTable {
    groups: Option<Groups>,
    bytes: usize,
}

#[derive(Default)]
struct GroupPartition {
    waiting: Mutex<PendingStates>,
    table: Mutex<GroupTable>,
    /// Whether its states go to disk from now on. It is set under both locks.
    is_spilled: AtomicBool,
}

pub struct Combine {
    pub(super) recipe: Arc<AggregateSpec>,
    pub(super) keys: Vec<usize>,
    pub(super) states: SchemaRef,
    made: SchemaRef,
    gathered: Mutex<PendingStates>,
    parts: Vec<GroupPartition>,
    /// The number of waiting rows at which a partition is merged. It rises when a merge takes more memory than it
    /// frees.
    due_rows: AtomicUsize,
    pub(super) workers: usize,
    pub(super) spill: Spill,
    pub(super) memory_grant: MemoryGrant,
    /// The one group of an aggregation without keys, which cannot be partitioned.
    whole: Reservation,
    partitions: SpillPartitions,
    pub(super) spilled: Spilled,
}

impl Combine {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: &Aggregation) -> Result<Arc<Self>> {
        let (op, recipe, spill) = (&setup.plan[id], AggregateSpec::new(spec)?, setup.spill(id));
        let by_size = (spec.groups_estimate / op.home.len() as f64 / PART_GROUPS) as usize;
        let parts = if spec.keys.is_empty() { 1 } else { by_size.min(PARTS_MAX).max(4 * setup.workers) };
        Ok(Arc::new_cyclic(|me: &Weak<Self>| Self {
            keys: (0..recipe.key_count()).collect(),
            recipe,
            states: op.input.0.clone(),
            made: op.made.0.clone(),
            gathered: Mutex::default(),
            parts: (0..parts).map(|_| GroupPartition::default()).collect(),
            due_rows: AtomicUsize::new(WAITING_BATCHES * spill.batch_rows),
            workers: setup.workers,
            memory_grant: MemoryGrant::new(setup.memory_pool, id, MEMORY_COEFFICIENT, me.clone()),
            whole: setup.memory_pool.reserve(MemoryUse::Unspillable, 0),
            partitions: SpillPartitions::new(&spill),
            spill,
            spilled: Spilled::default(),
        }))
    }

    fn memory(&self) -> &Reservation {
        if self.keys.is_empty() { &self.whole } else { &self.memory_grant.held }
    }

    fn is_due(&self, waiting: &PendingStates) -> bool {
        self.keys.is_empty() || waiting.rows >= self.due_rows.load(SeqCst)
    }

    /// Gives each partition its states. Returns the partitions that now have enough to merge.
    fn partition_rows(&self, batches: &[RecordBatch]) -> Result<Vec<&GroupPartition>> {
        let batch = match batches {
            [] => return Ok(Vec::new()),
            [only] => only.clone(),
            [first, ..] => concat_batches(first.schema_ref(), batches)?,
        };
        // A waiting slice keeps its whole batch alive without being counted for it. Once memory is short, it is copied.
        let must_detach = self.memory_grant.held.bytes() > self.spill.memory_pool.portion(16);
        let (mut to_disk, mut due) = (Vec::new(), Vec::new());
        for (at, states) in partition::by_keys(&batch, &self.keys, self.parts.len(), 0)? {
            let part = &self.parts[at];
            let states = if must_detach && !part.is_spilled.load(SeqCst) { detach(&states)? } else { states };
            let bytes = footprint(&states) + overhead(&states);
            let mut waiting = part.waiting.lock();
            if part.is_spilled.load(SeqCst) {
                to_disk.push((at, states));
                continue;
            }
            self.memory().grow(bytes);
            waiting.push(states, bytes);
            if self.is_due(&waiting) {
                due.push(part);
            }
        }
        if !to_disk.is_empty() {
            self.partitions.add(to_disk);
        }
        Ok(due)
    }

    fn merge(&self, part: &GroupPartition, table: &mut GroupTable) -> Result<()> {
        let mut groups = table.groups.take().map_or_else(|| Groups::new(&self.recipe), Ok)?;
        let PendingStates { batches, rows, bytes } = std::mem::take(&mut *part.waiting.lock());
        // The slices are concatenated first, since accumulators are quick only on many rows at once. Each is freed as soon
        // as the table has its copy.
        let batch_rows = rows_that_fit(bytes / rows.max(1), self.spill.batch_rows);
        let (at_once, mut batches) = ((batches.len() * batch_rows).div_ceil(rows.max(1)).max(1), batches.into_iter());
        while let slices @ [first, ..] = &Vec::from_iter(batches.by_ref().take(at_once))[..] {
            groups.merge(&concat_batches(first.schema_ref(), slices)?)?;
        }
        let held = if self.keys.is_empty() { groups.peak_bytes() } else { groups.bytes() };
        let before = bytes + std::mem::replace(&mut table.bytes, held);
        if table.bytes > before {
            self.due_rows.fetch_max(4 * rows, SeqCst);
        }
        self.memory().grow(table.bytes);
        self.memory().shrink(before);
        table.groups = Some(groups);
        if self.keys.is_empty() {
            self.spill.memory_pool.check_unspillable("an aggregate without GROUP BY")
        } else {
            Ok(())
        }
    }

    fn finish(self: Arc<Self>, part: usize, cx: &Context) -> Result<()> {
        let part = &self.parts[part];
        let mut table = part.table.lock();
        if part.is_spilled.load(SeqCst) {
            return Ok(());
        }
        self.merge(part, &mut table)?;
        let GroupTable { groups, bytes } = std::mem::take(&mut *table);
        drop(table);
        self.memory().shrink(bytes);
        groups.map_or(Ok(()), |groups| self.emit(groups, cx))
    }

    pub(super) fn emit(&self, groups: Groups, cx: &Context) -> Result<()> {
        let (rows, memory) = (groups.len(), self.spill.memory_pool.reserve(MemoryUse::Transit, groups.bytes()));
        let values = slices(batch_of(&self.made, groups.into_values()?, rows)?, cx.batch_rows());
        cx.stream(Box::new(values.inspect(move |_| _ = &memory)))
    }

    pub(super) fn states_of(&self, groups: Groups) -> Result<RecordBatch> {
        let rows = groups.len();
        batch_of(&self.states, groups.into_states()?, rows)
    }
}

impl Operator for Combine {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        let (batch, mut gathered) = (compact(&batch)?, self.gathered.lock());
        let bytes = footprint(&batch);
        gathered.push(batch, bytes);
        let bytes_max = GATHERED_BYTES_MAX.min(self.spill.memory_pool.portion(64));
        if gathered.rows < SLICE_ROWS * (self.parts.len() - 1) && gathered.bytes < bytes_max {
            return Ok(());
        }
        let batches = std::mem::take(&mut *gathered).batches;
        drop(gathered);
        for part in self.partition_rows(&batches)? {
            // If another worker is merging this part, its states are left for the next time.
            let is_still_due = || !part.is_spilled.load(SeqCst) && self.is_due(&part.waiting.lock());
            if let Some(mut table) = part.table.try_lock().filter(|_| is_still_due()) {
                self.merge(part, &mut table)?;
            }
        }
        self.memory_grant.want(self.memory_grant.held.bytes(), self.memory_grant.held.bytes());
        Ok(())
    }

    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        if round == 0 {
            self.partition_rows(&std::mem::take(&mut *self.gathered.lock()).batches)?;
            // A part that is being spilled just now has its table locked.
            let has_rows = |part: &GroupPartition| {
                part.table.try_lock().is_none_or(|table| table.groups.is_some() || part.waiting.lock().rows > 0)
            };
            // Without keys there is a result row even for no input.
            let parts = (0..self.parts.len()).filter(|part| self.keys.is_empty() || has_rows(&self.parts[*part]));
            let resident = steps(&self, parts, Self::finish);
            if !resident.is_empty() {
                return Ok(resident);
            }
        }
        (0..self.parts.len()).for_each(|part| self.spilled.add(self.partitions.take(part), 1));
        Ok(self.next_spilled())
    }
}

impl Spillable for Combine {
    /// Spills the largest partition. Groups are not read back before the end, since that would save no I/O.
    fn adjust(&self) -> Result<bool> {
        let needed = self.memory_grant.held.bytes();
        if self.keys.is_empty() || self.spilled.has_begun() || needed <= self.memory_grant.ask(needed) {
            return Ok(false);
        }
        let size = |part: &GroupPartition| part.table.lock().bytes + part.waiting.lock().bytes;
        let sizes = self.parts.iter().map(size).zip(0..);
        let Some((_, at)) = sizes.filter(|(bytes, _)| *bytes > 0).max() else { return Ok(false) };
        let part = &self.parts[at];
        let (mut table, mut waiting) = (part.table.lock(), part.waiting.lock());
        part.is_spilled.store(true, SeqCst);
        let (PendingStates { mut batches, bytes, .. }, taken) =
            (std::mem::take(&mut *waiting), std::mem::take(&mut *table));
        drop(waiting);
        batches.extend(taken.groups.map(|groups| self.states_of(groups)).transpose()?);
        self.partitions.add(batches.into_iter().map(|states| (at, states)));
        self.memory_grant.held.shrink(bytes + taken.bytes);
        let spilled = self.parts.iter().filter(|part| part.is_spilled.load(SeqCst)).count();
        self.spill.decide("spill", format!("{spilled} of {} parts on disk", self.parts.len()));
        Ok(true)
    }
}
