//! A batch of a column as slices of its pages. Only the rows that are asked for are unpacked and looked up.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringViewArray, UInt32Array, new_null_array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::concat;
use arrow::datatypes::{ArrowNativeType, DataType};
use evenkeel_common::expr::conform;
use evenkeel_common::{Error, Result};
use evenkeel_protocol::codec::batch::values;

use super::rle::Decoder;
use super::strings::Strings;
use crate::kernels::gather::fixed_width;
use crate::kernels::vectorized;
use crate::operators::scan::lazy_column::{CodedColumn, LazyColumn, NO_CODE};

/// Unpacking one code by itself costs as much as unpacking this many in a row.
const PICK_COST: usize = 8;

/// Some neighbouring rows of one page.
#[derive(Clone)]
pub struct Slice {
    pub rows: usize,
    /// The rows that are not NULL. A page has no value for the others.
    pub valid: Option<BooleanBuffer>,
    /// The dictionary, or else the rows' own values. Decimals are still the integers that the file has.
    pub values: ArrayRef,
    pub codes: Option<Decoder>,
    /// Strings become `values` as they are cut off, so that a batch of them is still in cache when it is used.
    pub strings: Option<Strings>,
}

impl Slice {
    /// The number of rows that have a value.
    fn count(&self) -> usize {
        self.valid.as_ref().map_or(self.rows, BooleanBuffer::count_set_bits)
    }

    /// Cuts its first rows off.
    pub fn split_to(&mut self, rows: usize) -> Result<Self> {
        let (left, valid) = (self.rows - rows, self.valid.take());
        let mut first = Self { rows, valid: valid.as_ref().map(|valid| valid.slice(0, rows)), ..self.clone() };
        (self.rows, self.valid) = (left, valid.map(|valid| valid.slice(rows, left)));
        let count = first.count();
        match (&mut first.codes, &mut self.codes) {
            (Some(own), Some(rest)) if count > 0 => {
                own.find_run()?;
                *rest = own.clone();
                rest.skip(count);
            }
            (Some(_), _) => {}
            _ if let Some(strings) = &mut self.strings => (first.values, first.strings) = (strings.next(count)?, None),
            (None, _) => {
                (first.values, self.values) =
                    (self.values.slice(0, count), self.values.slice(count, self.values.len() - count))
            }
        }
        Ok(first)
    }

    /// Appends the rows' positions in `values`, or [`NO_CODE`]. The rows are counted from `first`.
    fn positions(&self, rows: Option<&[u32]>, first: u32, positions: &mut Vec<u32>) -> Result<()> {
        let (start, within) = (positions.len(), |row: &u32| (row - first) as usize);
        match (rows, &self.valid) {
            (None, None) => self.read(self.rows, positions),
            (None, Some(valid)) => {
                let mut dense = Vec::new();
                self.read(self.count(), &mut dense)?;
                dense.push(NO_CODE);
                positions.resize(start + self.rows, 0);
                spread(&dense, valid, &mut positions[start..]);
                Ok(())
            }
            (Some(rows), _) if rows.len() * PICK_COST > self.rows && (self.codes.is_some() || self.valid.is_some()) => {
                let mut all = Vec::with_capacity(self.rows + 8);
                self.positions(None, 0, &mut all)?;
                let last = all.len() - 1;
                // SAFETY: no row is beyond the last.
                positions.extend(rows.iter().map(|row| unsafe { *all.get_unchecked(within(row).min(last)) }));
                Ok(())
            }
            (Some(rows), None) => self.pick(rows.iter().map(within), positions),
            (Some(rows), Some(valid)) => {
                let (words, mut dense) = (Vec::from_iter(valid.bit_chunks().iter_padded()), Vec::new());
                let before =
                    |sum: &mut usize, word: &u64| Some(std::mem::replace(sum, *sum + word.count_ones() as usize));
                let ranks = Vec::from_iter(words.iter().scan(0, before));
                let rank =
                    |row: usize| ranks[row / 64] + (words[row / 64] & ((1 << (row % 64)) - 1)).count_ones() as usize;
                self.pick(rows.iter().map(within).filter(|row| valid.value(*row)).map(rank), &mut dense)?;
                let mut dense = dense.into_iter();
                let position = |row| valid.value(within(row)).then(|| dense.next()).flatten().unwrap_or(NO_CODE);
                positions.extend(rows.iter().map(position));
                Ok(())
            }
        }
    }

