//! Parking workers that have nothing to run, and waking them.
//!
//! A worker lists itself as asleep and then looks for work once more. Whoever adds work looks at the list afterwards. So one of
//! the two sees the other, and while no worker sleeps, adding work writes to nothing that the workers share.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;

use crossbeam::utils::CachePadded;
use tokio::sync::Notify;

use super::{AtomicUsize, Mutex};

/// Which of a node's workers are idle.
pub struct Parking {
    /// The idle workers that have not been woken. The last has the warmest cache.
    sleepers: Mutex<Vec<usize>>,
    sleeping: AtomicUsize,
    /// Those too that have been woken, and have not found work yet.
    idle_workers: AtomicUsize,
    wakers: Vec<OnceLock<Waker>>,
    /// By worker, 1 if it is to wake others once it has found work.
    relays: Vec<CachePadded<AtomicUsize>>,
    /// 1 while the scheduler would ask other nodes for work if a worker went idle.
    watches_idleness: AtomicUsize,
    /// Notified when one then does.
    pub(crate) starving: Notify,
}

impl Parking {
    pub(super) fn new(workers: usize) -> Self {
        let (sleepers, sleeping, idle_workers, watches_idleness, starving) = Default::default();
        let (wakers, relays) = (vec![OnceLock::new(); workers], (0..workers).map(|_| CachePadded::default()).collect());
        Self { sleepers, sleeping, idle_workers, wakers, relays, watches_idleness, starving }
    }

    /// Says whether `starving` is to be notified.
    pub(crate) fn watch_idleness(&self, watches: bool) {
        self.watches_idleness.store(usize::from(watches), SeqCst);
    }

    /// Tells that any number of activations may be runnable, each by any worker. One is woken, and each that finds work wakes
    /// two more.
    pub fn wake_in_turn(&self) {
        if let Some(worker) = self.unlist(|_| true) {
            self.relays[worker].store(1, SeqCst);
            self.wake(worker);
        }
    }

    /// Tells that one more activation may be runnable.
    pub fn wake_one(&self) {
        self.wake_one_of(|_| true);
    }

    /// The same for one that only some workers may run.
    pub fn wake_one_of(&self, may_run: impl Fn(usize) -> bool) {
        if let Some(worker) = self.unlist(may_run) {
            self.wake(worker);
        }
    }

    /// Tells that any number of activations may be runnable.
    pub fn wake_all(&self) {
        if self.sleeping.load(SeqCst) > 0 {
            self.change(std::mem::take).into_iter().for_each(|worker| self.wake(worker));
        }
    }

    /// Whether some worker has nothing to run.
    pub fn has_idle_worker(&self) -> bool {
        self.idle_workers.load(SeqCst) > 0
    }

    fn wake(&self, worker: usize) {
        self.wakers[worker].get().expect("a worker has a waker before its first step").wake_by_ref();
    }

    fn unlist(&self, is_wanted: impl Fn(usize) -> bool) -> Option<usize> {
        if self.sleeping.load(SeqCst) == 0 {
            return None;
        }
        self.change(|sleepers| Some(sleepers.remove(sleepers.iter().rposition(|worker| is_wanted(*worker))?)))
    }

    fn change<T>(&self, change: impl FnOnce(&mut Vec<usize>) -> T) -> T {
        let mut sleepers = self.sleepers.lock();
        let result = change(&mut sleepers);
        self.sleeping.store(sleepers.len(), SeqCst);
        result
    }

    pub(super) fn set_waker(&self, worker: usize, waker: &Waker) {
        self.wakers[worker].get_or_init(|| waker.clone());
    }

    /// What `select` finds for a worker, which `was_idle` if its last call found nothing. If it finds nothing now, the worker
    /// will be woken when there may be something.
    pub(super) fn find<T>(&self, worker: usize, was_idle: bool, mut select: impl FnMut() -> Option<T>) -> Option<T> {
        if was_idle {
            self.unlist(|other| other == worker);
        }
        let relays = self.relays[worker].load(SeqCst) > 0 && self.relays[worker].swap(0, SeqCst) > 0;
        let found = select().or_else(|| {
            self.change(|sleepers| sleepers.push(worker));
            let found = select()?;
            // If it has been woken meanwhile, that may have been for other activations.
            if self.unlist(|other| other == worker).is_none() {
                self.wake_in_turn();
            }
            Some(found)
        });
        match (was_idle, &found) {
            (true, Some(_)) => _ = self.idle_workers.fetch_sub(1, SeqCst),
            (false, None) => _ = self.idle_workers.fetch_add(1, SeqCst),
            _ => {}
        }
        if relays && found.is_some() {
            (0..2).for_each(|_| self.wake_in_turn());
        }
        if found.is_none() && self.watches_idleness.load(SeqCst) > 0 {
            self.starving.notify_one();
        }
        found
    }
}
