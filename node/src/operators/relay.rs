//! Operators that pass rows on as they are, at once or later.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::SchemaRef;
use evenkeel_common::dialect::batch_of;
use evenkeel_common::{Error, Result, plan};
use parking_lot::Mutex;

use super::{Context, Operator, Setup, one_round};
use crate::kernels::batches::{compact, footprint, slices};
use crate::memory::Reservation;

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

    fn triggers(&self, round: u32) -> Result<Vec<u32>> {
        one_round(round, (self.rows.load(Relaxed) == 0).then_some(0))
    }

    fn trigger(self: Arc<Self>, _: u32, cx: &Context) -> Result<()> {
        let nulls = self.schema.fields().iter().map(|field| new_null_array(field.data_type(), 1));
        cx.emit(batch_of(&self.schema, nulls.collect(), 1)?)
    }
}

pub struct Store {
    pub batches: Mutex<Vec<RecordBatch>>,
    memory: Reservation,
}

impl Store {
    pub fn new(setup: &Setup, batches: Vec<RecordBatch>) -> Self {
        Self { batches: Mutex::new(batches), memory: setup.account.reserve("a stored subquery") }
    }
}

impl Operator for Store {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        let batch = compact(&batch)?;
        self.memory.grow(footprint(&batch))?;
        self.batches.lock().push(batch);
        Ok(())
    }
}

pub struct Replay(pub Arc<Store>);

impl Operator for Replay {
    fn triggers(&self, round: u32) -> Result<Vec<u32>> {
        one_round(round, 0..self.0.batches.lock().len())
    }

    fn trigger(self: Arc<Self>, batch: u32, cx: &Context) -> Result<()> {
        let batch = self.0.batches.lock()[batch as usize].clone();
        cx.stream(slices(batch, cx.batch_rows()))
    }
}
