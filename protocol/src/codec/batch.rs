//! Batches on the wire.
//!
//! Sending a byte costs more than packing it, so numbers travel in as few bytes as their spread needs, and strings
//! leave behind the pages that they were views of. Both ends know the schema from the plan.

use std::io::Read;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BinaryViewArray, RecordBatch, StringArray, StringViewArray, UInt32Array,
    downcast_primitive_array, make_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::{ArrowNativeType, DataType, SchemaRef};
use bytes::Bytes;
use evenkeel_common::expr::{batch_of, conform};
use evenkeel_common::plan::Rows;
use evenkeel_common::size::SharedStrings;
use evenkeel_common::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{MESSAGE_BYTES_MAX, malformed};

/// Constant columns take no bytes, so the size of a message does not bound the rows that it claims.
pub const ROWS_MAX: usize = 1 << 24;

/// A batch, ready to send.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PackedBatch {
    rows: usize,
    columns: Vec<PackedColumn>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum PackedColumn {
    Numbers {
        valid: Option<Bytes>,
        values: Numbers,
    },
    Strings(Strings),
    /// Long strings that many rows share, once each, and which of them each row has.
    SharedStrings {
        entries: Strings,
        count: usize,
        valid: Option<Bytes>,
        codes: Numbers,
    },
    Other(Bytes),
    /// Any other kind, encoded and then compressed by Zstandard.
    Compressed(Bytes),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Strings {
    valid: Option<Bytes>,
    lengths: Numbers,
    text: Bytes,
}

/// Each value's distance from `base`, zigzag-coded, in `width` bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Numbers {
    base: i64,
    width: usize,
    data: Bytes,
}

impl PackedBatch {
    /// Packs a batch of at most [`ROWS_MAX`] rows.
    pub fn new(batch: &RecordBatch) -> Result<Self> {
        Ok(Self { rows: batch.num_rows(), columns: batch.columns().iter().map(pack).collect::<Result<_>>()? })
    }

    /// The same in fewer bytes, at a nanosecond or two for each. A column that would hardly shrink stays as it is.
    pub fn compressed(self) -> Result<Self> {
        let compress = |column: PackedColumn| {
            let plain = super::encode(&column)?;
            let small = zstd::bulk::compress(&plain, 1).map_err(Error::internal)?;
            Ok(if small.len() < plain.len() / 8 * 7 { PackedColumn::Compressed(small.into()) } else { column })
        };
        Ok(Self { columns: self.columns.into_iter().map(compress).collect::<Result<_>>()?, ..self })
    }

