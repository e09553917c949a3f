//! Parking workers that have nothing to run, and waking them.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

/// Which of a node's workers are idle.
#[derive(Default)]
pub struct Parking {
    /// Counts everything that may have made an activation runnable, so that a worker that is about to park misses none.
    changes: AtomicU64,
    idle_workers: AtomicUsize,
    lock: Mutex<()>,
    wake_up: Condvar,
    /// The number of running queries that allow stealing.
    pub(crate) stealing_queries: AtomicUsize,
    /// Notified when a worker goes idle while some query allows stealing.
    pub(crate) starving: Notify,
}

impl Parking {
    /// Tells that one more activation may be runnable.
    pub fn wake_one(&self) {
        if self.note_change() {
            self.wake_up.notify_one();
        }
    }

    /// Tells that any number of activations may be runnable.
    pub fn wake_all(&self) {
        if self.note_change() {
            self.wake_up.notify_all();
        }
    }

    fn note_change(&self) -> bool {
        self.changes.fetch_add(1, SeqCst);
        let has_idle_worker = self.has_idle_worker();
        if has_idle_worker {
            // A worker that holds the lock has not begun to wait, and would miss the notification.
            drop(self.lock.lock());
        }
        has_idle_worker
    }

    /// Whether some worker has nothing to run.
    pub fn has_idle_worker(&self) -> bool {
        self.idle_workers.load(SeqCst) > 0
    }

    pub(super) fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    /// The calling worker found nothing to run, in a search that began at `changes`.
    pub(super) fn become_idle(&self, changes: u64) {
        self.idle_workers.fetch_add(1, SeqCst);
        if self.changes() == changes && self.stealing_queries.load(SeqCst) > 0 {
            self.starving.notify_one();
        }
    }

    pub(super) fn become_busy(&self) {
        self.idle_workers.fetch_sub(1, SeqCst);
    }

    /// Blocks an idle worker's thread, unless something has changed since `changes`.
    pub(super) fn park(&self, changes: u64) {
        let mut lock = self.lock.lock();
        if self.changes() == changes {
            self.wake_up.wait(&mut lock);
        }
    }
}
