//! The buckets of an operator that keeps rows. A bucket is the unit of finishing and of stealing.
//!
//! A bucket is a list of blocks, and the newest blocks go to disk when the operator's grant is exceeded. That goes on
//! wherever a block is by then, in a queued activation too. So an operator never needs to know what has been spilled.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use evenkeel_common::Result;
use parking_lot::Mutex;

use super::block::{Held, WeakBlock};
use super::{Spill, SpillBlock};
use crate::kernels::batches::{detach, footprint, overhead};
use crate::memory::{MemoryGrant, MemoryUse, Reservation, Spillable};

const SLICES_BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Default)]
pub struct Bucket {
    /// Its meaning is the operator's.
    pub id: u64,
    pub blocks: Vec<SpillBlock>,
}

impl Bucket {
    pub fn rows(&self) -> usize {
        self.blocks.iter().map(|block| block.rows).sum()
    }

    /// Its size in memory.
    pub fn bytes(&self) -> usize {
        self.blocks.iter().map(|block| block.bytes).sum()
    }

    /// Its blocks in order, in groups that each reach one of two sizes.
    pub fn chunks(self, rows: usize, bytes: usize) -> Vec<Vec<SpillBlock>> {
        let (mut chunks, mut room) = (Vec::<Vec<SpillBlock>>::new(), (0, 0));
        for block in self.blocks {
            if room.0 == 0 || room.1 == 0 {
                chunks.push(Vec::new());
                room = (rows, bytes);
            }
            room = (room.0.saturating_sub(block.rows), room.1.saturating_sub(block.bytes));
            chunks.last_mut().expect("one has been begun").push(block);
        }
        chunks
    }
}

pub struct Buckets {
    pub spill: Spill,
    buckets: Mutex<BTreeMap<u64, Vec<SpillBlock>>>,
    /// The blocks that may still be in memory, the newest last. Those of one batch share its memory, and go together.
    resident: Mutex<Vec<Vec<WeakBlock>>>,
    /// By bucket, thin slices that wait to become one block, with their bytes.
    slices: Mutex<BTreeMap<u64, (Vec<RecordBatch>, usize)>>,
    slices_memory: Reservation,
    memory_grant: Arc<MemoryGrant>,
}

impl Buckets {
    /// A byte of memory saves these only the writing and reading of that byte, so joins are served first.
    pub fn new(spill: Spill) -> Arc<Self> {
        Self::with_grant(spill, "memory", 0.0)
    }

    /// For a join's rows that are not in its table, which has a grant of its own.
    pub fn beside_table(spill: &Spill, coefficient: f64) -> Arc<Self> {
        Self::with_grant(spill.clone(), "buffers", coefficient)
    }

    fn with_grant(spill: Spill, label: &'static str, coefficient: f64) -> Arc<Self> {
        Arc::new_cyclic(|me: &Weak<Self>| Self {
            buckets: Mutex::default(),
            resident: Mutex::default(),
            slices: Mutex::default(),
            slices_memory: spill.memory_pool.reserve(MemoryUse::Transit, 0),
            memory_grant: Arc::new(MemoryGrant::new(&spill.memory_pool, (spill.op, label), coefficient, me.clone())),
            spill,
        })
    }

    /// Counts rows, and returns them as blocks that are in no bucket.
    pub fn keep(&self, rows: RecordBatch) -> Vec<SpillBlock> {
        self.keep_all(vec![rows])
    }

    fn keep_all(&self, batches: Vec<RecordBatch>) -> Vec<SpillBlock> {
        let (overhead, blocks) = (batches.iter().map(overhead).sum::<usize>(), self.spill.blocks_of(batches));
        for block in &blocks {
            let bytes = block.bytes + overhead / blocks.len();
            self.memory_grant.held.grow(bytes);
            block.hold(Held(self.memory_grant.clone(), bytes));
        }
        let mut resident = self.resident.lock();
        if resident.len() == resident.capacity() {
            resident.retain(|blocks| blocks.iter().any(WeakBlock::is_alive));
            let alive = resident.len();
            resident.reserve(alive);
        }
        resident.push(blocks.iter().map(SpillBlock::downgrade).collect());
        drop(resident);
        self.memory_grant.want(self.memory_grant.held.bytes(), self.memory_grant.held.bytes());
        blocks
    }

