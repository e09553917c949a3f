//! Numbered partitions of rows on disk.

use arrow::array::RecordBatch;
use parking_lot::Mutex;

use super::{Spill, SpillBlock};
use crate::kernels::batches::{footprint, overhead};
use crate::memory::{MemoryUse, Reservation};

const WAITING_BYTES_MAX: usize = 16 << 20;

#[derive(Default)]
struct SpillPartition {
    waiting: Vec<RecordBatch>,
    waiting_bytes: usize,
    blocks: Vec<SpillBlock>,
}

/// Each partition gets a slice of each batch. The slices share their batch's memory, so all partitions are buffered and
/// written together.
pub struct SpillPartitions {
    spill: Spill,
    partitions: Mutex<Vec<SpillPartition>>,
    waiting: Reservation,
}

impl SpillPartitions {
    pub fn new(spill: &Spill) -> Self {
        Self {
            spill: spill.clone(),
            partitions: Mutex::default(),
            waiting: spill.memory_pool.reserve(MemoryUse::Transit, 0),
        }
    }

    /// Adds slices, each to its partition. Their batch must be compact.
    pub fn add(&self, slices: impl IntoIterator<Item = (usize, RecordBatch)>) {
        let slices: Vec<_> = slices.into_iter().map(|(at, rows)| (at, footprint(&rows), rows)).collect();
        let mut partitions = self.partitions.lock();
        for (at, bytes, rows) in slices {
            if partitions.len() <= at {
                partitions.resize_with(at + 1, SpillPartition::default);
            }
            // Without the overhead, rows without columns would wait for ever.
            let bytes = bytes + overhead(&rows);
            partitions[at].waiting.push(rows);
            partitions[at].waiting_bytes += bytes;
            self.waiting.grow(bytes);
        }
        let memory_pool = &self.spill.memory_pool;
        if memory_pool.is_spilling_forced || self.waiting.bytes() >= memory_pool.portion(64).min(WAITING_BYTES_MAX) {
            partitions.iter_mut().for_each(|partition| self.seal(partition));
        }
    }

    fn seal(&self, partition: &mut SpillPartition) {
        self.waiting.shrink(std::mem::take(&mut partition.waiting_bytes));
        partition.blocks.extend(self.spill.write(std::mem::take(&mut partition.waiting)));
    }

    fn with<R: Default>(&self, partition: usize, act: impl FnOnce(&mut Vec<SpillBlock>) -> R) -> R {
        self.partitions.lock().get_mut(partition).map_or_else(R::default, |partition| {
            self.seal(partition);
            act(&mut partition.blocks)
        })
    }

    /// Takes all of a partition's blocks.
    pub fn take(&self, partition: usize) -> Vec<SpillBlock> {
        self.with(partition, std::mem::take)
    }

    /// A partition's blocks, which it also keeps.
    pub fn blocks(&self, partition: usize) -> Vec<SpillBlock> {
        self.with(partition, |blocks| blocks.clone())
    }
}
