//! Upstream backup. A node keeps the rows that it sends to pipeline breakers, so that a later run can restore them in
//! place of making them again.
//!
//! Backups use only memory that nothing else wants. They are dropped and never spilled, since they can be made again.

use std::collections::BTreeMap;
use std::sync::Arc;

use evenkeel_common::{BackupId, SegmentId};
use evenkeel_protocol::messages::BatchPayload;
use parking_lot::Mutex;

use crate::kernels::batches::{overhead, rough_footprint};
use crate::memory::{Budget, MemoryUse, QueryMemoryPool, Reservation};

/// Rows in the order in which they were sent. Those of a copy are packed.
pub struct Segment {
    pub batches: Vec<BatchPayload>,
    memory: Reservation,
}

impl Segment {
    pub fn bytes(&self) -> usize {
        self.memory.bytes()
    }
}

/// A segment that rows are still being added to. It stays empty once its rows have been dropped.
pub struct OpenSegment(Option<Segment>);

impl OpenSegment {
    pub fn new(memory_pool: &Arc<QueryMemoryPool>) -> Self {
        Self(Some(Segment { batches: Vec::new(), memory: memory_pool.reserve(MemoryUse::Backup, 0) }))
    }

    pub fn is_dropped(&self) -> bool {
        self.0.is_none()
    }

    pub fn drop_rows(&mut self) {
        self.0 = None;
    }

    pub fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, Segment::bytes)
    }

    pub fn add(&mut self, batch: BatchPayload, budget: &Budget) {
        if let Some(Segment { batches, memory }) = &mut self.0 {
            memory.grow(match &batch {
                BatchPayload::Plain(rows) => rough_footprint(rows) + overhead(rows),
                BatchPayload::Packed(rows) => rows.bytes(),
            });
            batches.push(batch);
        }
        self.0.take_if(|_| budget.has_too_many_backups());
    }
}

type Segments = BTreeMap<SegmentId, Arc<Segment>>;

/// The backups of a node's statements.
#[derive(Default)]
pub struct Backups(Mutex<BTreeMap<BackupId, Segments>>);

impl Backups {
    pub fn begin(&self, backup: BackupId) {
        self.0.lock().entry(backup).or_default();
    }

    pub fn release(&self, backup: BackupId) {
        let _segments = self.0.lock().remove(&backup);
    }

    pub fn release_all(&self) {
        self.0.lock().clear();
    }

    /// Returns its bytes, unless it has been dropped.
    pub fn insert(&self, backup: BackupId, id: SegmentId, OpenSegment(segment): OpenSegment) -> Option<usize> {
        let bytes = segment.as_ref()?.bytes();
        self.0.lock().get_mut(&backup)?.insert(id, Arc::new(segment?));
        Some(bytes)
    }

    pub fn get(&self, backup: BackupId, id: SegmentId) -> Option<Arc<Segment>> {
        self.0.lock().get(&backup)?.get(&id).cloned()
    }

    pub fn ids(&self, backup: BackupId) -> Vec<SegmentId> {
        self.0.lock().get(&backup).map_or_else(Vec::new, |segments| segments.keys().copied().collect())
    }

    /// Drops segments while their memory is wanted. The largest go first, since they save the least work for a byte.
    pub fn make_room(&self, budget: &Budget) {
        while budget.has_too_many_backups() {
            let mut backups = self.0.lock();
            let all = backups.iter().flat_map(|(backup, segments)| segments.iter().map(move |it| (*backup, it)));
            // Dropping one that is being restored or copied would free nothing.
            let unused = all.filter(|(_, (_, segment))| Arc::strong_count(segment) == 1);
            let Some((_, backup, id)) = unused.map(|(backup, (id, it))| (it.bytes(), backup, *id)).max() else {
                return;
            };
            backups.get_mut(&backup).map(|segments| segments.remove(&id));
        }
    }
}
