//! Slicing, copying and measuring whole batches.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, GenericByteViewArray, OffsetSizeTrait, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{ByteViewType, DataType};
use evenkeel_common::Result;
use evenkeel_common::expr::batch_of;

/// Batches that are made one at a time, each in a short while. An empty one lets the worker turn to other work.
pub type Stream = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// The rows at `rows`. Unlike Arrow's kernel, this accepts a batch without columns.
pub fn take_rows(batch: &RecordBatch, rows: &UInt32Array) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(|column| take(column, rows, None));
    batch_of(batch.schema_ref(), columns.collect::<Result<_, _>>()?, rows.len())
}

/// A batch in slices of at most `rows` rows.
pub fn slices(batch: RecordBatch, rows: usize) -> Stream {
    let starts = (0..batch.num_rows()).step_by(rows);
    Box::new(starts.map(move |start| Ok(batch.slice(start, rows.min(batch.num_rows() - start)))))
}

/// The bytes that a batch's values take, leaving out the rest of any buffers that it shares.
pub fn footprint(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| bytes_of(column)).sum()
}

fn bytes_of(column: &dyn Array) -> usize {
    fn list_bytes<O: OffsetSizeTrait>(offsets: &[O], values: &dyn Array) -> usize {
        let (first, last) = (offsets[0].as_usize(), offsets[offsets.len() - 1].as_usize());
        size_of_val(offsets) + bytes_of(&values.slice(first, last - first))
    }
    match (column.data_type(), column.data_type().primitive_width()) {
        (_, Some(width)) => width * column.len(),
        (DataType::Utf8View, _) => 16 * column.len() + column.as_string_view().total_buffer_bytes_used(),
        (DataType::BinaryView, _) => 16 * column.len() + column.as_binary_view().total_buffer_bytes_used(),
        (DataType::List(_), _) => list_bytes(column.as_list::<i32>().value_offsets(), column.as_list::<i32>().values()),
        (DataType::LargeList(_), _) => {
            list_bytes(column.as_list::<i64>().value_offsets(), column.as_list::<i64>().values())
        }
        (DataType::Map(..), _) => list_bytes(column.as_map().value_offsets(), column.as_map().entries()),
        (DataType::FixedSizeList(..), _) => bytes_of(column.as_fixed_size_list().values()),
        (DataType::Struct(_), _) => column.as_struct().columns().iter().map(|field| bytes_of(field)).sum(),
        _ => column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size()),
    }
}

/// A guess at a batch's footprint, from a few of its strings.
pub fn rough_footprint(batch: &RecordBatch) -> usize {
    const SAMPLES: usize = 8;
    let of_views = |views: &[u128]| {
        let sampled = views.iter().step_by(views.len().div_ceil(SAMPLES).max(1));
        views.len() * (16 + sampled.clone().map(|view| *view as u32 as usize).sum::<usize>() / sampled.len().max(1))
    };
    let bytes = |column: &ArrayRef| match column.data_type() {
        DataType::Utf8View => of_views(column.as_string_view().views()),
        DataType::BinaryView => of_views(column.as_binary_view().views()),
        _ => bytes_of(column),
    };
    batch.columns().iter().map(bytes).sum()
}

/// Copies a batch's strings out of pages that it uses little of, so that keeping the batch does not keep those alive.
pub fn compact(batch: &RecordBatch) -> Result<RecordBatch> {
    fn dense<T: ByteViewType>(views: &GenericByteViewArray<T>) -> ArrayRef {
        let pinned: usize = views.data_buffers().iter().map(|buffer| buffer.capacity().max(buffer.len())).sum();
        Arc::new(if pinned > views.total_buffer_bytes_used() * 3 / 2 { views.gc() } else { views.clone() })
    }
    let columns = batch.columns().iter().map(|column| match column.data_type() {
        DataType::Utf8View => dense(column.as_string_view()),
        DataType::BinaryView => dense(column.as_binary_view()),
        _ => column.clone(),
    });
    batch_of(batch.schema_ref(), columns.collect(), batch.num_rows())
}

/// Copies a slice, so that it shares no buffer with the batch that it was cut from.
pub fn detach(slice: &RecordBatch) -> Result<RecordBatch> {
    compact(&take_rows(slice, &UInt32Array::from_iter_values(0..slice.num_rows() as u32))?)
}

/// The bytes that a batch takes beside its values. For a thin slice, these can be the larger part.
pub fn overhead(batch: &RecordBatch) -> usize {
    192 * (1 + batch.num_columns())
}

#[cfg(test)]
mod tests {
    use arrow::array::{BinaryViewArray, ListBuilder, StringViewBuilder};
    use evenkeel_protocol::codec::batch::PackedBatch;

    use super::*;

    #[test]
    fn a_slice_is_counted_and_packed_without_the_rest_of_its_batch() {
        let (text, mut lists) = ("x".repeat(100), ListBuilder::new(StringViewBuilder::new()));
        (0..1000).for_each(|_| lists.append_value([Some(&text)]));
        let blobs = BinaryViewArray::from_iter_values(std::iter::repeat_n(text.as_bytes(), 1000));
        let columns: [(_, ArrayRef); 2] = [("lists", Arc::new(lists.finish())), ("blobs", Arc::new(blobs))];
        let slice = RecordBatch::try_from_iter(columns).unwrap().slice(500, 10);
        assert_eq!([footprint(&slice), rough_footprint(&slice)], [44 + 2 * 1160; 2]);
        let packed = PackedBatch::new(&slice).unwrap();
        assert!(packed.bytes() < 6000, "{}", packed.bytes());
        assert_eq!(packed.unpack(slice.schema_ref()).unwrap(), slice);
    }
}
