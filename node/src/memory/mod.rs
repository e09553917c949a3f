//! A node's one budget of memory.
//!
//! Everything that a query holds is counted in a [`Reservation`]. What happens when there is too much depends on its
//! [`MemoryUse`]. An operator that can spill has a [`MemoryGrant`] and keeps within it, queues get shorter, and
//! producers wait for the disks. A query fails only if what cannot spill exceeds the budget by itself.

mod grant;
mod machine;
mod pool;
mod requests;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use evenkeel_common::env::Executor;
use parking_lot::Mutex;

pub use self::grant::{MemoryGrant, Spillable};
pub use self::machine::machine_memory_bytes;
pub use self::pool::{QueryMemoryPool, Reservation};

/// The heap of a process that runs no query.
const UNCOUNTED_BYTES: usize = 12 << 20;

/// What memory is held for.
#[derive(Clone, Copy, PartialEq)]
pub enum MemoryUse {
    /// Tables and buckets of rows, which can go to disk.
    Granted,
    /// Rows in queues, on the network, in a scan's buffers and in a worker's own groups.
    Transit,
    /// Rows that wait to be written to a spill file.
    Backlog,
    /// What cannot spill: copied buckets, runtime filters, one group's state, and a bucket that cannot be split.
    Unspillable,
    /// Rows that are kept only for recovery, and are dropped when their memory is wanted.
    Backup,
}

/// The memory of one node.
pub struct Budget {
    limit: usize,
    /// The bytes in use, indexed by [`MemoryUse`].
    used: [AtomicUsize; 5],
    /// What the process holds beyond its allowance for uncounted memory. Grants shrink by as much.
    overhead: AtomicUsize,
    grants: Mutex<Vec<Arc<grant::GrantState>>>,
    /// The number of operators that are spilling or reading back to fit a new grant.
    adjusting: AtomicUsize,
    executor: Arc<dyn Executor>,
    /// Wakes the workers, which may have been waiting for memory.
    wake: Box<dyn Fn() + Send + Sync>,
}

impl Budget {
    pub(crate) fn new(
        limit_bytes: u64,
        executor: Arc<dyn Executor>,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (used, overhead, grants, adjusting) = Default::default();
        Arc::new(Self {
            limit: limit_bytes as usize,
            used,
            overhead,
            grants,
            adjusting,
            executor,
            wake: Box::new(wake),
        })
    }

    /// Its size.
    pub fn limit_bytes(&self) -> usize {
        self.limit
    }

    fn used_for(&self, purpose: MemoryUse) -> usize {
        self.used[purpose as usize].load(SeqCst)
    }

    /// What the node's queries hold.
    pub fn used_bytes(&self) -> usize {
        self.used.iter().map(|used| used.load(SeqCst)).sum()
    }

    /// The part of that which they cannot do without.
    pub(crate) fn needed_bytes(&self) -> usize {
        self.used_bytes().saturating_sub(self.used_for(MemoryUse::Backup))
    }

    /// Backups may have a quarter of the budget, while another quarter is free.
    pub(crate) fn has_too_many_backups(&self) -> bool {
        let (bytes, quarter) = (self.used_for(MemoryUse::Backup), self.limit / 4);
        bytes > quarter || (bytes > 0 && self.used_bytes() + self.overhead.load(SeqCst) > 3 * quarter)
    }

    /// The part of what they hold which is in tables and buckets, or on its way from them to a disk.
    pub fn spillable_bytes(&self) -> usize {
        self.used_for(MemoryUse::Granted) + self.used_for(MemoryUse::Backlog)
    }

    /// Takes the size of the process's heap, as the system sees it. That includes gaps between blocks and the buffers of
    /// libraries, which nothing counts. If they are large, operators spill earlier to make up for them.
    pub fn note_resident(&self, bytes: usize) {
        let (used, before) = (self.used_bytes(), self.overhead.load(SeqCst));
        let uncounted = if bytes > self.limit { bytes.saturating_sub(used) } else { 0 };
        let excess = uncounted.saturating_sub(UNCOUNTED_BYTES + self.limit / 32).min(self.limit / 2);
        // It falls slowly, or what has just been spilled would be read back at once.
        let overhead = if used == 0 { 0 } else { excess.max(before.saturating_sub(self.limit / 1024)) };
        self.overhead.store(overhead, SeqCst);
        if overhead > before {
            self.divide();
        }
    }

    /// The bytes that could be added without making any operator spill.
    pub fn free_bytes(&self) -> usize {
        self.grantable().saturating_sub(self.used_for(MemoryUse::Granted))
    }

    /// The bytes that the spillable operators share. The rest is kept for rows in transit.
    fn grantable(&self) -> usize {
        let transit = self.used_for(MemoryUse::Transit).max(self.limit / 6);
        self.limit.saturating_sub(self.used_for(MemoryUse::Unspillable) + transit + self.overhead.load(SeqCst))
    }

    /// Whether rows in transit take so much that queues must shrink to one batch for each worker.
    pub fn is_tight(&self) -> bool {
        self.used_for(MemoryUse::Transit) > self.transit_max()
    }

    fn transit_max(&self) -> usize {
        self.limit / 8
    }

    /// Whether the budget is exceeded while spilling is under way, so that waiting will free memory.
    fn awaits_relief(&self) -> bool {
        (self.adjusting.load(SeqCst) > 0 || self.used_for(MemoryUse::Backlog) > 0) && self.used_bytes() > self.limit
    }
}
