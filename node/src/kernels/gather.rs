//! Gathering values from a column that lies in many arrays.
//!
//! Arrow's `interleave` inspects every array on every call. A hash table has hundreds and is gathered from for every
//! batch, so here that is done once.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, StringViewArray, make_array};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::compute::interleave;
use arrow::datatypes::{ArrowNativeType, DataType};
use evenkeel_common::Result;
use evenkeel_common::size::widest_row;
use evenkeel_protocol::codec::batch::{values, word_width};

use super::prefetch;

/// A row of one of several arrays.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RowAddress {
    pub part: u32,
    pub row: u32,
}

/// A column that is stored as several arrays.
pub struct Parts {
    arrays: Vec<ArrayRef>,
    /// Empty if there is no NULL in any part.
    nulls: Vec<Option<NullBuffer>>,
    layout: GatherLayout,
    /// A bound on the bytes that gathering one value copies.
    pub widest_row: usize,
}

enum GatherLayout {
    Four(Vec<ScalarBuffer<u32>>),
    Eight(Vec<ScalarBuffer<u64>>),
    Sixteen(Vec<ScalarBuffer<i128>>),
    /// `first_buffers` tells where each part's buffers begin in `buffers`.
    Strings {
        views: Vec<ScalarBuffer<u128>>,
        first_buffers: Vec<u32>,
        buffers: Arc<[Buffer]>,
    },
    Other,
}

impl Parts {
    /// `arrays` are of one type, and there is at least one.
    pub fn new(arrays: Vec<ArrayRef>) -> Self {
        fn all<T: ArrowNativeType>(arrays: &[ArrayRef]) -> Vec<ScalarBuffer<T>> {
            arrays.iter().map(|array| values(array)).collect()
        }
        let layout = match (arrays[0].data_type(), word_width(arrays[0].data_type())) {
            (_, Some(4)) => GatherLayout::Four(all(&arrays)),
            (_, Some(8)) => GatherLayout::Eight(all(&arrays)),
            (_, Some(16)) => GatherLayout::Sixteen(all(&arrays)),
            (DataType::Utf8View, _) => {
                let (mut first_buffers, mut buffers) = (Vec::new(), Vec::new());
                for array in &arrays {
                    first_buffers.push(buffers.len() as u32);
                    buffers.extend_from_slice(array.as_string_view().data_buffers());
                }
                GatherLayout::Strings { views: all(&arrays), first_buffers, buffers: buffers.into() }
            }
            _ => GatherLayout::Other,
        };
        let has_nulls = arrays.iter().any(|array| array.null_count() > 0);
        let nulls = arrays.iter().filter(|_| has_nulls).map(|array| array.nulls().cloned()).collect();
        let widest_row = arrays.iter().map(|array| widest_row(array)).fold(0, usize::max);
        Self { arrays, nulls, layout, widest_row }
    }

    /// The values at `places`.
    pub fn gather(&self, places: impl ExactSizeIterator<Item = RowAddress> + Clone) -> Result<ArrayRef> {
        fn pick<T: ArrowNativeType>(parts: &[ScalarBuffer<T>], places: impl Iterator<Item = RowAddress>) -> Buffer {
            Buffer::from_vec(places.map(|at| parts[at.part as usize][at.row as usize]).collect())
        }
        let is_valid =
            |at: RowAddress| self.nulls[at.part as usize].as_ref().is_none_or(|nulls| nulls.is_valid(at.row as usize));
        let (count, nulls) = (places.len(), (!self.nulls.is_empty()).then(|| places.clone().map(is_valid).collect()));
        let values = match &self.layout {
            GatherLayout::Four(parts) => pick(parts, places),
            GatherLayout::Eight(parts) => pick(parts, places),
            GatherLayout::Sixteen(parts) => pick(parts, places),
            GatherLayout::Strings { views, first_buffers, buffers } => {
                let moved = places.map(|at| {
                    let view = views[at.part as usize][at.row as usize];
                    let is_inline = view as u32 <= 12;
                    view + (u128::from(if is_inline { 0 } else { first_buffers[at.part as usize] }) << 64)
                });
                // SAFETY: each view is from a valid array, and names the same buffer in its new position.
                let array = unsafe { StringViewArray::new_unchecked(moved.collect(), buffers.clone(), nulls) };
                return Ok(Arc::new(array));
            }
            GatherLayout::Other => {
                let arrays: Vec<&dyn Array> = self.arrays.iter().map(AsRef::as_ref).collect();
                let places: Vec<_> = places.map(|at| (at.part as usize, at.row as usize)).collect();
                return Ok(interleave(&arrays, &places)?);
            }
        };
        fixed_width(self.arrays[0].data_type(), values, count, nulls)
    }

    /// Copies runs of neighbouring rows, `count` values in all. None if the column's type cannot be copied run by run.
    pub fn copy(
        &self,
        runs: impl Iterator<Item = (RowAddress, u32)> + Clone,
        count: usize,
    ) -> Result<Option<ArrayRef>> {
        fn copied<T: ArrowNativeType>(
            parts: &[ScalarBuffer<T>],
            runs: impl Iterator<Item = (RowAddress, u32)> + Clone,
            count: usize,
        ) -> Buffer {
            for (at, len) in runs.clone() {
                prefetch(&parts[at.part as usize], at.row as usize);
                prefetch(&parts[at.part as usize], (at.row + len - 1) as usize);
            }
            let mut values = Vec::with_capacity(count);
            runs.for_each(|(at, len)| {
                values.extend_from_slice(&parts[at.part as usize][at.row as usize..][..len as usize])
            });
            Buffer::from_vec(values)
        }
        let values = match &self.layout {
            _ if !self.nulls.is_empty() => return Ok(None),
            GatherLayout::Four(parts) => copied(parts, runs, count),
            GatherLayout::Eight(parts) => copied(parts, runs, count),
            GatherLayout::Sixteen(parts) => copied(parts, runs, count),
            _ => return Ok(None),
        };
        fixed_width(self.arrays[0].data_type(), values, count, None).map(Some)
    }
}

/// Repeats each of some rows a given number of times, `count` values in all. None if the column's type has no quick
/// way.
pub fn repeat(column: &ArrayRef, rows: impl Iterator<Item = (u32, u32)>, count: usize) -> Result<Option<ArrayRef>> {
    fn filled<T: ArrowNativeType>(column: &[T], rows: impl Iterator<Item = (u32, u32)>, count: usize) -> Buffer {
        let mut values = Vec::with_capacity(count);
        rows.for_each(|(row, times)| values.resize(values.len() + times as usize, column[row as usize]));
        Buffer::from_vec(values)
    }
    let values = match word_width(column.data_type()).filter(|_| column.null_count() == 0) {
        Some(4) => filled(&values::<u32>(column), rows, count),
        Some(8) => filled(&values::<u64>(column), rows, count),
        Some(16) => filled(&values::<i128>(column), rows, count),
        _ => return Ok(None),
    };
    fixed_width(column.data_type(), values, count, None).map(Some)
}

pub fn fixed_width(data_type: &DataType, values: Buffer, count: usize, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    Ok(make_array(ArrayData::builder(data_type.clone()).len(count).add_buffer(values).nulls(nulls).build()?))
}
