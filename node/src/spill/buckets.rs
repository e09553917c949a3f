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
use crate::kernels::batches::overhead;
use crate::memory::{MemoryGrant, Spillable};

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
    memory_grant: Arc<MemoryGrant>,
}

impl Buckets {
    pub fn new(spill: Spill) -> Arc<Self> {
        // A byte of memory saves only the writing and reading of that byte, so joins are served first.
        let grant = |me: &Weak<Self>| Arc::new(MemoryGrant::new(&spill.memory_pool, spill.op, 0.0, me.clone()));
        let (buckets, resident) = Default::default();
        Arc::new_cyclic(|me| Self { memory_grant: grant(me), spill: spill.clone(), buckets, resident })
    }

    /// Counts rows, and returns them as blocks that are in no bucket.
    pub fn keep(&self, rows: RecordBatch) -> Vec<SpillBlock> {
        let (overhead, blocks) = (overhead(&rows), self.spill.blocks_of(vec![rows]));
        for block in &blocks {
            self.memory_grant.held.grow(block.bytes + overhead);
            block.hold(Held(self.memory_grant.clone(), block.bytes + overhead));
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
    pub fn blocks(&self, ids: impl RangeBounds<u64>) -> Vec<SpillBlock> {
        self.buckets.lock().range(ids).flat_map(|(_, blocks)| blocks.iter().cloned()).collect()
    }

    /// Takes some buckets out, in the order of their ids.
    pub fn take(&self, ids: impl RangeBounds<u64>) -> Vec<Bucket> {
        self.buckets.lock().extract_if(ids, |_, _| true).map(|(id, blocks)| Bucket { id, blocks }).collect()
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