    /// The batch again.
    pub fn unpack(&self, schema: &SchemaRef) -> Result<RecordBatch> {
        if self.rows > ROWS_MAX || self.columns.len() != schema.fields().len() {
            return Err(malformed("a batch does not have the shape that the plan gives it"));
        }
        let columns = self.columns.iter().zip(schema.fields());
        let columns = columns.map(|(column, field)| unpack(column, field.data_type(), self.rows));
        batch_of(schema, columns.collect::<Result<_>>()?, self.rows)
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// About its size on the wire. Both ends of an edge count credit in this.
    pub fn bytes(&self) -> usize {
        let mask = |valid: &Option<Bytes>| valid.as_ref().map_or(0, Bytes::len);
        let strings = |Strings { valid, lengths, text }: &Strings| mask(valid) + lengths.data.len() + text.len();
        let size = |column: &PackedColumn| match column {
            PackedColumn::Numbers { valid, values } => mask(valid) + values.data.len(),
            PackedColumn::Strings(all) => strings(all),
            PackedColumn::SharedStrings { entries, valid, codes, .. } => {
                strings(entries) + mask(valid) + codes.data.len()
            }
            PackedColumn::Other(bytes) | PackedColumn::Compressed(bytes) => bytes.len(),
        };
        32 + self.columns.iter().map(|column| 16 + size(column)).sum::<usize>()
    }
}

fn pack(array: &ArrayRef) -> Result<PackedColumn> {
    let valid = array.nulls().filter(|nulls| nulls.null_count() > 0);
    let valid = valid.map(|nulls| Bytes::copy_from_slice(&nulls.inner().sliced()));
    if let Some(strings) = array.as_string_view_opt() {
        let Some(SharedStrings { first_rows, codes, .. }) = SharedStrings::of(strings.views()) else {
            return Ok(PackedColumn::Strings(Strings::new(strings, valid)));
        };
        let views = first_rows.iter().map(|row| strings.views()[*row as usize]).collect();
        // SAFETY: each view is from a valid array with these buffers.
        let entries = unsafe { StringViewArray::new_unchecked(views, strings.data_buffers().clone(), None) };
        let (count, codes) = (entries.len(), Numbers::new(&codes, i64::from));
        return Ok(PackedColumn::SharedStrings { entries: Strings::new(&entries, None), count, valid, codes });
    }
    let values = match word_width(array.data_type()) {
        Some(4) => Some(Numbers::new(&values::<i32>(array), i64::from)),
        Some(8) => Some(Numbers::new(&values::<i64>(array), |value| value)),
        Some(16) => {
            let values = values::<i128>(array);
            values.iter().all(|value| i64::try_from(*value).is_ok()).then(|| Numbers::new(&values, |v| v as i64))
        }
        _ => None,
    };
    Ok(match values {
        Some(values) => PackedColumn::Numbers { valid, values },
        None => PackedColumn::Other(Rows(RecordBatch::try_from_iter([("", without_pages(array)?)])?).to_ipc()?),
    })
}

/// IPC writes every page that an array's views could point into, however few rows it has.
fn without_pages(array: &ArrayRef) -> Result<ArrayRef> {
    fn has_views(data: &ArrayData) -> bool {
        matches!(data.data_type(), DataType::Utf8View | DataType::BinaryView) || data.child_data().iter().any(has_views)
    }
    fn dense(data: ArrayData) -> Result<ArrayData> {
        Ok(match data.data_type() {
            DataType::Utf8View => StringViewArray::from(data).gc().into_data(),
            DataType::BinaryView => BinaryViewArray::from(data).gc().into_data(),
            _ if data.child_data().is_empty() => data,
            _ => {
                let children = data.child_data().iter().cloned().map(dense).collect::<Result<Vec<_>>>()?;
                data.into_builder().child_data(children).build()?
            }
        })
    }
    if !has_views(&array.to_data()) {
        return Ok(array.clone());
    }
    // Taking its rows leaves behind the children of other slices.
    let own = take(array, &UInt32Array::from_iter_values(0..array.len() as u32), None)?;
    dense(own.to_data()).map(make_array)
}

/// The size of a value, if it can be read as one integer. Intervals are structs, and are not aligned like one.
pub fn word_width(data_type: &DataType) -> Option<usize> {
    data_type.primitive_width().filter(|_| !matches!(data_type, DataType::Interval(_)))
}

/// The values of an array that has a [`word_width`], as integers of that width, or the views of strings.
pub fn values<T: ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<T> {
    let bytes = downcast_primitive_array!(
        array => array.values().inner(),
        DataType::Utf8View => array.as_string_view().views().inner(),
        other => unreachable!("a value of {other} is not one word"),
    );
    ScalarBuffer::new(bytes.clone(), 0, array.len())
}

fn unpack(column: &PackedColumn, data_type: &DataType, rows: usize) -> Result<ArrayRef> {
    match column {
        PackedColumn::Numbers { valid, values } => {
            let buffer = match word_width(data_type) {
                Some(4) => Buffer::from_vec(values.expand(rows, |value| value as i32)?),
                Some(8) => Buffer::from_vec(values.expand(rows, |value| value)?),
                Some(16) => Buffer::from_vec(values.expand(rows, i128::from)?),
                _ => return Err(malformed(format!("numbers cannot be {data_type}"))),
            };
            let data =
                ArrayData::builder(data_type.clone()).len(rows).add_buffer(buffer).nulls(unpack_nulls(valid, rows)?);
            Ok(make_array(data.build()?))
        }
        PackedColumn::Compressed(bytes) => {
            let (decoder, mut plain) = (zstd::Decoder::with_buffer(&bytes[..]).map_err(malformed)?, Vec::new());
            decoder.take(MESSAGE_BYTES_MAX as u64).read_to_end(&mut plain).map_err(malformed)?;
            match super::decode(&plain)? {
                PackedColumn::Compressed(_) => Err(malformed("a column is compressed twice")),
                column => unpack(&column, data_type, rows),
            }
        }
        PackedColumn::Strings(strings) => strings.unpack(data_type, rows),
        PackedColumn::SharedStrings { entries, count, valid, codes } => {
            let codes = codes.expand(rows, |code| code as u32)?;
            if *count > rows || *data_type != DataType::Utf8View || codes.iter().any(|code| *code as usize >= *count) {
                return Err(malformed("a row has a string that is not there"));
            }
            let codes = UInt32Array::new(codes.into(), unpack_nulls(valid, rows)?);
            Ok(take(&entries.unpack(data_type, *count)?, &codes, None)?)
        }
        PackedColumn::Other(bytes) => {
            Rows::from_ipc(bytes)?.columns().first().cloned().ok_or_else(|| malformed("a column is missing"))
        }
    }
}

fn unpack_nulls(valid: &Option<Bytes>, rows: usize) -> Result<Option<NullBuffer>> {
    match valid {
        Some(bits) if bits.len() * 8 < rows => Err(malformed("a validity mask is too short")),
        Some(bits) => Ok(Some(NullBuffer::new(BooleanBuffer::new(bits.clone().into(), 0, rows)))),
        None => Ok(None),
    }
}

impl Strings {
    fn new(strings: &StringViewArray, valid: Option<Bytes>) -> Self {
        let mut text = Vec::with_capacity(strings.lengths().map(|length| length as usize).sum());
        strings.bytes_iter().for_each(|bytes| text.extend_from_slice(bytes));
        Self { valid, lengths: Numbers::new(strings.views(), |view| i64::from(view as u32)), text: text.into() }
    }

