//! Sorting a batch's rows by the part that each belongs to.

use std::ops::Range;

use arrow::array::{RecordBatch, UInt32Array};
use evenkeel_common::Result;

use super::batches::take_rows;
use super::hash;

/// With so few parts, each count waits for the one before it, and a pass for each part is quicker.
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
            let (mut order, mut starts, mut count) = (vec![0; part_of_row.len() + 1], vec![0], 0);
            for part in 0..parts as u16 {
                for (other, row) in part_of_row.iter().zip(0..) {
                    order[count] = row;
                    count += usize::from(*other == part);
                }
                starts.push(count as u32);
            }
            order.pop();
            return Self { order: order.into(), starts };
        }
        // Shifted by two, so that after counting and filling it holds each part's start.
        let mut starts = vec![0u32; parts + 2];
        part_of_row.iter().for_each(|part| starts[*part as usize + 2] += 1);
        (2..parts + 2).for_each(|at| starts[at] += starts[at - 1]);
        let mut order = vec![0; part_of_row.len()];
        for (row, part) in part_of_row.iter().enumerate() {
            let next = &mut starts[*part as usize + 1];
            order[*next as usize] = row as u32;
            *next += 1;
        }
        starts.pop();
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

/// Cuts a node's rows into parts that have no key in common.
pub fn by_keys(batch: &RecordBatch, keys: &[usize], parts: usize) -> Result<Vec<(usize, RecordBatch)>> {
    let hashes = hash::hashes(&hash::keys(batch, keys), batch.num_rows())?;
    let part_of_row: Vec<u16> = hashes.iter().map(|hash| hash::part_of(*hash, parts) as u16).collect();
    Partition::new(&part_of_row, parts).cut(batch)
}
