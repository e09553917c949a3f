//! All the buckets that a node holds, and looking a batch up in them.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, UInt32Array, make_comparator};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::cmp::not_distinct;
use arrow::compute::{SortOptions, take};
use arrow::datatypes::SchemaRef;
use evenkeel_common::expr::functions::comparable::canonical;
use evenkeel_common::plan::Keys;
use evenkeel_common::{BucketId, Result};

use super::bucket::Bucket;
use super::index::filter_bits;
use super::run::MatchRun;
use crate::kernels::gather::Parts;
use crate::kernels::{hash, prefetch, vectorized};

/// Rows are looked up in groups of this size, so that their cache misses overlap and their slots stay in the
/// first-level cache.
const GROUP_ROWS: usize = 128;

pub struct HashTable {
    bucket_bits: u8,
    is_dense: bool,
    /// One for every id. Those that this node does not hold are empty.
    pub buckets: Vec<Bucket>,
    /// The buckets that it holds as copies.
    pub copies: Vec<BucketId>,
    /// By bucket, whether its rows are on disk. It is empty if none are.
    pub on_disk: Vec<bool>,
    pub columns: Vec<Parts>,
    has_duplicates: bool,
    has_collisions: bool,
}

impl HashTable {
    pub fn empty(keys: &Keys, schema: &SchemaRef) -> Self {
        Self::new(
            keys.bucket_bits,
            keys.range.is_some(),
            vec![Bucket::empty(schema); 1 << keys.bucket_bits],
            Vec::new(),
        )
    }

    fn new(bucket_bits: u8, is_dense: bool, buckets: Vec<Bucket>, copies: Vec<BucketId>) -> Self {
        let column = |at| Parts::new(buckets.iter().map(|bucket| bucket.rows.column(at).clone()).collect());
        Self {
            bucket_bits,
            is_dense,
            columns: (0..buckets[0].rows.num_columns()).map(column).collect(),
            has_duplicates: buckets.iter().any(|bucket| !bucket.starts.is_empty()),
            has_collisions: buckets.iter().any(|bucket| !bucket.collisions.is_empty()),
            buckets,
            copies,
            on_disk: Vec::new(),
        }
    }

    /// This table with more buckets.
    pub fn with(&self, added: Vec<(BucketId, Bucket)>, are_copies: bool) -> Self {
        let (mut buckets, mut copies) = (self.buckets.clone(), self.copies.clone());
        for (id, bucket) in added {
            buckets[id.index()] = bucket;
            copies.extend(are_copies.then_some(id));
        }
        Self { on_disk: self.on_disk.clone(), ..Self::new(self.bucket_bits, self.is_dense, buckets, copies) }
    }

    pub fn is_empty(&self) -> bool {
        self.on_disk.is_empty() && self.buckets.iter().all(Bucket::is_empty)
    }

    pub fn is_on_disk(&self, bucket: usize) -> bool {
        self.on_disk.get(bucket) == Some(&true)
    }

    /// The size of the buckets that have rows here, and are not copies.
    pub fn own_bytes(&self) -> usize {
        let bytes = |id: usize| if self.buckets[id].is_empty() { 0 } else { self.buckets[id].bytes };
        let copied: usize = self.copies.iter().map(|id| bytes(id.index())).sum();
        (0..self.buckets.len()).map(bytes).sum::<usize>() - copied
    }

    /// For each hash that is `valid` and in the table, the rows that have it.
    pub fn find(&self, hashes: &[u64], valid: Option<&NullBuffer>) -> Vec<MatchRun> {
        let mut runs = if self.is_dense { vectorized(|| self.find_dense(hashes)) } else { self.find_scattered(hashes) };
        if let Some(valid) = valid {
            runs.retain(|run| valid.is_valid(run.row as usize));
        }
        // So far a run starts at the number of its key, which is its row only if no key has two.
        for run in runs.iter_mut().take_while(|_| self.has_duplicates) {
            if let Some(rows) = self.buckets[run.bucket.index()].starts.get(run.start as usize..run.start as usize + 2)
            {
                (run.start, run.len) = (rows[0], rows[1] - rows[0]);
            }
        }
        runs
    }

    /// One read for each row, and no branch on what it finds.
    #[inline(always)]
    fn find_dense(&self, hashes: &[u64]) -> Vec<MatchRun> {
        let (mut runs, mut count) = (vec![MatchRun::new(0, BucketId(0), 0, 0); hashes.len()], 0);
        for (hash, row) in hashes.iter().zip(0..) {
            let bucket = hash::bucket_of(*hash, self.bucket_bits);
            let (key, is_there) = self.buckets[bucket.index()].index.dense_key(*hash);
            runs[count] = MatchRun::new(row, bucket, key, 1);
            count += usize::from(is_there);
        }
        runs.truncate(count);
        runs
    }

