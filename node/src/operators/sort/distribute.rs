//! Giving each node some ranges of an order. Rows stay where they are until all nodes have seen a sample of them.
//!
//! A row of the sample has the keys, the rows that it stands for, its node, and that node's speed.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt16Array, UInt64Array};
use arrow::compute::concat_batches;
use arrow::datatypes::{Float64Type, SchemaRef, UInt16Type, UInt64Type};
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{Order, Target};
use evenkeel_common::policy::speed;
use evenkeel_common::{NodeId, OpId, Result};
use parking_lot::Mutex;

use super::split::{Draw, Sizing, SplitChunk, draw, drawn_keys};
use crate::kernels::batches::compact;
use crate::kernels::splitters::Splitters;
use crate::operators::OperatorSetup;
use crate::spill::{Bucket, Buckets, SpillBlock};
use crate::task::{Activation, Context, Operator, steps};

/// A bucket's id begins with its range. The bits below number the buckets that the range is split into.
const RANGE_SHIFT: u32 = 44;

pub struct Sample {
    order: Order,
    wanted: usize,
    sizing: Sizing,
    nodes: usize,
    me: NodeId,
    producers: Vec<OpId>,
    made: SchemaRef,
    rows: Arc<Buckets>,
}

impl Sample {
    pub fn new(setup: &OperatorSetup, id: OpId, order: &Order, wanted: usize) -> Self {
        let (op, rows) = (&setup.plan[id], Buckets::new(setup.spill(id)));
        Self {
            order: order.clone(),
            wanted,
            sizing: Sizing::new(setup),
            nodes: op.home.len(),
            me: setup.me,
            producers: setup.plan.producers(Target::Operator(id)).collect(),
            made: op.made.0.clone(),
            rows,
        }
    }

    /// The rows for each nanosecond that this node's workers have made together.
    fn speed(&self) -> f64 {
        let metrics = &self.rows.spill.memory_pool.metrics;
        let busy_ns: u64 = self.producers.iter().map(|op| metrics[*op].busy_ns()).sum();
        let rows = metrics[self.rows.spill.op].rows_in();
        rows as f64 * self.sizing.workers as f64 / busy_ns.max(1) as f64
    }

    fn emit(self: Arc<Self>, (Draw { block, rows }, weight): (Draw, u64), cx: &Context) -> Result<()> {
        cx.fetch(block, move |block, cx| {
            let about: [ArrayRef; 3] = [
                Arc::new(UInt64Array::from_value(weight, rows.len())),
                Arc::new(UInt16Array::from_value(self.me.0, rows.len())),
                Arc::new(Float64Array::from_value(self.speed(), rows.len())),
            ];
            let columns = [drawn_keys(&block, &rows, &self.order)?.columns(), &about].concat();
            cx.emit(batch_of(&self.made, columns, rows.len())?)
        })
    }
}

impl Operator for Sample {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        self.rows.add(0, compact(&batch)?);
        Ok(())
    }

    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        let all = Bucket { id: 0, blocks: if round == 0 { self.rows.blocks(..) } else { Vec::new() } };
        let (draws, weight) = draw(&all, self.wanted, self.sizing.bucket_bytes / self.nodes);
        Ok(steps(&self, draws.into_iter().map(|draw| (draw, weight)), Self::emit))
    }
}

pub struct Distribute {
    sample: Arc<Sample>,
    ranges_max: usize,
    home: Vec<NodeId>,
    made: SchemaRef,
    samples: Mutex<Vec<RecordBatch>>,
    /// The splitters, and the owner of each range.
    ranges: OnceLock<(Splitters, Vec<NodeId>)>,
}

impl Distribute {
    pub fn new(setup: &OperatorSetup, id: OpId, sample: Arc<Sample>, ranges_max: usize) -> Self {
        let (op, (samples, ranges)) = (&setup.plan[id], Default::default());
        Self { sample, ranges_max, home: op.home.clone(), made: op.made.0.clone(), samples, ranges }
    }

    fn splitters(&self) -> &Splitters {
        &self.ranges().0
    }

    fn ranges(&self) -> &(Splitters, Vec<NodeId>) {
        self.ranges.get().expect("they are chosen before any row is sent")
    }

    /// Whether a bucket that it has sent rows to holds a part of one partition.
    pub fn is_one_partition(&self, bucket: u64) -> bool {
        self.splitters().intervals[(bucket >> RANGE_SHIFT) as usize].is_one_partition
    }

