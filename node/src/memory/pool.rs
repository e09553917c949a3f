//! One query's memory on one node.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use evenkeel_common::env::Executor;
use evenkeel_common::limits::Limits;
use evenkeel_common::settings::{MemoryDivision, Settings, Spilling};
use evenkeel_common::{Error, Result, units};

use super::{Budget, MemoryUse};
use crate::metrics::QueryMetrics;
use crate::uplink::Uplink;

const BACKLOG_BYTES_MAX: usize = 64 << 20;

pub struct QueryMemoryPool {
    pub(super) budget: Arc<Budget>,
    pub uplink: Arc<Uplink>,
    pub metrics: Arc<QueryMetrics>,
    /// What each of the query's activations and background jobs runs under.
    pub limits: Arc<Limits>,
    pub(super) division: MemoryDivision,
    /// Set under `spilling=always`.
    pub is_spilling_forced: bool,
    used: AtomicUsize,
    peak: AtomicUsize,
    backlog: AtomicUsize,
    unspillable: AtomicUsize,
    pub(super) adjusting: AtomicUsize,
}

impl QueryMemoryPool {
    pub fn new(
        budget: &Arc<Budget>,
        workers: usize,
        settings: &Settings,
        uplink: Arc<Uplink>,
        metrics: Arc<QueryMetrics>,
    ) -> Arc<Self> {
        let (used, peak, backlog, unspillable, adjusting) = Default::default();
        Arc::new(Self {
            budget: budget.clone(),
            uplink,
            metrics,
            limits: Limits::for_worker(budget.limit / workers),
            division: settings.memory_division,
            is_spilling_forced: settings.spilling == Spilling::Always,
            used,
            peak,
            backlog,
            unspillable,
            adjusting,
        })
    }

    pub fn peak_bytes(&self) -> u64 {
        self.peak.load(Relaxed) as u64
    }

    /// The node's budget divided by `parts`.
    pub fn portion(&self, parts: usize) -> usize {
        self.budget.limit / parts
    }

    /// Whether the query's activations must wait for memory to be freed. Only background jobs free it, so this cannot
    /// deadlock the workers.
    pub fn must_wait_for_memory(&self) -> bool {
        let backlog_max = if self.is_spilling_forced { 0 } else { self.portion(16).min(BACKLOG_BYTES_MAX) };
        self.backlog.load(SeqCst) > backlog_max
            || (self.is_spilling_forced && self.adjusting.load(SeqCst) > 0)
            || self.budget.awaits_relief()
    }

    /// Wakes the workers, because the query may no longer have to wait for memory.
    pub fn wake(&self) {
        (self.budget.wake)();
    }

    /// See [`Budget::is_tight`].
    pub fn is_tight(&self) -> bool {
        self.budget.is_tight()
    }

    pub fn executor(&self) -> Arc<dyn Executor> {
        self.budget.executor.clone()
    }

    pub fn reserve(self: &Arc<Self>, purpose: MemoryUse, bytes: usize) -> Reservation {
        let reservation = Reservation { memory_pool: self.clone(), purpose, bytes: AtomicUsize::new(0) };
        reservation.grow(bytes);
        reservation
    }

    /// Makes spillable operators release memory, because an unspillable reservation has grown.
    pub fn make_room(&self) {
        self.budget.divide();
    }

    /// Fails if the node's unspillable memory exceeds its budget. `holder` has just added to it, and is named in the
    /// error.
    pub fn check_unspillable(&self, holder: &str) -> Result<()> {
        self.check_room(0, holder).map(|()| self.make_room())
    }

    fn check_room(&self, more: usize, holder: &str) -> Result<()> {
        let [own, all] = [self.unspillable.load(SeqCst), self.budget.used_for(MemoryUse::Unspillable)]
            .map(|held| held.saturating_add(more));
        // A query that holds little is let past the budget, so that it is the one that holds much which fails.
        let slack = if own < self.portion(16) { self.portion(8) } else { 0 };
        if all <= self.budget.limit + slack {
            return Ok(());
        }
        let limit = units::bytes(self.budget.limit as u64);
        Err(Error::invalid(format!("{holder} needs more than the node's {limit} of memory, and cannot go to disk")))
    }
}

/// Memory that is counted until this is dropped.
pub struct Reservation {
    pub(super) memory_pool: Arc<QueryMemoryPool>,
    purpose: MemoryUse,
    bytes: AtomicUsize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes.load(SeqCst)
    }

    pub fn grow(&self, bytes: usize) {
        self.bytes.fetch_add(bytes, SeqCst);
        self.count(bytes);
    }

    /// Adds memory that cannot spill, unless that is more than the node has. `holder` is named in the error.
    pub fn try_grow(&self, bytes: usize, holder: &str) -> Result<()> {
        self.memory_pool.check_room(bytes, holder)?;
        self.grow(bytes);
        self.memory_pool.make_room();
        Ok(())
    }

    pub fn shrink(&self, bytes: usize) {
        self.grow(bytes.wrapping_neg());
    }

    pub fn resize(&self, bytes: usize) {
        self.count(bytes.wrapping_sub(self.bytes.swap(bytes, SeqCst)));
    }

    /// Adds `change` to the counters. To subtract, pass a negated number, which wraps around.
    fn count(&self, change: usize) {
        if change == 0 {
            return;
        }
        let memory_pool = &*self.memory_pool;
        let used = memory_pool.used.fetch_add(change, Relaxed).wrapping_add(change);
        if used > memory_pool.peak.load(Relaxed) {
            memory_pool.peak.fetch_max(used, Relaxed);
        }
        let before = memory_pool.budget.used[self.purpose as usize].fetch_add(change, SeqCst);
        let tight = memory_pool.budget.transit_max();
        if self.purpose == MemoryUse::Transit && before > tight && before.wrapping_add(change) <= tight {
            // Queues may grow to their full length again, so their producers must be woken.
            memory_pool.wake();
        }
        match self.purpose {
            MemoryUse::Backlog => _ = memory_pool.backlog.fetch_add(change, SeqCst),
            MemoryUse::Unspillable => _ = memory_pool.unspillable.fetch_add(change, SeqCst),
            MemoryUse::Granted | MemoryUse::Transit | MemoryUse::Backup => {}
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}
