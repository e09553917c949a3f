//! Which of a join's buckets are in memory. Neighbouring buckets form a *partition*, which goes to disk and comes back
//! as a whole, during the build and the probe alike.

mod spiller;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::plan::Keys;
use evenkeel_common::{BucketId, Result};

use super::JoinState;
use super::bucket::Bucket;
use super::chunk::{Chunk, to_spilled};
use super::table::HashTable;
use crate::spill::SpillBlock;

const PARTITION_BITS_MAX: u8 = 5;
/// The extra bytes that a row takes while its bucket is being built. They matter where one bucket has most of the rows.
const SORTING_ROW_BYTES: usize = 56;

/// A set of partitions, with a bit for each.
type PartitionSet = u32;
/// A chunk's rows that stay in memory, and those that are spilled, by partition.
type PartitionedChunk = (Arc<Chunk>, Vec<(usize, RecordBatch)>);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum JoinPhase {
    Filling,
    /// Nothing is spilled or read back while the buckets are built.
    Building,
    Probing,
    /// The probe's input has ended, so nothing is gained by bringing a partition back.
    Closing,
    Frozen,
}

/// The size of some build rows.
#[derive(Clone, Copy, Default)]
pub struct BuildSize {
    pub rows: usize,
    /// Their bytes, hashes included.
    pub bytes: usize,
}

pub struct PartitionState {
    phase: JoinPhase,
    on_disk: PartitionSet,
    /// The partitions that were evicted with marks. They are not read back during the probe, since a mark belongs to a
    /// row's position in its bucket.
    marked: PartitionSet,
    /// The size of each partition, whether it is in memory or on disk.
    sizes: Vec<BuildSize>,
    chunks: Vec<Arc<Chunk>>,
    /// The chunks before this one have no rows of a partition that is on disk.
    settled: usize,
    /// The blocks of partitions that are being read back.
    returning: Vec<SpillBlock>,
    returns: usize,
}

impl PartitionState {
    pub fn new(keys: &Keys) -> Self {
        let sizes = vec![BuildSize::default(); 1 << keys.bucket_bits.min(PARTITION_BITS_MAX)];
        let (chunks, returning) = Default::default();
        Self { phase: JoinPhase::Filling, on_disk: 0, marked: 0, sizes, chunks, settled: 0, returning, returns: 0 }
    }

    fn members(&self, set: PartitionSet) -> impl Iterator<Item = usize> {
        (0..self.sizes.len()).filter(move |at| set >> at & 1 == 1 && self.sizes[*at].rows > 0)
    }
}

impl JoinState {
    pub fn partition_shift(&self) -> u8 {
        self.spec.build_keys.bucket_bits.saturating_sub(PARTITION_BITS_MAX)
    }

    pub fn partitions(&self) -> usize {
        self.is_own.len() >> self.partition_shift()
    }

    fn buckets_of(&self, partition: usize) -> Range<usize> {
        partition << self.partition_shift()..(partition + 1) << self.partition_shift()
    }

    fn table_bytes(&self, BuildSize { rows, bytes }: BuildSize) -> usize {
        match self.spec.build_keys.range {
            Some(range) => bytes - 4 * rows + (1 << range.bits >> 2) / self.partitions(),
            None => bytes + 16 * rows,
        }
    }

    /// The peak memory of building these partitions' tables.
    pub fn building_bytes(&self, sizes: impl Iterator<Item = BuildSize>) -> usize {
        let add = |(sum, rows), size: BuildSize| (sum + size.bytes + self.table_bytes(size), size.rows.max(rows));
        let (sum, most_rows) = sizes.fold((0, 0), add);
        sum + SORTING_ROW_BYTES * most_rows
    }

    /// The bytes that the join needs to have these partitions in memory.
    fn needs(&self, state: &PartitionState, set: PartitionSet) -> usize {
        let sizes = |set| state.members(set).map(|at| state.sizes[at]);
        if state.phase < JoinPhase::Probing {
            return self.building_bytes(sizes(set));
        }
        let coming = || sizes(set & state.on_disk);
        let building = coming().map(|size| self.building_bytes([size].into_iter()) - self.table_bytes(size)).max();
        let resident = self.table().own_bytes(|bucket| set >> (bucket >> self.partition_shift()) & 1 == 1);
        resident + coming().map(|size| self.table_bytes(size)).sum::<usize>() + building.unwrap_or(0)
    }

    fn wants(&self, state: &PartitionState) -> usize {
        self.needs(state, if state.phase < JoinPhase::Closing { !state.marked } else { !state.on_disk })
    }

    fn ask(&self, state: &PartitionState) {
        self.memory_grant.want(self.needs(state, !state.on_disk), self.wants(state));
    }

    /// Takes in build rows.
    pub fn add(&self, chunk: Chunk) -> Result<()> {
        let mut state = self.partition_state.lock();
        for (at, size) in state.sizes.iter_mut().enumerate() {
            let rows = chunk.rows_of(self.buckets_of(at)).len();
            size.rows += rows;
            size.bytes += (rows * chunk.bytes).div_ceil(chunk.hashes.len().max(1));
        }
        self.ask(&state);
        drop(state);
        self.settle(Arc::new(chunk))
    }

