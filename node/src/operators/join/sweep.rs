//! The sweep operator: once every probe has ended and every copy's marks are home, emit the preserved build rows.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use evenkeel_common::plan::{self, Side, owner};
use evenkeel_common::{BucketId, NodeId, Result};

use super::{Join, Probe};
use crate::kernels::batches::slices;
use crate::operators::{Context, Operator, Setup, one_round};

pub struct Sweep {
    join: Arc<Join>,
    made: SchemaRef,
    home: Vec<NodeId>,
    me: NodeId,
}

impl Sweep {
    pub fn new(setup: &Setup, op: &plan::Operator, probe: &Probe) -> Self {
        Self { join: probe.join.clone(), made: op.made.0.clone(), home: op.home.clone(), me: setup.me }
    }

    /// Takes in the marks that another node made in its copies.
    pub fn merge_marks(&self, buckets: &[(BucketId, Vec<u64>)]) {
        let table = self.join.table();
        buckets.iter().for_each(|(id, words)| table.buckets[id.index()].merge_marks(words));
    }
}

impl Operator for Sweep {
    /// One for each bucket that this node owns, and after those one for each batch of strays.
    fn triggers(&self, round: u32) -> Result<Vec<u32>> {
        let buckets = &self.join.table().buckets;
        let is_mine = |at: &usize| owner(BucketId::at(*at), &self.home) == self.me && !buckets[*at].is_empty();
        let strays = buckets.len()..buckets.len() + self.join.strays.lock().len();
        one_round(round, (0..buckets.len()).filter(is_mine).chain(strays))
    }

    fn trigger(self: Arc<Self>, trigger: u32, cx: &Context) -> Result<()> {
        let buckets = &self.join.table().buckets;
        let mut judged: Vec<(RecordBatch, bool)> = Vec::new();
        if let Some(bucket) = buckets.get(trigger as usize) {
            for matched in [true, false].into_iter().filter(|m| self.join.spec.kind.emits_alone(Side::Build, *m)) {
                let chosen = if matched { bucket.marks() } else { !&bucket.marks() };
                judged.push((filter_record_batch(&bucket.rows, &BooleanArray::new(chosen, None))?, matched));
            }
        } else {
            judged.push((self.join.strays.lock()[trigger as usize - buckets.len()].clone(), false));
        }
        let batch_rows = cx.batch_rows();
        let sliced =
            judged.into_iter().flat_map(move |(rows, matched)| slices(rows, batch_rows).map(move |b| (b, matched)));
        cx.stream(Box::new(
            sliced.map(move |(rows, matched)| self.join.alone(Side::Build, &rows?, matched, &self.made)),
        ))
    }
}
