//! A node's rows in buckets by range. A bucket that is too large is split by a sample of its own, as often as needed.
//!
//! Ids rise with the order. A bucket of `n` rows has the `2n` ids from its own on to itself, to give to its pieces or
//! its rows. So ids never run out, and the rows of two buckets never have neighbouring ones.

use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, RecordBatch, UInt32Array, UInt64Array};
use arrow::datatypes::SchemaRef;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{self, Order};
use evenkeel_common::{OpId, Result};
use parking_lot::Mutex;

use super::split::{Draw, Sizing, SplitChunk, draw, drawn_keys};
use super::{Distribute, add_numbered};
use crate::kernels::batches::{compact, joined, take_rows};
use crate::kernels::sort::{key_columns, order};
use crate::kernels::splitters::{KeyInterval, Splitters};
use crate::memory::{MemoryUse, Reservation};
use crate::operators::OperatorSetup;
use crate::spill::{Bucket, Buckets, SpillBlock};
use crate::task::{Activation, Context, Operator, steps};

const SAMPLES_PER_RANGE: usize = 32;
/// Finishing a bucket takes up to this many times its size: the rows as read, in order, and the results.
const FINISHING_COPIES: usize = 3;

/// Makes the summary of a window's bucket from its id and its sorted rows.
pub type Summarize = Box<dyn Fn(u64, &RecordBatch) -> Result<RecordBatch> + Send + Sync>;

pub struct RangeBuckets {
    pub order: Order,
    pub buckets: Arc<Buckets>,
    pub(super) sizing: Sizing,
    distribute: Option<Arc<Distribute>>,
    summarize: Option<Summarize>,
    made: SchemaRef,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    all_rows: usize,
    /// The buckets that have not been looked at.
    waiting: Vec<Piece>,
    splits: Vec<Arc<Split>>,
    /// The buckets that are small enough, or cannot be split.
    done: Vec<Piece>,
}

struct Piece {
    bucket: Bucket,
    /// Whether its rows are of one partition, which other buckets may have rows of.
    is_one_partition: bool,
    /// Whether its size is mostly strings that its rows share, which each piece of it would need too.
    shares_strings: bool,
}

/// A bucket that is being split: sampled in one round, and moved to its pieces in the next.
struct Split {
    id: u64,
    bytes: usize,
    is_one_partition: bool,
    ranges: usize,
    chunks: Mutex<Vec<Vec<SpillBlock>>>,
    sample: Mutex<Vec<RecordBatch>>,
    splitters: OnceLock<Result<Splitters>>,
    pieces: Mutex<Vec<Vec<SpillBlock>>>,
}

impl Split {
    fn into_pieces(self: Arc<Self>) -> Result<Vec<Piece>> {
        let intervals =
            &self.splitters.get().expect("its rows have been moved").as_ref().map_err(Clone::clone)?.intervals;
        let (pieces, mut id) = (std::mem::take(&mut *self.pieces.lock()), self.id);
        let shares_strings = pieces.iter().flatten().map(|block| block.bytes).sum::<usize>() > self.bytes / 2 * 3;
        let piece = |(blocks, interval): (_, &KeyInterval)| {
            let bucket = Bucket { id, blocks };
            id += 2 * bucket.rows() as u64;
            Piece { bucket, is_one_partition: self.is_one_partition || interval.is_one_partition, shares_strings }
        };
        Ok(pieces.into_iter().zip(intervals).filter(|(blocks, _)| !blocks.is_empty()).map(piece).collect())
    }
}

impl RangeBuckets {
    pub fn new(
        setup: &OperatorSetup,
        id: OpId,
        spec: &plan::RangeBuckets,
        distribute: Option<Arc<Distribute>>,
        summarize: Option<Summarize>,
    ) -> Self {
        Self {
            order: spec.order.clone(),
            buckets: Buckets::new(setup.spill(id)),
            sizing: if summarize.is_some() && distribute.is_some() {
                Sizing::for_any_node(setup)
            } else {
                Sizing::new(setup)
            },
            distribute,
            summarize,
            made: setup.plan[id].made.0.clone(),
            progress: Mutex::default(),
        }
    }

    /// Calls `then` with a bucket's rows, and with the memory for finishing it.
    pub fn load(
        &self,
        bucket: Bucket,
        cx: &Context,
        then: impl FnOnce(RecordBatch, Reservation, &Context) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (pool, bytes) = (&self.buckets.spill.memory_pool, FINISHING_COPIES * bucket.bytes());
        let memory = if bucket.bytes() <= 2 * self.sizing.chunk_bytes {
            pool.reserve(MemoryUse::Transit, bytes)
        } else {
            let holder = if self.summarize.is_some() { "a window's partition or frame" } else { "a row of a sort" };
            let memory = pool.reserve(MemoryUse::Unspillable, 0);
            memory.try_grow(bytes, holder).map(|()| memory)?
        };
        cx.fetch_all(bucket.blocks, move |batches, cx| {
            let rows = joined(&batches)?;
            drop(batches);
            then(rows, memory, cx)
        })
    }

    /// The numbers of some rows, in order.
    pub fn order_of(&self, rows: &RecordBatch) -> Result<UInt32Array> {
        order(&key_columns(rows, &self.order.keys), &self.order.keys, rows.num_rows())
    }