    /// Makes three passes over each group of hashes. Each pass prefetches what the next one reads.
    fn find_scattered(&self, hashes: &[u64]) -> Vec<MatchRun> {
        let bucket_of = |hash: u64| hash::bucket_of(hash, self.bucket_bits);
        let index_of = |hash: u64| &self.buckets[bucket_of(hash).index()].index;
        let mut runs = Vec::with_capacity(hashes.len());
        let mut candidates = [(0u32, 0u32, 0u32); GROUP_ROWS];
        for (group, first_row) in hashes.chunks(GROUP_ROWS).zip((0u32..).step_by(GROUP_ROWS)) {
            for hash in group {
                prefetch(&index_of(*hash).directory, index_of(*hash).slot(hash << self.bucket_bits));
            }
            let mut count = 0;
            for (hash, row) in group.iter().zip(first_row..) {
                let index = index_of(*hash);
                let slot = &index.directory[index.slot(hash << self.bucket_bits)..][..2];
                let passes = !slot[0] & filter_bits(*hash) == 0;
                prefetch(&index.hashes, if passes { slot[0] as u32 as usize } else { 0 });
                candidates[count % GROUP_ROWS] = (row, slot[0] as u32, slot[1] as u32);
                count += usize::from(passes);
            }
            for &(row, start, end) in &candidates[..count] {
                let hash = hashes[row as usize];
                if let Some(at) =
                    index_of(hash).hashes[start as usize..end as usize].iter().position(|other| *other == hash)
                {
                    runs.push(MatchRun::new(row, bucket_of(hash), start + at as u32, 1));
                }
            }
        }
        runs
    }

    /// Keeps the runs whose key really is their probe row's. `stored_keys` are the table's columns for `keys`.
    pub fn verify(&self, runs: &mut Vec<MatchRun>, keys: &[ArrayRef], stored_keys: &[usize]) -> Result<()> {
        if self.has_collisions {
            *runs = runs.iter().flat_map(|run| run.cut_at(&self.buckets[run.bucket.index()].collisions)).collect();
        }
        for (key, stored) in keys.iter().zip(stored_keys) {
            let probed = take(key, &UInt32Array::from_iter_values(runs.iter().map(|run| run.row)), None)?;

            let same =
                same_values(&probed, &canonical(&self.columns[*stored].gather(runs.iter().map(MatchRun::first))?))?;
            if same.count_set_bits() < runs.len() {
                *runs = same.set_indices().map(|at| runs[at]).collect();
            }
        }
        Ok(())
    }
}

fn same_values(left: &ArrayRef, right: &ArrayRef) -> Result<BooleanBuffer> {
    if left.data_type().is_nested() || left.data_type().is_null() {
        let compare = make_comparator(left, right, SortOptions::default())?;
        return Ok(BooleanBuffer::collect_bool(left.len(), |row| compare(row, row) == Ordering::Equal));
    }
    Ok(not_distinct(left, right)?.into_parts().0)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{AsArray, RecordBatch, StringViewArray};

    use super::*;
    use crate::kernels::batches::take_rows;
    use crate::kernels::gather::RowAddress;
    use crate::operators::join::IncomingPieces;

    const KEYS: &Keys = &Keys { columns: Vec::new(), nulls_match: false, bucket_bits: 0, range: None };

    /// A table in which every key has the hash 7, after a trip to another node in pieces.
    fn colliding(keys: Vec<&str>) -> HashTable {
        let rows = RecordBatch::try_from_iter([("k", Arc::new(StringViewArray::from(keys)) as ArrayRef)]).unwrap();
        let entries: Vec<_> = (0..rows.num_rows() as u32).map(|row| (7, RowAddress { part: 0, row })).collect();
        let gather = |places: &[RowAddress]| take_rows(&rows, &places.iter().map(|place| place.row).collect());
        let (shipped, pieces) = Bucket::build(&entries, KEYS, &[0], gather).unwrap().ship(BucketId(0), 3).unwrap();
        let mut incoming = IncomingPieces::default();
        pieces.into_iter().for_each(|piece| incoming.add(piece).unwrap());
        let bucket = Bucket::receive(shipped, &mut incoming, KEYS, &rows.schema()).unwrap();
        HashTable::empty(KEYS, &rows.schema()).with(vec![(BucketId(0), bucket)], true)
    }

    #[test]
    fn keys_with_one_hash_are_told_apart() {
        let table = colliding(vec!["b", "a", "c", "b", "a", "b", "c", "b", "a", "b"]);
        let probes = ["a", "x", "b", "c"];
        let mut runs = table.find(&[7; 4], None);
        table.verify(&mut runs, &[Arc::new(StringViewArray::from(probes.to_vec()))], &[0]).unwrap();
        assert_eq!(runs.iter().map(|run| (run.row, run.len)).collect::<Vec<_>>(), [(0, 3), (2, 5), (3, 2)]);
        let stored = table.buckets[0].rows.column(0).as_string_view();
        assert!(runs.iter().all(|run| run.rows().all(|row| stored.value(row as usize) == probes[run.row as usize])));
    }

    #[test]
    fn a_damaged_bucket_is_refused() {
        let bucket = &colliding(vec!["a", "b"]).buckets[0];
        let (mut shipped, _) = bucket.ship(BucketId(0), 2).unwrap();
        shipped.starts.truncate(4);
        assert!(Bucket::receive(shipped, &mut IncomingPieces::default(), KEYS, &bucket.rows.schema()).is_err());
    }
}
