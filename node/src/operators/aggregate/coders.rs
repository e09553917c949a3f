//! Encoding each value of a key column in a few bits. Together, a row's bits are its cell in a direct table. A column's
//! greatest code stands for NULL.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringViewArray};
use arrow::buffer::Buffer;
use arrow::datatypes::DataType;
use evenkeel_protocol::codec::batch::{values, word_width};

use crate::kernels::key_table::KeyTable;
use crate::kernels::{vectorized, views};

/// The direct table has at most `1 << CELL_BITS_MAX` cells.
pub const CELL_BITS_MAX: u32 = 21;
const STRINGS_MAX: usize = 4095;
/// The cache of views has this many entries for each string, so that few strings share one.
const ENTRIES_PER_STRING: usize = 16;
const ENTRIES_MAX: usize = 16 << 10;
/// Marks a code that is a position among the views that are being looked up.
const PENDING: u32 = 1 << 31;

pub enum Coder {
    /// Encodes an integer as its distance from the least. The range starts empty, and grows.
    Integers(Option<(i64, u32)>),
    Strings(Box<StringCodes>),
}

impl Coder {
    pub fn new(data_type: &DataType) -> Option<Self> {
        match word_width(data_type) {
            Some(4 | 8) => Some(Self::Integers(None)),
            _ if *data_type == DataType::Utf8View => {
                let table = KeyTable::new([data_type].into_iter()).ok()?;
                Some(Self::Strings(Box::new(StringCodes { table, cache: Vec::new(), buffers: None, epoch: 0 })))
            }
            _ => None,
        }
    }

    pub fn bits(&self) -> u32 {
        match self {
            Self::Integers(range) => range.map_or(0, |(_, bits)| bits),
            Self::Strings(strings) => usize::BITS - strings.table.len().leading_zeros(),
        }
    }

    pub fn bytes(&self) -> usize {
        if let Self::Strings(strings) = self { strings.table.bytes() + size_of_val(&strings.cache[..]) } else { 0 }
    }

    /// Appends each value's bits to its row's cell. Returns whether the cells of earlier batches are still valid, or
    /// none if the column has too many values.
    pub fn encode(&mut self, column: &ArrayRef, cells: &mut [u32]) -> Option<bool> {
        let bits_before = self.bits();
        let still_holds = match self {
            Self::Integers(range) if word_width(column.data_type()) == Some(4) => {
                integers(&values::<i32>(column), range, cells)?
            }
            Self::Integers(range) => integers(&values::<i64>(column), range, cells)?,
            Self::Strings(strings) => {
                let (codes, bits) = (strings.codes(column.as_string_view())?, self.bits());
                vectorized(|| cells.iter_mut().zip(codes).for_each(|(cell, code)| *cell = *cell << bits | code));
                bits == bits_before
            }
        };
        for valid in column.nulls().iter().filter(|nulls| nulls.null_count() > 0) {
            (!valid.inner()).set_indices().for_each(|row| cells[row] |= (1 << self.bits()) - 1);
        }
        Some(still_holds)
    }
}

fn integers<T: Copy + Into<i64>>(values: &[T], range: &mut Option<(i64, u32)>, cells: &mut [u32]) -> Option<bool> {
    let distances = |least: i64| values.iter().map(move |value| (*value).into().wrapping_sub(least) as u64);
    let fits = range.is_some_and(|(least, bits)| {
        vectorized(|| distances(least).fold(0, |all, distance| all | distance | distance.wrapping_add(1))) >> bits == 0
    });
    if !fits {
        let old = range.iter().flat_map(|(least, bits)| [*least, least.wrapping_add((1 << bits) - 2)]);
        let (least, greatest) = values
            .iter()
            .map(|value| (*value).into())
            .chain(old)
            .fold((i64::MAX, i64::MIN), |(a, b), v| (a.min(v), b.max(v)));
        // The range gets room on both sides, so that the next batch does not invalidate the cells again.
        let margin = (greatest.abs_diff(least) / 16).min(1 << CELL_BITS_MAX);
        let bits = u64::BITS - greatest.abs_diff(least).saturating_add(2 * margin + 1).leading_zeros();
        *range = Some((least.wrapping_sub(margin as i64), Some(bits).filter(|bits| *bits <= CELL_BITS_MAX)?));
    }
    let (least, bits) = (*range)?;
    vectorized(|| {
        cells.iter_mut().zip(distances(least)).for_each(|(cell, distance)| *cell = *cell << bits | distance as u32)
    });
    Some(fits)
}