    /// Begins to split as many of the pieces that are too large as there is room for the samples of. Returns the steps
    /// that sample them.
    fn sample(self: &Arc<Self>, progress: &mut Progress) -> Vec<Activation> {
        let (mut draws, mut sample_bytes) = (Vec::new(), 0);
        while sample_bytes < self.sizing.chunk_bytes
            && let Some(piece) = progress.waiting.pop()
        {
            let Piece { bucket, is_one_partition, shares_strings } = &piece;
            // A window's bucket is finished together with its neighbours.
            let shared_bytes_max = self.sizing.chunk_bytes * if self.summarize.is_some() { 1 } else { 2 };
            let bytes = if *shares_strings && bucket.bytes() <= shared_bytes_max { 0 } else { bucket.bytes() };
            let ranges = self.sizing.ranges_for(bucket.rows(), bytes, progress.all_rows);
            if ranges < 2 || (!self.order.may_span && (*is_one_partition || self.order.partition_keys == 0)) {
                progress.done.push(piece);
                continue;
            }
            let (drawn, _) = draw(bucket, SAMPLES_PER_RANGE * ranges, self.sizing.chunk_bytes);
            sample_bytes += drawn.iter().map(|draw| draw.rows.len()).sum::<usize>() * (bucket.bytes() / bucket.rows());
            let (id, bytes, is_one_partition, (sample, splitters, pieces)) =
                (bucket.id, bucket.bytes(), *is_one_partition, Default::default());
            let chunks = Mutex::new(self.sizing.chunks(piece.bucket, ranges));
            let split = Arc::new(Split { id, bytes, is_one_partition, ranges, chunks, sample, splitters, pieces });
            draws.extend(drawn.into_iter().map(|draw| (split.clone(), draw)));
            progress.splits.push(split);
        }
        steps(self, draws, |this, (split, Draw { block, rows }), cx| {
            cx.fetch(block, move |block, _| {
                drawn_keys(&block, &rows, &this.order).map(|keys| split.sample.lock().push(keys))
            })
        })
    }

    fn move_chunk(
        self: Arc<Self>,
        (split, turn, blocks): (Arc<Split>, usize, Vec<SpillBlock>),
        cx: &Context,
    ) -> Result<()> {
        cx.fetch_all(blocks, move |batches, _| {
            let splitters = split.splitters.get_or_init(|| {
                let sample = joined(&std::mem::take(&mut *split.sample.lock()))?;
                Splitters::new(&self.order, sample.columns(), &vec![1; sample.num_rows()], split.ranges)
            });
            let splitters = splitters.as_ref().map_err(Clone::clone)?;
            let chunk = SplitChunk::new(batches, &self.order, splitters, turn, &self.buckets.spill)?;
            split.pieces.lock().resize_with(splitters.intervals.len(), Vec::new);
            for (range, ends) in chunk.starts.windows(2).enumerate().filter(|(_, ends)| ends[0] < ends[1]) {
                let rows = chunk.gather(&chunk.places[ends[0] as usize..ends[1] as usize])?;
                let blocks = self.buckets.keep(if self.buckets.may_run_short() { compact(&rows)? } else { rows });
                split.pieces.lock()[range].extend(blocks);
            }
            Ok(())
        })
    }

    /// Puts the buckets in their place, and returns the activations that summarize them.
    fn summarize(self: &Arc<Self>, pieces: Vec<Piece>) -> Vec<Activation> {
        let (mut spanning, mut sizes) = (Vec::new(), Vec::new());
        for Piece { bucket, is_one_partition, .. } in pieces {
            if self.summarize.is_none() {
                sizes.push([bucket.id, bucket.rows() as u64]);
            } else if is_one_partition && self.order.may_span {
                spanning.push(Activation::Bucket(bucket));
                continue;
            }
            self.buckets.put(bucket.id, bucket.blocks);
        }
        spanning.extend(steps(self, (!sizes.is_empty()).then_some(sizes), |this, sizes, cx| {
            let column =
                |at: usize| Arc::new(UInt64Array::from_iter_values(sizes.iter().map(|size| size[at]))) as ArrayRef;
            cx.emit(batch_of(&this.made, vec![column(0), column(1)], sizes.len())?)
        }));
        spanning
    }
}

impl Operator for RangeBuckets {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        if self.distribute.is_some() {
            return add_numbered(&self.buckets, &batch, batch.num_columns() - 2, 0);
        }
        self.buckets.add(0, compact(&batch)?);
        Ok(())
    }

    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        let progress = &mut *self.progress.lock();
        let moves = steps(
            &self,
            progress.splits.iter().flat_map(|split| {
                let chunks = std::mem::take(&mut *split.chunks.lock()).into_iter().enumerate();
                chunks.map(|(turn, blocks)| (split.clone(), turn, blocks))
            }),
            Self::move_chunk,
        );
        if !moves.is_empty() {
            return Ok(moves);
        }
        for bucket in if round == 0 { self.buckets.take(..) } else { Vec::new() } {
            let is_one_partition = self.distribute.as_ref().is_some_and(|first| first.is_one_partition(bucket.id));
            progress.all_rows += bucket.rows();
            progress.waiting.push(Piece { bucket, is_one_partition, shares_strings: false });
        }
        for split in std::mem::take(&mut progress.splits) {
            progress.waiting.extend(split.into_pieces()?);
        }
        let samples = self.sample(progress);
        Ok(if samples.is_empty() { self.summarize(std::mem::take(&mut progress.done)) } else { samples })
    }

    /// Sorts a bucket that shares its partition with others, and keeps it on this node.
    fn finish(self: Arc<Self>, bucket: Bucket, cx: &Context) -> Result<()> {
        let (id, this) = (bucket.id, self.clone());
        self.load(bucket, cx, move |rows, _memory, cx| {
            let rows = compact(&take_rows(&rows, &this.order_of(&rows)?)?)?;
            let summary = this.summarize.as_ref().expect("only a window's buckets are finished here")(id, &rows)?;
            this.buckets.add(id, rows);
            cx.emit(summary)
        })
    }
}
