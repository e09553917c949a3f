//! A series of numbers or times. Its parts are triggers, as a scan's are, so other nodes can take them.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array};
use arrow::datatypes::SchemaRef;
use evenkeel_common::expr::batch_of;
use evenkeel_common::{OpId, Result, plan};

use super::OperatorSetup;
use crate::task::{Activation, Context, Operator};

pub struct Series {
    spec: plan::Series,
    own_parts: Vec<u32>,
    made: SchemaRef,
}

impl Series {
    pub fn new(setup: &OperatorSetup, id: OpId, spec: plan::Series) -> Self {
        let op @ plan::Operator { home, made, .. } = &setup.plan[id];
        let own_parts = op.open_parts().filter(|part| home[*part as usize % home.len()] == setup.me).collect();
        Self { spec, own_parts, made: made.0.clone() }
    }
}

impl Operator for Series {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        Ok(self.own_parts.iter().filter(|_| round == 0).map(|part| Activation::Trigger(*part)).collect())
    }

    fn trigger(self: Arc<Self>, part: u32, cx: &Context) -> Result<()> {
        let (plan::Series { start, step, rows, parts }, batch_rows) = (self.spec, cx.batch_rows());
        let [first, end] =
            [part, part + 1].map(|part| (u128::from(rows) * u128::from(part) / u128::from(parts)) as u64);
        cx.stream(Box::new((first..end).step_by(batch_rows).map(move |first| {
            let count = (end - first).min(batch_rows as u64);
            // Every value fits, so what wraps around on the way comes out right.
            let values = (first..first + count).map(|row| start.wrapping_add(step.wrapping_mul(row as i64)));
            batch_of(&self.made, vec![Arc::new(Int64Array::from_iter_values(values)) as ArrayRef], count as usize)
        })))
    }
}
