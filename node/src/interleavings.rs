//! What the simulator's one thread cannot interleave. These files are compiled again here, with Shuttle's locks and atomics,
//! which switch threads at every operation in an order that a seed decides. A lost wake-up shows as a deadlock.
#![expect(dead_code, clippy::duplicate_mod, reason = "the second copies are used only as far as they are tested")]

#[path = "scheduling/parking.rs"]
mod parking;
#[path = "scheduling/queue.rs"]
mod queue;
#[path = "memory/requests.rs"]
mod requests;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Wake, Waker};

use shuttle::scheduler::RandomScheduler;
use shuttle::sync::atomic::AtomicUsize;
use shuttle::thread::{self, JoinHandle};

use self::parking::Parking;
use self::queue::Queues;
use self::requests::Requests;

const ORDERS: usize = 3000;

#[derive(Default)]
struct Mutex<T>(shuttle::sync::Mutex<T>);

impl<T> Mutex<T> {
    fn lock(&self) -> shuttle::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

/// Unlike a parked thread's, its waits never end by themselves, which would hide a lost wake-up.
#[derive(Default)]
struct Signal(Mutex<bool>, shuttle::sync::Condvar);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        *self.0.lock() = true;
        self.1.notify_one();
    }
}

fn in_many_orders(test: impl Fn() + Send + Sync + 'static) {
    shuttle::Runner::new(RandomScheduler::new_from_seed(1, ORDERS), shuttle::Config::new()).run(test);
}

struct Node {
    parking: Parking,
    queues: Queues<usize>,
    left: AtomicUsize,
}

impl Node {
    fn new(workers: usize, bound: usize, activations: usize) -> Arc<Self> {
        Arc::new(Self { parking: Parking::new(workers), queues: Queues::new(workers, bound), left: activations.into() })
    }

    /// Starts a worker, which gives what `select` has found for it by the time that nothing is left.
    fn worker(self: &Arc<Self>, id: usize, select: fn(&Self, usize) -> Option<usize>) -> JoinHandle<Vec<usize>> {
        let node = self.clone();
        thread::spawn(move || {
            let (signal, mut done, mut is_idle) = (Arc::<Signal>::default(), Vec::new(), false);
            node.parking.set_waker(id, &Waker::from(signal.clone()));
            loop {
                let found = node.parking.find(id, is_idle, || select(&node, id));
                is_idle = found.is_none();
                done.extend(found);
                if !is_idle && node.left.fetch_sub(1, SeqCst) == 1 {
                    node.parking.wake_all();
                } else if is_idle && node.left.load(SeqCst) == 0 {
                    return done;
                } else if is_idle {
                    *signal.1.wait_while(signal.0.lock(), |is_woken| !*is_woken).unwrap() = false;
                }
            }
        })
    }
}

fn sorted(workers: impl IntoIterator<Item = JoinHandle<Vec<usize>>>) -> Vec<usize> {
    let mut done = Vec::from_iter(workers.into_iter().flat_map(|worker| worker.join().unwrap()));
    done.sort_unstable();
    done
}

#[test]
fn each_activation_is_run_or_stolen_once_and_none_is_slept_through() {
    in_many_orders(|| {
        let node = Node::new(2, 1, 4);
        let workers =
            [0, 1].map(|id| node.worker(id, |node, id| node.queues.pop(id).or_else(|| node.queues.pop(1 - id))));
        for activation in 0..4 {
            node.queues.push(0, activation);
            node.parking.wake_one();
        }
        let stolen = node.queues.take_last(|_| true);
        if stolen.is_some() && node.left.fetch_sub(1, SeqCst) == 1 {
            node.parking.wake_all();
        }
        assert_eq!(sorted(workers), Vec::from_iter((0..4).filter(|it| Some(*it) != stolen)));
        assert!(node.queues.is_empty());
    });
}

#[test]
fn the_one_worker_that_may_run_an_activation_is_woken_for_it() {
    in_many_orders(|| {
        let node = Node::new(3, 4, 3);
        let workers = [0, 1, 2].map(|id| node.worker(id, |node, id| node.queues.pop(id)));
        for worker in [2, 0, 2] {
            node.queues.push(worker, worker);
            node.parking.wake_one_of(|idle| idle == worker);
        }
        assert_eq!(workers.map(|worker| worker.join().unwrap()), [vec![0], vec![], vec![2, 2]]);
    });
}

#[test]
fn a_producer_that_full_queues_hold_back_is_woken_when_they_have_room() {
    in_many_orders(|| {
        // It makes six activations and the others run them, which is twelve steps in all.
        let node = Node::new(3, 1, 12);
        let producer = node.worker(0, |node, _| {
            shuttle::thread_local!(static MADE: std::cell::Cell<usize> = std::cell::Cell::new(0));
            let made = Some(MADE.with(|made| made.get())).filter(|made| *made < 6 && node.queues.has_room())?;
            MADE.with(|count| count.set(made + 1));
            node.queues.push(made, made);
            node.parking.wake_one_of(|idle| idle > 0);
            Some(made)
        });
        let consumers = [1, 2].map(|id| {
            node.worker(id, |node, _| {
                let taken = (0..3).find_map(|queue| node.queues.pop(queue))?;
                if node.queues.has_just_made_room() {
                    node.parking.wake_all();
                }
                Some(taken)
            })
        });
        assert_eq!(sorted(consumers), producer.join().unwrap());
    });
}

#[test]
fn an_operator_is_fitted_to_its_last_grant_by_one_job_at_a_time() {
    in_many_orders(|| {
        let state = Arc::new((Requests::default(), [0, 0, 0].map(AtomicUsize::new)));
        let change_grant = |_| {
            let state = state.clone();
            thread::spawn(move || {
                let (requests, [grant, fitted_to, jobs]) = &*state;
                grant.fetch_add(1, SeqCst);
                if requests.add() {
                    requests.serve(|| {
                        assert_eq!(jobs.fetch_add(1, SeqCst), 0);
                        fitted_to.store(grant.load(SeqCst), SeqCst);
                        jobs.fetch_sub(1, SeqCst);
                    });
                }
            })
        };
        [0, 1, 2].map(change_grant).into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(state.1[1].load(SeqCst), 3);
    });
}
