//! Operators that pass rows on as they are, at once or later.

use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::Result;

use crate::kernels::batches::{compact, slices};
use crate::spill::SpillableBuffer;
use crate::task::{Activation, Context, Operator, block_steps, steps};

pub struct Union;

impl Operator for Union {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        cx.emit(batch)
    }
}

pub struct Values(pub RecordBatch);

impl Operator for Values {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        Ok(steps(&self, round..1, |values, _, cx| cx.stream(slices(values.0.clone(), cx.batch_rows()))))
    }
}

pub struct Store(pub Arc<SpillableBuffer>);

impl Operator for Store {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        self.0.add(vec![(0, compact(&batch)?)]);
        Ok(())
    }
}

pub struct Replay(pub Arc<Store>);

impl Operator for Replay {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        self.0.0.pin();
        let blocks = if round == 0 { self.0.0.blocks(0..1) } else { Vec::new() };
        Ok(block_steps(&self, blocks, |_, rows, cx| cx.emit(rows)))
    }
}