    /// Keeps a chunk's rows in memory or spills them, as their partitions are.
    pub fn settle(&self, chunk: Arc<Chunk>) -> Result<()> {
        let on_disk = self.partition_state.lock().on_disk;
        let dealt = self.partition_rows(&chunk, on_disk)?;
        self.put(&mut self.partition_state.lock(), dealt);
        Ok(())
    }

    fn partition_rows(&self, chunk: &Arc<Chunk>, on_disk: PartitionSet) -> Result<PartitionedChunk> {
        if !self.has_rows_in(chunk, on_disk) {
            return Ok((chunk.clone(), Vec::new()));
        }
        let goes = |bucket: usize| on_disk >> (bucket >> self.partition_shift()) & 1 == 1;
        let (kept, gone) = (chunk.only(|bucket| !goes(bucket))?, chunk.only(goes)?);
        let spilled = to_spilled(&self.spilled_schema, &gone.rows, gone.hashes.clone(), vec![0; gone.hashes.len()])?;
        let slices = (0..self.partitions()).map(|at| (at, gone.rows_of(self.buckets_of(at))));
        let slices = slices.filter(|(_, rows)| !rows.is_empty());
        Ok((Arc::new(kept), slices.map(|(at, rows)| (at, spilled.slice(rows.start, rows.len()))).collect()))
    }

    fn has_rows_in(&self, chunk: &Chunk, set: PartitionSet) -> bool {
        set != 0
            && (0..self.partitions()).any(|at| set >> at & 1 == 1 && !chunk.rows_of(self.buckets_of(at)).is_empty())
    }

    fn put(&self, state: &mut PartitionState, (kept, slices): PartitionedChunk) {
        if !kept.hashes.is_empty() {
            self.memory_grant.held.grow(kept.bytes);
            state.chunks.push(kept);
        }
        if !slices.is_empty() {
            self.spilled_build.add(slices);
        }
    }

    /// Ends spilling for the build. Returns the chunks that should be on disk and the blocks that should be in memory,
    /// for the caller to settle.
    pub fn stop_filling(&self) -> (Vec<Arc<Chunk>>, Vec<SpillBlock>) {
        let state = &mut *self.partition_state.lock();
        if state.phase == JoinPhase::Filling {
            state.phase = JoinPhase::Building;
            self.memory_grant.pin(self.needs(state, !state.on_disk));
        }
        let on_disk = state.on_disk;
        let misplaced: Vec<_> = state.chunks.extract_if(.., |chunk| self.has_rows_in(chunk, on_disk)).collect();
        self.memory_grant.held.shrink(misplaced.iter().map(|chunk| chunk.bytes).sum());
        let mut returning = std::mem::take(&mut state.returning);
        state.members(!on_disk).for_each(|at| returning.extend(self.spilled_build.take(at)));
        (misplaced, returning)
    }

    pub fn take_chunks(&self) -> Vec<Arc<Chunk>> {
        std::mem::take(&mut self.partition_state.lock().chunks)
    }

    pub fn start_probing(&self, built: Vec<(BucketId, Bucket)>) -> Arc<HashTable> {
        let state = &mut *self.partition_state.lock();
        state.phase = JoinPhase::Probing;
        self.replace(state, built);
        self.memory_grant.pin(0);
        self.ask(state);
        if state.on_disk != 0 {
            self.memory_grant.request_adjustment();
        }
        self.table()
    }

    fn replace(&self, state: &PartitionState, buckets: Vec<(BucketId, Bucket)>) {
        let is_out =
            |bucket: usize| self.is_own[bucket] && state.on_disk >> (bucket >> self.partition_shift()) & 1 == 1;
        let mut table = self.table().with(buckets, false);
        table.on_disk = (0..self.is_own.len()).filter(|_| state.on_disk != 0).map(is_out).collect();
        self.memory_grant.held.resize(table.own_bytes(|_| true));
        *self.table.write() = Arc::new(table);
    }

    /// The probe has had all its input. Returns the rows that waited for partitions that have come back.
    pub fn stop_probing(&self) -> Vec<SpillBlock> {
        let state = &mut *self.partition_state.lock();
        if state.phase == JoinPhase::Probing {
            state.phase = JoinPhase::Closing;
        }
        state.members(!state.on_disk).flat_map(|at| self.spilled_probe.take(at)).collect()
    }

    /// Ends all spilling and reading back. Returns the final table.
    pub fn freeze(&self) -> Arc<HashTable> {
        self.partition_state.lock().phase = JoinPhase::Frozen;
        self.memory_grant.pin(self.memory_grant.held.bytes());
        self.table()
    }

    /// Frees the buckets in memory, which nothing will look at again.
    pub fn release(&self) {
        self.partition_state.lock().phase = JoinPhase::Frozen;
        *self.table.write() = Arc::new(HashTable::empty(&self.spec.build_keys, &self.stored_schema));
        self.memory_grant.held.resize(0);
        self.memory_grant.ask(0);
    }

    /// For each spilled partition: its build rows, which also stay on disk, and the probe rows that have waited for
    /// them.
    pub fn spilled(&self) -> Vec<(Vec<SpillBlock>, Vec<SpillBlock>)> {
        let state = self.partition_state.lock();
        state.members(state.on_disk).map(|at| (self.spilled_build.blocks(at), self.spilled_probe.take(at))).collect()
    }
}
