//! One query's memory on one node.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use evenkeel_common::settings::{MemoryDivision, Settings, Spilling};
use evenkeel_common::{Error, Result, units};

use super::{Budget, Use};
use crate::metrics::QueryMetrics;
use crate::uplink::Uplink;

const BACKLOG_BYTES_MAX: usize = 64 << 20;

pub struct Account {
    pub(super) budget: Arc<Budget>,
    pub uplink: Arc<Uplink>,
    pub metrics: Arc<QueryMetrics>,
    pub(super) division: MemoryDivision,
    /// Under `spilling=always`.
    pub is_restless: bool,
    used: AtomicUsize,
    peak: AtomicUsize,
    backlog: AtomicUsize,
    pub(super) adjusting: AtomicUsize,
}

impl Account {
    pub fn new(
        budget: &Arc<Budget>,
        settings: &Settings,
        uplink: Arc<Uplink>,
        metrics: Arc<QueryMetrics>,
    ) -> Arc<Self> {
        let (used, peak, backlog, adjusting) = Default::default();
        Arc::new(Self {
            budget: budget.clone(),
            uplink,
            metrics,
            division: settings.memory_division,
            is_restless: settings.spilling == Spilling::Always,
            used,
            peak,
            backlog,
            adjusting,
        })
    }

    pub fn peak_bytes(&self) -> u64 {
        self.peak.load(Relaxed) as u64
    }

    /// One `parts`th of the node's memory.
    pub fn portion(&self, parts: usize) -> usize {
        self.budget.limit / parts
    }

    /// Whether the query's activations must wait for memory to be freed. That never depends on a worker.
    pub fn is_held(&self) -> bool {
        let backlog_max = if self.is_restless { 0 } else { self.portion(16).min(BACKLOG_BYTES_MAX) };
        self.backlog.load(SeqCst) > backlog_max
            || (self.is_restless && self.adjusting.load(SeqCst) > 0)
            || self.budget.awaits_relief()
    }

    /// Something that it may have been held for is over.
    pub fn wake(&self) {
        (self.budget.wake)();
    }

    pub fn reserve(self: &Arc<Self>, purpose: Use, bytes: usize) -> Reservation {
        let reservation = Reservation { account: self.clone(), purpose, bytes: AtomicUsize::new(0) };
        reservation.grow(bytes);
        reservation
    }

    /// Has others give way to what must stay in memory.
    pub fn make_room(&self) {
        self.budget.divide();
    }

    /// Fails if the node cannot hold what must stay in memory. `holder` has just added to that.
    pub fn check_rigid(&self, holder: &str) -> Result<()> {
        if self.budget.used_for(Use::Rigid) <= self.budget.limit {
            self.make_room();
            return Ok(());
        }
        let limit = units::bytes(self.budget.limit as u64);
        Err(Error::invalid(format!("{holder} needs more than the node's {limit} of memory, and cannot go to disk")))
    }
}

/// Memory that is counted until this is dropped.
pub struct Reservation {
    pub(super) account: Arc<Account>,
    purpose: Use,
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

    pub fn shrink(&self, bytes: usize) {
        self.grow(bytes.wrapping_neg());
    }

    pub fn resize(&self, bytes: usize) {
        self.count(bytes.wrapping_sub(self.bytes.swap(bytes, SeqCst)));
    }

    /// `change` wraps around to subtract.
    fn count(&self, change: usize) {
        let account = &*self.account;
        account.peak.fetch_max(account.used.fetch_add(change, Relaxed).wrapping_add(change), Relaxed);
        let before = account.budget.used[self.purpose as usize].fetch_add(change, SeqCst);
        let tight = account.budget.transit_max();
        if self.purpose == Use::Transit && before > tight && before.wrapping_add(change) <= tight {
            // Queues have room again, though nothing has left them.
            account.wake();
        }
        if self.purpose == Use::Backlog {
            account.backlog.fetch_add(change, SeqCst);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}
