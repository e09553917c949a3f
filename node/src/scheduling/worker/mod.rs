//! The workers, which all queries share. A worker's step runs one activation, and a thread takes such steps in a loop.

mod cpu_share;
mod standby;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Wake, Waker};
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
    progress: Vec<Progress>,
    standby: OnceLock<Thread>,
}

impl<E: Runnable> WorkerPool<E> {
    /// A pool with a worker for each entry of `cores`, and those workers. One that is given a core is pinned to it.
    pub fn new(cores: &[Option<Core>]) -> (Arc<Self>, Vec<Worker<E>>) {
        let numa = cores.iter().map(|core| core.map_or(0, |core| core.numa)).collect();
        let (cpu_share, list, list_version, is_closed, standby) = Default::default();
        let parking = Parking::new(cores.len());
        let progress = cores.iter().map(|_| Progress::default()).collect();
        let pool = Arc::new(Self { numa, parking, cpu_share, list, list_version, is_closed, progress, standby });
        let worker = |(id, core): (usize, &Option<Core>)| Worker {
            id,
            core: *core,
            cursor: Cursor::new(id, topology::neighbours(id, &pool.numa)),
            pool: pool.clone(),
            list: Arc::default(),
            list_version: 0,
            is_idle: false,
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
        self.progress.iter().map(|worker| worker.busy_ns.load(Relaxed)).sum()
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

/// One worker. It does nothing until it has a thread, or is polled as a task.
pub struct Worker<E> {
    id: usize,
    core: Option<Core>,
    pool: Arc<WorkerPool<E>>,
    cursor: Cursor,
    /// Its own copy of the pool's list, so that selecting an activation takes no shared lock.
    list: Arc<CircularList<E>>,
    list_version: u64,
    is_idle: bool,
}

impl<E: Runnable> Worker<E> {
    /// Runs one activation, if any is runnable. Returns whether one was. If not, its waker is called when one may be.
    fn step(&mut self) -> bool {
        let pool = &*self.pool;
        let found = pool.parking.find(self.id, self.is_idle, || {
            if self.list_version != pool.list_version.load(SeqCst) {
                self.list_version = pool.list_version.load(SeqCst);
                self.list = pool.list();
            }
            self.list.select(&mut self.cursor, &[])
        });
        self.is_idle = found.is_none();
        let Some((query, entry, activation)) = found else { return false };
        let ns = pool.progress[self.id].during(query, || self.list.operator(query, entry).run(self.id, activation));
        pool.progress[self.id].busy_ns.fetch_add(ns, Relaxed);
        self.cursor.charge(ns);
        true
    }

    /// The worker as a task without end, which runs one activation each time that it is polled.
    pub fn into_task(mut self, clock: Arc<dyn Clock>) -> impl Future<Output = ()> + Send {
        let pool = self.pool.clone();
        std::future::poll_fn(move |cx| {
            pool.parking.set_waker(self.id, cx.waker());
            pool.cpu_share.measure(&*clock, || {
                if self.step() {
                    cx.waker().wake_by_ref();
                }
                false
            });
            Poll::Pending
        })
    }

    fn run(mut self, clock: &dyn Clock) {
        let pool = self.pool.clone();
        self.core.inspect(|core| topology::confine(&[core.cpu]));
        pool.parking.set_waker(self.id, &Waker::from(Arc::new(Unpark(std::thread::current()))));
        let mut released_ns = 0;
        loop {
            pool.cpu_share.measure(clock, || self.step() && !pool.is_closed());
            if let Some(release) =
                RELEASE_THREAD_MEMORY.get().filter(|_| clock.now_ns() >= released_ns + RELEASE_PERIOD_NS)
            {
                release();
                released_ns = clock.now_ns();
            }
            if pool.is_closed() {
                return;
            }
            std::thread::park();
        }
    }
}

/// What an idle worker calls now and then, for the allocator to let other threads use the memory that it keeps for this one.
pub static RELEASE_THREAD_MEMORY: OnceLock<fn()> = OnceLock::new();
const RELEASE_PERIOD_NS: u64 = 10_000_000;

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

#[expect(clippy::disallowed_methods, reason = "this is the real side of the seam")]
fn spawn(name: String, life: impl FnOnce() + Send + 'static) -> Result<Thread> {
    let started = std::thread::Builder::new().name(name.clone()).stack_size(STACK_BYTES).spawn(life);
    started
        .map(|thread| thread.thread().clone())
        .map_err(|cause| Error::cluster(format!("cannot start {name}: {cause}")))
}
