//! Which of a join's buckets are in memory. Neighbouring buckets form a *partition*, which goes to disk and comes back
//! as a whole, during the build and the probe alike.

mod mover;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::plan::Keys;
use evenkeel_common::{BucketId, Result};

use super::Join;
use super::bucket::Bucket;
use super::chunk::{Chunk, to_spilled};
use super::table::Table;
use crate::spill::Block;

const PARTITION_BITS_MAX: u8 = 5;
/// What a row takes while its bucket is being built. It matters where one bucket has most of them.
const SORTING_ROW_BYTES: usize = 56;

/// A set of partitions.
type Set = u32;
/// The rows of a chunk that stay, and by partition those that go to disk.
type Dealt = (Arc<Chunk>, Vec<(usize, RecordBatch)>);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Filling,
    /// Nothing moves while buckets are built.
    Building,
    Probing,
    /// The probe's input has ended, so nothing is gained by bringing a partition back.
    Closing,
    Frozen,
}

/// Some build rows.
#[derive(Clone, Copy, Default)]
pub struct Size {
    pub rows: usize,
    /// With their hashes.
    pub bytes: usize,
}

pub struct Residence {
    stage: Stage,
    on_disk: Set,
    /// Those that were evicted with marks in them. They stay out, since the marks go by the places of rows.
    marked: Set,
    /// By partition, wherever it is.
    sizes: Vec<Size>,
    chunks: Vec<Arc<Chunk>>,
    /// The chunks before this one have no rows of a partition that is on disk.
    settled: usize,
    /// Blocks of partitions that are on their way back.
    returning: Vec<Block>,
    returns: usize,
}

impl Residence {
    pub fn new(keys: &Keys) -> Self {
        let sizes = vec![Size::default(); 1 << keys.bucket_bits.min(PARTITION_BITS_MAX)];
        let (chunks, returning) = Default::default();
        Self { stage: Stage::Filling, on_disk: 0, marked: 0, sizes, chunks, settled: 0, returning, returns: 0 }
    }

    fn members(&self, set: Set) -> impl Iterator<Item = usize> {
        (0..self.sizes.len()).filter(move |at| set >> at & 1 == 1 && self.sizes[*at].rows > 0)
    }
}

impl Join {
    pub(super) fn partition_shift(&self) -> u8 {
        self.spec.build_keys.bucket_bits.saturating_sub(PARTITION_BITS_MAX)
    }

    pub(super) fn partitions(&self) -> usize {
        self.is_own.len() >> self.partition_shift()
    }

    fn buckets_of(&self, partition: usize) -> Range<usize> {
        partition << self.partition_shift()..(partition + 1) << self.partition_shift()
    }

    fn table_bytes(&self, Size { rows, bytes }: Size) -> usize {
        match self.spec.build_keys.range {
            Some(range) => bytes - 4 * rows + (1 << range.bits >> 2) / self.partitions(),
            None => bytes + 16 * rows,
        }
    }

    /// The most that it takes to make tables of these partitions.
    pub(super) fn building_bytes(&self, sizes: impl Iterator<Item = Size>) -> usize {
        let add = |(sum, rows), size: Size| (sum + size.bytes + self.table_bytes(size), size.rows.max(rows));
        let (sum, most_rows) = sizes.fold((0, 0), add);
        sum + SORTING_ROW_BYTES * most_rows
    }

    /// What the join needs with these partitions in memory.
    fn needs(&self, state: &Residence, set: Set) -> usize {
        let sizes = |set| state.members(set).map(|at| state.sizes[at]);
        if state.stage < Stage::Probing {
            return self.building_bytes(sizes(set));
        }
        let coming = || sizes(set & state.on_disk);
        let building = coming().map(|size| self.building_bytes([size].into_iter()) - self.table_bytes(size)).max();
        let resident = self.table().own_bytes(|bucket| set >> (bucket >> self.partition_shift()) & 1 == 1);
        resident + coming().map(|size| self.table_bytes(size)).sum::<usize>() + building.unwrap_or(0)
    }

    fn wants(&self, state: &Residence) -> usize {
        self.needs(state, if state.stage < Stage::Closing { !state.marked } else { !state.on_disk })
    }

    fn ask(&self, state: &Residence) {
        self.claim.want(self.needs(state, !state.on_disk), self.wants(state));
    }

    /// Takes in build rows.
    pub(super) fn add(&self, chunk: Chunk) -> Result<()> {
        let mut state = self.residence.lock();
        for (at, size) in state.sizes.iter_mut().enumerate() {
            let rows = chunk.rows_of(self.buckets_of(at)).len();
            size.rows += rows;
            size.bytes += (rows * chunk.bytes).div_ceil(chunk.hashes.len().max(1));
        }
        self.ask(&state);
        drop(state);
        self.settle(Arc::new(chunk))
    }

