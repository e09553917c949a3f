//! One column of the keys in a table.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, BinaryViewArray, ByteView, NullBufferBuilder, make_array};
use arrow::buffer::Buffer;
use arrow::datatypes::{ArrowNativeType, DataType};
use arrow::row::{RowConverter, SortField};
use arrow::util::bit_util::get_bit;
use evenkeel_common::Result;
use evenkeel_common::expr::conform;
use evenkeel_protocol::codec::batch::{values, word_width};

use crate::kernels::views::{self, are_equal, is_inline, long_text};

const BLOCK_BYTES_MIN: usize = 4 << 10;
const BLOCK_BYTES_MAX: usize = 1 << 20;

pub struct KeyColumn {
    data_type: DataType,
    /// Turns a value that is neither a word nor a view into bytes.
    converter: Option<RowConverter>,
    values: Box<dyn Values>,
    valid: NullBufferBuilder,
}

impl KeyColumn {
    pub fn new(data_type: &DataType) -> Result<Self> {
        let (values, is_converted): (Box<dyn Values>, _) = match word_width(data_type) {
            Some(1) => (Box::new(Vec::<u8>::new()), false),
            Some(2) => (Box::new(Vec::<u16>::new()), false),
            Some(4) => (Box::new(Vec::<u32>::new()), false),
            Some(8) => (Box::new(Vec::<u64>::new()), false),
            Some(16) => (Box::new(Vec::<i128>::new()), false),
            _ => (Box::new(Views::default()), !matches!(data_type, DataType::Utf8View | DataType::BinaryView)),
        };
        let converter = is_converted.then(|| RowConverter::new(vec![SortField::new(data_type.clone())])).transpose()?;
        Ok(Self { data_type: data_type.clone(), converter, values, valid: NullBufferBuilder::new(0) })
    }

    pub fn bytes(&self) -> usize {
        self.values.bytes() + self.valid.allocated_size()
    }

    /// A batch's keys in the form that the other methods take.
    pub fn encode(&self, keys: &ArrayRef) -> Result<ArrayRef> {
        let keys =
            if *keys.data_type() == self.data_type { keys.clone() } else { conform(keys.clone(), &self.data_type)? };
        let Some(converter) = &self.converter else { return Ok(keys) };
        Ok(Arc::new(BinaryViewArray::from(&converter.convert_columns(&[keys])?.try_into_binary()?)))
    }

    pub fn append(&mut self, keys: &ArrayRef, rows: &[u32]) {
        self.values.append(keys, rows);
        match keys.nulls() {
            Some(nulls) => rows.iter().for_each(|row| self.valid.append(nulls.is_valid(*row as usize))),
            None => self.valid.append_n_non_nulls(rows.len()),
        }
    }

    /// Adds to `different` each of some rows, or of all, whose key is not the one kept under its number.
    pub fn find_different(&self, keys: &ArrayRef, rows: Option<&[u32]>, numbers: &[usize], different: &mut Vec<u32>) {
        let (own, kept) = (keys.nulls().filter(|nulls| nulls.null_count() > 0), self.valid.as_slice());
        if own.is_none() && kept.is_none() {
            return self.values.find_different(keys, rows, numbers, different);
        }
        let mut with_values = Vec::with_capacity(keys.len());
        let sort = |row: u32| {
            let has_value = own.is_none_or(|own| own.is_valid(row as usize));
            if has_value != kept.is_none_or(|kept| get_bit(kept, numbers[row as usize])) {
                different.push(row);
            } else if has_value {
                with_values.push(row);
            }
        };
        match rows {
            Some(rows) => rows.iter().copied().for_each(sort),
            None => (0..keys.len() as u32).for_each(sort),
        }
        self.values.find_different(keys, Some(&with_values), numbers, different);
    }

    pub fn finish(mut self, len: usize) -> Result<ArrayRef> {
        let data_type = if self.converter.is_some() { DataType::BinaryView } else { self.data_type.clone() };
        let data =
            ArrayData::builder(data_type).len(len).nulls(self.valid.finish()).buffers(self.values.into_buffers());
        // SAFETY: the values are copies from valid arrays of this type, and each long view points at its own copy.
        let keys = make_array(unsafe { data.build_unchecked() });
        let Some(converter) = self.converter else { return Ok(keys) };
        let parser = converter.parser();
        let mut columns =
            converter.convert_rows(keys.as_binary_view().iter().flatten().map(|row| parser.parse(row)))?;
        conform(columns.remove(0), &self.data_type)
    }
}

