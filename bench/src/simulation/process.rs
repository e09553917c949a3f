//! A simulated process: the clock, the executor and the entropy of one node or of the coordinator.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use evenkeel_common::env::{Clock, Entropy, Env, Executor, Job, Work};
use evenkeel_common::{OpId, QueryId, Result};
use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use rand::Rng;

use super::world::{Task, Thread, World};

/// The time of day at which a world begins.
pub(super) const EPOCH: Duration = Duration::from_secs(1_800_000_000);

/// The nanoseconds of some work, given the worker that does it.
type Costs = Box<dyn Fn(QueryId, OpId, usize, Work) -> f64 + Send + Sync>;

#[derive(Clone, Copy, PartialEq)]
enum Life {
    Running,
    /// It has told the others that it is gone.
    Exited,
    Killed,
}

/// Its tasks share one thread, as the real ones do. Each worker, network thread and background job has another.
pub struct Process {
    pub(super) world: Arc<World>,
    costs: Costs,
    main: Arc<Thread>,
    workers: Mutex<Vec<Arc<Thread>>>,
    network_threads: Mutex<Vec<Arc<Thread>>>,
    tasks: Mutex<(Life, Vec<Arc<Task>>)>,
    frozen_ns: Arc<AtomicU64>,
    /// How many times as long its work takes, and until when.
    slowdown: Mutex<(f64, u64)>,
}

debug_by_name!(Process, OnThread);

impl Process {
    /// A process in which work takes what `costs` says.
    pub fn start(
        world: &Arc<World>,
        costs: impl Fn(QueryId, OpId, usize, Work) -> f64 + Send + Sync + 'static,
    ) -> Arc<Self> {
        let frozen_ns = Arc::<AtomicU64>::default();
        let process = Arc::new(Self {
            world: world.clone(),
            costs: Box::new(costs),
            main: Arc::new(Thread { frozen_ns: frozen_ns.clone(), ..Thread::default() }),
            workers: Mutex::default(),
            network_threads: Mutex::default(),
            tasks: Mutex::new((Life::Running, Vec::new())),
            frozen_ns,
            slowdown: Mutex::new((1.0, 0)),
        });
        let ending = process.clone();
        world.on_end(move || ending.kill());
        process
    }

    /// Its seams.
    pub fn env(self: &Arc<Self>) -> Env {
        Env { clock: self.clone(), executor: self.clone(), entropy: self.clone() }
    }

    /// The same, but with a new thread for the tasks.
    pub(super) fn network_thread(self: &Arc<Self>) -> Env {
        let thread = self.thread(None);
        self.network_threads.lock().push(thread.clone());
        Env { executor: Arc::new(OnThread(self.clone(), thread)), ..self.env() }
    }

    fn thread(&self, worker: Option<usize>) -> Arc<Thread> {
        Arc::new(Thread { worker, frozen_ns: self.frozen_ns.clone(), ..Thread::default() })
    }

    fn spawn_on(&self, thread: Arc<Thread>, future: BoxFuture<'static, ()>) {
        let mut guard = self.tasks.lock();
        let (Life::Running, tasks) = &mut *guard else { return drop(guard) };
        if tasks.len() == tasks.capacity() {
            // The running task has no future just now, but is held by the world.
            tasks.retain(|task| task.future.lock().is_some() || Arc::strong_count(task) > 1);
            tasks.reserve(tasks.len());
        }
        tasks.push(self.world.spawn(thread, future));
    }

    /// Gives each of a node's workers a thread.
    pub fn spawn_workers(&self, workers: Vec<BoxFuture<'static, ()>>) {
        for (number, worker) in workers.into_iter().enumerate() {
            let thread = self.thread(Some(number));
            self.workers.lock().push(thread.clone());
            self.spawn_on(thread, worker);
        }
    }

