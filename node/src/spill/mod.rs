//! Rows on disk.
//!
//! A [`Block`] is a batch that may be on its way there. [`Piles`] gather slivers of rows into blocks, and a [`Hoard`]
//! keeps rows in memory for as long as its grant allows. The files have no names, so the system removes them however
//! the query or the process ends.

mod block;
mod disks;
mod hoard;
mod piles;

use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::OpId;

pub use self::block::Block;
pub use self::disks::{Disks, Files, Meter};
pub use self::hoard::Hoard;
pub use self::piles::Piles;
use crate::kernels::batches::footprint;
use crate::memory::Account;

/// One operator's way to the disks.
#[derive(Clone)]
pub struct Spill {
    pub account: Arc<Account>,
    pub files: Arc<Files>,
    pub op: OpId,
    pub batch_rows: usize,
}

impl Spill {
    /// Sends rows to disk, in order. They can be read back at once.
    pub fn write(&self, batches: Vec<RecordBatch>) -> Vec<Block> {
        let blocks = self.blocks_of(batches);
        blocks.iter().for_each(|block| block.write(self));
        blocks
    }

    /// The size of a block. A merge holds one of each run, so they are small where memory is.
    pub fn block_bytes(&self) -> usize {
        self.account.portion(1024).clamp(16 << 10, 2 << 20)
    }

    /// The rows as blocks that are still in memory, each of about a batch at most.
    fn blocks_of(&self, batches: Vec<RecordBatch>) -> Vec<Block> {
        let (mut blocks, mut slivers, mut rows, mut bytes) = (Vec::new(), Vec::new(), 0, 0);
        for batch in batches {
            let row_bytes = footprint(&batch).div_ceil(batch.num_rows().max(1)).max(1);
            let rows_max = self.batch_rows.min(self.block_bytes().div_ceil(row_bytes));
            for start in (0..batch.num_rows()).step_by(rows_max) {
                let length = rows_max.min(batch.num_rows() - start);
                if rows + length > rows_max && rows > 0 {
                    blocks.push(Block::new(std::mem::take(&mut slivers), std::mem::take(&mut bytes)));
                    rows = 0;
                }
                slivers.push(batch.slice(start, length));
                (rows, bytes) = (rows + length, bytes + length * row_bytes);
            }
        }
        blocks.extend((rows > 0).then(|| Block::new(slivers, bytes)));
        blocks
    }

    pub fn decide(&self, policy: &'static str, decision: String) {
        self.account.metrics.decide(self.op, policy, decision);
    }
}
