//! Which activation a worker runs next. Nothing here knows what an activation is, or starts or wakes a thread.

mod circular_list;
mod queue;
mod strategy;

pub use self::circular_list::{CircularList, Cursor, Entry};
pub use self::queue::Queues;
pub use self::strategy::{Outline, Seat, Seating, Tactics};