/// Numbers strings by their views. The rows that have one entry of a file's dictionary, or one row of a hash table, have the
/// same view, so a string is hashed and compared only when its view is new.
pub struct StringCodes {
    table: KeyTable,
    cache: Vec<Entry>,
    /// What the views of long strings point into. They mean something else in other buffers, and so hold for one epoch.
    buffers: Option<Arc<[Buffer]>>,
    epoch: u64,
}

#[derive(Clone, Copy)]
struct Entry {
    view: u128,
    /// The last epoch in which it holds.
    epoch: u64,
    code: u32,
}

impl StringCodes {
    /// A NULL gets any code. None if there are too many strings, or too few rows share a view.
    fn codes(&mut self, strings: &StringViewArray) -> Option<Vec<u32>> {
        if !self.buffers.as_ref().is_some_and(|buffers| Arc::ptr_eq(buffers, strings.data_buffers())) {
            (self.buffers, self.epoch) = (Some(strings.data_buffers().clone()), self.epoch + 1);
        }
        let entries = (ENTRIES_PER_STRING * self.table.len()).clamp(1024, ENTRIES_MAX).next_power_of_two();
        if self.cache.len() < entries {
            self.cache = vec![Entry { view: 0, epoch: 0, code: 0 }; entries];
        }
        let (cache, epoch, shift) = (&mut self.cache[..], self.epoch, u64::BITS - entries.ilog2());
        let place = |view: u128| {
            (((view as u64).rotate_left(17) ^ (view >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> shift)
                as usize
        };
        let (mut codes, mut new) = (vec![0; strings.len()], Vec::new());
        for (row, (code, view)) in codes.iter_mut().zip(strings.views()).enumerate() {
            let entry = &mut cache[place(*view)];
            if entry.view != *view || entry.epoch < epoch {
                std::hint::cold_path();
                if strings.is_null(row) {
                    continue;
                }
                let epoch = if views::is_inline(*view) { u64::MAX } else { epoch };
                *entry = Entry { view: *view, epoch, code: PENDING | new.len() as u32 };
                new.push(*view);
            }
            *code = entry.code;
        }
        if new.is_empty() {
            return Some(codes);
        }
        if new.len() > 64 + strings.len() / 2 && self.table.len() > 0 {
            return None;
        }
        // SAFETY: each view is from a valid array with these buffers.
        let found = unsafe { StringViewArray::new_unchecked(new.clone().into(), strings.data_buffers().clone(), None) };
        let mut numbers = Vec::new();
        self.table.intern(&[Arc::new(found)], &mut numbers).ok()?;
        let settle = |code: &mut u32| {
            if *code & PENDING != 0 {
                *code = numbers[(*code ^ PENDING) as usize] as u32;
            }
        };
        new.iter().for_each(|view| settle(&mut cache[place(*view)].code));
        codes.iter_mut().for_each(settle);
        (self.table.len() <= STRINGS_MAX).then_some(codes)
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Int32Array;

    use super::*;

    /// Whether two rows of all the batches have one cell exactly when they have one value.
    fn assert_tells_apart(batches: [ArrayRef; 3]) {
        let (mut coder, mut seen) = (Coder::new(batches[0].data_type()).unwrap(), Vec::new());
        for batch in batches {
            let mut cells = vec![0; batch.len()];
            if !coder.encode(&batch, &mut cells).unwrap() {
                seen.clear();
            }
            seen.extend(cells.into_iter().enumerate().map(|(row, cell)| (cell, batch.slice(row, 1))));
            assert!(
                seen.iter().all(|(cell, value)| seen.iter().all(|other| (*cell == other.0) == (value == &other.1)))
            );
        }
    }

    #[test]
    fn the_same_view_in_other_buffers_is_another_string() {
        let batch = |last: &str| {
            let long = format!("a string that is too long for its view: {last}");
            Arc::new(StringViewArray::from(vec![Some(&*long), Some(""), None, Some("x"), Some(&*long)])) as ArrayRef
        };
        assert_tells_apart(["a", "b", "a"].map(batch));
    }

    #[test]
    fn no_integer_has_the_code_of_null() {
        let batches = [vec![Some(0), Some(2), None], vec![Some(3), None], vec![None, Some(7), Some(-1)]];
        assert_tells_apart(batches.map(|values| Arc::new(Int32Array::from(values)) as ArrayRef));
    }
}
