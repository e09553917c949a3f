//! The workers, which all queries share. [`Worker::step`] runs one activation, and a thread calls it in a loop.

mod cpu_share;
mod standby;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use evenkeel_common::env::Clock;
use evenkeel_common::{Error, QueryId, Result};
use parking_lot::Mutex;

use self::cpu_share::CpuShare;
use self::standby::Progress;
use super::circular_list::{CircularList, Cursor};
use super::parking::Parking;
use super::queue::Schedulable;
use super::strategy::Assignment;
use super::topology::{self, Core};

/// Expressions are evaluated by recursion.
const STACK_BYTES: usize = 64 << 20;

/// An operator whose activations a worker can run.
pub trait Runnable: Schedulable + Send + Sync + 'static {
    /// Runs an activation that `worker` has taken from its queues. Returns the nanoseconds that it took.
    fn run(&self, worker: usize, activation: Self::Activation) -> u64;
}

/// What a node's workers share.
pub struct WorkerPool<E> {
    /// Each worker's NUMA node.
    pub numa: Vec<usize>,
    /// Which workers are idle.
    pub parking: Parking,
    /// How fast the workers run.
    pub cpu_share: CpuShare,
    list: Mutex<Arc<CircularList<E>>>,
    list_version: AtomicU64,
    is_closed: AtomicBool,
    busy_ns: AtomicU64,
    progress: Vec<Progress>,
    standby: OnceLock<Thread>,
}

impl<E: Runnable> WorkerPool<E> {
    /// A pool with a worker for each entry of `cores`, and those workers. One that is given a core is pinned to it.
    pub fn new(cores: &[Option<Core>]) -> (Arc<Self>, Vec<Worker<E>>) {
        let numa = cores.iter().map(|core| core.map_or(0, |core| core.numa)).collect();
        let (parking, cpu_share, list, list_version, is_closed, busy_ns, standby) = Default::default();
        let progress = cores.iter().map(|_| Progress::default()).collect();
        let pool =
            Arc::new(Self { numa, parking, cpu_share, list, list_version, is_closed, busy_ns, progress, standby });
        let worker = |(id, core): (usize, &Option<Core>)| Worker {
            id,
            core: *core,
            cursor: Cursor::new(id, topology::neighbours(id, &pool.numa)),
            pool: pool.clone(),
            list: Arc::default(),
            list_version: 0,
            idle_at: None,
        };
        let workers = cores.iter().enumerate().map(worker).collect();
        (pool, workers)
    }

    /// The number of workers.
    pub fn workers(&self) -> usize {
        self.numa.len()
    }

    /// The time of all the activations that have been run.
    pub fn busy_ns(&self) -> u64 {
        self.busy_ns.load(Relaxed)
    }

    /// Replaces a query's operators in the circular list, or removes them.
    pub fn set_operators(&self, query: QueryId, assignment: Option<Assignment<E>>) {
        Arc::make_mut(&mut self.list.lock()).set(query, assignment);
        self.list_version.fetch_add(1, SeqCst);
        self.parking.wake_all();
        self.standby.get().filter(|_| self.list().queries() > 1).inspect(|standby| standby.unpark());
    }

    fn list(&self) -> Arc<CircularList<E>> {
        self.list.lock().clone()
    }

    fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Gives each worker a thread, and starts the one that stands by. They run until the pool is closed.
    pub fn spawn(self: &Arc<Self>, workers: Vec<Worker<E>>, clock: &Arc<dyn Clock>) -> Result<()> {
        for worker in workers {
            let clock = clock.clone();
            spawn(format!("worker-{}", worker.id), move || worker.run(&*clock))?;
        }
        let pool = self.clone();
        spawn("standby".into(), move || standby::run(&pool)).map(|thread| _ = self.standby.set(thread))
    }

    /// Ends the workers' threads, each after its current activation.
    pub fn close(&self) {
        self.is_closed.store(true, SeqCst);
        self.parking.wake_all();
        self.standby.get().inspect(|standby| standby.unpark());
    }
}

/// One worker. It does nothing until something calls [`Worker::step`].
pub struct Worker<E> {
    id: usize,
    core: Option<Core>,
    pool: Arc<WorkerPool<E>>,
    cursor: Cursor,
    /// Its own copy of the pool's list, so that selecting an activation takes no shared lock.
    list: Arc<CircularList<E>>,
    list_version: u64,
    /// While it is idle, the count of changes at which it last found nothing.
    idle_at: Option<u64>,
}

impl<E: Runnable> Worker<E> {
    /// Runs one activation, if any is runnable. Returns whether one was.
    pub fn step(&mut self) -> bool {
        let (pool, changes) = (&*self.pool, self.pool.parking.changes());
        match self.idle_at {
            Some(seen) if seen == changes => return false,
            Some(_) => pool.parking.become_busy(),
            None => {}
        }
        if self.list_version != pool.list_version.load(SeqCst) {
            self.list_version = pool.list_version.load(SeqCst);
            self.list = pool.list();
        }
        let Some((query, operator, activation)) = self.list.select(&mut self.cursor, &[]) else {
            self.idle_at = Some(changes);
            pool.parking.become_idle(changes);
            return false;
        };
        let ns = pool.progress[self.id].during(query, || operator.run(self.id, activation));
        pool.busy_ns.fetch_add(ns, Relaxed);
        self.cursor.charge(ns);
        self.idle_at = None;
        true
    }

    fn run(mut self, clock: &dyn Clock) {
        let pool = self.pool.clone();
        self.core.inspect(|core| topology::confine(&[core.cpu]));
        loop {
            pool.cpu_share.measure(clock, || self.step() && !pool.is_closed());
            match self.idle_at.filter(|_| !self.pool.is_closed()) {
                Some(changes) => self.pool.parking.park(changes),
                None => return,
            }
        }
    }
}

#[expect(clippy::disallowed_methods, reason = "this is the real side of the seam")]
fn spawn(name: String, life: impl FnOnce() + Send + 'static) -> Result<Thread> {
    let started = std::thread::Builder::new().name(name.clone()).stack_size(STACK_BYTES).spawn(life);
    started
        .map(|thread| thread.thread().clone())
        .map_err(|cause| Error::cluster(format!("cannot start {name}: {cause}")))
}
