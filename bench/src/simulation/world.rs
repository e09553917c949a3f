//! Virtual time, and the threads and tasks that run on it.
//!
//! A task is polled at the time when it was woken and its thread is free. While it is polled, the clock is its thread's, and moves
//! on with what the task spends. So threads overlap in virtual time, though each poll is one step that nothing interrupts.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};

use futures::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use rand::SeedableRng;
use rand::rngs::SmallRng;

/// One wake-up in this many is far later than the others, as when a thread loses its core.
const LATE_ONE_IN: u64 = 64;
const LATE_FACTOR: u64 = 100;

/// Everything that one seed decides.
pub struct World {
    seed: u64,
    /// The most that a task usually waits between being woken and being polled.
    jitter_ns: u64,
    now_ns: AtomicU64,
    events: Mutex<BinaryHeap<Event>>,
    /// Numbers tasks and calls.
    made: AtomicU64,
    random: Mutex<SmallRng>,
    running: Mutex<Option<Arc<Thread>>>,
    /// Called when it ends, since processes and their tasks hold each other.
    ends: Mutex<Vec<Box<dyn FnOnce() + Send>>>,
}

struct Event {
    at_ns: u64,
    /// Breaks ties. For a task it does not depend on the order of wake-ups, which Tokio's channels leave to chance.
    rank: u64,
    action: Action,
}

enum Action {
    Ready(Arc<Task>),
    Run(Arc<Thread>),
    Timer(Weak<Mutex<Waker>>),
    Call(Box<dyn FnOnce() + Send>),
}

impl Ord for Event {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.at_ns, other.rank).cmp(&(self.at_ns, self.rank))
    }
}

impl PartialOrd for Event {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Event {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Event {}

/// A simulated thread.
#[derive(Default)]
pub(super) struct Thread {
    /// Its number, if it is a worker.
    pub worker: Option<usize>,
    /// When it can next run.
    pub free_ns: AtomicU64,
    pub cpu_ns: AtomicU64,
    /// Until when its whole process is frozen.
    pub frozen_ns: Arc<AtomicU64>,
    pub ready: Mutex<VecDeque<Arc<Task>>>,
}

pub(super) struct Task {
    world: Arc<World>,
    id: u64,
    polls: AtomicU64,
    is_woken: AtomicBool,
    pub thread: Arc<Thread>,
    /// None once it has ended.
    pub future: Mutex<Option<BoxFuture<'static, ()>>>,
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        if self.is_woken.swap(true, Relaxed) {
            return;
        }
        let world = self.world.clone();
        let rank = mix(world.seed ^ mix(self.id << 32 ^ self.polls.load(Relaxed)));
        let jitter_ns = world.jitter_ns * if rank.is_multiple_of(LATE_ONE_IN) { LATE_FACTOR } else { 1 };
        let at_ns = world.now_ns() + (rank >> 8) % (jitter_ns + 1);
        world.events.lock().push(Event { at_ns, rank, action: Action::Ready(self) });
    }
}

fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (word ^ word >> 29).wrapping_mul(0xd6e8_feb8_6659_fd93).rotate_left(32)
}

impl World {
    /// Gives `simulate` a world at time zero, and then ends all its processes.
    pub fn with<T>(seed: u64, jitter_ns: u64, simulate: impl FnOnce(&Arc<Self>) -> T) -> T {
        let (now_ns, events, made, running, ends) = Default::default();
        let random = Mutex::new(SmallRng::seed_from_u64(mix(seed)));
        let world = Arc::new(Self { seed, jitter_ns, now_ns, events, made, random, running, ends });
        let result = simulate(&world);
        let ends = std::mem::take(&mut *world.ends.lock());
        ends.into_iter().for_each(|end| end());
        // Dropping an event can add another.
        while world.pop().is_some() {}
        result
    }

    /// The time, as the running thread sees it.
    pub fn now_ns(&self) -> u64 {
        self.now_ns.load(Relaxed)
    }

