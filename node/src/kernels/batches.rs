//! Small things done to whole batches.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, GenericByteViewArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{ByteViewType, DataType};
use evenkeel_common::Result;
use evenkeel_common::dialect::batch_of;

use crate::activation::Stream;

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
    let bytes = |column: &ArrayRef| match (column.data_type(), column.data_type().primitive_width()) {
        (_, Some(width)) => width * column.len(),
        (DataType::Utf8View, _) => 16 * column.len() + column.as_string_view().total_buffer_bytes_used(),
        (DataType::BinaryView, _) => 16 * column.len() + column.as_binary_view().total_buffer_bytes_used(),
        _ => column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size()),
    };
    batch.columns().iter().map(bytes).sum()
}

/// A guess at the same that takes no time.
pub fn rough_footprint(batch: &RecordBatch) -> usize {
    let width = |column: &ArrayRef| column.data_type().primitive_width().unwrap_or(48);
    batch.num_rows() * batch.columns().iter().map(width).sum::<usize>()
}

/// A batch that is fit to be kept: its strings no longer pin pages that are mostly of no use to it.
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

/// A copy of a slice, which holds on to nothing else of the batch that it was cut from.
pub fn detach(slice: &RecordBatch) -> Result<RecordBatch> {
    compact(&take_rows(slice, &UInt32Array::from_iter_values(0..slice.num_rows() as u32))?)
}

/// What a batch takes beside its values. It matters for slivers.
pub fn overhead(batch: &RecordBatch) -> usize {
    192 * (1 + batch.num_columns())
}