    fn unpack(&self, data_type: &DataType, rows: usize) -> Result<ArrayRef> {
        let lengths = self.lengths.expand(rows, |length| length as u32)?;
        if lengths.iter().map(|length| u64::from(*length)).sum::<u64>() != self.text.len() as u64 {
            return Err(malformed("string lengths do not add up"));
        }
        let offsets = OffsetBuffer::from_lengths(lengths.iter().map(|length| *length as usize));
        let strings = StringArray::try_new(offsets, self.text.clone().into(), unpack_nulls(&self.valid, rows)?)?;
        conform(Arc::new(strings), data_type)
    }
}

impl Numbers {
    fn new<T: Copy>(values: &[T], widen: impl Fn(T) -> i64) -> Self {
        let base = values.first().map_or(0, |first| widen(*first));
        let code = |value: &T| {
            let distance = widen(*value).wrapping_sub(base);
            ((distance << 1) ^ (distance >> 63)) as u64
        };
        let bits = u64::BITS - values.iter().fold(0, |all, value| all | code(value)).leading_zeros();
        let width = bits.div_ceil(8) as usize;
        // Every value is stored as eight bytes, and the next one overwrites the spare ones.
        let mut data = vec![0; values.len() * width + 8];
        for (row, value) in values.iter().enumerate() {
            data[row * width..][..8].copy_from_slice(&code(value).to_le_bytes());
        }
        Self { base, width, data: data.into() }
    }

