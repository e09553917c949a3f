//! Buckets on their way to another node. The rows of a large one go ahead of it in pieces, so that neither a message nor
//! the time to pack it grows with the bucket.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::buffer::ScalarBuffer;
use arrow::compute::BatchCoalescer;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use evenkeel_common::plan::Keys;
use evenkeel_common::{BucketId, Result};
use evenkeel_protocol::codec::batch::{PackedBatch, ROWS_MAX};
use evenkeel_protocol::codec::malformed;
use evenkeel_protocol::messages::ShippedBucket;

use super::bucket::Bucket;
use super::index::Index;

const PIECE_BYTES: usize = 8 << 20;

/// Rows of a bucket that have yet to be packed and sent.
pub struct TablePiece {
    pub bucket: BucketId,
    pub rows_in_all: u32,
    pub rows: RecordBatch,
}

/// The rows that have come ahead of their buckets. Each piece is appended as it comes.
#[derive(Default)]
pub struct IncomingPieces(BTreeMap<BucketId, BatchCoalescer>);

impl IncomingPieces {
    pub fn add(&mut self, TablePiece { bucket, rows_in_all, rows }: TablePiece) -> Result<()> {
        let so_far =
            self.0.entry(bucket).or_insert_with(|| BatchCoalescer::new(rows.schema(), rows_in_all.max(1) as usize));
        Ok(so_far.push_batch(rows)?)
    }

    fn complete(&mut self, bucket: BucketId, last: RecordBatch) -> Result<RecordBatch> {
        let Some(mut so_far) = self.0.remove(&bucket) else { return Ok(last) };
        so_far.push_batch(last)?;
        so_far.next_completed_batch().ok_or_else(|| malformed("a piece of a shipped hash table is missing"))
    }
}

impl Bucket {
    /// The bucket as a message, and the pieces to send first. None has more than `rows_max` rows.
    pub fn ship(&self, id: BucketId, rows_max: usize) -> Result<(ShippedBucket, Vec<TablePiece>)> {
        let all = self.rows.num_rows();
        let piece_rows = (all / self.bytes.div_ceil(PIECE_BYTES).max(1)).clamp(1, rows_max.min(ROWS_MAX));
        let last = all.saturating_sub(1) / piece_rows * piece_rows;
        let piece =
            |start| TablePiece { bucket: id, rows_in_all: all as u32, rows: self.rows.slice(start, piece_rows) };
        let plain = |words: &ScalarBuffer<u64>| Bytes::copy_from_slice(words.inner());
        let shipped = ShippedBucket {
            id,
            directory: plain(&self.index.directory),
            hashes: plain(&self.index.hashes),
            starts: Bytes::copy_from_slice(self.starts.inner()),
            collisions: self.collisions.to_vec(),
            rows: PackedBatch::new(&self.rows.slice(last, all - last))?,
        };
        Ok((shipped, (0..last).step_by(piece_rows).map(piece).collect()))
    }

    pub fn receive(
        shipped: ShippedBucket,
        pieces: &mut IncomingPieces,
        keys: &Keys,
        schema: &SchemaRef,
    ) -> Result<Self> {
        let index = Index::receive(&shipped.directory, &shipped.hashes, keys.range.is_some())?;
        let starts: Vec<u32> = shipped.starts.as_chunks().0.iter().map(|start| u32::from_ne_bytes(*start)).collect();
        let rows = pieces.complete(shipped.id, shipped.rows.unpack(schema)?)?;
        let is_sound = match starts.last() {
            None => index.keys() == rows.num_rows(),
            Some(end) => {
                *end as usize == rows.num_rows()
                    && starts.len() == index.keys() + 1
                    && starts.is_sorted_by(|a, b| a < b)
            }
        };
        if !is_sound {
            return Err(malformed("a shipped hash table is not consistent"));
        }
        Ok(Self::new(index, starts, shipped.collisions, rows))
    }
}
