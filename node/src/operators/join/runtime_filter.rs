//! Runtime filters: summaries of a build side's keys. A scan applies them in `scan::filter`, and so drops rows that
//! cannot match before it decodes or sends them.
//!
//! Each bucket has a piece, made by its owner and sent to the other nodes. Where a piece has not arrived, every key
//! passes, so nothing ever waits for one.

use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::buffer::{BooleanBuffer, Buffer};
use evenkeel_common::plan::Keys;
use evenkeel_common::{BucketId, Result};
use evenkeel_protocol::codec::malformed;

use super::index::Index;
use crate::kernels::hash::{self, Hashed};
use crate::kernels::vectorized;
use crate::memory::{MemoryUse, QueryMemoryPool, Reservation};

/// A larger filter would miss the cache as often as the table does.
const WORDS_MAX: usize = 4 << 20;
const ANY_KEY: [u32; 1] = [u32::MAX];

pub struct RuntimeFilter {
    keys: Keys,
    /// One for each bucket, with a power of two of words: a bitmap for keys in a narrow range, and otherwise a
    /// Bloom filter.
    pieces: Vec<OnceLock<Vec<u32>>>,
    words_max: usize,
    memory: Reservation,
}

/// The word that a scattered key is in, before masking, and its bits there.
#[inline(always)]
fn bloom(hash: u64) -> (usize, u32) {
    ((hash >> 16) as usize, 1 << (hash & 31) | 1 << (hash >> 5 & 31) | 1 << (hash >> 10 & 31))
}

impl RuntimeFilter {
    pub fn new(keys: &Keys, memory_pool: &Arc<QueryMemoryPool>) -> Self {
        let keys = Keys { columns: (0..keys.columns.len()).collect(), ..keys.clone() };
        let (words_max, memory) =
            (WORDS_MAX.min(memory_pool.portion(16) / 4), memory_pool.reserve(MemoryUse::Unspillable, 0));
        Self { pieces: vec![OnceLock::new(); 1 << keys.bucket_bits], keys, words_max, memory }
    }

    pub(super) fn add(&self, bucket: BucketId, index: &Index) {
        let slots = &index.directory[..index.directory.len() - 1];
        let count = if self.keys.range.is_some() { slots.len() } else { (index.keys() / 2).next_power_of_two() };
        // A piece that would be too large is folded onto itself, and lets more keys through.
        let count = count.min(1 << (self.words_max / self.pieces.len()).max(1).ilog2());
        let mut words = vec![0; count];
        let set = |(word, bits): (usize, u32)| words[word & (count - 1)] |= bits;
        match self.keys.range {
            Some(_) => slots.iter().map(|slot| (slot >> 32) as u32).enumerate().for_each(set),
            None => index.hashes.iter().map(|hash| bloom(*hash)).for_each(set),
        }
        self.memory.grow(4 * words.len());
        self.pieces[bucket.index()].get_or_init(|| words);
    }

    /// The pieces that are here, of the buckets that are `wanted`.
    pub fn pieces(&self, wanted: impl Fn(BucketId) -> bool) -> Vec<(BucketId, bytes::Bytes)> {
        let ids = (0..self.pieces.len()).map(BucketId::at).filter(|id| wanted(*id));
        let plain = |words: &Vec<u32>| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<u8>>().into();
        ids.filter_map(|id| Some((id, plain(self.pieces[id.index()].get()?)))).collect()
    }

    pub fn receive(&self, bucket: BucketId, bytes: &[u8]) -> Result<()> {
        let words: Vec<u32> = bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect();
        self.memory.grow(bytes.len());
        let piece = self.pieces.get(bucket.index()).filter(|_| words.len().is_power_of_two());
        piece.ok_or_else(|| malformed("a key filter does not fit its join"))?.get_or_init(|| words);
        Ok(())
    }

    /// Whether it is a bitmap. A Bloom filter lets some keys of any range through, so it cannot rule one out.
    pub fn is_bitmap(&self) -> bool {
        self.keys.range.is_some() && !self.keys.nulls_match
    }

    /// The rows that may have a match. `keys` has only the key columns.
    pub fn may_match(&self, keys: &RecordBatch) -> Result<BooleanBuffer> {
        let Hashed { hashes, valid, .. } = Hashed::new(keys, &self.keys)?;
        let pieces: Vec<&[u32]> =
            self.pieces.iter().map(|piece| piece.get().map_or(&ANY_KEY[..], Vec::as_slice)).collect();
        let passes = match self.keys.range {
            Some(_) => self.test(&hashes, &pieces, |hash| (hash as u32 as usize >> 5, 1 << (hash & 31))),
            None => self.test(&hashes, &pieces, bloom),
        };
        Ok(valid.map_or_else(|| passes.clone(), |valid| &passes & valid.inner()))
    }

    fn test(&self, hashes: &[u64], pieces: &[&[u32]], place: impl Fn(u64) -> (usize, u32)) -> BooleanBuffer {
        let bucket_bits = self.keys.bucket_bits;
        let mut words = vec![0u64; hashes.len().div_ceil(64)];
        vectorized(
            #[inline(always)]
            || {
                for (passes, hashes) in words.iter_mut().zip(hashes.chunks(64)) {
                    for (hash, bit) in hashes.iter().zip(0..) {
                        let (piece, (word, bits)) = (pieces[hash::bucket_of(*hash, bucket_bits).index()], place(*hash));
                        *passes |= u64::from(!piece[word & (piece.len() - 1)] & bits == 0) << bit;
                    }
                }
            },
        );
        BooleanBuffer::new(Buffer::from_vec(words), 0, hashes.len())
    }
}
