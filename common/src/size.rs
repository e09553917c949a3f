//! The sizes of arrays. Rows of a view array can share one string, so what an array takes differs from what a copy of
//! each of its values would.

use std::collections::HashMap;

use arrow::array::{Array, AsArray, OffsetSizeTrait, RecordBatch};
use arrow::datatypes::DataType;

const VIEW_BYTES: usize = 16;
/// A string of up to this length is stored in its view.
const INLINE_BYTES_MAX: usize = 12;
/// Strings that are shorter on average are not searched for sharing, since copying them costs less.
pub const LONG_STRING_BYTES: usize = 128;

/// The bytes that a batch's values take, leaving out the rest of any buffers that it shares.
pub fn footprint(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| stored(column)).sum()
}

/// The bytes that an array's values take. A long string counts once, however many rows share it.
pub fn stored(array: &dyn Array) -> usize {
    measure(array, |views| SharedStrings::of(views).map_or_else(|| text_bytes(views), |shared| shared.bytes))
}

/// The bytes that a copy of each of an array's values would take.
pub fn expanded(array: &dyn Array) -> usize {
    measure(array, text_bytes)
}

/// Whether values of this type can be of any size.
pub fn is_variable(data_type: &DataType) -> bool {
    !(data_type.is_primitive() || matches!(data_type, DataType::Boolean | DataType::Null))
}

/// A bound on the bytes that are copied when one row is taken from an array. Taking a view copies no text.
pub fn widest_row(array: &dyn Array) -> usize {
    fn longest<O: OffsetSizeTrait>(offsets: &[O]) -> usize {
        offsets.windows(2).map(|ends| (ends[1] - ends[0]).as_usize()).max().unwrap_or(0)
    }
    let list = |length: usize, items: &dyn Array| length.saturating_mul(widest_row(items)).saturating_add(8);
    match array.data_type() {
        DataType::Utf8 => longest(array.as_string::<i32>().value_offsets()),
        DataType::LargeUtf8 => longest(array.as_string::<i64>().value_offsets()),
        DataType::Binary => longest(array.as_binary::<i32>().value_offsets()),
        DataType::LargeBinary => longest(array.as_binary::<i64>().value_offsets()),
        DataType::FixedSizeBinary(width) => *width as usize,
        DataType::List(_) => list(longest(array.as_list::<i32>().value_offsets()), array.as_list::<i32>().values()),
        DataType::LargeList(_) => {
            list(longest(array.as_list::<i64>().value_offsets()), array.as_list::<i64>().values())
        }
        DataType::Map(..) => list(longest(array.as_map().value_offsets()), array.as_map().entries()),
        DataType::FixedSizeList(_, length) => list(*length as usize, array.as_fixed_size_list().values()),
        DataType::Struct(_) => array.as_struct().columns().iter().map(|field| widest_row(field)).sum(),
        other => other.primitive_width().unwrap_or(VIEW_BYTES),
    }
}

/// The views of an array of string views or binary views.
pub fn views_of(array: &dyn Array) -> Option<&[u128]> {
    match array.data_type() {
        DataType::Utf8View => Some(array.as_string_view().views()),
        DataType::BinaryView => Some(array.as_binary_view().views()),
        _ => None,
    }
}

fn measure(array: &dyn Array, text_bytes: fn(&[u128]) -> usize) -> usize {
    fn list<O: OffsetSizeTrait>(offsets: &[O], items: &dyn Array, text_bytes: fn(&[u128]) -> usize) -> usize {
        let (first, last) = (offsets[0].as_usize(), offsets[offsets.len() - 1].as_usize());
        size_of_val(offsets) + measure(&items.slice(first, last - first), text_bytes)
    }
    if let Some(width) = array.data_type().primitive_width() {
        return width * array.len();
    }
    if let Some(views) = views_of(array) {
        return size_of_val(views) + text_bytes(views);
    }
    match array.data_type() {
        DataType::List(_) => list(array.as_list::<i32>().value_offsets(), array.as_list::<i32>().values(), text_bytes),
        DataType::LargeList(_) => {
            list(array.as_list::<i64>().value_offsets(), array.as_list::<i64>().values(), text_bytes)
        }
        DataType::Map(..) => list(array.as_map().value_offsets(), array.as_map().entries(), text_bytes),
        DataType::FixedSizeList(..) => measure(array.as_fixed_size_list().values(), text_bytes),
        DataType::Struct(_) => array.as_struct().columns().iter().map(|field| measure(field, text_bytes)).sum(),
        _ => array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_array_memory_size()),
    }
}

/// The bytes of the strings that are too long to be in their views.
fn text_bytes(views: &[u128]) -> usize {
    let lengths = views.iter().map(|view| *view as u32 as usize);
    lengths.map(|length| if length > INLINE_BYTES_MAX { length } else { 0 }).sum()
}

/// A column of long strings as a dictionary. Rows share an entry if they have the same view.
pub struct SharedStrings {
    /// For each entry, the first row that has it.
    pub first_rows: Vec<u32>,
    /// Each row's entry.
    pub codes: Vec<u32>,
    /// The size of the entries' text.
    pub bytes: usize,
}

impl SharedStrings {
    /// None unless the strings are long, and sharing saves at least a quarter of their size.
    pub fn of(views: &[u128]) -> Option<Self> {
        let whole = text_bytes(views);
        if views.len() < 2 || whole < LONG_STRING_BYTES * views.len() {
            return None;
        }
        // Strings that lie one after another in their buffers, as most do, are all different.
        let place = |view: &u128| ((view >> 64) as u32, (view >> 96) as u32);
        let long = views.iter().filter(|view| **view as u32 as usize > INLINE_BYTES_MAX);
        if long.map(place).is_sorted_by(|one, next| one < next) {
            return None;
        }
        let (mut entries, mut first_rows, mut bytes) = (HashMap::new(), Vec::new(), 0);
        let code = |(view, row): (&u128, u32)| {
            *entries.entry(*view).or_insert_with(|| {
                first_rows.push(row);
                bytes += text_bytes(&[*view]);
                first_rows.len() as u32 - 1
            })
        };
        let codes = views.iter().zip(0..).map(code).collect();
        (bytes <= whole / 4 * 3).then_some(Self { first_rows, codes, bytes })
    }
}
