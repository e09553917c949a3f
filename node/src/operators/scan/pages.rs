//! Decoding the commonest kinds of Parquet column from their pages: flat numbers and strings, plain or by dictionary.
//!
//! Arrow's reader gives finished arrays. This stops at the dictionary codes, so that a filter is evaluated once for each
//! different value, and only the rows that pass are looked up. A page that no row is wanted from is not decompressed.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, StringViewArray, UInt32Array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::take;
use arrow::datatypes::DataType;
use bytes::Bytes;
use evenkeel_common::{Error, Result};
use parquet::basic::{Encoding, Type};
use parquet::column::page::{Page, PageReader};
use parquet::file::metadata::ColumnChunkMetaData;

use super::lazy_column::{ColumnReader, LazyColumn};
use super::rle;
use super::rle::cut_short;
use crate::kernels::gather::fixed_width;
use crate::kernels::{vectorized, views};

/// A dictionary of decimals up to this size is widened once, and not row by row.
const WIDENED_VALUES_MAX: usize = 4096;

pub struct Pages {
    reader: Box<dyn PageReader>,
    stored_type: DataType,
    data_type: DataType,
    is_nullable: bool,
    rows: usize,
    dictionary: Option<ArrayRef>,
    /// What is left of the current page.
    page: Option<LazyColumn>,
}

/// The type that a chunk's values are decoded as, if it is a chunk for [`Pages`].
pub fn stored_type(chunk: &ColumnChunkMetaData, data_type: &DataType) -> Option<DataType> {
    let stored = match (chunk.column_type(), data_type) {
        (Type::INT32, DataType::Decimal128(..)) => DataType::Int32,
        (Type::INT64, DataType::Decimal128(..)) => DataType::Int64,
        (Type::INT32, DataType::Int32 | DataType::Date32)
        | (Type::INT64, DataType::Int64)
        | (Type::FLOAT, DataType::Float32)
        | (Type::DOUBLE, DataType::Float64)
        | (Type::BYTE_ARRAY, DataType::Utf8View) => data_type.clone(),
        _ => return None,
    };
    let has_rle = chunk.encodings().any(|encoding| encoding == Encoding::RLE);
    #[expect(deprecated, reason = "old writers list it, though for a flat column they do not use it")]
    let is_known = |encoding| match encoding {
        Encoding::BIT_PACKED => has_rle || chunk.column_descr().max_def_level() == 0,
        other => {
            matches!(other, Encoding::PLAIN | Encoding::RLE | Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY)
        }
    };
    let is_flat = chunk.column_descr().max_rep_level() == 0 && chunk.column_descr().max_def_level() <= 1;
    (is_flat && chunk.encodings().all(is_known) && cfg!(target_endian = "little")).then_some(stored)
}

impl Pages {
    pub fn new(
        reader: Box<dyn PageReader>,
        chunk: &ColumnChunkMetaData,
        rows: usize,
        stored_type: DataType,
        data_type: &DataType,
    ) -> Self {
        let is_nullable = chunk.column_descr().max_def_level() == 1;
        Self { reader, stored_type, data_type: data_type.clone(), is_nullable, rows, dictionary: None, page: None }
    }

    /// The next page that has a row beyond `skip`, which is reduced by the rows of the pages before it.
    fn next_page(&mut self, skip: &mut usize) -> Result<LazyColumn> {
        loop {
            if *skip > 0
                && let Some(next) = self.reader.peek_next_page().map_err(Error::invalid)?
                && let Some(rows) = next.num_levels.filter(|rows| !next.is_dict && *rows <= *skip)
            {
                self.reader.skip_next_page().map_err(Error::invalid)?;
                *skip -= rows;
                continue;
            }
            let (levels, body, rows, encoding) =
                match self.reader.get_next_page().map_err(Error::invalid)?.ok_or_else(cut_short)? {
                    Page::DictionaryPage { .. } if self.dictionary.is_some() => {
                        return Err(Error::invalid("it is damaged: a column has two dictionaries"));
                    }
                    Page::DictionaryPage { buf, num_values, .. } => {
                        let values = self.plain(buf, num_values as usize)?;
                        let widened =
                            || LazyColumn::new(values.clone(), None, &self.data_type).select(None, &self.data_type);
                        self.dictionary =
                            Some(if values.len() <= WIDENED_VALUES_MAX { widened()? } else { values.clone() });
                        continue;
                    }
                    Page::DataPage { buf, num_values, encoding, .. } if !self.is_nullable => {
                        (Bytes::new(), buf, num_values, encoding)
                    }
                    Page::DataPage { buf, num_values, encoding, def_level_encoding: Encoding::RLE, .. } => {
                        let length = u32::from_le_bytes(*buf.first_chunk().ok_or_else(cut_short)?);
                        let (levels, body) = split(buf.slice(4..), length)?;
                        (levels, body, num_values, encoding)
                    }
                    Page::DataPageV2 {
                        buf, num_values, encoding, def_levels_byte_len, rep_levels_byte_len, ..
                    } => {
                        let (levels, body) = split(split(buf, rep_levels_byte_len)?.1, def_levels_byte_len)?;
                        (levels, body, num_values, encoding)
                    }
                    Page::DataPage { .. } => return Err(unlisted()),
                };
            return self.decode(&levels, body, rows as usize, encoding);
        }
    }

