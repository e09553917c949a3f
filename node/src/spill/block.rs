//! A batch that can go to disk. It can be read from memory until it has been written, so nothing waits for a write.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use evenkeel_common::Result;
use evenkeel_protocol::codec;
use evenkeel_protocol::codec::batch::PackedBatch;
use parking_lot::Mutex;

use super::disks::Extent;
use super::{Spill, SpillFiles};
use crate::kernels::batches::joined;
use crate::memory::MemoryGrant;
use crate::memory::MemoryUse;

#[derive(Clone)]
enum BlockLocation {
    Memory(Vec<RecordBatch>, Option<Arc<Held>>),
    Queued(Vec<RecordBatch>),
    Disk(Arc<Extent>),
}

/// Its space is freed with its last clone.
#[derive(Clone)]
pub struct SpillBlock {
    pub schema: SchemaRef,
    pub rows: usize,
    /// Its size in memory.
    pub bytes: usize,
    location: Arc<Mutex<BlockLocation>>,
}

impl SpillBlock {
    /// A block of one or more slices, which is in memory so far.
    pub fn new(slices: Vec<RecordBatch>, bytes: usize) -> Self {
        let (schema, rows) = (slices[0].schema(), slices.iter().map(RecordBatch::num_rows).sum());
        Self { schema, rows, bytes, location: Arc::new(Mutex::new(BlockLocation::Memory(slices, None))) }
    }

    /// Rows as they are on a disk.
    pub fn encode(rows: &RecordBatch) -> Result<Bytes> {
        codec::encode(&PackedBatch::new(rows)?)
    }

    /// Writes `encoded` rows, and waits for that.
    pub fn on_disk(files: &SpillFiles, encoded: &[u8], schema: SchemaRef, [rows, bytes]: [usize; 2]) -> Result<Self> {
        let location = BlockLocation::Disk(Arc::new(files.next().append(encoded)?));
        Ok(Self { schema, rows, bytes, location: Arc::new(Mutex::new(location)) })
    }

    pub(super) fn hold(&self, memory: Held) {
        if let BlockLocation::Memory(_, held) = &mut *self.location.lock() {
            *held = Some(Arc::new(memory));
        }
    }

    pub(super) fn downgrade(&self) -> WeakBlock {
        WeakBlock { location: Arc::downgrade(&self.location), bytes: self.bytes }
    }

    /// The rows, if they are in memory.
    pub fn in_memory(&self) -> Result<Option<RecordBatch>> {
        let (BlockLocation::Memory(slices, _) | BlockLocation::Queued(slices)) = self.location.lock().clone() else {
            return Ok(None);
        };
        joined(&slices).map(Some)
    }

    /// The rows, if they are in memory or in the page cache.
    pub fn try_read(&self) -> Result<Option<RecordBatch>> {
        let location = self.location.lock().clone();
        match location {
            BlockLocation::Memory(slices, _) | BlockLocation::Queued(slices) => joined(&slices).map(Some),
            BlockLocation::Disk(extent) => extent.read_if_cached().map(|bytes| self.decode(&bytes)).transpose(),
        }
    }

    /// The rows. This may wait for the disk.
    pub fn read(&self) -> Result<RecordBatch> {
        let location = self.location.lock().clone();
        match location {
            BlockLocation::Memory(slices, _) | BlockLocation::Queued(slices) => joined(&slices),
            BlockLocation::Disk(extent) => self.decode(&extent.read()?),
        }
    }

    fn decode(&self, bytes: &[u8]) -> Result<RecordBatch> {
        codec::decode::<PackedBatch>(bytes)?.unpack(&self.schema)
    }
}

/// A block that may have been dropped.
pub(super) struct WeakBlock {
    location: Weak<Mutex<BlockLocation>>,
    bytes: usize,
}

impl WeakBlock {
    pub fn is_alive(&self) -> bool {
        self.location.strong_count() > 0
    }

    /// Has the block written, unless that has been done. Its memory counts as backlog from now on.
    pub fn write(self, spill: &Spill) {
        let (Some(location), Spill { memory_pool, op, .. }) = (self.location.upgrade(), spill.clone()) else { return };
        let mut guard = location.lock();
        let BlockLocation::Memory(slices, held) = &mut *guard else { return };
        let (held, slices) = (held.take(), std::mem::take(slices));
        *guard = BlockLocation::Queued(slices);
        drop(guard);
        let backlog = memory_pool.reserve(MemoryUse::Backlog, self.bytes);
        drop((held, location));
        spill.files.on_next_disk(move |file| {
            let write = || {
                let Some(location) = self.location.upgrade().filter(|_| !memory_pool.limits.is_cancelled()) else {
                    return Ok(());
                };
                let BlockLocation::Queued(slices) = location.lock().clone() else { return Ok(()) };
                let bytes = SpillBlock::encode(&joined(&slices)?)?;
                let extent = file.append(&bytes)?;
                *location.lock() = BlockLocation::Disk(Arc::new(extent));
                memory_pool.metrics[op].spilled_bytes.fetch_add(bytes.len() as u64, Relaxed);
                Ok(())
            };
            memory_pool.uplink.check(evenkeel_common::catch_panic(write));
            memory_pool.executor().after_waiting(Box::new(move || {
                drop(backlog);
                if !memory_pool.must_wait_for_memory() {
                    memory_pool.wake();
                }
            }));
        });
    }
}

/// A block's part of a grant, which it gives back when it is spilled or dropped.
pub struct Held(pub Arc<MemoryGrant>, pub usize);

impl Drop for Held {
    fn drop(&mut self) {
        self.0.release(self.1);
    }
}
