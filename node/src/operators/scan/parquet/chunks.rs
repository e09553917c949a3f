//! The column chunks of a row group: which of their bytes to read, and a reader for each.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::DataType;
use bytes::{Buf, Bytes};
use evenkeel_common::Result;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::page_index::offset_index::PageLocation;
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::statistics::Statistics;

use super::pages::{self, Pages};
use super::rle::cut_short;
use crate::operators::scan::filter::Span;
use crate::operators::scan::lazy_column::{ColumnReader, LazyColumn};

/// One column of one row group.
pub struct Column {
    pub footer: ArrowReaderMetadata,
    pub group: usize,
    /// Its position in the file.
    pub root: usize,
    /// Its chunks. A nested column has several.
    leaves: Range<usize>,
    /// Where its pages are, if the offset index has been read.
    pub locations: Option<Vec<PageLocation>>,
}

impl Column {
    pub fn new(footer: &ArrowReaderMetadata, group: usize, root: usize) -> Self {
        let schema = footer.parquet_schema();
        let leaves_before = |root: usize| {
            let (mut low, mut high) = (0, schema.num_columns());
            while low < high {
                let middle = low.midpoint(high);
                (low, high) =
                    if schema.get_column_root_idx(middle) < root { (middle + 1, high) } else { (low, middle) };
            }
            low
        };
        Self {
            footer: footer.clone(),
            group,
            root,
            leaves: leaves_before(root)..leaves_before(root + 1),
            locations: None,
        }
    }

    pub fn chunks(&self) -> &[ColumnChunkMetaData] {
        &self.footer.metadata().row_group(self.group).columns()[self.leaves.clone()]
    }

    /// Its one chunk, if it is not nested.
    pub fn flat(&self) -> Option<&ColumnChunkMetaData> {
        self.chunks().first().filter(|_| !self.data_type().is_nested())
    }

    pub fn data_type(&self) -> &DataType {
        self.footer.schema().field(self.root).data_type()
    }

    pub fn rows(&self) -> usize {
        self.footer.metadata().row_group(self.group).num_rows() as usize
    }

    /// The rows in each of its pages, if their locations are known.
    pub fn page_rows(&self) -> impl Iterator<Item = Range<usize>> {
        let starts = self.locations.iter().flatten().map(|page| page.first_row_index as usize);
        starts.clone().zip(starts.skip(1).chain([self.rows()])).map(|(start, end)| start..end)
    }

    /// The bytes of all its chunks.
    pub fn whole(&self) -> impl Iterator<Item = Range<u64>> {
        self.chunks().iter().map(|chunk| {
            let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset()) as u64;
            start..start.saturating_add(chunk.compressed_size() as u64)
        })
    }

    /// The bytes that are needed for the rows that are `wanted`.
    pub fn ranges(&self, is_wanted: impl Fn(Range<usize>) -> bool) -> Vec<Range<u64>> {
        let (mut ranges, Some(pages @ [first, ..])) = (Vec::from_iter(self.whole()), self.located_pages()) else {
            return self.whole().collect();
        };
        ranges[0].end = first.offset as u64;
        for (page, _) in pages.iter().zip(self.page_rows()).filter(|(_, rows)| is_wanted(rows.clone())) {
            let bytes = page.offset as u64..(page.offset as u64).saturating_add(page.compressed_page_size as u64);
            match ranges.last_mut() {
                Some(last) if last.end == bytes.start => last.end = bytes.end,
                _ => ranges.push(bytes),
            }
        }
        ranges.retain(|range| range.start != range.end);
        ranges
    }

    /// The locations, if it has a reader that can do without the pages that it skips.
    fn located_pages(&self) -> Option<&[PageLocation]> {
        self.locations
            .as_deref()
            .filter(|_| self.flat().and_then(|it| pages::stored_type(it, self.data_type())).is_some())
    }

    pub fn span(&self) -> Option<Span<'_>> {
        let (statistics, stored) = (self.flat()?.statistics()?, self.data_type());
        let (least, most) = match (statistics, stored) {
            (Statistics::Int64(values), DataType::Int64 | DataType::Timestamp(..) | DataType::Decimal128(..)) => {
                (*values.min_opt()?, *values.max_opt()?)
            }
            (
                Statistics::Int32(values),
                DataType::Int16 | DataType::Int32 | DataType::Date32 | DataType::Decimal128(..),
            ) => ((*values.min_opt()?).into(), (*values.max_opt()?).into()),
            _ => return None,
        };
        let has_nulls = statistics.null_count_opt() != Some(0);
        (least <= most).then_some(Span { values: least..=most, stored, has_nulls })
    }

    pub fn reader(
        &self,
        file: impl ChunkReader + 'static,
        batch_rows: usize,
    ) -> Result<Box<dyn ColumnReader>, ParquetError> {
        if let Some(chunk) = self.flat()
            && let Some(stored_type) = pages::stored_type(chunk, self.data_type())
        {
            let types = [stored_type, self.data_type().clone()];
            return Ok(Box::new(Pages::new(file, chunk, self.rows(), self.locations.clone(), types)?));
        }
        let only = ProjectionMask::roots(self.footer.parquet_schema(), [self.root]);
        let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(file, self.footer.clone());
        let reader = reader.with_row_groups(vec![self.group]).with_projection(only).with_batch_size(batch_rows);
        Ok(Box::new(ByArrow { reader: reader.build()?, batch_rows }))
    }
}

/// Any other column, by Arrow's reader. Rows are read and skipped in whole batches.
struct ByArrow {
    reader: ParquetRecordBatchReader,
    batch_rows: usize,
}

impl ColumnReader for ByArrow {
    fn read(&mut self, skip: usize, rows: usize) -> Result<Box<dyn LazyColumn>> {
        self.reader.by_ref().take(skip / self.batch_rows).try_for_each(|batch| batch.map(drop))?;
        let batch = self.reader.next().transpose()?.filter(|batch| batch.num_rows() == rows).ok_or_else(cut_short)?;
        Ok(Box::new(batch.column(0).clone()))
    }
}

/// The pieces of a file that have been read, by their offsets.
#[derive(Clone, Default)]
pub struct Fetched(Arc<BTreeMap<u64, Bytes>>);

impl Fetched {
    pub fn add(&mut self, ranges: &[Range<u64>], bytes: Vec<Bytes>) {
        Arc::make_mut(&mut self.0).extend(ranges.iter().map(|range| range.start).zip(bytes));
    }

    pub fn get(&self, range: &Range<u64>) -> Option<Bytes> {
        self.get_bytes(range.start, usize::try_from(range.end.checked_sub(range.start)?).ok()?).ok()
    }

    fn from(&self, offset: u64, length: usize) -> Result<Bytes, ParquetError> {
        let rest = |(start, bytes): (&u64, &Bytes)| {
            let skip = usize::try_from(offset - start).ok()?;
            (bytes.len().checked_sub(skip)? >= length).then(|| bytes.slice(skip..))
        };
        let found = self.0.range(..=offset).rev().find_map(rest);
        found.ok_or_else(|| ParquetError::General("a page lies outside its column".into()))
    }
}

impl Length for Fetched {
    fn len(&self) -> u64 {
        self.0.last_key_value().map_or(0, |(start, bytes)| start + bytes.len() as u64)
    }
}

impl ChunkReader for Fetched {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(self.from(start, 1)?.reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        Ok(self.from(start, length)?.slice(..length))
    }
}
