//! Operators that pass rows on as they are, at once or later.

use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::Result;

use crate::kernels::batches::{compact, slices};
use crate::spill::{Bucket, Buckets};
use crate::task::{Activation, Context, Operator, steps};

/// Stored rows are replayed, and stolen, in buckets of this many batches.
const REPLAYED_BATCHES: usize = 4;

pub struct Union;

impl Operator for Union {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        cx.emit(batch)
    }
}

pub struct Values(pub RecordBatch);

impl Operator for Values {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        Ok(steps(&self, round..1, |values, _, cx| cx.stream(slices(values.0.clone(), cx.batch_rows()))))
    }
}

/// Its readers see the bucket [`Store::ROWS`].
pub struct Store(pub Arc<Buckets>);

impl Store {
    pub const ROWS: u64 = 0;
}

impl Operator for Store {
    fn consume(&self, batch: RecordBatch, _: &Context) -> Result<()> {
        self.0.add(Self::ROWS, compact(&batch)?);
        Ok(())
    }
}

pub struct Replay {
    pub store: Arc<Store>,
    /// Whether it takes the rows out, so that each block is freed when it has been read.
    pub is_last: bool,
}

impl Operator for Replay {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        let Store(buckets) = &*self.store;
        let stored = match (round, self.is_last) {
            (0, true) => buckets.take_as_one(),
            (0, false) => Bucket { id: 0, blocks: buckets.blocks(Store::ROWS..=Store::ROWS) },
            _ => Bucket::default(),
        };
        let chunks =
            stored.chunks(REPLAYED_BATCHES * buckets.spill.batch_rows, REPLAYED_BATCHES * buckets.spill.block_bytes());
        Ok(chunks.into_iter().map(|blocks| Activation::Bucket(Bucket { id: 0, blocks })).collect())
    }

    fn finish(self: Arc<Self>, bucket: Bucket, cx: &Context) -> Result<()> {
        cx.emit_blocks(bucket.blocks.into_iter())
    }
}
