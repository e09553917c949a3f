//! The sweep operator: once every probe has ended and every copy's marks are home, emit the preserved build rows.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use evenkeel_common::plan::Side;
use evenkeel_common::{BucketId, OpId, Result};

use super::Probe;
use super::overflow::Overflow;
use crate::operators::Setup;
use crate::task::{Activation, Context, Operator, block_steps, steps};

pub struct Sweep {
    probe: Arc<Probe>,
    overflow: Arc<Overflow>,
}

impl Sweep {
    pub fn new(setup: &Setup, id: OpId, probe: Arc<Probe>) -> Self {
        Self { overflow: Overflow::new(setup.spill(id), probe.join.spec.memory_coefficient), probe }
    }

    /// Takes in the marks that another node made in its copies.
    pub fn merge_marks(&self, buckets: &[(BucketId, Vec<u64>)]) {
        let table = self.probe.join.table();
        buckets.iter().for_each(|(id, words)| table.buckets[id.index()].merge_marks(words));
    }
}

impl Probe {
    /// Emits the build rows that the join returns without a partner.
    pub(super) fn sweep(self: Arc<Self>, (rows, marks): (RecordBatch, BooleanBuffer), cx: &Context) -> Result<()> {
        let (kind, count, batch_rows) = (self.join.spec.kind, rows.num_rows(), cx.batch_rows());
        let verdicts = [true, false].into_iter().filter(move |matched| kind.emits_alone(Side::Build, *matched));
        let pieces = verdicts.flat_map(move |matched| (0..count).step_by(batch_rows).map(move |at| (matched, at)));
        cx.stream(Box::new(pieces.map(move |(matched, start)| {
            let length = batch_rows.min(count - start);
            let chosen = if matched { marks.slice(start, length) } else { !&marks.slice(start, length) };
            let rows = filter_record_batch(&rows.slice(start, length), &BooleanArray::new(chosen, None))?;
            self.join.alone(Side::Build, &rows, matched, &self.made)
        })))
    }
}

impl Operator for Sweep {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        let (probe, join) = (&self.probe, &self.probe.join);
        if round == 0 {
            let table = join.freeze();
            self.overflow.remember_marks(&table);
            self.overflow.add(join.spilled());
            let own = table.buckets.iter().zip(&join.is_own).filter(|(bucket, is_own)| **is_own && !bucket.is_empty());
            let mut resident = steps(probe, own.map(|(bucket, _)| bucket.clone()), |probe, bucket, cx| {
                probe.sweep((bucket.rows.clone(), bucket.marks()), cx)
            });
            resident.extend(block_steps(probe, join.strays.blocks(0..1), |probe, rows, cx| {
                cx.emit(probe.join.alone(Side::Build, &rows, false, &probe.made)?)
            }));
            if !resident.is_empty() {
                return Ok(resident);
            }
        }
        join.release();
        self.overflow.next(probe)
    }
}