    /// Runs `future` as a task, and the world until it is done. None if that has not come by `deadline_ns`.
    pub fn block_on<T: Send + 'static>(
        &self,
        deadline_ns: u64,
        future: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let ((done, mut result), mut output) = (oneshot::channel(), None);
        self.spawn(Box::pin(async move { _ = done.send(future.await) }));
        self.world.run_until(deadline_ns, || {
            output = result.try_recv().ok().flatten();
            output.is_some()
        });
        output
    }

    /// Has the running thread compute. There is a core for each worker, so another thread takes one from a busy worker.
    pub(super) fn spend(&self, ns: f64) {
        let ((factor, until_ns), now_ns) = (*self.slowdown.lock(), self.world.now_ns());
        let is_worker = self.world.running(|thread| {
            thread.cpu_ns.fetch_add(ns as u64, Relaxed);
            thread.worker.is_some()
        });
        let ns = if now_ns < until_ns { ns * factor } else { ns } as u64;
        if is_worker == Some(false)
            && let Some(first) = self.workers.lock().iter().min_by_key(|worker| worker.free_ns.load(Relaxed))
            && first.free_ns.load(Relaxed) > now_ns
        {
            first.free_ns.fetch_add(ns, Relaxed);
        }
        self.world.wait_until(now_ns + ns);
    }

    /// The CPU time so far of all its workers, and of the busiest thread that runs tasks.
    pub(super) fn cpu_ns(&self) -> [u64; 2] {
        let of = |thread: &Arc<Thread>| thread.cpu_ns.load(Relaxed);
        [
            self.workers.lock().iter().map(of).sum(),
            self.network_threads.lock().iter().map(of).fold(of(&self.main), u64::max),
        ]
    }

    /// Makes its work take `factor` times as long.
    pub fn slow_down(&self, factor: f64, until_ns: u64) {
        *self.slowdown.lock() = (factor, until_ns);
    }

    pub(super) fn freeze(&self, until_ns: u64) {
        self.frozen_ns.fetch_max(until_ns, Relaxed);
    }

    /// Ends it without a word to its peers.
    pub fn kill(&self) {
        self.end(Life::Killed);
    }

    pub(super) fn exit(&self) {
        self.end(Life::Exited);
    }

    pub(super) fn is_killed(&self) -> bool {
        self.tasks.lock().0 == Life::Killed
    }

    fn end(&self, life: Life) {
        let (_, tasks) = std::mem::replace(&mut *self.tasks.lock(), (life, Vec::new()));
        for task in tasks {
            let future = task.future.lock().take();
            drop(future);
            task.thread.ready.lock().clear();
        }
    }
}

impl Clock for Process {
    fn now_ns(&self) -> u64 {
        self.world.now_ns()
    }

    fn system_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + EPOCH + Duration::from_nanos(self.now_ns())
    }

    fn thread_cpu_ns(&self) -> u64 {
        self.world.running(|thread| thread.cpu_ns.load(Relaxed)).unwrap_or(0)
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        Box::pin(self.world.sleep_until(self.now_ns() + duration.as_nanos() as u64))
    }

    fn charge(&self, query: QueryId, op: OpId, work: Work) {
        let worker = self.world.running(|thread| thread.worker).flatten().expect("only workers run activations");
        self.spend((self.costs)(query, op, worker, work));
    }
}

impl Executor for Process {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.spawn_on(self.main.clone(), task);
    }

    fn run_job(&self, job: Job) {
        self.spawn_on(self.thread(None), Box::pin(async { job() }));
    }

    fn after_waiting(&self, rest: Job) {
        self.run_job(rest);
    }

    fn job_queue(&self, _: &str) -> Result<Arc<dyn Fn(Job) + Send + Sync>> {
        let ((sender, mut jobs), world) = (mpsc::unbounded::<Job>(), self.world.clone());
        let run_all = async move {
            while let Some(job) = jobs.next().await {
                job();
                // Other threads get their turns between two jobs.
                world.sleep_until(world.now_ns() + 1).await;
            }
        };
        self.spawn_on(self.thread(None), Box::pin(run_all));
        Ok(Arc::new(move |job| _ = sender.unbounded_send(job)))
    }
}

struct OnThread(Arc<Process>, Arc<Thread>);

impl Executor for OnThread {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.0.spawn_on(self.1.clone(), task);
    }

    fn run_job(&self, job: Job) {
        self.0.run_job(job);
    }

    fn job_queue(&self, name: &str) -> Result<Arc<dyn Fn(Job) + Send + Sync>> {
        self.0.job_queue(name)
    }
}

impl Entropy for Process {
    fn seed(&self) -> u64 {
        self.world.random().random()
    }
}