    fn read(&self, count: usize, positions: &mut Vec<u32>) -> Result<()> {
        let start = positions.len();
        match self.codes.clone() {
            Some(codes) => codes.read(count, positions)?,
            None => positions.extend(0..count as u32),
        }
        self.check(&positions[start..])
    }

    fn pick(&self, places: impl Iterator<Item = usize>, positions: &mut Vec<u32>) -> Result<()> {
        let start = positions.len();
        match self.codes.clone() {
            Some(codes) => codes.pick(places, positions)?,
            None => positions.extend(places.map(|place| place as u32)),
        }
        self.check(&positions[start..])
    }

    fn check(&self, positions: &[u32]) -> Result<()> {
        let greatest = vectorized(|| positions.iter().fold(0, |greatest, position| greatest.max(*position)));
        if positions.is_empty() || (greatest as usize) < self.values.len() {
            return Ok(());
        }
        Err(Error::invalid("it is damaged: a code is not in its dictionary"))
    }
}

/// Gives each valid row the next of `dense`, which has one more at its end.
fn spread(dense: &[u32], valid: &BooleanBuffer, rows: &mut [u32]) {
    let mut next = 0;
    for (rows, word) in rows.chunks_mut(64).zip(valid.bit_chunks().iter_padded()) {
        // With few NULLs, copying the runs between them is quicker than looking at each row.
        if let (Some(rows), true) = (rows.first_chunk_mut::<64>(), word.count_zeros() <= 8) {
            let (mut nulls, mut at) = (!word, 0);
            while at < 64 {
                let end = nulls.trailing_zeros() as usize;
                rows[at..end].copy_from_slice(&dense[next..next + end - at]);
                rows.get_mut(end).into_iter().for_each(|null| *null = NO_CODE);
                (next, at, nulls) = (next + end - at, end + 1, nulls & nulls.wrapping_sub(1));
            }
            continue;
        }
        for (row, at) in rows.iter_mut().zip(0..) {
            let is_valid = (word >> at & 1) as u32;
            *row = dense[next] | is_valid.wrapping_sub(1);
            next += is_valid as usize;
        }
    }
}

pub struct Slices {
    pub slices: Vec<Slice>,
    /// The column's type in its file.
    pub data_type: DataType,
}

