//! One bucket's hash table: the unit of ownership and of shipping.
//!
//! All the rows of one key lie side by side, so a lookup yields a range however many there are. Everything is found by
//! offset, so the buffers work wherever they land.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{RecordBatch, UInt32Array, make_comparator};
use arrow::buffer::{BooleanBuffer, Buffer, ScalarBuffer};
use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use evenkeel_common::plan::Keys;
use evenkeel_common::{BucketId, Error, Result};

use super::index::{Index, Sorted};
use crate::kernels::batches::{footprint, take_rows};
use crate::kernels::gather::RowAddress;
use crate::kernels::hash;

#[derive(Clone)]
pub struct Bucket {
    pub index: Index,
    /// Each key's first row, and then the number of rows. It is empty if every key has one row.
    pub starts: ScalarBuffer<u32>,
    /// The rows that have the hash of the row before them, but another key. Almost always there are none.
    pub collisions: Arc<[u32]>,
    pub rows: RecordBatch,
    /// For each of the join's inequalities, a word for each row. See [`super::ranges`].
    pub bounds: Arc<[Vec<u64>]>,
    /// A bit for each row that has matched, if the join needs to know.
    marks: Arc<[AtomicU64]>,
    pub bytes: usize,
}

impl Bucket {
    pub fn empty(schema: &SchemaRef) -> Self {
        Self::new(Index::empty(), Vec::new(), Vec::new(), RecordBatch::new_empty(schema.clone()))
    }

    pub fn new(index: Index, mut starts: Vec<u32>, collisions: Vec<u32>, rows: RecordBatch) -> Self {
        starts.truncate(if index.keys() == rows.num_rows() { 0 } else { usize::MAX });
        starts.shrink_to_fit();
        let marks = (0..rows.num_rows().div_ceil(64)).map(|_| AtomicU64::new(0)).collect();
        let bytes = index.bytes() + 4 * starts.len() + footprint(&rows);
        Self { index, starts: starts.into(), collisions: collisions.into(), rows, bounds: Arc::default(), marks, bytes }
    }

    /// Builds the table of `entries`. `gather` fetches their rows, in which `compared` are the keys to tell apart.
    pub fn build(
        entries: &[(u64, RowAddress)],
        keys: &Keys,
        compared: &[usize],
        gather: impl FnOnce(&[RowAddress]) -> Result<RecordBatch>,
    ) -> Result<Self> {
        check_size(entries.len())?;
        let Sorted { index, places, starts } = match keys.range {
            Some(range) => Index::dense(entries, range.bits - keys.bucket_bits),
            None => Index::scattered(entries, keys.bucket_bits),
        };
        let (rows, collisions) = separate_keys(gather(&places)?, &starts, compared)?;
        Ok(Self::new(index, starts, collisions, rows))
    }

    /// The bucket without its rows, for when those are spilled. Running probes and copies on other nodes may still add
    /// to its marks.
    pub fn marks_only(&self) -> Self {
        Self { marks: self.marks.clone(), ..Self::empty(self.rows.schema_ref()) }
    }

    /// Each row's hash, as the index has it.
    pub fn row_hashes(&self, id: BucketId, keys: &Keys) -> Vec<u64> {
        let of_keys = match keys.range {
            Some(_) => self.index.positions().map(|at| u64::from(id.0) << 48 << (16 - keys.bucket_bits) | at).collect(),
            None => self.index.hashes.to_vec(),
        };
        if self.starts.is_empty() {
            return of_keys;
        }
        let runs = of_keys.into_iter().zip(self.starts.windows(2));
        runs.flat_map(|(hash, rows)| std::iter::repeat_n(hash, (rows[1] - rows[0]) as usize)).collect()
    }

    /// The first row of the key with this number. After the last key, it is the number of rows.
    pub fn first_row(&self, key: usize) -> u32 {
        self.starts.get(key).copied().unwrap_or(key as u32)
    }

    pub fn is_empty(&self) -> bool {
        self.rows.num_rows() == 0
    }

    #[inline]
    pub fn is_marked(&self, row: u32) -> bool {
        self.marks[row as usize / 64].load(Relaxed) >> (row % 64) & 1 == 1
    }

    #[inline]
    pub fn mark(&self, row: u32) {
        // Reading before writing keeps a hot key's cache line shared among the cores.
        if !self.is_marked(row) {
            self.marks[row as usize / 64].fetch_or(1 << (row % 64), Relaxed);
        }
    }

    pub fn mark_words(&self) -> Vec<u64> {
        self.marks.iter().map(|word| word.load(Relaxed)).collect()
    }

    pub fn marks(&self) -> BooleanBuffer {
        BooleanBuffer::new(Buffer::from_vec(self.mark_words()), 0, self.rows.num_rows())
    }

    /// Adds the marks that were made in a copy.
    pub fn merge_marks(&self, words: &[u64]) {
        for (mine, theirs) in self.marks.iter().zip(words) {
            mine.fetch_or(*theirs, Relaxed);
        }
    }
}

pub fn check_size(rows: usize) -> Result<()> {
    u32::try_from(rows)
        .map(drop)
        .map_err(|_| Error::invalid("a join has more than 4 billion build rows with nearly the same key"))
}

/// Where different keys share a hash, puts each key's rows together and lists where a new key begins. A probe then
/// compares a key once for a whole range of rows, and not once for each.
fn separate_keys(rows: RecordBatch, starts: &[u32], keys: &[usize]) -> Result<(RecordBatch, Vec<u32>)> {
    if keys.is_empty() || starts.len() > rows.num_rows() {
        return Ok((rows, Vec::new()));
    }
    let comparators =
        hash::keys(&rows, keys).into_iter().map(|key| make_comparator(&key, &key, SortOptions::default()));
    let comparators = comparators.collect::<Result<Vec<_>, _>>()?;
    let compare = |a: u32, b: u32| {
        let by_key = comparators.iter().map(|compare| compare(a as usize, b as usize));
        by_key.fold(std::cmp::Ordering::Equal, std::cmp::Ordering::then)
    };
    let (mut order, mut collisions): (Vec<u32>, _) = ((0..rows.num_rows() as u32).collect(), Vec::new());
    for hash_rows in starts.windows(2).map(|pair| pair[0]..pair[1]) {
        if hash_rows.clone().skip(1).any(|row| compare(row - 1, row).is_ne()) {
            order[hash_rows.start as usize..hash_rows.end as usize].sort_by(|a, b| compare(*a, *b));
            collisions.extend(
                hash_rows.skip(1).filter(|row| compare(order[*row as usize - 1], order[*row as usize]).is_ne()),
            );
        }
    }
    Ok((if collisions.is_empty() { rows } else { take_rows(&rows, &UInt32Array::from(order))? }, collisions))
}
