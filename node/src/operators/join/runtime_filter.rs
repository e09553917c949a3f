//! Runtime filters: summaries of a build side's keys. A scan applies them in `scan::filter`, and so drops rows that
//! cannot match before it decodes or sends them.
//!
//! Each bucket has a piece, made by its owner and sent to the other nodes. Where a piece has not arrived, every key
//! passes, so nothing ever waits for one.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use evenkeel_common::plan::Keys;
use evenkeel_common::{BucketId, Result};
use evenkeel_protocol::codec::batch::values;
use evenkeel_protocol::codec::bits::PackedBits;
use evenkeel_protocol::codec::malformed;
use parking_lot::Mutex;

use super::index::Index;
use crate::kernels::hash::{self, Hashed};
use crate::kernels::{selection, vectorized};
use crate::memory::{MemoryUse, QueryMemoryPool, Reservation};

/// A larger filter would miss the cache as often as the table does.
const WORDS_MAX: usize = 4 << 20;
const ANY_KEY: [u32; 1] = [u32::MAX];

pub struct RuntimeFilter {
    keys: Keys,
    /// One for each bucket, with a power of two of words: a bitmap for keys in a narrow range, and otherwise a
    /// Bloom filter.
    pieces: Vec<OnceLock<Vec<u32>>>,
    /// Bounds on the keys of the pieces that are here, if there is one integer key.
    least: AtomicI64,
    greatest: AtomicI64,
    words_max: usize,
    /// The pieces that were made here and have not been sent.
    unsent: Mutex<Vec<BucketId>>,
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
        let (least, greatest) = (i64::MAX.into(), i64::MIN.into());
        Self {
            pieces: vec![OnceLock::new(); 1 << keys.bucket_bits],
            keys,
            least,
            greatest,
            words_max,
            unsent: Mutex::default(),
            memory,
        }
    }

    /// Takes in some of the build side's keys, before their pieces are added.
    pub(super) fn note(&self, keys: &[ArrayRef]) {
        fn bounds<T: Copy + Into<i64>>(keys: &[T]) -> [i64; 2] {
            let widen = |[least, greatest]: [i64; 2], key: &T| [least.min((*key).into()), greatest.max((*key).into())];
            vectorized(|| keys.iter().fold([i64::MAX, i64::MIN], widen))
        }
        self.widen(match (keys, keys[0].data_type()) {
            ([key], DataType::Int32 | DataType::Date32) => bounds(&values::<i32>(key)),
            ([key], DataType::Int64 | DataType::Timestamp(..)) => bounds(&values::<i64>(key)),
            _ => [i64::MIN, i64::MAX],
        });
    }

    pub fn bounds(&self) -> [i64; 2] {
        [self.least.load(Relaxed), self.greatest.load(Relaxed)]
    }

    /// Takes in another node's bounds, before its pieces.
    pub fn widen(&self, [least, greatest]: [i64; 2]) {
        self.least.fetch_min(least, Relaxed);
        self.greatest.fetch_max(greatest, Relaxed);
    }

    /// Whether all pieces are here, and every key is less or greater than all of `values`.
    pub fn lies_outside(&self, values: &RangeInclusive<i64>) -> bool {
        self.pieces.iter().all(|piece| piece.get().is_some())
            && (self.greatest.load(Relaxed) < *values.start() || *values.end() < self.least.load(Relaxed))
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
        self.unsent.lock().push(bucket);
    }

    /// Those of the pieces made here since the last call that are `wanted`.
    pub fn take_unsent(&self, wanted: impl Fn(BucketId) -> bool) -> Vec<(BucketId, PackedBits)> {
        let ids = std::mem::take(&mut *self.unsent.lock()).into_iter().filter(|id| wanted(*id));
        ids.filter_map(|id| Some((id, PackedBits::new(self.pieces[id.index()].get()?)))).collect()
    }

    pub fn receive(&self, bucket: BucketId, bits: &PackedBits) -> Result<()> {
        let words = bits.unpack(WORDS_MAX)?;
        self.memory.grow(4 * words.len());
        let piece = self.pieces.get(bucket.index()).filter(|_| words.len().is_power_of_two());
        piece.ok_or_else(|| malformed("a key filter does not fit its join"))?.get_or_init(|| words);
        Ok(())
    }

    /// Whether it is a bitmap. A Bloom filter lets some keys of any range through, so it cannot rule one out.
    pub fn is_bitmap(&self) -> bool {
        self.keys.range.is_some() && !self.keys.nulls_match
    }

    /// The rows that may have a match. `keys` has only the key columns.
    pub fn may_match(&self, keys: &RecordBatch) -> Result<Vec<u32>> {
        let Hashed { hashes, valid, .. } = Hashed::new(keys, &self.keys)?;
        let pieces: Vec<&[u32]> =
            self.pieces.iter().map(|piece| piece.get().map_or(&ANY_KEY[..], Vec::as_slice)).collect();
        let mut rows = match self.keys.range {
            Some(_) => self.test(&hashes, &pieces, |hash| (hash as u32 as usize >> 5, 1 << (hash & 31))),
            None => self.test(&hashes, &pieces, bloom),
        };
        valid.inspect(|valid| rows.retain(|row| valid.is_valid(*row as usize)));
        Ok(rows)
    }

    fn test(&self, hashes: &[u64], pieces: &[&[u32]], place: impl Fn(u64) -> (usize, u32)) -> Vec<u32> {
        let bucket_bits = self.keys.bucket_bits;
        let passes = |hash: u64| {
            let (word, bits) = place(hash);
            // SAFETY: there is a piece for each bucket, with a power of two of words.
            let word = unsafe {
                let piece = pieces.get_unchecked(hash::bucket_of(hash, bucket_bits).index());
                piece.get_unchecked(word & (piece.len() - 1))
            };
            !word & bits == 0
        };
        vectorized(
            #[inline(always)]
            || selection::of_values(hashes, passes),
        )
    }
}