impl Slices {
    /// Each slice, with its share of `rows` and the number of its first row.
    fn with_rows<'a>(
        &'a self,
        rows: Option<&'a UInt32Array>,
    ) -> impl Iterator<Item = (&'a Slice, Option<&'a [u32]>, u32)> {
        let (mut rows, mut end) = (rows.map(|rows| &rows.values()[..]), 0);
        self.slices.iter().map(move |slice| {
            end += slice.rows as u32;
            let own = rows.as_mut().and_then(|rows| rows.split_off(..rows.partition_point(|row| *row < end)));
            (slice, own, end - slice.rows as u32)
        })
    }

    /// The `values` at `positions`, or all of them. `valid` tells which positions are not [`NO_CODE`].
    fn look_up(&self, stored: &ArrayRef, positions: Option<&[u32]>, valid: Option<NullBuffer>) -> Result<ArrayRef> {
        fn gather<T: Copy, U: ArrowNativeType>(
            from: &[T],
            positions: Option<&[u32]>,
            widen: impl Fn(T) -> U,
        ) -> Buffer {
            let (Some(positions), Some(last)) = (positions, from.len().checked_sub(1)) else {
                return Buffer::from_vec(from.iter().copied().map(widen).collect());
            };
            // SAFETY: no position is beyond the last.
            let value = |at: &u32| widen(unsafe { *from.get_unchecked((*at as usize).min(last)) });
            Buffer::from_vec(positions.iter().map(value).collect())
        }
        let count = positions.map_or(stored.len(), <[u32]>::len);
        let found = match (stored.data_type().primitive_width(), self.data_type.primitive_width()) {
            _ if stored.is_empty() => return Ok(new_null_array(&self.data_type, count)),
            (from, to) if from == to && positions.is_none() => return Ok(stored.clone()),
            (Some(4), Some(4)) => gather(&values::<i32>(stored), positions, i32::from),
            (Some(8), Some(8)) => gather(&values::<i64>(stored), positions, i64::from),
            (Some(4), _) => gather(&values::<i32>(stored), positions, i128::from),
            (Some(_), _) => gather(&values::<i64>(stored), positions, i128::from),
            (None, _) => {
                let strings = stored.as_string_view();
                let (views, buffers) = (gather(strings.views(), positions, u128::from), strings.data_buffers().clone());
                // SAFETY: each view is from a valid array with these buffers.
                return Ok(Arc::new(unsafe { StringViewArray::new_unchecked(views.into(), buffers, valid) }));
            }
        };
        fixed_width(&self.data_type, found, count, valid)
    }
}

/// Which of some positions are not [`NO_CODE`], if `slices` have any NULL.
fn validity(slices: &[Slice], positions: &[u32], are_all_rows: bool) -> Option<NullBuffer> {
    let valid = match slices {
        _ if slices.iter().all(|slice| slice.valid.is_none()) => return None,
        [only] if are_all_rows => only.valid.clone()?,
        _ => vectorized(|| BooleanBuffer::collect_bool(positions.len(), |row| positions[row] != NO_CODE)),
    };
    Some(NullBuffer::new(valid)).filter(|valid| valid.null_count() > 0)
}

impl LazyColumn for Slices {
    fn select(&self, rows: Option<&UInt32Array>, to: &DataType) -> Result<ArrayRef> {
        if self.coded().is_some() {
            let codes = self.codes(rows)?;
            let valid = validity(&self.slices, &codes, rows.is_none());
            return conform(self.look_up(&self.slices[0].values, Some(&codes), valid)?, to);
        }
        let parts = self.with_rows(rows).map(|(slice, rows, first)| {
            if rows.is_none() && slice.valid.is_none() && slice.codes.is_none() {
                return self.look_up(&slice.values, None, None);
            }
            let mut positions = Vec::new();
            slice.positions(rows, first, &mut positions)?;
            let valid = validity(std::slice::from_ref(slice), &positions, rows.is_none());
            self.look_up(&slice.values, Some(&positions), valid)
        });
        match &parts.collect::<Result<Vec<_>>>()?[..] {
            [only] => conform(only.clone(), to),
            parts => conform(concat(&Vec::from_iter(parts.iter().map(AsRef::as_ref)))?, to),
        }
    }

    fn coded(&self) -> Option<&dyn CodedColumn> {
        self.slices.iter().all(|slice| slice.codes.is_some()).then_some(self)
    }
}

impl CodedColumn for Slices {
    fn dictionary_len(&self) -> usize {
        self.slices[0].values.len()
    }

    fn dictionary(&self, to: &DataType) -> Result<ArrayRef> {
        conform(self.look_up(&self.slices[0].values, None, None)?, to)
    }

    fn codes(&self, rows: Option<&UInt32Array>) -> Result<Vec<u32>> {
        let count = rows.map_or_else(|| self.slices.iter().map(|slice| slice.rows).sum(), Array::len);
        let mut codes = Vec::with_capacity(count + 8);
        self.with_rows(rows).try_for_each(|(slice, rows, first)| slice.positions(rows, first, &mut codes))?;
        Ok(codes)
    }
}
