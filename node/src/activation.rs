//! The unit of work.

use arrow::array::RecordBatch;
use evenkeel_common::{NodeId, OpId, Result};
use evenkeel_protocol::message::Payload;

use crate::operators::join::Matches;

/// Batches that are made one at a time, each in a short while. An empty one only gives the worker back.
pub type Stream = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// A self-contained piece of work for one operator. Any worker of the node may run it.
pub enum Activation {
    /// A part to scan, or a part of what a blocking operator does after its input. The operator gives it its meaning.
    Trigger(u32),
    /// A batch of input.
    Data {
        /// Still packed if it came from another node, so that the worker has it in cache when it unpacks it.
        payload: Payload,
        /// The producer and the node that are owed credit for it.
        owed: Option<(OpId, NodeId)>,
    },
    /// What is left of a trigger.
    Stream(Stream),
    /// What is left of a probe. It can be split again.
    Matches(Matches),
}

impl From<RecordBatch> for Activation {
    fn from(batch: RecordBatch) -> Self {
        Self::Data { payload: Payload::Plain(batch), owed: None }
    }
}
