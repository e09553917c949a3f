//! The queues, the workers, and which activation a worker runs next. Nothing here knows what an activation is.

mod circular_list;
mod parking;
mod queue;
mod strategy;
pub mod topology;
mod worker;

pub use self::circular_list::{CircularList, Cursor};
pub use self::parking::Parking;
pub use self::queue::{Queues, Schedulable};
pub use self::strategy::{Assignment, OperatorSummary, WorkerAssigner, WorkerGroup};
pub use self::worker::{Runnable, Worker, WorkerPool};
