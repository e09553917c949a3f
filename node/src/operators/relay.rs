//! Operators that pass rows on as they are, at once or later.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::SchemaRef;
use evenkeel_common::dialect::batch_of;
use evenkeel_common::{Error, Result, plan};

use super::{Context, Operator, block_steps, steps};
use crate::activation::Activation;
use crate::kernels::batches::{compact, slices};
use crate::spill::Hoard;

pub struct Union;

impl Operator for Union {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        cx.emit(batch)
    }
}

pub struct Single {
    schema: SchemaRef,
    rows: AtomicUsize,
}

impl Single {
    pub fn new(op: &plan::Operator) -> Self {
        Self { schema: op.made.0.clone(), rows: AtomicUsize::new(0) }
    }
}

impl Operator for Single {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        if self.rows.fetch_add(batch.num_rows(), Relaxed) + batch.num_rows() > 1 {
            return Err(Error::invalid("a subquery that is used as a value returned more than one row"));
        }
        cx.emit(batch)
    }

    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        let nulls = self.schema.fields().iter().map(|field| new_null_array(field.data_type(), 1));
        let nulls = (round == 0 && self.rows.load(Relaxed) == 0).then(|| batch_of(&self.schema, nulls.collect(), 1));
        Ok(steps(&self, nulls, |_, nulls, cx| cx.emit(nulls?)))
    }
}

pub struct Values(pub RecordBatch);

impl Operator for Values {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        Ok(steps(&self, round..1, |values, _, cx| cx.stream(slices(values.0.clone(), cx.batch_rows()))))
    }
}

pub struct Store(pub Arc<Hoard>);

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
