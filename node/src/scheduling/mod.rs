//! Which activation a worker runs next. Nothing here knows what an activation is, or starts or wakes a thread.

mod circular_list;
mod queue;

pub use self::circular_list::{CircularList, Cursor, Entry};
pub use self::queue::Queues;
