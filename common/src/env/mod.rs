//! The engine's only way to time, to other threads and to randomness.
//!
//! These are three of its six seams. The others are `Worker::step` in the node, the protocol's `Endpoint`, and
//! `Storage`. With a simulated side for each, a whole cluster runs in one thread, on virtual time. `clippy.toml` lists
//! the calls that would go around them.

mod real;

use std::fmt::Debug;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arrow::array::RecordBatch;
use futures::channel::oneshot;
use futures::future::{BoxFuture, Either, select};

use crate::limits::{self, Limits, OnDrop};
use crate::{Error, OpId, QueryId, Result, catch_panic};

/// Statements are parsed and planned by recursion.
pub const STACK_BYTES: usize = 256 << 20;

/// Work that may wait for a disk or a store, and so must not run on a worker.
pub type Job = Box<dyn FnOnce() + Send>;

/// Something that a worker does, and that a virtual clock puts a price on.
#[derive(Clone, Copy)]
pub enum Work<'a> {
    /// It has taken an activation from a queue.
    Activation,
    /// It gives an operator these rows.
    Input(&'a RecordBatch),
    /// It looks these rows up in a hash table.
    Lookup(&'a RecordBatch),
    /// It finishes a bucket of this many rows.
    Finish(usize),
    /// It has made these rows.
    Output(&'a RecordBatch),
}

/// Time, and the cost of work.
pub trait Clock: Debug + Send + Sync {
    /// Nanoseconds on a clock that never goes back for one thread. Each process has its own.
    fn now_ns(&self) -> u64;
    /// The time of day, which processes and file systems roughly agree on.
    fn system_time(&self) -> SystemTime;
    /// The CPU time that the calling thread has used.
    fn thread_cpu_ns(&self) -> u64;
    /// A future that is ready once `duration` has passed from this call.
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;
    /// Tells what the calling worker does for an operator. A virtual clock advances by its cost.
    fn charge(&self, query: QueryId, op: OpId, work: Work);
}

/// Runs all work that is not an activation.
pub trait Executor: Debug + Send + Sync {
    /// Starts a task. All tasks run on one thread, so a task must never block.
    fn spawn(&self, task: BoxFuture<'static, ()>);
    /// Runs a job in the background, at the same time as any others.
    fn run_job(&self, job: Job);
    /// Runs the part of a job that follows its wait for a disk. A simulated job is one step, so it needs this to let others run
    /// during the wait.
    fn after_waiting(&self, rest: Job) {
        rest();
    }
    /// Like [`Executor::run_job`] for a step of planning, which gets a thread with a deep stack that no other kind of job uses.
    fn run_planning(&self, job: Job) {
        self.run_job(job);
    }
    /// Starts a background queue whose jobs run one at a time, in order. It ends when it is dropped and empty.
    fn job_queue(&self, name: &str) -> Result<Arc<dyn Fn(Job) + Send + Sync>>;
}

/// The source of all randomness.
pub trait Entropy: Debug + Send + Sync {
    /// A fresh seed for a random number generator.
    fn seed(&self) -> u64;
}

/// The surroundings of one process.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each trait has its text")]
pub struct Env {
    pub clock: Arc<dyn Clock>,
    pub executor: Arc<dyn Executor>,
    pub entropy: Arc<dyn Entropy>,
}

impl Env {
    /// The system's clocks and randomness, with tasks and timers on `runtime`.
    pub fn real(runtime: tokio::runtime::Handle) -> Self {
        let real = Arc::new(real::Real(runtime));
        Self { clock: real.clone(), executor: real.clone(), entropy: real }
    }

    /// See [`Clock::now_ns`].
    pub fn now_ns(&self) -> u64 {
        self.clock.now_ns()
    }

    /// See [`Executor::spawn`].
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.executor.spawn(Box::pin(task));
    }

    /// Runs a step of planning on a thread of its own, where it may be slow or wait for files. Dropping the future
    /// cancels it.
    pub async fn plan<T: Send + 'static>(&self, step: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        if limits::are_applied() {
            // This is such a thread already.
            return step();
        }
        let (limits, (done, result)) = (Limits::for_job(), oneshot::channel());
        let theirs = limits.clone();
        let _cancel = OnDrop(|| limits.cancel());
        self.executor.run_planning(Box::new(move || _ = done.send(theirs.apply(|| catch_panic(step)))));
        result.await.map_err(|_| Error::cluster("cannot start a thread to plan the statement"))?
    }

    /// The result of `future`, or none if it takes longer than `limit`.
    pub async fn timeout<T>(&self, limit: Duration, future: impl Future<Output = T>) -> Option<T> {
        match select(pin!(future), self.clock.sleep(limit)).await {
            Either::Left((result, _)) => Some(result),
            Either::Right(_) => None,
        }
    }
}
