//! Gathering values from a column that lies in many arrays.
//!
//! Arrow's `interleave` inspects every array on every call. A hash table has hundreds and is gathered from for every
//! batch, so here that is done once.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, StringViewArray, make_array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow::compute::interleave;
use arrow::datatypes::{ArrowNativeType, DataType};
use evenkeel_common::Result;
use evenkeel_protocol::batch::{values, word_width};

/// A row of one of several arrays.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Place {
    pub part: u32,
    pub row: u32,
}

/// A column in parts.
pub struct Parts {
    arrays: Vec<ArrayRef>,
    /// Empty if there is no NULL in any part.
    nulls: Vec<Option<NullBuffer>>,
    layout: Layout,
}

enum Layout {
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
            (_, Some(4)) => Layout::Four(all(&arrays)),
            (_, Some(8)) => Layout::Eight(all(&arrays)),
            (_, Some(16)) => Layout::Sixteen(all(&arrays)),
            (DataType::Utf8View, _) => {
                let (mut first_buffers, mut buffers) = (Vec::new(), Vec::new());
                for array in &arrays {
                    first_buffers.push(buffers.len() as u32);
                    buffers.extend_from_slice(array.as_string_view().data_buffers());
                }
                Layout::Strings { views: all(&arrays), first_buffers, buffers: buffers.into() }
            }
            _ => Layout::Other,
        };
        let has_nulls = arrays.iter().any(|array| array.null_count() > 0);
        let nulls = arrays.iter().filter(|_| has_nulls).map(|array| array.nulls().cloned()).collect();
        Self { arrays, nulls, layout }
    }

    /// The values at `places`.
    pub fn gather(&self, places: &[Place]) -> Result<ArrayRef> {
        fn pick<T: ArrowNativeType>(parts: &[ScalarBuffer<T>], places: &[Place]) -> Buffer {
            Buffer::from_vec(places.iter().map(|at| parts[at.part as usize][at.row as usize]).collect())
        }
        let values = match &self.layout {
            Layout::Four(parts) => pick(parts, places),
            Layout::Eight(parts) => pick(parts, places),
            Layout::Sixteen(parts) => pick(parts, places),
            Layout::Strings { views, first_buffers, buffers } => {
                let moved = places.iter().map(|at| {
                    let view = views[at.part as usize][at.row as usize];
                    let is_inline = view as u32 <= 12;
                    view + (u128::from(if is_inline { 0 } else { first_buffers[at.part as usize] }) << 64)
                });
                // SAFETY: each view is from a valid array, and names the same buffer in its new position.
                let array =
                    unsafe { StringViewArray::new_unchecked(moved.collect(), buffers.clone(), self.nulls(places)) };
                return Ok(Arc::new(array));
            }
            Layout::Other => {
                let arrays: Vec<&dyn Array> = self.arrays.iter().map(AsRef::as_ref).collect();
                let places: Vec<_> = places.iter().map(|at| (at.part as usize, at.row as usize)).collect();
                return Ok(interleave(&arrays, &places)?);
            }
        };
        let data = ArrayData::builder(self.arrays[0].data_type().clone()).len(places.len());
        Ok(make_array(data.add_buffer(values).nulls(self.nulls(places)).build()?))
    }

    fn nulls(&self, places: &[Place]) -> Option<NullBuffer> {
        let valid =
            |at: Place| self.nulls[at.part as usize].as_ref().is_none_or(|nulls| nulls.is_valid(at.row as usize));
        (!self.nulls.is_empty()).then(|| BooleanBuffer::collect_bool(places.len(), |row| valid(places[row])).into())
    }
}
