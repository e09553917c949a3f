//! The unit of work.

use std::any::Any;
use std::collections::VecDeque;

use arrow::array::RecordBatch;
use evenkeel_common::{NodeId, OpId, Result};
use evenkeel_protocol::messages::BatchPayload;

use super::Context;
use crate::kernels::batches::Stream;
use crate::memory::Reservation;
use crate::spill::Bucket;

type Step = Box<dyn FnOnce(&Context) -> Result<()> + Send>;

/// A self-contained piece of work for one operator. Any worker of the node may run it.
pub enum Activation {
    /// A part to scan, by its number in the plan.
    Trigger(u32),
    /// A batch of input.
    Data {
        /// Still packed if it came from another node, so that the worker has it in cache when it unpacks it.
        payload: BatchPayload,
        /// The producer and the node that are owed credit for it.
        owed: Option<(OpId, NodeId)>,
        _memory: Reservation,
    },
    /// Batches that are still to be emitted, such as the rest of a scan's part.
    Stream(Stream),
    /// What is left of a batch, in a form that only its operator knows. Another node may steal part of it.
    Remainder(Box<dyn Any + Send>),
    /// A bucket to finish. Another node may steal it.
    Bucket(Bucket),
    /// Any other work of an operator's, such as building a bucket. It cannot leave the node.
    Step(Step),
    /// Rows that an earlier activation emitted, but that were too large to leave with it.
    DeferredOutput(Box<DeferredOutput>),
}

/// Rows on their way through an operator's fused stages.
pub struct Output {
    pub rows: RecordBatch,
    /// The next stage.
    pub stage: usize,
    pub is_counted_by_limit: bool,
}

/// Rows that wait to leave an operator, in order.
pub struct DeferredOutput {
    pub outputs: VecDeque<Output>,
    /// The activations that were suspended after those rows were emitted, and so must not overtake them.
    pub then: Vec<Activation>,
    pub memory: Reservation,
}

impl Activation {
    /// Whether it starts new work, as opposed to going on with rows that some worker has made.
    pub fn is_trigger(&self) -> bool {
        matches!(self, Self::Trigger(_) | Self::Bucket(_) | Self::Step(_))
    }

    pub fn step(work: impl FnOnce(&Context) -> Result<()> + Send + 'static) -> Self {
        Self::Step(Box::new(work))
    }
}
