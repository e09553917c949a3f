//! Which of a join's partitions are in its table. The rows of the others are in shared [`Buckets`], as are the probe rows that
//! wait for them.
//!
//! [`Buckets`]: crate::spill::Buckets

mod map;
mod spiller;

use std::collections::BTreeMap;
use std::sync::Arc;

use evenkeel_common::BucketId;

pub use self::map::PartitionMap;
use super::JoinState;
use super::bucket::Bucket;
use super::table::HashTable;
use crate::spill::{self, SpillBlock};

/// The extra bytes that a row takes while its bucket is being built. They matter where one bucket has most of the rows.
const SORTING_ROW_BYTES: usize = 56;

#[derive(Clone, Copy, Default, PartialEq)]
enum JoinPhase {
    /// No partition enters or leaves the table in the background.
    #[default]
    Building,
    Probing,
    /// The probe's input has ended, so nothing is gained by bringing a partition back.
    Closing,
    Frozen,
}

/// The size of some build rows.
#[derive(Clone, Copy)]
pub struct BuildSize {
    pub rows: usize,
    /// Their bytes, hashes included.
    pub bytes: usize,
}

impl BuildSize {
    pub fn of(blocks: &[SpillBlock]) -> Self {
        Self { rows: blocks.iter().map(|it| it.rows).sum(), bytes: blocks.iter().map(|it| it.bytes).sum() }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// On its way into the table.
    Building,
    Table,
    Disk,
    /// It is not read back during the probe, since a mark belongs to a row's position in its bucket.
    DiskWithMarks,
}

#[derive(Default)]
pub struct PartitionState {
    phase: JoinPhase,
    /// Those that have rows here.
    partitions: BTreeMap<usize, (Place, BuildSize)>,
    returns: usize,
}

impl PartitionState {
    fn at(&self, place: Place) -> impl Iterator<Item = (usize, BuildSize)> + Clone {
        self.partitions.iter().filter(move |(_, it)| it.0 == place).map(|(id, it)| (*id, it.1))
    }

    fn on_disk(&self) -> impl Iterator<Item = usize> {
        self.at(Place::Disk).chain(self.at(Place::DiskWithMarks)).map(|(id, _)| id)
    }

    fn move_to(&mut self, partition: usize, place: Place) {
        self.partitions.entry(partition).and_modify(|it| it.0 = place);
    }
}

impl JoinState {
    fn table_bytes(&self, BuildSize { rows, bytes }: BuildSize) -> usize {
        match self.spec.build_keys.range {
            Some(range) => bytes - 4 * rows + (1 << range.bits >> 2 >> self.spec.partition_bits),
            None => bytes + 16 * rows,
        }
    }

    /// The peak memory of building tables of these sizes, `at_once` at a time.
    pub fn building_bytes(&self, sizes: impl Iterator<Item = BuildSize>, at_once: usize) -> usize {
        let mut sizes = Vec::from_iter(sizes);
        sizes.sort_unstable_by_key(|size| usize::MAX - size.bytes);
        let inputs: usize = sizes.iter().take(at_once).map(|size| size.bytes).sum();
        let sorting = SORTING_ROW_BYTES * sizes.iter().map(|size| size.rows).max().unwrap_or(0);
        sizes.iter().map(|size| self.table_bytes(*size)).sum::<usize>() + inputs + sorting
    }

    /// The bytes that the join needs if `more` partitions are read back.
    fn needs(&self, more: impl Iterator<Item = (usize, BuildSize)>) -> usize {
        self.table().own_bytes() + self.building_bytes(more.map(|(_, size)| size), 1)
    }

    fn wants(&self, state: &PartitionState) -> usize {
        self.needs(state.at(Place::Disk).filter(|_| state.phase == JoinPhase::Probing))
    }

    /// Returns a partition's rows if the grant has room for its table. Otherwise they go to disk.
    pub fn admit(&self, rows: spill::Bucket) -> Option<spill::Bucket> {
        let (state, partition) = (&mut *self.partition_state.lock(), rows.id as usize);
        state.phase = JoinPhase::Building;
        state.partitions.insert(partition, (Place::Building, BuildSize::of(&rows.blocks)));
        let building = self.building_bytes(state.at(Place::Building).map(|(_, size)| size), self.workers);
        let needed = self.table().own_bytes() + building;
        self.memory_grant.vary_if_forced();
        if needed <= self.memory_grant.ask(needed) {
            self.memory_grant.pin(needed);
            return Some(rows);
        }
        state.move_to(partition, Place::Disk);
        self.unbuilt.put_on_disk(rows.id, rows.blocks);
        None
    }

    pub fn start_probing(&self, built: Vec<(BucketId, Bucket)>) {
        let state = &mut *self.partition_state.lock();
        state.phase = JoinPhase::Probing;
        state.partitions.values_mut().filter(|it| it.0 == Place::Building).for_each(|it| it.0 = Place::Table);
        self.replace(state, built);
        self.memory_grant.pin(0);
        self.memory_grant.want(self.memory_grant.held.bytes(), self.wants(state));
        if state.on_disk().next().is_some() {
            self.tell(state);
            self.memory_grant.request_adjustment();
        }
    }

    fn replace(&self, state: &PartitionState, buckets: Vec<(BucketId, Bucket)>) {
        let (mut table, on_disk) = (self.table().with(buckets, false), Vec::from_iter(state.on_disk()));
        let buckets = self.map.buckets().filter(|_| !on_disk.is_empty());
        table.on_disk = buckets.map(|id| on_disk.contains(&self.map.partition_of(id))).collect();
        self.memory_grant.held.resize(table.own_bytes());
        *self.table.write() = Arc::new(table);
    }

    /// The probe has had all its input. Returns the rows that waited for partitions that have come back.
    pub fn stop_probing(&self) -> Vec<SpillBlock> {
        let state = &mut *self.partition_state.lock();
        if state.phase == JoinPhase::Probing {
            state.phase = JoinPhase::Closing;
        }
        state.at(Place::Table).flat_map(|(id, _)| self.deferred.take_blocks(id as u64)).collect()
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
        let ids = state.on_disk().map(|id| id as u64);
        ids.map(|id| (self.unbuilt.blocks(id..=id), self.deferred.take_blocks(id))).collect()
    }
}
