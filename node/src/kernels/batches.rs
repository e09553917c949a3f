//! Slicing, copying and measuring whole batches.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, GenericByteViewArray, RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take};
use arrow::datatypes::{ByteViewType, DataType};
use evenkeel_common::expr::batch_of;
pub use evenkeel_common::size::footprint;
use evenkeel_common::size::{self, LONG_STRING_BYTES, SharedStrings};
use evenkeel_common::{Result, limits};

/// Batches that are made one at a time, each in a short while. An empty one lets the worker turn to other work.
pub type Stream = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// The rows at `rows`. Unlike Arrow's kernel, this accepts a batch without columns.
pub fn take_rows(batch: &RecordBatch, rows: &UInt32Array) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(|column| take(column, rows, None));
    batch_of(batch.schema_ref(), columns.collect::<Result<_, _>>()?, rows.len())
}

/// One or more batches as one.
pub fn joined(batches: &[RecordBatch]) -> Result<RecordBatch> {
    Ok(if let [only] = batches { only.clone() } else { concat_batches(batches[0].schema_ref(), batches)? })
}

/// A batch in slices of at most `rows` rows.
pub fn slices(batch: RecordBatch, rows: usize) -> Stream {
    let starts = (0..batch.num_rows()).step_by(rows);
    Box::new(starts.map(move |start| Ok(batch.slice(start, rows.min(batch.num_rows() - start)))))
}

/// A batch in two, for work that cannot take all of it at once.
pub fn halves(batch: &RecordBatch) -> [RecordBatch; 2] {
    let half = batch.num_rows() / 2;
    [batch.slice(0, half), batch.slice(half, batch.num_rows() - half)]
}

/// How many rows of this width make a batch.
pub fn rows_that_fit(row_bytes: usize, batch_rows: usize) -> usize {
    (limits::batch_bytes() / row_bytes.max(1)).clamp(1, batch_rows)
}

/// A guess at a batch's footprint, from a few of its strings if those are short.
pub fn rough_footprint(batch: &RecordBatch) -> usize {
    const SAMPLES: usize = 8;
    let bytes = |column: &ArrayRef| {
        let Some(views) = size::views_of(column) else { return size::stored(column) };
        let sampled = views.iter().step_by(views.len().div_ceil(SAMPLES).max(1));
        match sampled.clone().map(|view| *view as u32 as usize).sum::<usize>() / sampled.len().max(1) {
            length @ ..LONG_STRING_BYTES => views.len() * (16 + length),
            _ => size::stored(column),
        }
    };
    batch.columns().iter().map(bytes).sum()
}

/// Copies a batch's strings out of pages that it uses little of, so that keeping the batch does not keep those alive.
/// A long string that several rows share is copied once.
pub fn compact(batch: &RecordBatch) -> Result<RecordBatch> {
    fn dense<T: ByteViewType>(strings: &GenericByteViewArray<T>) -> Result<ArrayRef> {
        let pinned: usize = strings.data_buffers().iter().map(|buffer| buffer.capacity().max(buffer.len())).sum();
        let shared = SharedStrings::of(strings.views());
        if pinned <= shared.as_ref().map_or_else(|| strings.total_buffer_bytes_used(), |shared| shared.bytes) * 3 / 2 {
            return Ok(Arc::new(strings.clone()));
        }
        let Some(SharedStrings { first_rows, codes, .. }) = shared else { return Ok(Arc::new(strings.gc())) };
        let views = first_rows.iter().map(|row| strings.views()[*row as usize]).collect();
        // SAFETY: each view is from a valid array with these buffers.
        let entries = unsafe { GenericByteViewArray::<T>::new_unchecked(views, strings.data_buffers().clone(), None) };
        Ok(take(&entries.gc(), &UInt32Array::new(codes.into(), strings.nulls().cloned()), None)?)
    }
    let columns = batch.columns().iter().map(|column| match column.data_type() {
        DataType::Utf8View => dense(column.as_string_view()),
        DataType::BinaryView => dense(column.as_binary_view()),
        _ => Ok(column.clone()),
    });
    batch_of(batch.schema_ref(), columns.collect::<Result<_>>()?, batch.num_rows())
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
    use arrow::array::{BinaryViewArray, ListBuilder, StringViewArray, StringViewBuilder};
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

    #[test]
    fn a_long_string_that_rows_share_is_counted_and_kept_once() {
        let texts = StringViewArray::from_iter_values((0..100).map(|at| format!("{at:1000}")));
        let texts = RecordBatch::try_from_iter_with_nullable([("text", Arc::new(texts) as _, true)]).unwrap();
        let rows = take_rows(&texts, &(0..500).map(|row| (row % 5 > 0).then_some(row % 3 + 1)).collect()).unwrap();
        let kept = compact(&rows).unwrap();
        assert_eq!(kept, rows);
        assert!(footprint(&rows) <= 500 * 16 + 4000 && kept.get_array_memory_size() < 500 * 16 + 5000);
    }
}
