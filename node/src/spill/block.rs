//! A batch on its way to disk. It can be read from memory until it has been written, so nothing waits for a write.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use evenkeel_common::Result;
use evenkeel_protocol::codec;
use evenkeel_protocol::codec::batch::PackedBatch;
use parking_lot::Mutex;

use super::Spill;
use super::disks::Extent;
use crate::memory::MemoryUse;

#[derive(Clone)]
enum BlockLocation {
    Memory(Vec<RecordBatch>),
    Disk(Arc<Extent>),
}

/// A spilled batch. Its space is freed with its last clone.
#[derive(Clone)]
pub struct SpillBlock {
    schema: SchemaRef,
    pub rows: usize,
    /// Its size in memory.
    pub bytes: usize,
    location: Arc<Mutex<BlockLocation>>,
}

impl SpillBlock {
    /// A block of one or more slices, which is in memory so far.
    pub fn new(slices: Vec<RecordBatch>, bytes: usize) -> Self {
        let (schema, rows) = (slices[0].schema(), slices.iter().map(RecordBatch::num_rows).sum());
        Self { schema, rows, bytes, location: Arc::new(Mutex::new(BlockLocation::Memory(slices))) }
    }

    pub(super) fn write(&self, spill: &Spill) {
        let (location, Spill { memory_pool, op, .. }) = (Arc::downgrade(&self.location), spill.clone());
        let backlog = memory_pool.reserve(MemoryUse::Backlog, self.bytes);
        spill.files.on_next_disk(move |file| {
            let write = || {
                let Some(location) = location.upgrade().filter(|_| !memory_pool.limits.is_cancelled()) else {
                    return Ok(());
                };
                let BlockLocation::Memory(slices) = location.lock().clone() else { return Ok(()) };
                let bytes = codec::encode(&PackedBatch::new(&joined(&slices)?)?)?;
                let extent = file.append(&bytes)?;
                *location.lock() = BlockLocation::Disk(Arc::new(extent));
                memory_pool.metrics[op].spilled_bytes.fetch_add(bytes.len() as u64, Relaxed);
                Ok(())
            };
            memory_pool.uplink.check(evenkeel_common::catch_panic(write));
            drop(backlog);
            if !memory_pool.must_wait_for_memory() {
                memory_pool.wake();
            }
        });
    }

    pub fn is_in_memory(&self) -> bool {
        matches!(*self.location.lock(), BlockLocation::Memory(_))
    }

    /// The rows, if they are in memory or in the page cache.
    pub fn try_read(&self) -> Result<Option<RecordBatch>> {
        let location = self.location.lock().clone();
        match location {
            BlockLocation::Memory(slices) => joined(&slices).map(Some),
            BlockLocation::Disk(extent) => extent.read_if_cached().map(|bytes| self.decode(&bytes)).transpose(),
        }
    }

    /// The rows. This may wait for the disk.
    pub fn read(&self) -> Result<RecordBatch> {
        let location = self.location.lock().clone();
        match location {
            BlockLocation::Memory(slices) => joined(&slices),
            BlockLocation::Disk(extent) => self.decode(&extent.read()?),
        }
    }

    fn decode(&self, bytes: &[u8]) -> Result<RecordBatch> {
        codec::decode::<PackedBatch>(bytes)?.unpack(&self.schema)
    }
}

fn joined(slices: &[RecordBatch]) -> Result<RecordBatch> {
    Ok(if let [only] = slices { only.clone() } else { concat_batches(slices[0].schema_ref(), slices)? })
}
