//! Window functions, over the buckets of a sort.
//!
//! ```text
//!  rows ─► RangeBuckets ─► Neighbours ─► Window
//!                    summaries      copies
//! ```
//!
//! Most buckets hold whole partitions, and are sorted and evaluated in one go. A large partition *spans* buckets, which
//! may be on any nodes. Each of those is sorted first, and all nodes get its summary: its size, its first and last
//! keys, and each function's state over all its rows. To evaluate one such bucket, every other stands in as a single
//! entry. Only the buckets in which some frame begins or ends are needed row by row, and [`Neighbours`] copies those to
//! where they are needed.

mod aggregate;
mod axis;
mod entries;
mod frames;
mod functions;
mod summaries;

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, RecordBatch, UInt16Array, UInt64Array};
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use evenkeel_common::expr::batch_of;
use evenkeel_common::{NodeId, OpId, Result};
use parking_lot::Mutex;

use self::entries::Entries;
pub use self::functions::Functions;
use self::summaries::Summaries;
use super::OperatorSetup;
use super::sort::{RangeBuckets, add_numbered};
use crate::kernels::batches::{slices, take_rows};
use crate::spill::{Bucket, SpillBlock};
use crate::task::{Activation, Context, Operator, steps};

pub struct Neighbours {
    buckets: Arc<RangeBuckets>,
    functions: Functions,
    me: NodeId,
    input: SchemaRef,
    made: SchemaRef,
    arrived: Mutex<Vec<RecordBatch>>,
    summaries: OnceLock<Summaries>,
}

impl Neighbours {
    pub fn new(setup: &OperatorSetup, id: OpId, buckets: Arc<RangeBuckets>, functions: Functions) -> Self {
        let (op, (arrived, summaries)) = (&setup.plan[id], Default::default());
        Self {
            buckets,
            functions,
            me: setup.me,
            input: op.input.0.clone(),
            made: op.made.0.clone(),
            arrived,
            summaries,
        }
    }

    fn summaries(&self) -> &Summaries {
        self.summaries.get().expect("they are read before anything is sent")
    }

    /// Sends a block whose rows have the ids from `first` on.
    fn send(self: Arc<Self>, (block, first, to): (SpillBlock, u64, NodeId), cx: &Context) -> Result<()> {
        cx.fetch(block, move |rows, cx| {
            let count = rows.num_rows();
            let ids = UInt64Array::from_iter_values(first..first + count as u64);
            let address: [ArrayRef; 2] = [Arc::new(ids), Arc::new(UInt16Array::from_value(to.0, count))];
            cx.emit(batch_of(&self.made, [rows.columns(), &address].concat(), count)?)
        })
    }
}

impl Operator for Neighbours {
    fn consume(&self, summaries: RecordBatch, _: &Context) -> Result<()> {
        self.arrived.lock().push(summaries);
        Ok(())
    }

    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        if round == 0 {
            return Ok(steps(&self, [()], |this, (), _| {
                let arrived = concat_batches(&this.input, &std::mem::take(&mut *this.arrived.lock()))?;
                Summaries::new(&arrived, &this.functions).map(|summaries| _ = this.summaries.set(summaries))
            }));
        }
        let all = &self.summaries().buckets;
        let elsewhere = all.iter().filter(|bucket| round == 1 && bucket.holder != self.me);
        let needs = elsewhere.flat_map(|bucket| bucket.needs.iter().map(|needed| (*needed, bucket.holder)));
        let mut copies = Vec::new();
        for (needed, to) in needs.filter(|(needed, _)| all[*needed].holder == self.me).collect::<BTreeSet<_>>() {
            let mut end = all[needed].id;
            for block in self.buckets.buckets.blocks(all[needed].ids()) {
                end += block.rows as u64;
                copies.push((block.clone(), end - block.rows as u64, to));
            }
        }
        Ok(steps(&self, copies, Self::send))
    }
}

pub struct Window {
    neighbours: Arc<Neighbours>,
    kept: Vec<usize>,
    made: SchemaRef,
}

impl Window {
    pub fn new(setup: &OperatorSetup, id: OpId, neighbours: Arc<Neighbours>, kept: &[usize]) -> Self {
        Self { neighbours, kept: kept.to_vec(), made: setup.plan[id].made.0.clone() }
    }
}

impl Operator for Window {
    fn consume(&self, copies: RecordBatch, _: &Context) -> Result<()> {
        add_numbered(&self.neighbours.buckets.buckets, &copies, copies.num_columns() - 2, 1)
    }

    /// A bucket that shares its partition is queued with the rows of all that it needs, so that any node can take it.
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        let (Neighbours { buckets, me, .. }, summaries) = (&*self.neighbours, self.neighbours.summaries());
        let own = summaries.buckets.iter().filter(|bucket| round == 0 && bucket.holder == *me);
        let mut queued = Vec::from_iter(own.map(|bucket| {
            let blocks =
                bucket.needs.iter().flat_map(|needed| buckets.buckets.blocks(summaries.buckets[*needed].ids()));
            Bucket { id: bucket.id, blocks: blocks.collect() }
        }));
        queued.extend(buckets.buckets.take(..).into_iter().filter(|bucket| summaries.position_of(bucket.id).is_none()));
        Ok(queued.into_iter().map(Activation::Bucket).collect())
    }

    fn finish(self: Arc<Self>, bucket: Bucket, cx: &Context) -> Result<()> {
        let (id, this) = (bucket.id, self.clone());
        self.neighbours.buckets.load(bucket, cx, move |rows, memory, cx| {
            let (Neighbours { buckets, functions, .. }, summaries) = (&*this.neighbours, this.neighbours.summaries());
            let entries = match summaries.position_of(id) {
                Some(at) => summaries.entries(at, rows, &buckets.order)?,
                None => Entries::of_partitions(take_rows(&rows, &buckets.order_of(&rows)?)?, &buckets.order)?,
            };
            let (own, (values, collected)) = (entries.own_rows(), functions.evaluate(&entries)?);
            let columns = this.kept.iter().map(|at| own.column(*at).clone()).chain(values).collect();
            let batches = slices(batch_of(&this.made, columns, own.num_rows())?, cx.batch_rows());
            cx.stream(Box::new(batches.inspect(move |_| _ = (&memory, &collected))))
        })
    }
}
