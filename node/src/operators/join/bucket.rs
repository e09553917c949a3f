//! One bucket's hash table: the unit of ownership and of shipping.
//!
//! Rows are sorted by slot and then by hash, so all the rows of one key lie side by side, and a lookup yields a range
//! however many there are. A slot holds the offset of its first row and a small Bloom filter of its hashes, which
//! turns most misses away before any row is touched. There are no pointers, so the buffers work wherever they land.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::array::{RecordBatch, UInt32Array, make_comparator};
use arrow::buffer::{BooleanBuffer, Buffer, ScalarBuffer};
use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use evenkeel_common::{BucketId, Error, Result};
use evenkeel_protocol::batch::Packed;
use evenkeel_protocol::codec::malformed;
use evenkeel_protocol::message::ShippedBucket;

use crate::kernels::batches::{footprint, take_rows};
use crate::kernels::gather::Place;
use crate::kernels::hash;

/// Slots with more rows than this are searched by halving.
const SCAN_ROWS_MAX: usize = 8;

#[derive(Clone)]
pub struct Bucket {
    /// Filter bits above, first row below. One more entry closes the last slot.
    pub directory: ScalarBuffer<u64>,
    pub hashes: ScalarBuffer<u64>,
    slot_shift: u32,
    /// The rows that have the hash of the row before them, but another key. Almost always there are none.
    pub collisions: Arc<[u32]>,
    pub rows: RecordBatch,
    /// A bit for each row that has matched, if the join needs to know.
    marks: Arc<[AtomicU64]>,
    pub bytes: usize,
}

/// The two filter bits that a hash sets in its slot.
#[inline(always)]
pub fn filter_bits(hash: u64) -> u64 {
    (1 << 32 << (hash & 31)) | (1 << 32 << (hash >> 5 & 31))
}

impl Bucket {
    pub fn empty(schema: &SchemaRef) -> Self {
        Self::new(vec![0; 3].into(), Vec::new().into(), Vec::new(), RecordBatch::new_empty(schema.clone()))
    }

    fn new(directory: ScalarBuffer<u64>, hashes: ScalarBuffer<u64>, collisions: Vec<u32>, rows: RecordBatch) -> Self {
        let marks = (0..hashes.len().div_ceil(64)).map(|_| AtomicU64::new(0)).collect();
        let slot_shift = 64 - (directory.len() - 1).ilog2();
        let bytes = 8 * (directory.len() + hashes.len()) + footprint(&rows);
        Self { directory, hashes, slot_shift, collisions: collisions.into(), rows, marks, bytes }
    }

    /// Builds the table of `entries`. `gather` fetches their rows, in which `keys` are the columns to tell apart.
    pub fn build(
        entries: &[(u64, Place)],
        bucket_bits: u8,
        keys: &[usize],
        gather: impl FnOnce(&[Place]) -> Result<RecordBatch>,
    ) -> Result<Self> {
        if u32::try_from(entries.len()).is_err() {
            return Err(Error::invalid("a join has more than 4 billion build rows with nearly the same key"));
        }
        let slots = entries.len().next_power_of_two().max(2);
        let slot_of = |hash: u64| (hash << bucket_bits >> (64 - slots.ilog2())) as usize;
        let mut directory = vec![0u64; slots + 1];
        for (hash, _) in entries {
            let slot = &mut directory[slot_of(*hash)];
            *slot = (*slot + 1) | filter_bits(*hash);
        }
        // Each slot gets its end, and counts down to its start as it is filled.
        let mut end = 0;
        for slot in &mut directory {
            end += *slot as u32;
            *slot = *slot >> 32 << 32 | u64::from(end);
        }
        let mut sorted = vec![(0, Place::default()); entries.len()];
        for entry in entries {
            let slot = &mut directory[slot_of(entry.0)];
            *slot -= 1;
            sorted[*slot as u32 as usize] = *entry;
        }
        for slot in directory.windows(2) {
            let rows = slot[0] as u32 as usize..slot[1] as u32 as usize;
            // Two rows are side by side in either order.
            if rows.len() > 2 {
                sorted[rows].sort_unstable_by_key(|(hash, _)| *hash);
            }
        }
        let (hashes, places): (Vec<u64>, Vec<Place>) = sorted.into_iter().unzip();
        let (rows, collisions) = separate_keys(gather(&places)?, &hashes, keys)?;
        Ok(Self::new(directory.into(), hashes.into(), collisions, rows))
    }

    /// The slot of a hash whose bucket bits have been shifted out.
    #[inline(always)]
    pub fn slot(&self, shifted_hash: u64) -> usize {
        (shifted_hash >> self.slot_shift) as usize
    }

