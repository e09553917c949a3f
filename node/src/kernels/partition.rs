//! Sorting a batch's rows by the part that each belongs to.

use std::ops::Range;

use arrow::array::{RecordBatch, UInt32Array};
use evenkeel_common::Result;

use super::batches::take_rows;
use super::hash;
use super::selection::keep_rows;

/// Up to this many parts, a pass for each part beats a counting sort, whose increments would wait for each other.
const FEW_PARTS: usize = 4;

/// The rows of a batch, part by part. Within a part they keep their order.
pub struct Partition {
    /// Row numbers.
    pub order: UInt32Array,
    starts: Vec<u32>,
}

impl Partition {
    /// `part_of_row` has a number below `parts` for each row.
    pub fn new(part_of_row: &[u16], parts: usize) -> Self {
        if parts <= FEW_PARTS {
            let (mut order, mut starts) = (Vec::with_capacity(part_of_row.len()), vec![0]);
            for part in 0..parts as u16 {
                keep_rows(&mut order, 0..part_of_row.len() as u32, |row| part_of_row[row] == part);
                starts.push(order.len() as u32);
            }
            return Self { order: order.into(), starts };
        }
        let (order, starts) = sort_by_group(part_of_row.iter().map(|part| usize::from(*part)).zip(0..), parts);
        Self { order: order.into(), starts }
    }

    /// Where a part is in `order`.
    pub fn range(&self, part: usize) -> Range<usize> {
        self.starts[part] as usize..self.starts[part + 1] as usize
    }

    /// The parts that have rows, with those rows.
    pub fn cut(&self, batch: &RecordBatch) -> Result<Vec<(usize, RecordBatch)>> {
        let parts =
            (0..self.starts.len() - 1).map(|part| (part, self.range(part))).filter(|(_, rows)| !rows.is_empty());
        let parts: Vec<_> = parts.collect();
        let sorted = if parts.len() == 1 { batch.clone() } else { take_rows(batch, &self.order)? };
        Ok(parts.into_iter().map(|(part, rows)| (part, sorted.slice(rows.start, rows.len()))).collect())
    }
}

/// A counting sort. Returns the items, and where each of the `groups` starts.
pub fn sort_by_group<T: Copy + Default>(
    items: impl Iterator<Item = (usize, T)> + Clone,
    groups: usize,
) -> (Vec<T>, Vec<u32>) {
    let mut starts = vec![0u32; groups + 2];
    items.clone().for_each(|(group, _)| starts[group + 2] += 1);
    (2..groups + 2).for_each(|at| starts[at] += starts[at - 1]);
    let mut sorted = vec![T::default(); starts[groups + 1] as usize];
    for (group, item) in items {
        sorted[starts[group + 1] as usize] = item;
        starts[group + 1] += 1;
    }
    starts.pop();
    (sorted, starts)
}

/// Partitions rows so that no two parts have a key in common. Each `depth` uses another hash.
pub fn by_keys(batch: &RecordBatch, keys: &[usize], parts: usize, depth: u32) -> Result<Vec<(usize, RecordBatch)>> {
    by_hashes(batch, &hash::hashes(&hash::keys(batch, keys), batch.num_rows())?, parts, depth)
}

/// Like [`by_keys`], for keys that have been hashed already.
pub fn by_hashes(batch: &RecordBatch, hashes: &[u64], parts: usize, depth: u32) -> Result<Vec<(usize, RecordBatch)>> {
    let part_of = |hash: &u64| hash::part_of(if depth == 0 { *hash } else { hash::remix(*hash, depth) }, parts) as u16;
    Partition::new(&hashes.iter().map(part_of).collect::<Vec<_>>(), parts).cut(batch)
}
