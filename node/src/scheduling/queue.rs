//! An operator's activation queues: one per worker.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam::utils::CachePadded;
use evenkeel_common::settings::{Settings, Strategy};

use super::{AtomicUsize, Mutex};

struct Queue<A> {
    activations: Mutex<VecDeque<A>>,
    /// Lets a worker pass an empty queue without taking its lock.
    len: AtomicUsize,
}

/// One operator's queues. Queue `w` is worker `w`'s primary queue.
///
/// A push never fails or waits. The bound is kept before that: a producer's activation is not started unless
/// [`Queues::has_room`], and its output is bounded, so the queues overshoot by at most one output per worker.
pub struct Queues<A> {
    queues: Box<[CachePadded<Queue<A>>]>,
    len: AtomicUsize,
    bound: usize,
    /// Whether what a worker makes stays in its own queue, even if that is full.
    is_sticky: bool,
}

impl<A> Queues<A> {
    /// Empty queues for `workers` workers, each for `bound` activations.
    pub fn new(workers: usize, bound: usize) -> Self {
        let queue = |_| CachePadded::new(Queue { activations: Mutex::default(), len: AtomicUsize::new(0) });
        Self { queues: (0..workers).map(queue).collect(), len: AtomicUsize::new(0), bound, is_sticky: false }
    }

    /// The same, as a statement's settings call for.
    pub fn with_settings(workers: usize, settings: &Settings) -> Self {
        let is_sticky = matches!(settings.strategy, Strategy::Sp | Strategy::Ps);
        Self { is_sticky, ..Self::new(workers, settings.queue_batches) }
    }

    /// The number of activations in all the queues.
    pub fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    /// Whether all the queues are empty.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether producers may run.
    pub fn has_room(&self) -> bool {
        self.len() < self.bound * self.queues.len()
    }

    /// Whether the activation that was just taken may have been what held producers back.
    pub fn has_just_made_room(&self) -> bool {
        // Every other worker may have taken one since.
        self.len() + self.queues.len() >= self.bound * self.queues.len()
    }

    /// Adds to `worker`'s queue, or to the next one with room.
    pub fn push(&self, worker: usize, activation: A) {
        let mut round = (worker..worker + self.queues.len()).map(|at| at % self.queues.len());
        let roomy = round.find(|at| self.is_sticky || self.queues[*at].len.load(SeqCst) < self.bound);
        self.change(roomy.unwrap_or(worker % self.queues.len()), |queue| queue.push_back(activation));
    }

    /// Puts what is left of an activation first in `worker`'s queue, so that work is finished before more is begun.
    pub fn suspend(&self, worker: usize, remainder: A) {
        self.change(worker, |queue| queue.push_front(remainder));
    }

    /// Takes the first activation of `worker`'s queue.
    pub fn pop(&self, worker: usize) -> Option<A> {
        if self.queues[worker].len.load(SeqCst) == 0 {
            return None;
        }
        self.change(worker, VecDeque::pop_front)
    }

    /// Takes the first activation of `worker`'s queue that is `wanted`.
    pub fn pop_if(&self, worker: usize, wanted: impl Fn(&A) -> bool) -> Option<A> {
        if self.queues[worker].len.load(SeqCst) == 0 {
            return None;
        }
        self.change(worker, |queue| queue.remove(queue.iter().position(wanted)?))
    }

    /// Takes the activation that would have waited longest, of those that are `wanted`.
    pub fn take_last(&self, wanted: impl Fn(&A) -> bool) -> Option<A> {
        let mut longest_first: Vec<_> = self.queues.iter().map(|queue| queue.len.load(SeqCst)).zip(0..).collect();
        longest_first.sort_unstable_by(|a, b| b.cmp(a));
        let take = |queue: &mut VecDeque<A>| queue.remove(queue.iter().rposition(&wanted)?);
        longest_first.into_iter().find_map(|(_, worker)| self.change(worker, take))
    }

    /// Looks at every activation. Each queue is locked meanwhile.
    pub fn inspect(&self, mut look: impl FnMut(&A)) {
        self.queues.iter().for_each(|queue| queue.activations.lock().iter().for_each(&mut look));
    }

    fn change<R>(&self, worker: usize, change: impl FnOnce(&mut VecDeque<A>) -> R) -> R {
        let queue = &self.queues[worker];
        let mut activations = queue.activations.lock();
        let result = change(&mut activations);
        let before = queue.len.swap(activations.len(), SeqCst);
        self.len.fetch_add(activations.len().wrapping_sub(before), SeqCst);
        result
    }
}

/// An unblocked operator.
pub trait Schedulable: Clone {
    /// What its queues hold.
    type Activation;

    /// Its queues.
    fn queues(&self) -> &Queues<Self::Activation>;

    /// Flow control: whether there is room for an activation's output.
    fn may_run(&self) -> bool;

    /// Whether an activation starts new work, as opposed to continuing with rows that some worker has made.
    fn is_trigger(activation: &Self::Activation) -> bool;

    /// Whether it comes before all others just now.
    fn has_priority(&self) -> bool {
        false
    }
}
