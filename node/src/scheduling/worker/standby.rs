//! A thread that stands in for the workers while all of them are held in long activations.
//!
//! Most activations take a few milliseconds, but one large value or one call into DataFusion can take seconds, and cannot
//! be interrupted. Other queries then get this thread, and the operating system shares the cores.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use evenkeel_common::QueryId;

use super::{Runnable, WorkerPool};
use crate::scheduling::circular_list::Cursor;
use crate::scheduling::topology;

/// A worker is held if it is in the same activation at two looks that are this far apart.
const LOOK_PERIOD: Duration = Duration::from_millis(10);
const POLL_PERIOD: Duration = Duration::from_millis(1);

/// What one worker is doing. Aligned so that workers do not share a cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct Progress {
    /// Rises when an activation begins and when it ends, so it is odd during one.
    steps: AtomicU64,
    query: AtomicU64,
    pub busy_ns: AtomicU64,
}

impl Progress {
    /// Runs one of `query`'s activations. Only the worker itself calls this.
    pub fn during<T>(&self, query: QueryId, activation: impl FnOnce() -> T) -> T {
        let steps = self.steps.load(Relaxed);
        self.query.store(query.0, Relaxed);
        self.steps.store(steps + 1, Relaxed);
        let result = activation();
        self.steps.store(steps + 2, Relaxed);
        result
    }
}

/// The thread's life. It is parked while the node has fewer than two queries.
#[expect(clippy::disallowed_methods, reason = "only real workers have threads that can be held")]
pub fn run<E: Runnable>(pool: &Arc<WorkerPool<E>>) {
    let mut cursor = Cursor::new(0, topology::neighbours(0, &pool.numa));
    let steps = || Vec::from_iter(pool.progress.iter().map(|worker| worker.steps.load(Relaxed)));
    while !pool.is_closed() {
        if pool.list().queries() < 2 {
            std::thread::park();
            continue;
        }
        let before = steps();
        std::thread::sleep(LOOK_PERIOD);
        let holding = Vec::from_iter(pool.progress.iter().map(|worker| QueryId(worker.query.load(Relaxed))));
        while before.iter().all(|steps| steps % 2 == 1) && steps() == before && !pool.is_closed() {
            let list = pool.list();
            match list.select(&mut cursor, &holding) {
                Some((query, at, activation)) => cursor.charge(list.operator(query, at).run(0, activation)),
                None => std::thread::sleep(POLL_PERIOD),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use evenkeel_common::OpId;
    use evenkeel_common::env::Env;
    use evenkeel_common::settings::Settings;

    use super::*;
    use crate::scheduling::{OperatorSummary, Queues, Schedulable, WorkerAssigner};

    type Work = Box<dyn FnOnce() + Send>;

    #[derive(Clone)]
    struct Op(Arc<Queues<Work>>);

    impl Schedulable for Op {
        type Activation = Work;

        fn queues(&self) -> &Queues<Work> {
            &self.0
        }

        fn may_run(&self) -> bool {
            true
        }

        fn is_trigger(_: &Work) -> bool {
            false
        }
    }

    impl Runnable for Op {
        fn run(&self, _: usize, work: Work) -> u64 {
            work();
            1
        }
    }

    #[test]
    fn a_query_runs_while_another_holds_the_only_worker() {
        let (pool, workers) = WorkerPool::<Op>::new(&[None]);
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        pool.spawn(workers, &Env::real(runtime.handle().clone()).clock).unwrap();
        let start = |query, work: Work| {
            let (op, summary) =
                (Op(Arc::new(Queues::new(1, 1))), OperatorSummary { work_ns: 1.0, consumer: None, keeps_rows: false });
            op.0.push(0, work);
            let mut assigner = WorkerAssigner::new(&Settings::default(), vec![summary], &[0], 0);
            pool.set_operators(QueryId(query), Some(assigner.assign(vec![(OpId(0), op)], OpId(0))));
        };
        let ((began, events), (release, released)) = (mpsc::channel(), mpsc::channel());
        start(1, Box::new(move || _ = began.send(()).map(|()| released.recv()).map(|_| began.send(()))));
        events.recv().unwrap();
        start(2, Box::new(move || release.send(()).unwrap()));
        assert_eq!(events.recv_timeout(Duration::from_secs(60)), Ok(()));
        pool.close();
    }
}