    pub(super) fn random(&self) -> MutexGuard<'_, SmallRng> {
        self.random.lock()
    }

    pub(super) fn running<T>(&self, look: impl FnOnce(&Thread) -> T) -> Option<T> {
        self.running.lock().as_deref().map(look)
    }

    /// Blocks the running thread.
    pub(super) fn wait_until(&self, until_ns: u64) {
        self.now_ns.fetch_max(until_ns, Relaxed);
    }

    pub(super) fn on_end(&self, end: impl FnOnce() + Send + 'static) {
        self.ends.lock().push(Box::new(end));
    }

    fn schedule(&self, at_ns: u64, action: Action) {
        self.events.lock().push(Event { at_ns, rank: self.made.fetch_add(1, Relaxed), action });
    }

    /// Calls a function outside all threads. Those for one time are called in order.
    pub fn at(&self, at_ns: u64, call: impl FnOnce() + Send + 'static) {
        self.schedule(at_ns, Action::Call(Box::new(call)));
    }

    pub(super) fn sleep_until(self: &Arc<Self>, until_ns: u64) -> impl Future<Output = ()> + Send + use<> {
        let (world, mut timer) = (self.clone(), None::<Arc<Mutex<Waker>>>);
        std::future::poll_fn(move |cx| {
            match &timer {
                _ if world.now_ns() >= until_ns => return Poll::Ready(()),
                Some(waker) => waker.lock().clone_from(cx.waker()),
                None => {
                    let waker = timer.insert(Arc::new(Mutex::new(cx.waker().clone())));
                    world.schedule(until_ns, Action::Timer(Arc::downgrade(waker)));
                }
            }
            Poll::Pending
        })
    }

    pub(super) fn spawn(self: &Arc<Self>, thread: Arc<Thread>, future: BoxFuture<'static, ()>) -> Arc<Task> {
        let (id, future) = (self.made.fetch_add(1, Relaxed), Mutex::new(Some(future)));
        let task = Arc::new(Task { world: self.clone(), id, polls: 0.into(), is_woken: false.into(), thread, future });
        task.clone().wake();
        task
    }

    fn pop(&self) -> Option<Event> {
        self.events.lock().pop()
    }

    /// Takes the next event. Returns false if nothing can ever happen again.
    pub(super) fn step(&self) -> bool {
        let Some(Event { at_ns, action, .. }) = self.pop() else { return false };
        self.now_ns.store(at_ns, Relaxed);
        match action {
            Action::Ready(task) => {
                let thread = task.thread.clone();
                thread.ready.lock().push_back(task);
                // Otherwise the thread is due to run already.
                if thread.ready.lock().len() == 1 {
                    self.run(thread);
                }
            }
            Action::Run(thread) => self.run(thread),
            Action::Timer(waker) => waker.upgrade().into_iter().for_each(|waker| waker.lock().wake_by_ref()),
            Action::Call(call) => call(),
        }
        true
    }

    /// Polls a thread's next task, if the thread is free.
    fn run(&self, thread: Arc<Thread>) {
        let free_ns = thread.free_ns.load(Relaxed).max(thread.frozen_ns.load(Relaxed));
        if free_ns > self.now_ns() {
            return self.schedule(free_ns, Action::Run(thread));
        }
        let Some(task) = thread.ready.lock().pop_front() else { return };
        task.polls.fetch_add(1, Relaxed);
        task.is_woken.store(false, Relaxed);
        let future = task.future.lock().take();
        if let Some(mut future) = future {
            *self.running.lock() = Some(thread.clone());
            match future.as_mut().poll(&mut Context::from_waker(&Waker::from(task.clone()))) {
                Poll::Pending => *task.future.lock() = Some(future),
                Poll::Ready(()) => drop(future),
            }
            *self.running.lock() = None;
            thread.free_ns.store(self.now_ns(), Relaxed);
        }
        if !thread.ready.lock().is_empty() {
            self.schedule(self.now_ns(), Action::Run(thread));
        }
    }

    /// Steps until `is_done`. Returns false if that has not come by `deadline_ns`.
    pub(super) fn run_until(&self, deadline_ns: u64, mut is_done: impl FnMut() -> bool) -> bool {
        while !is_done() {
            if self.now_ns() > deadline_ns || !self.step() {
                return false;
            }
        }
        true
    }
}