    fn decode(&self, levels: &[u8], body: Bytes, rows: usize, encoding: Encoding) -> Result<LazyColumn> {
        if rows > self.rows {
            return Err(Error::invalid("it is damaged: a page has more rows than its row group"));
        }
        let levels = if self.is_nullable { rle::decode(levels, 1, rows)? } else { Vec::new() };
        let has_nulls = levels.iter().fold(1, |all, level| all & level) == 0;
        let valid = has_nulls.then(|| NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| levels[row] & 1 == 1)));
        let count = rows - valid.as_ref().map_or(0, NullBuffer::null_count);
        // A page has no value for a NULL.
        let spread = |codes: Vec<u32>| match &valid {
            None => UInt32Array::from(codes),
            Some(valid) => {
                let mut spread = vec![0; rows];
                valid.valid_indices().zip(codes).for_each(|(row, code)| spread[row] = code);
                UInt32Array::new(spread.into(), Some(valid.clone()))
            }
        };
        if count == 0 {
            return Ok(arrow::array::new_null_array(&self.data_type, rows).into());
        }
        match (encoding, &self.dictionary) {
            (Encoding::PLAIN, _) => {
                let values = self.plain(body, count)?;
                let values =
                    if has_nulls { take(&values, &spread((0..count as u32).collect()), None)? } else { values };
                Ok(LazyColumn::new(values, None, &self.data_type))
            }
            (Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY, Some(dictionary)) => {
                let (width, packed) = body.split_first().ok_or_else(cut_short)?;
                let codes = rle::decode(packed, usize::from(*width), count)?;
                if vectorized(|| codes.iter().fold(0, |greatest, code| greatest.max(*code))) as usize
                    >= dictionary.len()
                {
                    return Err(Error::invalid("it is damaged: a code is not in its dictionary"));
                }
                Ok(LazyColumn::new(dictionary.clone(), Some(spread(codes)), &self.data_type))
            }
            _ => Err(unlisted()),
        }
    }

    /// Numbers stay where they are, and strings become views of the page.
    fn plain(&self, bytes: Bytes, count: usize) -> Result<ArrayRef> {
        if let Some(width) = self.stored_type.primitive_width() {
            let values = bytes.get(..count * width).ok_or_else(cut_short)?;
            let is_aligned = !values.is_empty() && values.as_ptr().addr().is_multiple_of(width);
            let values = if is_aligned { bytes.slice_ref(values).into() } else { Buffer::from(values) };
            return fixed_width(&self.stored_type, values, count, None);
        }
        let (page, mut offset) = (&bytes[..], 0);
        let mut views = Vec::with_capacity(count.min(page.len() / 4));
        for _ in 0..count {
            let (length, rest) = page[offset..].split_first_chunk().ok_or_else(cut_short)?;
            let text = rest.get(..u32::from_le_bytes(*length) as usize).ok_or_else(cut_short)?;
            views.push(views::of_prefixed(&page[offset..], text.len(), offset as u32 + 4));
            offset += 4 + text.len();
        }
        if !page.is_ascii() {
            return Ok(Arc::new(StringViewArray::try_new(views.into(), vec![bytes.into()], None)?));
        }
        // SAFETY: each view was made from bytes of this page at its own offset, and any cut of ASCII is UTF-8.
        Ok(Arc::new(unsafe { StringViewArray::new_unchecked(views.into(), Arc::new([bytes.into()]), None) }))
    }
}

impl ColumnReader for Pages {
    fn read(&mut self, mut skip: usize, mut rows: usize) -> Result<LazyColumn> {
        let mut parts = Vec::new();
        while rows > 0 {
            let page = self.page.take().map_or_else(|| self.next_page(&mut skip), Ok)?;
            let start = skip.min(page.len());
            let end = page.len().min(start + rows);
            parts.extend((start < end).then(|| page.slice(start, end - start)));
            self.page = (end < page.len()).then(|| page.slice(end, page.len() - end));
            (skip, rows) = (skip - start, rows - (end - start));
        }
        LazyColumn::concat(parts)
    }
}

fn split(bytes: Bytes, at: u32) -> Result<(Bytes, Bytes)> {
    let at = Some(at as usize).filter(|at| *at <= bytes.len()).ok_or_else(cut_short)?;
    Ok((bytes.slice(..at), bytes.slice(at..)))
}

fn unlisted() -> Error {
    Error::invalid("it is damaged: a page is not encoded as its footer says")
}
