//! The workers: one thread per core, shared by all queries. A worker runs activations, or sleeps.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use evenkeel_common::{Error, QueryId, Result};
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use crate::query::Listed;
use crate::scheduling::{CircularList, Cursor, Seating};
use crate::topology::{self, Core};

/// Expressions are evaluated by recursion.
const STACK_BYTES: usize = 64 << 20;

/// What the workers share.
#[derive(Default)]
pub struct Pool {
    pub workers: usize,
    /// Each one's NUMA node.
    pub numa: Vec<usize>,
    list: Mutex<Arc<CircularList<Listed>>>,
    list_version: AtomicU64,
    /// Counts everything that may have made an activation runnable, so that none is missed on the way to sleep.
    changes: AtomicU64,
    sleepers: AtomicUsize,
    bed: Mutex<()>,
    alarm: Condvar,
    closed: AtomicBool,
    /// The time of all the activations that have been run.
    pub busy_ns: AtomicU64,
    /// The number of queries that would ask other nodes for work.
    pub sharing_queries: AtomicUsize,
    /// Rung when a worker runs out of work during such a query.
    pub starving: Notify,
}

impl Pool {
    /// Starts the workers. They are pinned if they have the cores to themselves.
    pub fn start(workers: usize) -> Result<Arc<Self>> {
        let cores = Some(topology::cores()).filter(|cores| cores.len() == workers);
        let numa = (0..workers).map(|worker| cores.as_ref().map_or(0, |cores| cores[worker].numa)).collect();
        let pool = Arc::new(Self { workers, numa, ..Self::default() });
        for worker in 0..workers {
            let (pool, core) = (pool.clone(), cores.as_ref().map(|cores| cores[worker]));
            let cursor = Cursor::new(worker, topology::neighbours(worker, &pool.numa));
            let thread = std::thread::Builder::new().name(format!("worker-{worker}")).stack_size(STACK_BYTES);
            let started = thread.spawn(move || pool.work(worker, cursor, core));
            started.map_err(|cause| Error::cluster(format!("cannot start worker {worker}: {cause}")))?;
        }
        Ok(pool)
    }

    fn work(&self, worker: usize, mut cursor: Cursor, core: Option<Core>) {
        if let Some(core) = core {
            topology::confine(&[core.cpu]);
        }
        let (mut list, mut version) = (Arc::default(), 0);
        loop {
            let changes = self.changes.load(SeqCst);
            if self.closed.load(SeqCst) {
                return;
            }
            if version != self.list_version.load(SeqCst) {
                version = self.list_version.load(SeqCst);
                list = self.list.lock().clone();
            }
            match CircularList::select(&list, &mut cursor) {
                Some((listed, activation)) => cursor.charge(Listed::run(listed, worker, activation)),
                None => self.sleep(changes),
            }
        }
    }

    fn sleep(&self, changes_seen: u64) {
        let mut bed = self.bed.lock();
        self.sleepers.fetch_add(1, SeqCst);
        if self.changes.load(SeqCst) == changes_seen {
            if self.sharing_queries.load(SeqCst) > 0 {
                self.starving.notify_one();
            }
            self.alarm.wait(&mut bed);
        }
        self.sleepers.fetch_sub(1, SeqCst);
    }

    /// One more activation may be runnable.
    pub fn wake_one(&self) {
        if self.note_change() {
            self.alarm.notify_one();
        }
    }

    /// Any number of activations may be runnable.
    pub fn wake_all(&self) {
        if self.note_change() {
            self.alarm.notify_all();
        }
    }

    fn note_change(&self) -> bool {
        self.changes.fetch_add(1, SeqCst);
        let any_sleeps = self.sleepers.load(SeqCst) > 0;
        if any_sleeps {
            // A worker that holds the lock has not begun to wait, and would not hear the alarm.
            drop(self.bed.lock());
        }
        any_sleeps
    }

    /// Whether some worker has nothing to run.
    pub fn has_sleeper(&self) -> bool {
        self.sleepers.load(SeqCst) > 0
    }

    /// Replaces a query's entries in the circular list.
    pub fn set_listed(&self, query: QueryId, seating: Option<Seating<Listed>>) {
        Arc::make_mut(&mut self.list.lock()).set(query, seating);
        self.list_version.fetch_add(1, SeqCst);
        self.wake_all();
    }

    /// Ends the workers, each after its current activation.
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
        self.wake_all();
    }
}
