//! Reading the commonest kinds of Parquet column from their pages: flat numbers and strings, plain or by dictionary.
//!
//! Arrow's reader gives finished arrays. This stops at the packed codes, so that a filter is evaluated once for each
//! different value, and only the rows that pass are decoded. A page that no row is wanted from is not decompressed.

use std::sync::Arc;

use arrow::array::{ArrayRef, new_empty_array};
use arrow::buffer::{BooleanBuffer, Buffer};
use arrow::datatypes::DataType;
use bytes::Bytes;
use evenkeel_common::{Error, Result};
use parquet::basic::{Compression, Encoding, Type};
use parquet::column::page::{Page, PageReader};
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::page_index::offset_index::PageLocation;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;

use super::rle::{self, Decoder, cut_short};
use super::slices::{Slice, Slices};
use super::snappy;
use super::strings::Strings;
use crate::kernels::gather::fixed_width;
use crate::operators::scan::lazy_column::{ColumnReader, LazyColumn};

pub struct Pages {
    reader: Box<dyn PageReader>,
    /// Whether the reader leaves the pages as Snappy compressed them.
    is_raw: bool,
    stored_type: DataType,
    data_type: DataType,
    is_nullable: bool,
    rows: usize,
    dictionary: Option<ArrayRef>,
    /// What is left of the current page.
    page: Option<Slice>,
}