    fn choose_splitters(&self, batch_rows: usize) -> Result<()> {
        let sample = concat_batches(&self.sample.made, &std::mem::take(&mut *self.samples.lock()))?;
        let (keys, [weights, nodes, speeds]) = sample.columns().split_last_chunk().expect("a sample has these");
        let weights = weights.as_primitive::<UInt64Type>().values();
        let ranges = (weights.iter().sum::<u64>() as usize / batch_rows).clamp(1, self.ranges_max);
        let splitters = Splitters::new(&self.sample.order, keys, weights, ranges)?;
        let nodes = nodes.as_primitive::<UInt16Type>().values().iter().map(|node| NodeId(*node));
        let speeds = nodes.zip(speeds.as_primitive::<Float64Type>().values().iter().copied()).collect();
        let owners = owners(&splitters, &self.home, &speeds);
        self.ranges.get_or_init(|| (splitters, owners));
        Ok(())
    }

    fn send(self: Arc<Self>, (turn, blocks): (usize, Vec<SpillBlock>), cx: &Context) -> Result<()> {
        cx.fetch_all(blocks, move |batches, cx| {
            let Sample { order, rows, .. } = &*self.sample;
            let chunk = SplitChunk::new(batches, order, self.splitters(), turn, &rows.spill)?;
            let (count, batch_rows) = (chunk.places.len(), cx.batch_rows());
            let batches = (0..count)
                .step_by(batch_rows)
                .map(move |start| self.addressed(&chunk, start, count.min(start + batch_rows)));
            cx.stream(Box::new(batches))
        })
    }

    /// Some of a chunk's rows, each with its bucket and that bucket's owner.
    fn addressed(&self, chunk: &SplitChunk, start: usize, end: usize) -> Result<RecordBatch> {
        let (mut buckets, mut nodes) = (Vec::with_capacity(end - start), Vec::with_capacity(end - start));
        for (range, range_end) in chunk.starts[1..].iter().enumerate() {
            let filled = (*range_end as usize).clamp(start, end) - start;
            if filled > buckets.len() {
                buckets.resize(filled, (range as u64) << RANGE_SHIFT);
                nodes.resize(filled, self.ranges().1[range].0);
            }
        }
        let address: [ArrayRef; 2] = [Arc::new(UInt64Array::from(buckets)), Arc::new(UInt16Array::from(nodes))];
        batch_of(&self.made, [chunk.gather(&chunk.places[start..end])?.columns(), &address].concat(), end - start)
    }
}

/// Each node gets neighbouring ranges, so that a window frame seldom reaches another node. A slow node gets fewer.
fn owners(splitters: &Splitters, home: &[NodeId], speeds: &BTreeMap<NodeId, f64>) -> Vec<NodeId> {
    let shares = speed::relative(&Vec::from_iter(home.iter().map(|node| speeds.get(node).copied())));
    let ends = Vec::from_iter(shares.into_iter().scan(0.0, |end, share| {
        *end += share;
        Some(*end)
    }));
    let share_before = |range: usize| splitters.intervals.get(range).map_or(1.0, |interval| interval.share_before);
    let owner = |range| {
        let middle = f64::midpoint(share_before(range), share_before(range + 1)) * ends[ends.len() - 1];
        home[ends.partition_point(|end| *end <= middle).min(home.len() - 1)]
    };
    (0..splitters.intervals.len()).map(owner).collect()
}

impl Operator for Distribute {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        self.samples.lock().push(batch);
        Ok(())
    }

    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        if round == 0 {
            return Ok(steps(&self, [()], |this, (), cx| this.choose_splitters(cx.batch_rows())));
        }
        let chunks = self.sample.sizing.chunks(self.sample.rows.take_as_one(), self.splitters().intervals.len());
        Ok(steps(&self, chunks.into_iter().enumerate(), Self::send))
    }
}

#[cfg(test)]
mod tests {
    use evenkeel_common::plan::SortKey;

    use super::*;

    #[test]
    fn only_a_clearly_slow_node_gets_fewer_ranges() {
        let keys = vec![SortKey { column: 0, descending: false, nulls_first: false }];
        let sample: ArrayRef = Arc::new(UInt64Array::from_iter_values(0..130));
        let splitters =
            Splitters::new(&Order { keys, partition_keys: 0, may_span: true }, &[sample], &[1; 130], 13).unwrap();
        let home = [0, 1, 2, 3].map(NodeId);
        let owners = owners(&splitters, &home, &home.into_iter().zip([8.0, 2.0, 9.0]).collect());
        let filled = &owners[1..owners.len() - 1];
        assert_eq!(home.map(|node| filled.iter().filter(|owner| **owner == node).count()), [4, 1, 4, 4]);
    }
}
