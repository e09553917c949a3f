//! Splitting rows by range: how many ranges to make, the sample that chooses them, and moving the rows.

use arrow::array::{RecordBatch, UInt32Array};
use evenkeel_common::Result;
use evenkeel_common::expr::batch_of;
use evenkeel_common::expr::functions::comparable::canonical;
use evenkeel_common::plan::Order;

use crate::kernels::batches::{compact, rough_footprint, take_rows};
use crate::kernels::gather::{Parts, RowAddress};
use crate::kernels::hash::remix;
use crate::kernels::partition::sort_by_group;
use crate::kernels::sort::key_columns;
use crate::kernels::splitters::Splitters;
use crate::memory::{MemoryUse, Reservation};
use crate::operators::OperatorSetup;
use crate::spill::{Bucket, Spill, SpillBlock};

/// A bucket of this many batches is sorted in cache.
const BUCKET_BATCHES: usize = 8;
const BUCKETS_PER_WORKER: usize = 8;
/// Beyond this many, buckets grow instead, since every node gets each one's summary.
const BUCKETS_MAX: usize = 4096;
const FAN_OUT_MAX: usize = 1024;
/// Rows are split in chunks that give each range about this much. Less would be mostly overhead, on disk above all.
const PIECE_ROWS: usize = 1024;
const PIECE_BYTES_MIN: usize = 32 << 10;
const SAMPLED_BLOCKS_MAX: usize = 512;

#[derive(Clone, Copy)]
pub struct Sizing {
    batch_rows: usize,
    pub workers: usize,
    /// A bucket may be up to twice this large.
    pub bucket_bytes: usize,
    pub chunk_bytes: usize,
}

impl Sizing {
    pub fn new(setup: &OperatorSetup) -> Self {
        let (workers, chunk_bytes) = (setup.workers, setup.memory_pool.portion(16 * setup.workers).max(4));
        Self { batch_rows: setup.settings.batch_rows, workers, bucket_bytes: chunk_bytes / 4, chunk_bytes }
    }

    /// The same for buckets that are copied to their neighbours, and so must suit the node with the least memory.
    pub fn for_any_node(setup: &OperatorSetup) -> Self {
        Self { bucket_bytes: (setup.least_worker_bytes / 64).max(1), ..Self::new(setup) }
    }

    /// The number of ranges to split a bucket into, on a node with `all_rows`. Less than two leaves it as it is.
    pub fn ranges_for(&self, rows: usize, bytes: usize, all_rows: usize) -> usize {
        let rows_max = (BUCKET_BATCHES * self.batch_rows).max(all_rows / BUCKETS_MAX);
        let bucket_rows = (all_rows / (BUCKETS_PER_WORKER * self.workers)).clamp(self.batch_rows, rows_max);
        let fan_out = (self.chunk_bytes / PIECE_BYTES_MIN).clamp(4, FAN_OUT_MAX);
        (rows / bucket_rows).max(bytes / self.bucket_bytes).min(fan_out).min(rows)
    }

    /// The blocks that are split together.
    pub fn chunks(&self, bucket: Bucket, ranges: usize) -> Vec<Vec<SpillBlock>> {
        bucket.chunks(ranges * PIECE_ROWS.min(self.batch_rows), self.chunk_bytes)
    }
}

/// The rows of one block that are in a sample.
pub struct Draw {
    pub block: SpillBlock,
    pub rows: UInt32Array,
}

/// About `wanted` rows from all over a bucket, but no more than `bytes_max`, and the rows that each stands for.
pub fn draw(bucket: &Bucket, wanted: usize, bytes_max: usize) -> (Vec<Draw>, u64) {
    let blocks = bucket.blocks.iter().step_by(bucket.blocks.len().div_ceil(SAMPLED_BLOCKS_MAX).max(1));
    let wanted = wanted.min(bytes_max / bucket.bytes().div_ceil(bucket.rows().max(1)).max(1)).max(4);
    let rows: usize = blocks.clone().map(|block| block.rows).sum();
    let (count, stride) = (wanted.min(rows), (rows / wanted).max(1));
    // Even steps could fall in with a period of the data.
    let mut chosen = (0..count).map(|at| at * rows / count + remix(at as u64, 1) as usize % stride).peekable();
    let mut end = 0;
    let draws = blocks.filter_map(|block| {
        end += block.rows;
        let own = std::iter::from_fn(|| chosen.next_if(|row| *row < end)).map(|row| (row + block.rows - end) as u32);
        Some(Draw { block: block.clone(), rows: own.collect() }).filter(|draw| !draw.rows.is_empty())
    });
    (draws.collect(), bucket.rows().div_ceil(count.max(1)) as u64)
}

/// The keys of the drawn `rows` of a block.
pub fn drawn_keys(block: &RecordBatch, rows: &UInt32Array, order: &Order) -> Result<RecordBatch> {
    let keys = block.project(&Vec::from_iter(order.keys.iter().map(|key| key.column)))?;
    let keys = compact(&take_rows(&keys, rows)?)?;
    let columns = keys.columns().iter().map(canonical);
    batch_of(keys.schema_ref(), columns.collect(), rows.len())
}

/// A chunk's rows, listed range by range.
pub struct SplitChunk {
    batches: Vec<RecordBatch>,
    columns: Vec<Parts>,
    pub places: Vec<RowAddress>,
    /// Where each range begins in `places`, and then where the last ends.
    pub starts: Vec<u32>,
    _memory: Reservation,
}

impl SplitChunk {
    /// `turn` should differ between chunks, so that even chunks of one row spread a frequent key.
    pub fn new(
        batches: Vec<RecordBatch>,
        order: &Order,
        splitters: &Splitters,
        turn: usize,
        spill: &Spill,
    ) -> Result<Self> {
        let (mut ranges, mut places) = (Vec::new(), Vec::new());
        for (batch, part) in batches.iter().zip(0..) {
            ranges.extend(splitters.ranges_of(
                &key_columns(batch, &order.keys),
                batch.num_rows(),
                turn + ranges.len(),
            )?);
            places.extend((0..batch.num_rows() as u32).map(|row| RowAddress { part, row }));
        }
        let ranges = ranges.iter().map(|range| usize::from(*range));
        let (places, starts) = sort_by_group(ranges.zip(places.iter().copied()), splitters.intervals.len());
        let column = |at| Parts::new(batches.iter().map(|batch| batch.column(at).clone()).collect());
        let columns = (0..batches[0].num_columns()).map(column).collect();
        let bytes = batches.iter().map(rough_footprint).sum::<usize>() + size_of_val(&*places);
        Ok(Self { batches, columns, places, starts, _memory: spill.memory_pool.reserve(MemoryUse::Transit, bytes) })
    }

    pub fn gather(&self, places: &[RowAddress]) -> Result<RecordBatch> {
        let columns = self.columns.iter().map(|column| column.gather(places.iter().copied()));
        batch_of(self.batches[0].schema_ref(), columns.collect::<Result<_>>()?, places.len())
    }
}
