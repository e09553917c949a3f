//! Giving each row the number of its group. A hash table holds the keys and assigns the numbers. In front of
//! it, a direct table for keys with few values and a shortcut for runs of equal keys spare most rows the hashing.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::take_arrays;
use arrow::datatypes::DataType;
use evenkeel_common::Result;
use evenkeel_protocol::codec::batch::{values, word_width};

use crate::kernels::key_table::KeyTable;
use crate::kernels::selection::keep_rows;
use crate::kernels::vectorized;

/// The direct table has at most `1 << CELL_BITS_MAX` cells.
const CELL_BITS_MAX: u32 = 21;
const UNKNOWN: u32 = u32::MAX;
const WORD_BITS: u32 = 6;
const SORTED_RUN_ROWS_MAX: usize = 32;
const RISING_ROWS_MIN: usize = 100;
const SAMPLE_ROWS: usize = 256;

/// Encodes each value of one key column in a few bits. Together, a row's bits are its cell in the direct table.
enum Coder {
    /// Encodes an integer as its distance from `least`. The range starts empty, and grows.
    Integers(Option<(i64, u32)>),
    /// Encodes a short string as its slot in a small table of views. All ones marks an empty slot, since no view is
    /// that.
    Words(Box<[u128; 1 << WORD_BITS]>),
}

impl Coder {
    fn bits(&self) -> u32 {
        match self {
            Self::Integers(range) => range.map_or(0, |(_, bits)| bits),
            Self::Words(_) => WORD_BITS,
        }
    }

    /// Appends each value's bits to its row's cell. Returns whether the cells of earlier batches are still valid, or
    /// none if the column has too many values.
    fn encode(&mut self, column: &ArrayRef, cells: &mut [u32]) -> Option<bool> {
        match self {
            Self::Integers(range) if word_width(column.data_type()) == Some(4) => {
                integers(&values::<i32>(column), range, cells)
            }
            Self::Integers(range) => integers(&values::<i64>(column), range, cells),
            Self::Words(slots) => {
                for (cell, view) in cells.iter_mut().zip(column.as_string_view().views()) {
                    let home = ((*view as u64 ^ (*view >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
                        >> (64 - WORD_BITS)) as usize;
                    let mut slot = home;
                    if slots[slot] != *view {
                        let mut near = (home..home + 4).map(|slot| slot % slots.len());
                        // The view of a long string holds its address and not its bytes, so equal strings may have
                        // different views.
                        slot = near
                            .find(|slot| slots[*slot] == *view || slots[*slot] == u128::MAX)
                            .filter(|_| *view as u32 <= 12)?;
                        slots[slot] = *view;
                    }
                    *cell = *cell << WORD_BITS | slot as u32;
                }
                Some(true)
            }
        }
    }
}

fn integers<T: Copy + Into<i64>>(values: &[T], range: &mut Option<(i64, u32)>, cells: &mut [u32]) -> Option<bool> {
    let distances = |least: i64| values.iter().map(move |value| (*value).into().wrapping_sub(least) as u64);
    let fits = range.is_some_and(|(least, bits)| {
        vectorized(|| distances(least).fold(0, |all, distance| all | distance)) >> bits == 0
    });
    if !fits {
        let old = range.iter().flat_map(|(least, bits)| [*least, least.wrapping_add((1 << bits) - 1)]);
        let (least, greatest) = values
            .iter()
            .map(|value| (*value).into())
            .chain(old)
            .fold((i64::MAX, i64::MIN), |(a, b), v| (a.min(v), b.max(v)));
        // The range gets room on both sides, so that the next batch does not invalidate the cells again.
        let margin = (greatest.abs_diff(least) / 16).min(1 << CELL_BITS_MAX);
        let bits = u64::BITS - greatest.abs_diff(least).saturating_add(2 * margin).leading_zeros();
        *range = Some((least.wrapping_sub(margin as i64), Some(bits).filter(|bits| *bits <= CELL_BITS_MAX)?));
    }
    let (least, bits) = (*range)?;
    vectorized(|| {
        cells.iter_mut().zip(distances(least)).for_each(|(cell, distance)| *cell = *cell << bits | distance as u32)
    });
    Some(fits)
}

pub struct Numbering {
    pub table: KeyTable,
    /// None once the keys have turned out not to suit a direct table.
    coders: Option<Vec<Coder>>,
    /// The group of each cell that has been seen.
    direct: Vec<u32>,
}

impl Numbering {
    pub fn new<'a>(types: impl Iterator<Item = &'a DataType> + Clone) -> Result<Self> {
        let coder = |data_type: &DataType| match word_width(data_type) {
            Some(4 | 8) => Some(Coder::Integers(None)),
            _ => (*data_type == DataType::Utf8View).then(|| Coder::Words(Box::new([u128::MAX; 1 << WORD_BITS]))),
        };
        Ok(Self { table: KeyTable::new(types.clone())?, coders: types.map(coder).collect(), direct: Vec::new() })
    }

    pub fn bytes(&self) -> usize {
        self.table.bytes() + 4 * self.direct.len()
    }

    pub fn number(&mut self, keys: &[ArrayRef], groups: &mut Vec<usize>) -> Result<()> {
        if keys.iter().all(|key| key.null_count() == 0) {
            if let Some(cells) = self.cells(keys) {
                return self.by_cell(keys, &cells, groups);
            }
            if let Some(starts) = clusters(keys) {
                let heads = self.look_up(keys, starts[..starts.len() - 1].to_vec())?;
                groups.clear();
                starts[1..].iter().zip(heads).for_each(|(end, group)| groups.resize(*end as usize, group));
                return Ok(());
            }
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
        let bits = Some(coders.iter().map(Coder::bits).sum::<u32>()).filter(|bits| *bits <= CELL_BITS_MAX)?;
        if !still_holds {
            if self.table.len() > cells.len() && clusters(keys).is_some() {
                return None;
            }
            self.direct = vec![UNKNOWN; 1 << bits];
        }
        self.coders = Some(coders);
        Some(cells)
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