/// The type that a chunk's values are decoded as, if it is a chunk for [`Pages`].
pub fn stored_type(chunk: &ColumnChunkMetaData, data_type: &DataType) -> Option<DataType> {
    let stored = match (chunk.column_type(), data_type) {
        (Type::INT32, DataType::Decimal128(..)) => DataType::Int32,
        (Type::INT64, DataType::Decimal128(..)) => DataType::Int64,
        (Type::INT32, DataType::Int32 | DataType::Date32)
        | (Type::INT64, DataType::Int64 | DataType::Timestamp(..))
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
    /// With `locations`, the pages that are skipped need not be in `file`.
    pub fn new(
        file: impl ChunkReader + 'static,
        chunk: &ColumnChunkMetaData,
        rows: usize,
        locations: Option<Vec<PageLocation>>,
        [stored_type, data_type]: [DataType; 2],
    ) -> Result<Self, ParquetError> {
        let is_raw = chunk.compression() == Compression::SNAPPY && snappy::is_quicker();
        let raw = is_raw.then(|| chunk.clone().into_builder().set_compression(Compression::UNCOMPRESSED).build());
        let reader =
            SerializedPageReader::new(Arc::new(file), raw.transpose()?.as_ref().unwrap_or(chunk), rows, locations)?;
        Ok(Self {
            reader: Box::new(reader),
            is_raw,
            stored_type,
            data_type,
            is_nullable: chunk.column_descr().max_def_level() == 1,
            rows,
            dictionary: None,
            page: None,
        })
    }

    fn decompressed(&self, bytes: Bytes) -> Result<Bytes> {
        if !self.is_raw || bytes.is_empty() {
            return Ok(bytes);
        }
        snappy::decompress(&bytes).ok_or_else(|| Error::invalid("it is damaged: a page does not decompress"))
    }

    /// The next page that has a row beyond `skip`, which is reduced by the rows of the pages before it.
    fn next_page(&mut self, skip: &mut usize) -> Result<Slice> {
        loop {
            if *skip > 0
                && let Some(next) = self.reader.peek_next_page().map_err(Error::invalid)?
                && let Some(rows) = next.num_levels.or(next.num_rows).filter(|rows| !next.is_dict && *rows <= *skip)
            {
                self.reader.skip_next_page().map_err(Error::invalid)?;
                *skip -= rows;
                continue;
            }
            let page = self.reader.get_next_page().map_err(Error::invalid)?.ok_or_else(cut_short)?;
            let (rows, encoding) = (page.num_values() as usize, page.encoding());
            let (levels, body) = match page {
                Page::DictionaryPage { .. } if self.dictionary.is_some() => {
                    return Err(Error::invalid("it is damaged: a column has two dictionaries"));
                }
                Page::DictionaryPage { buf, .. } => {
                    self.dictionary = Some(self.plain(self.decompressed(buf)?, rows)?);
                    continue;
                }
                Page::DataPage { buf, .. } if !self.is_nullable => (Bytes::new(), self.decompressed(buf)?),
                Page::DataPage { buf, def_level_encoding: Encoding::RLE, .. } => {
                    let bytes = self.decompressed(buf)?;
                    let length = u32::from_le_bytes(*bytes.first_chunk().ok_or_else(cut_short)?);
                    split(bytes.slice(4..), length)?
                }
                Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len, is_compressed, .. } => {
                    let (levels, body) = split(split(buf, rep_levels_byte_len)?.1, def_levels_byte_len)?;
                    (levels, if is_compressed { self.decompressed(body)? } else { body })
                }
                Page::DataPage { .. } => return Err(unlisted()),
            };
            return self.open(levels, body, rows, encoding);
        }
    }

    fn open(&self, levels: Bytes, mut body: Bytes, rows: usize, encoding: Encoding) -> Result<Slice> {
        if rows > self.rows {
            return Err(Error::invalid("it is damaged: a page has more rows than its row group"));
        }
        let valid = if self.is_nullable { rle::bitmap(levels, rows)? } else { None };
        let count = valid.as_ref().map_or(rows, BooleanBuffer::count_set_bits);
        let (values, codes) = match (encoding, &self.dictionary) {
            _ if count == 0 => (new_empty_array(&self.stored_type), None),
            (Encoding::PLAIN, _) if self.stored_type == DataType::Utf8View => {
                let (values, strings) = (new_empty_array(&self.stored_type), Some(Strings::new(body)));
                return Ok(Slice { rows, valid, values, codes: None, strings });
            }
            (Encoding::PLAIN, _) => (self.plain(body, count)?, None),
            (Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY, Some(dictionary)) => {
                let width = *body.first().ok_or_else(cut_short)?;
                (dictionary.clone(), Some(Decoder::new(body.split_off(1), width)?))
            }
            _ => return Err(unlisted()),
        };
        Ok(Slice { rows, valid, values, codes, strings: None })
    }

    /// Numbers stay where they are, and strings become views of the page.
    fn plain(&self, bytes: Bytes, count: usize) -> Result<ArrayRef> {
        let Some(width) = self.stored_type.primitive_width() else { return Strings::new(bytes).next(count) };
        let values = bytes.get(..count * width).ok_or_else(cut_short)?;
        let is_aligned = !values.is_empty() && values.as_ptr().addr().is_multiple_of(width);
        let values = if is_aligned { bytes.slice_ref(values).into() } else { Buffer::from(values) };
        fixed_width(&self.stored_type, values, count, None)
    }
}

impl ColumnReader for Pages {
    fn read(&mut self, mut skip: usize, mut rows: usize) -> Result<Box<dyn LazyColumn>> {
        let mut slices = Vec::new();
        while rows > 0 {
            let mut page = self.page.take().map_or_else(|| self.next_page(&mut skip), Ok)?;
            if skip > 0 {
                skip -= page.split_to(skip.min(page.rows))?.rows;
            }
            if page.rows > 0 {
                let slice = page.split_to(rows.min(page.rows))?;
                rows -= slice.rows;
                slices.push(slice);
            }
            self.page = (page.rows > 0).then_some(page);
        }
        Ok(Box::new(Slices { slices, data_type: self.data_type.clone() }))
    }
}

fn split(bytes: Bytes, at: u32) -> Result<(Bytes, Bytes)> {
    let at = Some(at as usize).filter(|at| *at <= bytes.len()).ok_or_else(cut_short)?;
    Ok((bytes.slice(..at), bytes.slice(at..)))
}

fn unlisted() -> Error {
    Error::invalid("it is damaged: a page is not encoded as its footer says")
}
