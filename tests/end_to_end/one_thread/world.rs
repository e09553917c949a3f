//! The simulated clock, executor and entropy.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, SystemTime};

use evenkeel_common::Result;
use evenkeel_common::env::{Clock, Entropy, Executor, Job};
use futures::FutureExt;
use futures::future::BoxFuture;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tokio::sync::oneshot;

const ROW_NS: u64 = 1000;
const VIRTUAL_NS_MAX: u64 = 600_000_000_000;

struct IsWoken(AtomicBool);

impl Wake for IsWoken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

/// Virtual time, tasks, background jobs and randomness.
pub struct World {
    now_ns: AtomicU64,
    timers: Mutex<BTreeMap<u64, Vec<oneshot::Sender<()>>>>,
    tasks: Mutex<Vec<(BoxFuture<'static, ()>, Arc<IsWoken>)>>,
    jobs: Arc<Mutex<VecDeque<Job>>>,
    random: Mutex<SmallRng>,
}

impl std::fmt::Debug for World {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "a world at {} ns", self.now_ns())
    }
}

impl Clock for World {
    fn now_ns(&self) -> u64 {
        self.now_ns.load(Relaxed)
    }

    fn system_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.now_ns())
    }

    fn thread_cpu_ns(&self) -> u64 {
        0
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let (timer, fired) = oneshot::channel();
        self.timers.lock().unwrap().entry(self.now_ns() + duration.as_nanos() as u64).or_default().push(timer);
        fired.map(drop).boxed()
    }

    fn charge(&self, rows: usize) {
        self.pass(rows as u64 * ROW_NS);
    }
}

impl Executor for World {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.tasks.lock().unwrap().push((task, Arc::new(IsWoken(true.into()))));
    }

    fn run_job(&self, job: Job) {
        self.jobs.lock().unwrap().push_back(job);
    }

    fn job_queue(&self, _: &str) -> Result<Arc<dyn Fn(Job) + Send + Sync>> {
        let jobs = self.jobs.clone();
        Ok(Arc::new(move |job| jobs.lock().unwrap().push_back(job)))
    }
}

impl Entropy for World {
    fn seed(&self) -> u64 {
        self.random.lock().unwrap().random()
    }
}

impl World {
    pub fn new(seed: u64) -> Arc<Self> {
        let (now_ns, timers, tasks, jobs) = Default::default();
        Arc::new(Self { now_ns, timers, tasks, jobs, random: SmallRng::seed_from_u64(seed).into() })
    }

    pub fn pass(&self, ns: u64) {
        self.now_ns.fetch_add(ns, Relaxed);
    }

    /// Runs everything until `result` comes. The workers take turns in an order that the seed decides.
    pub fn run<W, T>(&self, workers: &mut [W], step: fn(&mut W) -> bool, mut result: oneshot::Receiver<T>) -> T {
        loop {
            if let Ok(result) = result.try_recv() {
                // The tasks and jobs hold the world, and it holds them.
                drop(std::mem::take(&mut *self.tasks.lock().unwrap()));
                drop(std::mem::take(&mut *self.jobs.lock().unwrap()));
                return result;
            }
            workers.shuffle(&mut *self.random.lock().unwrap());
            if !(workers.iter_mut().fold(self.turn(), |has_run, worker| step(worker) | has_run)) {
                let next_ns = *self.timers.lock().unwrap().keys().next().unwrap();
                assert!(self.now_ns.fetch_max(next_ns, Relaxed) < VIRTUAL_NS_MAX, "the cluster hangs");
            }
        }
    }

    /// Fires the timers that are due, polls the tasks that were woken, and runs the jobs. Returns whether there were any.
    fn turn(&self) -> bool {
        self.timers.lock().unwrap().retain(|due_ns, _| *due_ns > self.now_ns());
        let (mut tasks, mut has_run) = (std::mem::take(&mut *self.tasks.lock().unwrap()), false);
        tasks.retain_mut(|(task, is_woken)| {
            let is_due = is_woken.0.swap(false, Relaxed);
            has_run |= is_due;
            !is_due || task.poll_unpin(&mut Context::from_waker(&Waker::from(is_woken.clone()))).is_pending()
        });
        self.tasks.lock().unwrap().append(&mut tasks);
        let jobs = std::mem::take(&mut *self.jobs.lock().unwrap());
        jobs.into_iter().map(|job| job()).count() > 0 || has_run
    }
}
