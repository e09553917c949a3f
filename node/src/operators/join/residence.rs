//! Which of a join's buckets are in memory. Neighbouring buckets form a *partition*, which goes to disk and comes back
//! as a whole, during the build and the probe alike.
//!
//! A thread that is not a worker does the moving. It prepares each move without the lock, and makes it only if the join
//! has not gone on meanwhile, so a worker never waits for a disk and never finds rows in mid-air.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::plan::{Keys, Side};
use evenkeel_common::{BucketId, Result};

use super::Join;
use super::bucket::Bucket;
use super::chunk::{Chunk, Input, to_spilled};
use super::table::Table;
use crate::memory::{Elastic, Use};
use crate::spill::Block;

const PARTITION_BITS_MAX: u8 = 5;
/// What a row takes while its bucket is being built. It matters where one bucket has most of them.
const SORTING_ROW_BYTES: usize = 56;

/// A set of partitions.
type Set = u32;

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

    fn deal(&self, chunk: &Arc<Chunk>, on_disk: Set) -> Result<(Arc<Chunk>, Vec<(usize, RecordBatch)>)> {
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

    fn put(&self, state: &mut Residence, (kept, slivers): (Arc<Chunk>, Vec<(usize, RecordBatch)>)) {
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

    fn tell(&self, state: &Residence) {
        let phase = if state.stage == Stage::Filling { "build" } else { "probe" };
        let (out, all) = (state.on_disk.count_ones(), state.sizes.len());
        self.spill
            .decide("spill", format!("{out} of {all} partitions on disk in the {phase}; {} came back", state.returns));
    }

    /// The smallest partition on disk, if the grant has room for it and `spare` besides.
    fn fitting(&self, state: &Residence, grant: usize, spare: usize) -> Option<usize> {
        let smallest = state.members(state.on_disk & !state.marked).min_by_key(|at| state.sizes[*at].bytes)?;
        let fits = self.wants(state) <= grant || self.needs(state, !state.on_disk | 1 << smallest) + spare <= grant;
        fits.then_some(smallest)
    }

    fn adjust_build(&self) -> Result<bool> {
        let mut state = self.residence.lock();
        let (grant, before) = (self.claim.ask(self.wants(&state)), state.on_disk);
        if state.stage != Stage::Filling {
            return Ok(true);
        }
        // Every eviction copies all the chunks, so it makes room for a while.
        if self.needs(&state, !state.on_disk) > grant {
            while self.needs(&state, !state.on_disk) > grant / 4 * 3
                && let Some(largest) = state.members(!state.on_disk).max_by_key(|at| state.sizes[*at].bytes)
            {
                (state.on_disk, state.settled) = (state.on_disk | 1 << largest, 0);
            }
        } else if let Some(partition) = self.fitting(&state, grant, grant / 2) {
            (state.on_disk, state.returns) = (state.on_disk & !(1 << partition), state.returns + 1);
            state.returning.extend(self.build_piles.take(partition));
        }
        let on_disk = state.on_disk;
        if on_disk != before {
            self.tell(&state);
            return Ok(true);
        }
        while state.chunks.get(state.settled).is_some_and(|chunk| !self.has_rows_in(chunk, on_disk)) {
            state.settled += 1;
        }
        let (at, block) = (state.settled, state.returning.last().cloned());
        let misplaced = state.chunks.get(at).cloned();
        drop(state);
        let chunk = match (&misplaced, block) {
            (Some(chunk), _) => chunk.clone(),
            (_, Some(block)) => Arc::new(Chunk::of_spilled(&block.read()?, self.spec.build_keys.bucket_bits)?),
            _ => return Ok(false),
        };
        let (dealt, state) = (self.deal(&chunk, on_disk)?, &mut *self.residence.lock());
        // While the join is filling, workers only add chunks at the end.
        if state.stage == Stage::Filling {
            match misplaced {
                Some(_) => self.claim.held.shrink(state.chunks.swap_remove(at).bytes),
                None => drop(state.returning.pop()),
            }
            self.put(state, dealt);
        }
        Ok(true)
    }

    fn adjust_table(&self) -> Result<bool> {
        let state = self.residence.lock();
        let grant = self.claim.ask(self.wants(&state));
        let largest = state.members(!state.on_disk).max_by_key(|at| state.sizes[*at].bytes);
        let evicted = largest.filter(|_| self.needs(&state, !state.on_disk) > grant);
        let regained = self.fitting(&state, grant, grant / 16).filter(|_| state.stage == Stage::Probing);
        drop(state);
        match (evicted, regained) {
            (Some(partition), _) => self.evict(partition),
            (_, Some(partition)) => self.regain(partition),
            _ => Ok(false),
        }
    }

    fn evict(&self, partition: usize) -> Result<bool> {
        let (table, keeps_marks) = (self.table(), self.spec.kind.judges(Side::Build));
        let (mut hollow, mut slivers) = (Vec::new(), Vec::new());
        for id in self.buckets_of(partition).filter(|id| self.is_own[*id]).map(BucketId::at) {
            let bucket = &table.buckets[id.index()];
            let origins = (1..=bucket.rows.num_rows() as u32).map(|origin| origin * u32::from(keeps_marks)).collect();
            let hashes = bucket.row_hashes(id, &self.spec.build_keys);
            slivers.push((partition, to_spilled(&self.spilled_schema, &bucket.rows, hashes, origins)?));
            hollow.push((id, bucket.hollow()));
        }
        let state = &mut *self.residence.lock();
        if state.stage == Stage::Frozen {
            return Ok(false);
        }
        state.on_disk |= 1 << partition;
        state.marked |= Set::from(keeps_marks) << partition;
        self.build_piles.add(slivers);
        self.replace(state, hollow);
        self.tell(state);
        Ok(true)
    }

    fn regain(&self, partition: usize) -> Result<bool> {
        let keys = &self.spec.build_keys;
        let read = |block: &Block| Ok(Arc::new(Chunk::of_spilled(&block.read()?, keys.bucket_bits)?));
        let input = Input::new(self.build_piles.blocks(partition).iter().map(read).collect::<Result<_>>()?);
        let _memory = self.spill.account.reserve(Use::Granted, 2 * input.bytes());
        let built = input.groups().concat().into_iter().map(|id| Ok((id, input.build(id, keys, &self.stored_keys)?)));
        let (built, state) = (built.collect::<Result<_>>()?, &mut *self.residence.lock());
        if state.stage == Stage::Probing {
            (state.on_disk, state.returns) = (state.on_disk & !(1 << partition), state.returns + 1);
            self.build_piles.take(partition);
            self.replace(state, built);
            // So that it does not go again at once, if the guess at its size was too low.
            let bytes = self.table().own_bytes(|bucket| bucket >> self.partition_shift() == partition);
            state.sizes[partition].bytes = state.sizes[partition].bytes.max(bytes);
            self.tell(state);
        }
        Ok(true)
    }
}

impl Elastic for Join {
    fn adjust(&self) -> Result<bool> {
        let stage = self.residence.lock().stage;
        match stage {
            Stage::Filling => self.adjust_build(),
            Stage::Probing | Stage::Closing => self.adjust_table(),
            Stage::Building | Stage::Frozen => Ok(false),
        }
    }
}
