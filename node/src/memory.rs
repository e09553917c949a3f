//! Counts the memory that operators hold, against the node's limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use evenkeel_common::{Error, Result, units};

/// The memory of this machine, or of this container if that is less.
pub fn machine_memory_bytes() -> u64 {
    // SAFETY: `sysconf` takes no pointers.
    let physical = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) as u64 * libc::sysconf(libc::_SC_PAGESIZE) as u64 };
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    let limits = limits.iter().filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok());
    limits.fold(physical, u64::min)
}

/// The memory of one node.
pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    pub fn new(limit_bytes: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit_bytes as usize, used: AtomicUsize::new(0) })
    }

    pub fn limit_bytes(&self) -> u64 {
        self.limit as u64
    }

    pub fn used_bytes(&self) -> u64 {
        self.used.load(Relaxed) as u64
    }

    pub fn free_bytes(&self) -> u64 {
        (self.limit as u64).saturating_sub(self.used_bytes())
    }
}

/// One query's share of a budget.
pub struct Account {
    budget: Arc<Budget>,
    used: AtomicUsize,
    peak: AtomicUsize,
}

impl Account {
    pub fn new(budget: &Arc<Budget>) -> Arc<Self> {
        Arc::new(Self { budget: budget.clone(), used: AtomicUsize::new(0), peak: AtomicUsize::new(0) })
    }

    pub fn peak_bytes(&self) -> u64 {
        self.peak.load(Relaxed) as u64
    }

    /// An empty reservation. `holder` names it in an error.
    pub fn reserve(self: &Arc<Self>, holder: &'static str) -> Reservation {
        Reservation { account: self.clone(), holder, bytes: AtomicUsize::new(0) }
    }
}

/// Memory that is counted until this is dropped.
pub struct Reservation {
    account: Arc<Account>,
    holder: &'static str,
    bytes: AtomicUsize,
}

impl Reservation {
    pub fn grow(&self, bytes: usize) -> Result<()> {
        let Account { budget, used, peak } = &*self.account;
        self.bytes.fetch_add(bytes, Relaxed);
        peak.fetch_max(used.fetch_add(bytes, Relaxed) + bytes, Relaxed);
        if budget.used.fetch_add(bytes, Relaxed) + bytes <= budget.limit {
            return Ok(());
        }
        let (holder, limit) = (self.holder, units::bytes(budget.limit as u64));
        Err(Error::invalid(format!("{holder} needs more than the node's {limit} of memory; raise it or add nodes")))
    }

    pub fn shrink(&self, bytes: usize) {
        for counter in [&self.bytes, &self.account.used, &self.account.budget.used] {
            counter.fetch_sub(bytes, Relaxed);
        }
    }

    /// Only for a reservation that one thread changes at a time.
    pub fn resize(&self, bytes: usize) -> Result<()> {
        self.shrink(self.bytes.load(Relaxed));
        self.grow(bytes)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink(self.bytes.load(Relaxed));
    }
}
