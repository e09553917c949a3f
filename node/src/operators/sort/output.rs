//! The end of a sort: sorting each bucket, and bringing the rows out in order.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use arrow::datatypes::{SchemaRef, UInt64Type};
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{Edge, Kind, Target};
use evenkeel_common::{OpId, Result};
use parking_lot::Mutex;

use super::{RangeBuckets, add_numbered};
use crate::kernels::batches::{rough_footprint, slices, take_rows};
use crate::memory::Reservation;
use crate::operators::OperatorSetup;
use crate::spill::{Bucket, Buckets};
use crate::task::{Activation, Context, Operator, steps};

pub struct Sort {
    buckets: Arc<RangeBuckets>,
    /// The positions of the rows that OFFSET and LIMIT leave.
    wanted: Range<u64>,
    is_alone: bool,
    made: SchemaRef,
    /// By id, the rows of every node's buckets.
    sizes: Mutex<BTreeMap<u64, u64>>,
    /// By id, the position of each bucket's first row.
    starts: OnceLock<BTreeMap<u64, u64>>,
    /// A node that is alone emits in order. Its workers sort the next few buckets while one emits those before.
    unsorted: Mutex<VecDeque<Bucket>>,
    sorted: Mutex<BTreeMap<u64, (RecordBatch, Reservation)>>,
}

impl Sort {
    pub fn new(setup: &OperatorSetup, id: OpId, buckets: Arc<RangeBuckets>, skip: usize, fetch: Option<usize>) -> Self {
        let (op, (sizes, starts, unsorted, sorted)) = (&setup.plan[id], Default::default());
        let wanted = skip as u64..fetch.map_or(u64::MAX, |fetch| skip.saturating_add(fetch) as u64);
        let is_concatenated =
            |edge: &Edge| matches!(edge.to, Target::Operator(to) if matches!(setup.plan[to].kind, Kind::Concatenate));
        let is_alone = !op.output.as_ref().is_some_and(is_concatenated);
        Self { buckets, wanted, is_alone, made: op.made.0.clone(), sizes, starts, unsorted, sorted }
    }

    /// The positions of a bucket's wanted rows, and that of its first row.
    fn wanted_of(&self, id: u64, rows: usize) -> (Range<u64>, u64) {
        let start = self.starts.get_or_init(|| {
            let sizes = self.sizes.lock();
            sizes.iter().scan(0, |end, (id, rows)| Some((*id, std::mem::replace(end, *end + rows)))).collect()
        })[&id];
        (self.wanted.start.max(start)..self.wanted.end.min(start + rows as u64), start)
    }

    /// The numbers of a bucket's wanted rows in order, and the position of the first.
    fn order_of(&self, id: u64, rows: &RecordBatch) -> Result<(UInt32Array, u64)> {
        let (Range { start, end }, first) = self.wanted_of(id, rows.num_rows());
        Ok((self.buckets.order_of(rows)?.slice((start - first) as usize, (end - start) as usize), start))
    }

    fn sort_ahead(self: Arc<Self>, bucket: Bucket, cx: &Context) -> Result<()> {
        let (id, this) = (bucket.id, self.clone());
        self.buckets.load(bucket, cx, move |rows, memory, _| {
            let rows = take_rows(&rows, &this.order_of(id, &rows)?.0)?;
            memory.resize(rough_footprint(&rows));
            this.sorted.lock().insert(id, (rows, memory));
            Ok(())
        })
    }
}

impl Operator for Sort {
    fn consume(&self, sizes: RecordBatch, _: &Context) -> Result<()> {
        let column = |at| sizes.column(at).as_primitive::<UInt64Type>().values().iter().copied();
        self.sizes.lock().extend(column(0).zip(column(1)));
        Ok(())
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let mut own = self.buckets.buckets.take(..);
        own.retain(|bucket| !self.wanted_of(bucket.id, bucket.rows()).0.is_empty());
        if !self.is_alone || own.len() == 1 {
            return Ok(own.into_iter().map(Activation::Bucket).collect());
        }
        let (sorted, mut unsorted) = (std::mem::take(&mut *self.sorted.lock()), self.unsorted.lock());
        unsorted.extend(own);
        let mut activations = steps(&self, (!sorted.is_empty()).then_some(sorted), |_, sorted, cx| {
            let batch_rows = cx.batch_rows();
            let batches = move |(rows, memory)| slices(rows, batch_rows).inspect(move |_| _ = &memory);
            cx.stream(Box::new(sorted.into_values().flat_map(batches)))
        });
        let count = unsorted.len().min(2 * self.buckets.sizing.workers);
        activations.extend(steps(&self, unsorted.drain(..count), Self::sort_ahead));
        Ok(activations)
    }

    fn finish(self: Arc<Self>, bucket: Bucket, cx: &Context) -> Result<()> {
        let (id, this) = (bucket.id, self.clone());
        self.buckets.load(bucket, cx, move |rows, memory, cx| {
            let ((order, first), batch_rows) = (this.order_of(id, &rows)?, cx.batch_rows());
            cx.stream(Box::new((0..order.len()).step_by(batch_rows).map(move |start| {
                let (_memory, count) = (&memory, batch_rows.min(order.len() - start));
                let mut columns = take_rows(&rows, &order.slice(start, count))?.columns().to_vec();
                let positions = (start..start + count).map(|at| first + at as u64);
                columns
                    .extend((!this.is_alone).then(|| Arc::new(UInt64Array::from_iter_values(positions)) as ArrayRef));
                batch_of(&this.made, columns, count)
            })))
        })
    }
}

/// Brings several nodes' sorted rows into one stream. It compares nothing.
pub struct Concatenate(pub Arc<Buckets>);

impl Operator for Concatenate {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        add_numbered(&self.0, &batch, batch.num_columns() - 1, 1)
    }

    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        Ok(steps(&self, round..1, |this, _, cx| cx.emit_blocks(this.0.take_as_one().blocks.into_iter())))
    }
}
