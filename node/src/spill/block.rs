//! A batch that is in memory until it has been written, so that nothing ever waits for a write.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use evenkeel_common::Result;
use evenkeel_protocol::codec;
use evenkeel_protocol::codec::batch::Packed;
use parking_lot::Mutex;

use super::Spill;
use super::disks::Extent;
use crate::memory::Use;

#[derive(Clone)]
enum Place {
    Memory(Vec<RecordBatch>),
    Disk(Arc<Extent>),
}

/// Its space is freed with its last clone.
#[derive(Clone)]
pub struct Block {
    schema: SchemaRef,
    pub rows: usize,
    /// Its size in memory.
    pub bytes: usize,
    place: Arc<Mutex<Place>>,
}

impl Block {
    /// There is at least one sliver.
    pub fn new(slivers: Vec<RecordBatch>, bytes: usize) -> Self {
        let (schema, rows) = (slivers[0].schema(), slivers.iter().map(RecordBatch::num_rows).sum());
        Self { schema, rows, bytes, place: Arc::new(Mutex::new(Place::Memory(slivers))) }
    }

    pub(super) fn write(&self, spill: &Spill) {
        let (place, Spill { account, op, .. }) = (Arc::downgrade(&self.place), spill.clone());
        let backlog = account.reserve(Use::Backlog, self.bytes);
        spill.files.on_next_disk(move |file| {
            let write = || {
                let Some(place) = place.upgrade().filter(|_| !account.uplink.has_failed()) else { return Ok(()) };
                let Place::Memory(slivers) = place.lock().clone() else { return Ok(()) };
                let bytes = codec::encode(&Packed::new(&joined(&slivers)?)?)?;
                let extent = file.append(&bytes)?;
                *place.lock() = Place::Disk(Arc::new(extent));
                account.metrics[op].spilled_bytes.fetch_add(bytes.len() as u64, Relaxed);
                Ok(())
            };
            account.uplink.check(evenkeel_common::catch_panic(write));
            drop(backlog);
            if !account.is_held() {
                account.wake();
            }
        });
    }

    pub fn is_in_memory(&self) -> bool {
        matches!(*self.place.lock(), Place::Memory(_))
    }

    /// The rows, unless reading them might take a while.
    pub fn try_read(&self) -> Result<Option<RecordBatch>> {
        let place = self.place.lock().clone();
        match place {
            Place::Memory(slivers) => joined(&slivers).map(Some),
            Place::Disk(extent) => extent.read_if_cached().map(|bytes| self.decode(&bytes)).transpose(),
        }
    }

    /// The rows, however long that takes.
    pub fn read(&self) -> Result<RecordBatch> {
        let place = self.place.lock().clone();
        match place {
            Place::Memory(slivers) => joined(&slivers),
            Place::Disk(extent) => self.decode(&extent.read()?),
        }
    }

    fn decode(&self, bytes: &[u8]) -> Result<RecordBatch> {
        codec::decode::<Packed>(bytes)?.unpack(&self.schema)
    }
}

fn joined(slivers: &[RecordBatch]) -> Result<RecordBatch> {
    Ok(if let [only] = slivers { only.clone() } else { concat_batches(slivers[0].schema_ref(), slivers)? })
}
