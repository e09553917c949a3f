//! A buffer of rows in numbered parts. They stay in memory while its grant allows, and are spilled beyond that.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use evenkeel_common::Result;
use parking_lot::Mutex;

use super::{Spill, SpillBlock, SpillPartitions};
use crate::kernels::batches::footprint;
use crate::memory::{MemoryGrant, Spillable};

/// One batch, cut by part, in order.
type Slices = Vec<(usize, RecordBatch)>;

pub struct SpillableBuffer {
    spill: Spill,
    /// The batches in memory, each with its size. Nothing is spilled while this is locked.
    held: Mutex<Vec<(Slices, usize)>>,
    partitions: SpillPartitions,
    memory_grant: MemoryGrant,
    bytes: AtomicUsize,
}

impl SpillableBuffer {
    pub fn new(spill: Spill) -> Arc<Self> {
        Arc::new_cyclic(|me: &Weak<Self>| Self {
            memory_grant: MemoryGrant::new(&spill.memory_pool, spill.op, 0.0, me.clone()),
            held: Mutex::default(),
            bytes: AtomicUsize::new(0),
            partitions: SpillPartitions::new(&spill),
            spill,
        })
    }

    /// Keeps the slices of one compact batch.
    pub fn add(&self, slices: Slices) {
        let bytes = slices.iter().map(|(_, rows)| footprint(rows)).sum();
        self.bytes.fetch_add(bytes, Relaxed);
        self.memory_grant.held.grow(bytes);
        self.held.lock().push((slices, bytes));
        self.memory_grant.want(self.memory_grant.held.bytes(), self.memory_grant.held.bytes());
    }

    /// The size of all that it has been given.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Stops spilling what is in memory. A reader is about to take all of it, so spilling would free nothing.
    pub fn pin(&self) {
        self.memory_grant.pin(self.memory_grant.held.bytes());
    }

    /// The rows of some parts, as blocks. Nothing is moved or read.
    pub fn blocks(&self, parts: Range<usize>) -> Vec<SpillBlock> {
        let held = self.held.lock();
        let own = held.iter().flat_map(|(slices, _)| {
            let [start, end] = [parts.start, parts.end].map(|bound| slices.partition_point(|(part, _)| *part < bound));
            slices[start..end].iter().map(|(_, rows)| rows.clone())
        });
        let resident = self.spill.blocks_of(own.collect());
        resident.into_iter().chain(parts.flat_map(|part| self.partitions.blocks(part))).collect()
    }
}

impl Spillable for SpillableBuffer {
    fn adjust(&self) -> Result<bool> {
        let mut held = self.held.lock();
        let needed = self.memory_grant.held.bytes();
        let Some((slices, bytes)) = held.pop_if(|_| needed > self.memory_grant.ask(needed)) else {
            return Ok(false);
        };
        self.partitions.add(slices);
        self.memory_grant.held.shrink(bytes);
        Ok(true)
    }
}