    /// The rows among a slot's that have `hash`.
    #[inline(always)]
    pub fn rows_with(&self, hash: u64, slot: Range<usize>) -> Range<usize> {
        let hashes = &self.hashes[slot.clone()];
        let (skip, count) = if hashes.len() <= SCAN_ROWS_MAX {
            let (mut last, mut count) = (0, 0);
            for (at, other) in hashes.iter().enumerate() {
                last = if *other == hash { at + 1 } else { last };
                count += usize::from(*other == hash);
            }
            (last - count, count)
        } else {
            let skip = hashes.partition_point(|other| *other < hash);
            (skip, hashes[skip..].partition_point(|other| *other == hash))
        };
        slot.start + skip..slot.start + skip + count
    }

    #[inline]
    pub fn is_marked(&self, row: u32) -> bool {
        self.marks[row as usize / 64].load(Relaxed) >> (row % 64) & 1 == 1
    }

    #[inline]
    pub fn mark(&self, row: u32) {
        // Reading first keeps the line of a hot key shared among the cores.
        if !self.is_marked(row) {
            self.marks[row as usize / 64].fetch_or(1 << (row % 64), Relaxed);
        }
    }

    pub fn mark_words(&self) -> Vec<u64> {
        self.marks.iter().map(|word| word.load(Relaxed)).collect()
    }

    pub fn marks(&self) -> BooleanBuffer {
        BooleanBuffer::new(Buffer::from_vec(self.mark_words()), 0, self.hashes.len())
    }

    /// Adds the marks that were made in a copy.
    pub fn merge_marks(&self, words: &[u64]) {
        for (mine, theirs) in self.marks.iter().zip(words) {
            mine.fetch_or(*theirs, Relaxed);
        }
    }

    pub fn ship(&self, id: BucketId) -> Result<ShippedBucket> {
        let plain = |words: &ScalarBuffer<u64>| Bytes::copy_from_slice(words.inner());
        Ok(ShippedBucket {
            id,
            directory: plain(&self.directory),
            hashes: plain(&self.hashes),
            collisions: self.collisions.to_vec(),
            rows: Packed::new(&self.rows)?,
        })
    }

    pub fn receive(shipped: ShippedBucket, schema: &SchemaRef) -> Result<Self> {
        let words = |bytes: &Bytes| bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).collect();
        let (directory, hashes): (Vec<u64>, Vec<u64>) = (words(&shipped.directory), words(&shipped.hashes));
        let is_sound = directory.len() >= 3
            && (directory.len() - 1).is_power_of_two()
            && directory.is_sorted_by_key(|slot| *slot as u32)
            && directory.last() == Some(&(hashes.len() as u64))
            && shipped.rows.rows() == hashes.len();
        if !is_sound {
            return Err(malformed("a shipped hash table is not consistent"));
        }
        Ok(Self::new(directory.into(), hashes.into(), shipped.collisions, shipped.rows.unpack(schema)?))
    }
}

/// Where different keys share a hash, puts each key's rows together and lists where a new key begins. A probe then
/// compares a key once for a whole range of rows, and not once for each.
fn separate_keys(rows: RecordBatch, hashes: &[u64], keys: &[usize]) -> Result<(RecordBatch, Vec<u32>)> {
    if keys.is_empty() {
        return Ok((rows, Vec::new()));
    }
    let comparators =
        hash::keys(&rows, keys).into_iter().map(|key| make_comparator(&key, &key, SortOptions::default()));
    let comparators = comparators.collect::<Result<Vec<_>, _>>()?;
    let compare = |a: u32, b: u32| {
        let by_key = comparators.iter().map(|compare| compare(a as usize, b as usize));
        by_key.fold(std::cmp::Ordering::Equal, std::cmp::Ordering::then)
    };
    let same_hash = |a: &u32, b: &u32| hashes[*a as usize] == hashes[*b as usize];
    let mut order: Vec<u32> = (0..hashes.len() as u32).collect();
    let collisions = |order: &[u32]| {
        let collides = |(_, pair): &(u32, &[u32])| same_hash(&pair[0], &pair[1]) && compare(pair[0], pair[1]).is_ne();
        (1..).zip(order.windows(2)).filter(collides).map(|(row, _)| row).collect::<Vec<u32>>()
    };
    if collisions(&order).is_empty() {
        return Ok((rows, Vec::new()));
    }
    order.chunk_by_mut(same_hash).for_each(|group| group.sort_by(|a, b| compare(*a, *b)));
    let collisions = collisions(&order);
    Ok((take_rows(&rows, &UInt32Array::from(order))?, collisions))
}