    /// Adds rows to a bucket.
    pub fn add(&self, id: u64, rows: RecordBatch) {
        self.put(id, self.keep(rows));
    }

    /// Adds the slices of one batch, each to its bucket. Where they may go to disk, they wait for others, since a block for
    /// each would be mostly overhead.
    pub fn deal(&self, slices: impl IntoIterator<Item = (usize, RecordBatch)>) -> Result<()> {
        if !self.may_run_short() {
            slices.into_iter().for_each(|(id, rows)| self.add(id as u64, rows));
            return Ok(());
        }
        for (id, rows) in slices {
            let rows = detach(&rows)?;
            let (bytes, mut waiting) = (footprint(&rows) + overhead(&rows), self.slices.lock());
            let (batches, waiting_bytes) = waiting.entry(id as u64).or_default();
            batches.push(rows);
            *waiting_bytes += bytes;
            self.slices_memory.grow(bytes);
        }
        let memory_pool = &self.spill.memory_pool;
        if memory_pool.is_spilling_forced || self.slices_memory.bytes() >= memory_pool.portion(64).min(SLICES_BYTES_MAX)
        {
            self.seal(..);
        }
        Ok(())
    }

    fn seal(&self, ids: impl RangeBounds<u64>) {
        for (id, (batches, bytes)) in self.slices.lock().extract_if(ids, |_, _| true) {
            self.slices_memory.shrink(bytes);
            self.put(id, self.keep_all(batches));
        }
    }

    /// Adds blocks that will not be needed soon, and sends them to disk.
    pub fn put_on_disk(&self, id: u64, blocks: Vec<SpillBlock>) {
        blocks.iter().for_each(|block| block.downgrade().write(&self.spill));
        self.put(id, blocks);
    }

    /// Whether rows that share their memory with other buckets' should be copied before they are kept. Shared memory is
    /// freed only with the last of its rows.
    pub fn may_run_short(&self) -> bool {
        self.memory_grant.held.bytes() > self.spill.memory_pool.portion(16) || self.memory_grant.is_short()
    }

    /// Adds blocks that are counted already.
    pub fn put(&self, id: u64, blocks: Vec<SpillBlock>) {
        if !blocks.is_empty() {
            self.buckets.lock().entry(id).or_default().extend(blocks);
        }
    }

    /// The blocks of some buckets, which also stay here.
    pub fn blocks(&self, ids: impl RangeBounds<u64> + Clone) -> Vec<SpillBlock> {
        self.seal(ids.clone());
        self.buckets.lock().range(ids).flat_map(|(_, blocks)| blocks.iter().cloned()).collect()
    }

    /// Takes some buckets out, in the order of their ids.
    pub fn take(&self, ids: impl RangeBounds<u64> + Clone) -> Vec<Bucket> {
        self.seal(ids.clone());
        self.buckets.lock().extract_if(ids, |_, _| true).map(|(id, blocks)| Bucket { id, blocks }).collect()
    }

    /// Takes one bucket's blocks out.
    pub fn take_blocks(&self, id: u64) -> Vec<SpillBlock> {
        self.take(id..=id).pop().unwrap_or_default().blocks
    }

    /// Takes all rows out as one bucket.
    pub fn take_as_one(&self) -> Bucket {
        Bucket { id: 0, blocks: self.take(..).into_iter().flat_map(|bucket| bucket.blocks).collect() }
    }
}

impl Spillable for Buckets {
    fn adjust(&self) -> Result<bool> {
        let needed = self.memory_grant.held.bytes();
        if needed <= self.memory_grant.ask(needed) {
            return Ok(false);
        }
        let Some(blocks) = self.resident.lock().pop() else { return Ok(false) };
        blocks.into_iter().for_each(|block| block.write(&self.spill));
        Ok(true)
    }
}
