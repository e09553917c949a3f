//! The operating system's clocks, threads and randomness, and Tokio's tasks.
#![expect(clippy::disallowed_methods, reason = "this is the real side of the seams")]

use std::sync::{Arc, LazyLock, mpsc};
use std::time::{Duration, Instant, SystemTime};

use futures::future::BoxFuture;
use tokio::runtime::{Builder, Runtime};

use super::{Clock, Entropy, Executor, Job, STACK_BYTES, Work};
use crate::{Error, OpId, QueryId, Result};

#[derive(Debug)]
pub struct Real(pub tokio::runtime::Handle);

impl Clock for Real {
    fn now_ns(&self) -> u64 {
        static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
        // Far from zero, so that a time stays positive when it is moved to another process's clock.
        (1 << 50) + EPOCH.elapsed().as_nanos() as u64
    }

    fn system_time(&self) -> SystemTime {
        SystemTime::now()
    }

    fn thread_cpu_ns(&self) -> u64 {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pointer is to a live `timespec`.
        unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let _context = self.0.enter();
        Box::pin(tokio::time::sleep(duration))
    }

    /// Real work has taken its time already.
    fn charge(&self, _: QueryId, _: OpId, _: Work) {}
}

impl Executor for Real {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.0.spawn(task);
    }

    fn run_job(&self, job: Job) {
        self.0.spawn_blocking(job);
    }

    fn run_planning(&self, job: Job) {
        // Only its pool of blocking threads is used, and nothing needs to drive that.
        static PLANNERS: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
            Builder::new_current_thread().thread_name("planner").thread_stack_size(STACK_BYTES).build()
        });
        if let Ok(planners) = &*PLANNERS {
            planners.spawn_blocking(job);
        }
    }

    fn job_queue(&self, name: &str) -> Result<Arc<dyn Fn(Job) + Send + Sync>> {
        let (sender, jobs) = mpsc::channel::<Job>();
        let started =
            std::thread::Builder::new().name(name.into()).spawn(move || jobs.into_iter().for_each(|job| job()));
        started.map_err(|cause| Error::cluster(format!("cannot start a thread: {cause}")))?;
        // The thread lasts as long as the sender, so sending cannot fail.
        Ok(Arc::new(move |job| _ = sender.send(job)))
    }
}

impl Entropy for Real {
    fn seed(&self) -> u64 {
        rand::random()
    }
}
