//! Rows that an operator keeps, in memory or on disk.
//!
//! A [`SpillBlock`] is a batch that is in memory, on disk or on its way there. [`Buckets`] keep an operator's blocks in
//! memory for as long as its grant allows. The files have no names, so the system removes them however the query or the
//! process ends.

mod block;
mod buckets;
mod disks;

use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::OpId;
use evenkeel_common::size::expanded;

pub use self::block::SpillBlock;
pub use self::buckets::{Bucket, Buckets};
pub use self::disks::{DiskMeter, SpillDisks, SpillFiles};
use crate::kernels::batches::footprint;
use crate::memory::QueryMemoryPool;

/// What one operator needs in order to spill.
#[derive(Clone)]
pub struct Spill {
    pub memory_pool: Arc<QueryMemoryPool>,
    pub files: Arc<SpillFiles>,
    pub op: OpId,
    pub batch_rows: usize,
}

impl Spill {
    /// The size of a block. A merge holds one of each run, so they are small where memory is.
    pub fn block_bytes(&self) -> usize {
        self.memory_pool.portion(1024).clamp(16 << 10, 2 << 20)
    }

    /// The rows as blocks that are still in memory, each of about a batch at most.
    pub fn blocks_of(&self, batches: Vec<RecordBatch>) -> Vec<SpillBlock> {
        let (mut blocks, mut slices, mut rows, mut bytes) = (Vec::new(), Vec::new(), 0, 0);
        for batch in batches {
            let stored = footprint(&batch);
            let row_bytes = stored.div_ceil(batch.num_rows().max(1)).max(1);
            // Each block would get its own copy of the strings that the rows share.
            let is_shared = stored > self.block_bytes()
                && batch.columns().iter().map(|it| expanded(it)).sum::<usize>() > 2 * stored;
            let rows_max =
                self.batch_rows.min(if is_shared { batch.num_rows() } else { self.block_bytes().div_ceil(row_bytes) });
            for start in (0..batch.num_rows()).step_by(rows_max) {
                let length = rows_max.min(batch.num_rows() - start);
                if rows + length > rows_max && rows > 0 {
                    blocks.push(SpillBlock::new(std::mem::take(&mut slices), std::mem::take(&mut bytes)));
                    rows = 0;
                }
                slices.push(batch.slice(start, length));
                (rows, bytes) = (rows + length, bytes + length * row_bytes);
            }
        }
        blocks.extend((rows > 0).then(|| SpillBlock::new(slices, bytes)));
        blocks
    }

    pub fn decide(&self, policy: &'static str, decision: String) {
        self.memory_pool.metrics.decide(self.op, policy, decision);
    }
}
