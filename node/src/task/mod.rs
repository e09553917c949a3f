//! What an operator sees of the engine: the trait that it implements, its activations, and its context.

mod activation;

use std::any::Any;
use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::env::Work;
use evenkeel_common::{Error, OpId, Result};

pub use self::activation::{Activation, DeferredOutput, Output};
pub use crate::kernels::batches::Stream;
use crate::spill::{Bucket, SpillBlock};

/// What a worker calls. A call takes a bounded time and emits a bounded number of batches. An operator with more to do
/// suspends the rest through its [`Context`].
pub trait Operator: Any + Send + Sync {
    /// Begins on one part of a table.
    fn trigger(self: Arc<Self>, _part: u32, _cx: &Context) -> Result<()> {
        Err(Error::internal("an operator that is not a scan was given a part"))
    }

    /// Goes on with an [`Activation::Remainder`] that it has suspended.
    fn resume(&self, _remainder: Box<dyn Any + Send>, _cx: &Context) -> Result<()> {
        Err(Error::internal("an operator was given a remainder that it did not make"))
    }

    /// Takes a batch of input.
    fn consume(&self, _batch: RecordBatch, _cx: &Context) -> Result<()> {
        Err(Error::internal("an operator without input was given rows"))
    }

    /// Finishes a bucket that it has queued on any node. It must need nothing else that only that node has.
    fn finish(self: Arc<Self>, _bucket: Bucket, _cx: &Context) -> Result<()> {
        Err(Error::internal("an operator without buckets was given one"))
    }

    /// The activations to run once all input has been consumed. When those have been run, it is called again with the
    /// next `round`, until it returns none. It is called under the lock of end detection, so it must do no work itself.
    fn closing(self: Arc<Self>, _round: u32) -> Result<Vec<Activation>> {
        Ok(Vec::new())
    }
}

/// A step of `operator` for each of `items`.
pub fn steps<O: Send + Sync + 'static, T: Send + 'static>(
    operator: &Arc<O>,
    items: impl IntoIterator<Item = T>,
    work: fn(Arc<O>, T, &Context) -> Result<()>,
) -> Vec<Activation> {
    let step = |item| {
        let operator = operator.clone();
        Activation::step(move |cx| work(operator, item, cx))
    };
    items.into_iter().map(step).collect()
}

/// A step of `operator` for the rows of each of `blocks`.
pub fn block_steps<O: Send + Sync + 'static>(
    operator: &Arc<O>,
    blocks: Vec<SpillBlock>,
    work: fn(Arc<O>, RecordBatch, &Context) -> Result<()>,
) -> Vec<Activation> {
    let step = |block| {
        let operator = operator.clone();
        Activation::step(move |cx| cx.fetch(block, move |rows, cx| work(operator, rows, cx)))
    };
    blocks.into_iter().map(step).collect()
}

/// The operator as a `T`, if it is one.
pub fn downcast<T: Operator>(operator: Arc<dyn Operator>) -> Option<Arc<T>> {
    (operator as Arc<dyn Any + Send + Sync>).downcast().ok()
}

/// Work that may wait for a disk or a store, and gives the activation that goes on from there.
pub type BlockingRead = Box<dyn FnOnce() -> Result<Activation> + Send>;

/// The engine's side of a [`Context`]. It keeps operators from importing the code that runs them.
pub trait Engine {
    fn batch_rows(&self) -> usize;
    fn now_ns(&self) -> u64;
    fn charge(&self, op: OpId, work: Work);
    fn emit(&self, op: OpId, worker: usize, batch: RecordBatch) -> Result<()>;
    fn suspend(&self, op: OpId, worker: usize, remainder: Activation);
    fn in_background(&self, op: OpId, worker: usize, read: BlockingRead);
}

/// An operator's view of the node, during one activation.
pub struct Context<'a> {
    pub engine: &'a dyn Engine,
    pub op: OpId,
    pub worker: usize,
}

impl Context<'_> {
    pub fn batch_rows(&self) -> usize {
        self.engine.batch_rows()
    }

    pub fn now_ns(&self) -> u64 {
        self.engine.now_ns()
    }

    /// Tells the clock of work that the operator times itself.
    pub fn charge(&self, work: Work) {
        self.engine.charge(self.op, work);
    }

    /// Sends a batch through the operator's fused stages to its consumer. It does not wait for room there.
    pub fn emit(&self, batch: RecordBatch) -> Result<()> {
        self.engine.emit(self.op, self.worker, batch)
    }

    /// Queues what is left of this activation.
    pub fn suspend(&self, remainder: Activation) {
        self.engine.suspend(self.op, self.worker, remainder);
    }

    /// Runs the last of some steps now, and queues the others. One step alone is not worth a trip through a queue.
    pub fn share(&self, mut steps: Vec<Activation>) -> Result<()> {
        let own = steps.pop_if(|last| matches!(last, Activation::Step(_)));
        steps.into_iter().for_each(|step| self.suspend(step));
        if let Some(Activation::Step(step)) = own { step(self) } else { Ok(()) }
    }

    /// Runs `read` as a background job, and queues the activation that it gives.
    pub fn in_background(&self, read: impl FnOnce() -> Result<Activation> + Send + 'static) {
        self.engine.in_background(self.op, self.worker, Box::new(read));
    }

    /// Emits a stream's next batch and suspends the rest, so its batches leave in order.
    pub fn stream(&self, mut stream: Stream) -> Result<()> {
        if let Some(batch) = stream.next() {
            self.emit(batch?)?;
            if stream.size_hint().1 != Some(0) {
                self.suspend(Activation::Stream(stream));
            }
        }
        Ok(())
    }

    /// Calls `then` with a block's rows: at once if they are in memory, and otherwise after a background read.
    pub fn fetch(
        &self,
        block: SpillBlock,
        then: impl FnOnce(RecordBatch, &Context) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        self.fetch_all(vec![block], |mut rows, cx| then(rows.remove(0), cx))
    }

    /// The same for several blocks.
    pub fn fetch_all(
        &self,
        blocks: Vec<SpillBlock>,
        then: impl FnOnce(Vec<RecordBatch>, &Context) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (mut rows, mut blocks) = (Vec::with_capacity(blocks.len()), blocks.into_iter());
        while let Some(block) = blocks.next() {
            let Some(read) = block.try_read()? else {
                self.in_background(move || {
                    [block].into_iter().chain(blocks).try_for_each(|block| block.read().map(|read| rows.push(read)))?;
                    Ok(Activation::step(move |cx| then(rows, cx)))
                });
                return Ok(());
            };
            rows.push(read);
        }
        then(rows, self)
    }

    /// Emits blocks in order, one in each activation.
    pub fn emit_blocks(&self, mut blocks: std::vec::IntoIter<SpillBlock>) -> Result<()> {
        let Some(block) = blocks.next() else { return Ok(()) };
        self.fetch(block, move |rows, cx| {
            cx.emit(rows)?;
            if blocks.len() > 0 {
                cx.suspend(Activation::step(move |cx| cx.emit_blocks(blocks)));
            }
            Ok(())
        })
    }
}
