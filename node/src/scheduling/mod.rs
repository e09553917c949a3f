//! The queues, the workers, and which activation a worker runs next. Nothing here knows what an activation is.

mod circular_list;
mod parking;
mod queue;
mod strategy;
pub mod topology;
mod worker;

// `parking` and `queue` take these from here, so that a test can give them ones whose interleavings it controls.
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;

pub use self::queue::{Queues, Schedulable};
pub use self::strategy::{Assignment, OperatorSummary, WorkerAssigner};
pub use self::worker::{RELEASE_THREAD_MEMORY, Runnable, WorkerPool};