    fn expand<T>(&self, rows: usize, narrow: impl Fn(i64) -> T) -> Result<Vec<T>> {
        let (data, width) = (&self.data[..], self.width);
        if width > 8 || data.len() != rows * width + 8 {
            return Err(malformed("packed numbers have the wrong length"));
        }
        let mask = ((1u128 << (width * 8)) - 1) as u64;
        let value = |row: usize| {
            let code = u64::from_le_bytes(data[row * width..][..8].try_into().expect("eight bytes")) & mask;
            narrow(self.base.wrapping_add((code >> 1) as i64 ^ -((code & 1) as i64)))
        };
        Ok((0..rows).map(value).collect())
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{BooleanArray, Decimal128Array, Float64Array, Int32Array, Int64Array, StringViewArray};

    use super::*;
    use crate::codec;

    fn sample() -> RecordBatch {
        let text = StringViewArray::from(vec![Some("x"), Some(""), None, Some("longer than twelve bytes: 李")]);
        let columns: [ArrayRef; 7] = [
            Arc::new(Int64Array::from(vec![Some(0), Some(i64::MIN), None, Some(i64::MAX)])),
            Arc::new(Int32Array::from(vec![7, 7, 7, 7])),
            Arc::new(Float64Array::from(vec![0.5, -0.0, f64::INFINITY, 1e-300])),
            Arc::new(Decimal128Array::from(vec![1, -2, 3, 400_000])),
            Arc::new(Decimal128Array::from(vec![1, -2, 3, 1 << 100])),
            Arc::new(BooleanArray::from(vec![None, Some(true), Some(false), None])),
            Arc::new(text),
        ];
        RecordBatch::try_from_iter(columns.into_iter().map(|column| ("c", column))).unwrap()
    }

    #[test]
    fn every_slice_of_a_batch_survives() {
        let whole = sample();
        for (start, rows) in [(0, 4), (1, 3), (2, 1), (4, 0)] {
            let batch = whole.slice(start, rows);
            let packed: PackedBatch =
                codec::decode(&codec::encode(&PackedBatch::new(&batch).unwrap()).unwrap()).unwrap();
            assert_eq!(packed.unpack(&batch.schema()).unwrap(), batch);
        }
    }

    #[test]
    fn close_numbers_take_few_bytes() {
        let keys: ArrayRef = Arc::new(Int64Array::from_iter_values((0..1000).map(|row| 5_000_000_000 + row)));
        let packed = PackedBatch::new(&RecordBatch::try_from_iter([("k", keys)]).unwrap()).unwrap();
        assert!(packed.bytes() < 2100, "{}", packed.bytes());
    }

    #[test]
    fn text_that_repeats_itself_is_compressed() {
        let texts = StringViewArray::from_iter_values((0..1000).map(|row| format!("https://example.com/items/{row}")));
        let batch = RecordBatch::try_from_iter([("url", Arc::new(texts) as ArrayRef)]).unwrap();
        let packed = PackedBatch::new(&batch).unwrap().compressed().unwrap();
        assert!(packed.bytes() < 4000, "{}", packed.bytes());
        assert_eq!(packed.unpack(batch.schema_ref()).unwrap(), batch);
    }

    #[test]
    fn a_string_that_many_rows_share_travels_once() {
        let texts = StringViewArray::from(vec![Some("a".repeat(5000)), None, Some("b".into()), Some("c".repeat(900))]);
        let rows = take(&texts, &UInt32Array::from_iter_values((0..1000).map(|row| (row + 1) % 4)), None).unwrap();
        let batch = RecordBatch::try_from_iter([("text", rows)]).unwrap();
        let packed = PackedBatch::new(&batch).unwrap();
        assert!(packed.bytes() < 7500, "{}", packed.bytes());
        assert_eq!(packed.unpack(batch.schema_ref()).unwrap(), batch);
    }

    #[test]
    fn a_cut_message_is_an_error() {
        let bytes = codec::encode(&PackedBatch::new(&sample()).unwrap()).unwrap();
        assert!((0..bytes.len()).all(|length| codec::decode::<PackedBatch>(&bytes[..length]).is_err()));
    }
}
