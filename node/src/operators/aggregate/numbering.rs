//! Giving each row the number of its group. A hash table holds the keys and assigns the numbers. In front of
//! it, a direct table for keys with few values and a shortcut for runs of equal keys spare most rows the hashing.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::take_arrays;
use arrow::datatypes::DataType;
use evenkeel_common::Result;
use evenkeel_protocol::codec::batch::{values, word_width};

use super::coders::{CELL_BITS_MAX, Coder};
use crate::kernels::key_table::KeyTable;
use crate::kernels::selection::keep_rows;
use crate::kernels::vectorized;

const UNKNOWN: u32 = u32::MAX;
/// The direct table is made only when there have been enough rows to pay for clearing it.
const CELLS_PER_ROW_MAX: usize = 32;
const SORTED_RUN_ROWS_MAX: usize = 32;
const RISING_ROWS_MIN: usize = 100;
const SAMPLE_ROWS: usize = 256;

pub struct Numbering {
    pub table: KeyTable,
    /// None once the keys have turned out not to suit a direct table.
    coders: Option<Vec<Coder>>,
    /// The group of each cell that has been seen.
    direct: Vec<u32>,
    direct_bytes_max: usize,
    rows: usize,
}

impl Numbering {
    pub fn new<'a>(types: impl Iterator<Item = &'a DataType> + Clone, direct_bytes_max: usize) -> Result<Self> {
        Ok(Self {
            table: KeyTable::new(types.clone())?,
            coders: types.map(Coder::new).collect(),
            direct: Vec::new(),
            direct_bytes_max,
            rows: 0,
        })
    }

    pub fn bytes(&self) -> usize {
        self.table.bytes() + 4 * self.direct.len() + self.coders.iter().flatten().map(Coder::bytes).sum::<usize>()
    }

    pub fn number(&mut self, keys: &[ArrayRef], groups: &mut Vec<usize>) -> Result<()> {
        self.rows += keys[0].len();
        if let Some(cells) = self.cells(keys) {
            return self.by_cell(keys, &cells, groups);
        }
        if let Some(starts) = clusters(keys) {
            let heads = self.look_up(keys, starts[..starts.len() - 1].to_vec())?;
            groups.clear();
            starts[1..].iter().zip(heads).for_each(|(end, group)| groups.resize(*end as usize, group));
            return Ok(());
        }
        self.table.intern(keys, groups)
    }

    fn look_up(&mut self, keys: &[ArrayRef], rows: Vec<u32>) -> Result<Vec<usize>> {
        let mut groups = Vec::new();
        self.table.intern(&take_arrays(keys, &UInt32Array::from(rows), None)?, &mut groups)?;
        Ok(groups)
    }

    /// Each row's cell in the direct table. Sorted keys are not tried, since they would soon leave any range.
    fn cells(&mut self, keys: &[ArrayRef]) -> Option<Vec<u32>> {
        let mut coders = self.coders.take()?;
        let (mut cells, mut still_holds) = (vec![0; keys[0].len()], !self.direct.is_empty());
        for (coder, key) in coders.iter_mut().zip(keys) {
            still_holds &= coder.encode(key, &mut cells)?;
        }
        let bits = Some(coders.iter().map(Coder::bits).sum::<u32>())
            .filter(|bits| *bits <= CELL_BITS_MAX && 4 << bits <= self.direct_bytes_max)?;
        if !still_holds {
            if self.table.len() > cells.len() && clusters(keys).is_some() {
                return None;
            }
            self.direct = vec![UNKNOWN; if 1 << bits <= CELLS_PER_ROW_MAX * self.rows { 1 << bits } else { 0 }];
        }
        self.coders = Some(coders);
        (!self.direct.is_empty()).then_some(cells)
    }

    fn by_cell(&mut self, keys: &[ArrayRef], cells: &[u32], groups: &mut Vec<usize>) -> Result<()> {
        groups.clear();
        groups.extend(cells.iter().map(|cell| self.direct[*cell as usize] as usize));
        if vectorized(|| groups.iter().fold(false, |any, group| any | (*group == UNKNOWN as usize))) {
            let new: Vec<u32> =
                (0..).zip(&*groups).filter(|(_, group)| **group == UNKNOWN as usize).map(|(row, _)| row).collect();
            for (row, group) in new.iter().zip(self.look_up(keys, new.clone())?) {
                (groups[*row as usize], self.direct[cells[*row as usize] as usize]) = (group, group as u32);
            }
        }
        Ok(())
    }
}

/// If the one integer key is nearly sorted and has many values: where each run of equal keys starts, and then the
/// number of rows. The key may fall where a batch joins the ends of several parts.
pub fn sorted_runs(keys: &[ArrayRef]) -> Option<Vec<u32>> {
    let starts = runs_if(keys, |_, falls, rows| falls * RISING_ROWS_MIN < rows)?;
    (starts.len() * SORTED_RUN_ROWS_MAX > keys[0].len()).then_some(starts)
}

/// Like [`sorted_runs`], for an unsorted key that mostly repeats the row before.
fn clusters(keys: &[ArrayRef]) -> Option<Vec<u32>> {
    runs_if(keys, |repeats, _, rows| repeats * 2 > rows)
}

/// The runs, if `suits` accepts a sample of the first rows. It is given how often the key repeats, how often it falls,
/// and the sample's size.
fn runs_if(keys: &[ArrayRef], suits: fn(usize, usize, usize) -> bool) -> Option<Vec<u32>> {
    fn starts<T: Ord>(values: &[T], suits: fn(usize, usize, usize) -> bool) -> Option<Vec<u32>> {
        let sample = &values[..values.len().min(SAMPLE_ROWS)];
        let count = |order| sample.windows(2).filter(|pair| pair[1].cmp(&pair[0]) == order).count();
        if !suits(count(Ordering::Equal), count(Ordering::Less), sample.len()) {
            return None;
        }
        let mut starts = Vec::with_capacity(values.len() + 1);
        starts.push(0);
        keep_rows(&mut starts, 1..values.len() as u32, |row| values[row - 1] != values[row]);
        starts.push(values.len() as u32);
        Some(starts)
    }
    match (keys, word_width(keys.first()?.data_type())) {
        ([key], Some(4)) if key.null_count() == 0 => starts(&values::<i32>(key), suits),
        ([key], Some(8)) if key.null_count() == 0 => starts(&values::<i64>(key), suits),
        _ => None,
    }
}
