//! A node's one budget of memory.
//!
//! Everything that a query holds is counted in a [`Reservation`]. What happens when there is too much depends on its
//! [`Use`]: an operator that can spill has a [`Claim`] and keeps within its grant, queues get shorter, producers wait
//! for the disks, and only what can do none of these fails its query.

mod account;
mod claim;
mod delegated;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use evenkeel_common::env::Executor;
use parking_lot::Mutex;

pub use self::account::{Account, Reservation};
pub use self::claim::{Claim, Elastic};
pub use self::delegated::task_within;

/// The memory of this machine, or of this container if that is less.
pub fn machine_memory_bytes() -> u64 {
    // SAFETY: `sysconf` takes no pointers.
    let physical = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) as u64 * libc::sysconf(libc::_SC_PAGESIZE) as u64 };
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    let limits = limits.iter().filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok());
    limits.fold(physical, u64::min)
}

/// What memory is held for.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    /// Tables, groups, runs and stored rows, which can go to disk.
    Granted,
    /// Rows in queues, on the network, in a scan's buffers and in a worker's own groups.
    Transit,
    /// Rows that wait to be written.
    Backlog,
    /// What must stay: shipped copies, key filters, one group's state, and what DataFusion holds.
    Rigid,
}

/// The memory of one node.
pub struct Budget {
    limit: usize,
    /// By [`Use`].
    used: [AtomicUsize; 4],
    shares: Mutex<Vec<Arc<claim::Share>>>,
    /// The operators that are fitting themselves to a new grant.
    adjusting: AtomicUsize,
    executor: Arc<dyn Executor>,
    /// Tells the workers that they may be able to go on.
    wake: Box<dyn Fn() + Send + Sync>,
}

impl Budget {
    pub fn new(limit_bytes: u64, executor: Arc<dyn Executor>, wake: impl Fn() + Send + Sync + 'static) -> Arc<Self> {
        let (used, shares, adjusting) = Default::default();
        Arc::new(Self { limit: limit_bytes as usize, used, shares, adjusting, executor, wake: Box::new(wake) })
    }

    pub fn limit_bytes(&self) -> usize {
        self.limit
    }

    fn used_for(&self, purpose: Use) -> usize {
        self.used[purpose as usize].load(SeqCst)
    }

    pub fn used_bytes(&self) -> usize {
        self.used.iter().map(|used| used.load(SeqCst)).sum()
    }

    /// What could be taken in without sending anything to disk.
    pub fn free_bytes(&self) -> usize {
        self.grantable().saturating_sub(self.used_for(Use::Granted))
    }

    /// What the operators that can spill have between them. The rest is kept for rows on their way.
    fn grantable(&self) -> usize {
        let transit = self.used_for(Use::Transit).max(self.limit / 6);
        self.limit.saturating_sub(self.used_for(Use::Rigid) + transit)
    }

    /// Whether queues must be kept as short as they can be.
    pub fn is_tight(&self) -> bool {
        self.used_for(Use::Transit) > self.transit_max()
    }

    fn transit_max(&self) -> usize {
        self.limit / 8
    }

    /// Whether the limit has been passed, and waiting will mend that.
    fn awaits_relief(&self) -> bool {
        (self.adjusting.load(SeqCst) > 0 || self.used_for(Use::Backlog) > 0) && self.used_bytes() > self.limit
    }
}