/// The values of a column, without regard to NULL.
trait Values: Send {
    fn append(&mut self, keys: &ArrayRef, rows: &[u32]);
    fn find_different(&self, keys: &ArrayRef, rows: Option<&[u32]>, numbers: &[usize], different: &mut Vec<u32>);
    fn bytes(&self) -> usize;
    fn into_buffers(self: Box<Self>) -> Vec<Buffer>;
}

#[inline(always)]
fn find_where<T: Copy>(
    keys: &[T],
    kept: &[T],
    rows: Option<&[u32]>,
    numbers: &[usize],
    found: &mut Vec<u32>,
    differ: impl Fn(T, T) -> bool,
) {
    match rows {
        Some(rows) => {
            for row in rows {
                if differ(keys[*row as usize], kept[numbers[*row as usize]]) {
                    found.push(*row);
                }
            }
        }
        None => {
            for ((key, number), row) in keys.iter().zip(numbers).zip(0..) {
                if differ(*key, kept[*number]) {
                    found.push(row);
                }
            }
        }
    }
}

impl<T: ArrowNativeType> Values for Vec<T> {
    fn append(&mut self, keys: &ArrayRef, rows: &[u32]) {
        let keys = values::<T>(keys);
        self.extend(rows.iter().map(|row| keys[*row as usize]));
    }

    fn find_different(&self, keys: &ArrayRef, rows: Option<&[u32]>, numbers: &[usize], different: &mut Vec<u32>) {
        let keys = values::<T>(keys);
        find_where(&keys, self, rows, numbers, different, |key, kept| key != kept);
    }

    fn bytes(&self) -> usize {
        self.capacity() * size_of::<T>()
    }

    fn into_buffers(self: Box<Self>) -> Vec<Buffer> {
        vec![Buffer::from_vec(*self)]
    }
}

/// Strings as Arrow's views. The long ones are copied, so that no batch is kept alive.
#[derive(Default)]
struct Views {
    views: Vec<u128>,
    blocks: Vec<Vec<u8>>,
    block_bytes: usize,
}

impl Views {
    fn keep(&mut self, view: u128, text: &[u8]) -> u128 {
        if self.blocks.last().is_none_or(|block| block.capacity() - block.len() < text.len()) {
            let capacity = self.block_bytes.clamp(BLOCK_BYTES_MIN, BLOCK_BYTES_MAX).max(text.len());
            self.blocks.push(Vec::with_capacity(capacity));
            self.block_bytes += capacity;
        }
        let last = self.blocks.len() - 1;
        let copy = ByteView::from(view).with_buffer_index(last as u32).with_offset(self.blocks[last].len() as u32);
        self.blocks[last].extend_from_slice(text);
        copy.as_u128()
    }
}

impl Values for Views {
    fn append(&mut self, keys: &ArrayRef, rows: &[u32]) {
        let (views, blocks) = views::of(keys).expect("keys are encoded");
        let nulls = keys.nulls();
        self.views.reserve(rows.len());
        for row in rows.iter().map(|row| *row as usize) {
            let view = match views[row] {
                view if is_inline(view) => view,
                _ if nulls.is_some_and(|nulls| nulls.is_null(row)) => 0,
                view => self.keep(view, long_text(view, blocks)),
            };
            self.views.push(view);
        }
    }

    fn find_different(&self, keys: &ArrayRef, rows: Option<&[u32]>, numbers: &[usize], different: &mut Vec<u32>) {
        let (views, blocks) = views::of(keys).expect("keys are encoded");
        find_where(views, &self.views, rows, numbers, different, |view, kept| match is_inline(view) {
            true => view != kept,
            // The first word is the length and the first four bytes.
            false => view as u64 != kept as u64 || !are_equal(long_text(view, blocks), long_text(kept, &self.blocks)),
        });
    }

    fn bytes(&self) -> usize {
        self.views.capacity() * size_of::<u128>() + self.block_bytes
    }

    fn into_buffers(self: Box<Self>) -> Vec<Buffer> {
        std::iter::once(Buffer::from_vec(self.views)).chain(self.blocks.into_iter().map(Buffer::from_vec)).collect()
    }
}