    /// Puts a chunk's rows where their partitions are.
    pub(super) fn settle(&self, chunk: Arc<Chunk>) -> Result<()> {
        let on_disk = self.residence.lock().on_disk;
        let dealt = self.deal(&chunk, on_disk)?;
        self.put(&mut self.residence.lock(), dealt);
        Ok(())
    }

    fn deal(&self, chunk: &Arc<Chunk>, on_disk: Set) -> Result<Dealt> {
        if !self.has_rows_in(chunk, on_disk) {
            return Ok((chunk.clone(), Vec::new()));
        }
        let goes = |bucket: usize| on_disk >> (bucket >> self.partition_shift()) & 1 == 1;
        let (kept, gone) = (chunk.only(|bucket| !goes(bucket))?, chunk.only(goes)?);
        let spilled = to_spilled(&self.spilled_schema, &gone.rows, gone.hashes.clone(), vec![0; gone.hashes.len()])?;
        let slivers = (0..self.partitions()).map(|at| (at, gone.rows_of(self.buckets_of(at))));
        let slivers = slivers.filter(|(_, rows)| !rows.is_empty());
        Ok((Arc::new(kept), slivers.map(|(at, rows)| (at, spilled.slice(rows.start, rows.len()))).collect()))
    }

    fn has_rows_in(&self, chunk: &Chunk, set: Set) -> bool {
        set != 0
            && (0..self.partitions()).any(|at| set >> at & 1 == 1 && !chunk.rows_of(self.buckets_of(at)).is_empty())
    }

    fn put(&self, state: &mut Residence, (kept, slivers): Dealt) {
        if !kept.hashes.is_empty() {
            self.claim.held.grow(kept.bytes);
            state.chunks.push(kept);
        }
        if !slivers.is_empty() {
            self.build_piles.add(slivers);
        }
    }

    /// Ends the moving. Returns the rows that are not where their partitions are, which must be settled.
    pub(super) fn stop_filling(&self) -> (Vec<Arc<Chunk>>, Vec<Block>) {
        let state = &mut *self.residence.lock();
        if state.stage == Stage::Filling {
            state.stage = Stage::Building;
            self.claim.pin(self.needs(state, !state.on_disk));
        }
        let on_disk = state.on_disk;
        let misplaced: Vec<_> = state.chunks.extract_if(.., |chunk| self.has_rows_in(chunk, on_disk)).collect();
        self.claim.held.shrink(misplaced.iter().map(|chunk| chunk.bytes).sum());
        let mut returning = std::mem::take(&mut state.returning);
        state.members(!on_disk).for_each(|at| returning.extend(self.build_piles.take(at)));
        (misplaced, returning)
    }

    pub(super) fn take_chunks(&self) -> Vec<Arc<Chunk>> {
        std::mem::take(&mut self.residence.lock().chunks)
    }

    pub(super) fn start_probing(&self, built: Vec<(BucketId, Bucket)>) -> Arc<Table> {
        let state = &mut *self.residence.lock();
        state.stage = Stage::Probing;
        self.replace(state, built);
        self.claim.pin(0);
        self.ask(state);
        if state.on_disk != 0 {
            self.claim.nudge();
        }
        self.table()
    }

    fn replace(&self, state: &Residence, buckets: Vec<(BucketId, Bucket)>) {
        let is_out =
            |bucket: usize| self.is_own[bucket] && state.on_disk >> (bucket >> self.partition_shift()) & 1 == 1;
        let mut table = self.table().with(buckets, false);
        table.on_disk = (0..self.is_own.len()).filter(|_| state.on_disk != 0).map(is_out).collect();
        self.claim.held.resize(table.own_bytes(|_| true));
        *self.table.write() = Arc::new(table);
    }

    /// The probe has had all its input. Returns the rows that waited for partitions that have come back.
    pub(super) fn stop_probing(&self) -> Vec<Block> {
        let state = &mut *self.residence.lock();
        if state.stage == Stage::Probing {
            state.stage = Stage::Closing;
        }
        state.members(!state.on_disk).flat_map(|at| self.probe_piles.take(at)).collect()
    }

    /// Nothing moves from now on. Returns the table as it stays.
    pub(super) fn freeze(&self) -> Arc<Table> {
        self.residence.lock().stage = Stage::Frozen;
        self.claim.pin(self.claim.held.bytes());
        self.table()
    }

    /// Frees the buckets in memory, which nothing will look at again.
    pub(super) fn release(&self) {
        self.residence.lock().stage = Stage::Frozen;
        *self.table.write() = Arc::new(Table::empty(&self.spec.build_keys, &self.stored_schema));
        self.claim.held.resize(0);
        self.claim.ask(0);
    }

    /// Each partition on disk: its build rows, which stay there too, and the probe rows that have waited for them.
    pub(super) fn spilled(&self) -> Vec<(Vec<Block>, Vec<Block>)> {
        let state = self.residence.lock();
        state.members(state.on_disk).map(|at| (self.build_piles.blocks(at), self.probe_piles.take(at))).collect()
    }
}
