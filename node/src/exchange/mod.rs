//! Moving rows from an operator to its consumers, on this node and on others.
//!
//! A full consumer holds its producers back: their activations are not started until [`ExchangeSender::has_room`]. On this node
//! that means room in the consumer's queues. Between nodes it means credit, which the receiver returns as batches leave
//! its queues. Rows for a node that has given none wait in a bounded backlog, so the other nodes' rows go on.

mod messenger;
mod sender;

pub use self::messenger::Messenger;
pub use self::sender::{ExchangeSender, LocalQueues, pack};
