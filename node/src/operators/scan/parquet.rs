//! Decoding a Parquet row group from its column chunks.

use std::sync::Arc;

use arrow::datatypes::DataType;
use bytes::{Buf, Bytes};
use evenkeel_common::{Error, Result};
use evenkeel_storage::io::Object;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::{ChunkReader, Length};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::file::statistics::Statistics;

use super::filter::{PartFilter, Span};
use super::lazy_column::{Absent, ColumnReader, LazyColumn};
use super::pages::Pages;
use super::rle::cut_short;
use super::{PartRead, pages};
use crate::kernels::batches::rows_that_fit;

/// The chunks are read at once if they have at most `read_bytes_max`, and otherwise page by page.
pub fn reading(
    file: &Object,
    footer: ArrowReaderMetadata,
    group: usize,
    columns: Vec<Option<usize>>,
    filter: PartFilter,
    batch_rows: usize,
    read_bytes_max: usize,
) -> Result<PartRead> {
    let mask = ProjectionMask::roots(footer.parquet_schema(), columns.iter().flatten().copied());
    let about = footer.metadata().row_groups().get(group).ok_or_else(|| Error::invalid("a row group is missing"))?;
    let rows = usize::try_from(about.num_rows()).map_err(Error::invalid)?;
    if filter.rules_out(rows, |at| span(&footer, group, columns[at]?)) {
        return Ok(PartRead {
            ranges: Vec::new(),
            is_paged: false,
            decode: Box::new(|_| Ok(Box::new(std::iter::empty()))),
        });
    }
    let chunks = about.columns().iter().enumerate().filter(|(leaf, _)| mask.leaf_included(*leaf));
    // An encoded value can be far smaller than a decoded one.
    let decoded = |chunk: &ColumnChunkMetaData| chunk.uncompressed_size().max(chunk.num_values().saturating_mul(8));
    let decoded_bytes = chunks.clone().map(|(_, chunk)| decoded(chunk) as usize).fold(0, usize::saturating_add);
    let batch_rows = rows_that_fit(decoded_bytes / rows.max(1), batch_rows);
    let ranges = chunks.map(|(_, chunk)| {
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset()) as u64;
        start..start.saturating_add(chunk.compressed_size() as u64)
    });
    let ranges: Vec<_> = ranges.collect();
    let starts: Vec<u64> = ranges.iter().map(|range| range.start).collect();
    let is_paged =
        ranges.iter().map(|range| range.end - range.start).fold(0, u64::saturating_add) > read_bytes_max as u64;
    let file = file.clone();
    Ok(PartRead {
        ranges: if is_paged { Vec::new() } else { ranges },
        is_paged,
        decode: Box::new(move |bytes| {
            let chunks = Chunks(starts.into_iter().zip(bytes).collect());
            let columns = columns.into_iter().map(|root| match root {
                Some(root) if is_paged => column(&footer, group, root, &file, batch_rows),
                Some(root) => column(&footer, group, root, &chunks, batch_rows),
                None => Ok(Box::new(Absent) as _),
            });
            Ok(Box::new(filter.stream(columns.collect::<Result<_, _>>().map_err(Error::invalid)?, rows, batch_rows)))
        }),
    })
}

fn leaf_of(footer: &ArrowReaderMetadata, root: usize) -> Option<usize> {
    let schema = footer.parquet_schema();
    (0..schema.num_columns()).find(|leaf| schema.get_column_root_idx(*leaf) == root)
}

fn span(footer: &ArrowReaderMetadata, group: usize, root: usize) -> Option<Span<'_>> {
    let (about, stored) = (footer.metadata().row_group(group), footer.schema().fields().get(root)?.data_type());
    let statistics = about.columns().get(leaf_of(footer, root)?)?.statistics()?;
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
    (least <= most).then(|| Span { values: least..=most, stored, has_nulls: statistics.null_count_opt() != Some(0) })
}

fn column(
    footer: &ArrowReaderMetadata,
    group: usize,
    root: usize,
    chunks: &(impl ChunkReader + Clone + 'static),
    batch_rows: usize,
) -> Result<Box<dyn ColumnReader>, ParquetError> {
    let (schema, about) = (footer.parquet_schema(), footer.metadata().row_group(group));
    let (data_type, rows) = (footer.schema().field(root).data_type(), about.num_rows() as usize);
    if let Some(leaf) = leaf_of(footer, root)
        && let Some(stored_type) = pages::stored_type(about.column(leaf), data_type)
    {
        let reader = SerializedPageReader::new(Arc::new(chunks.clone()), about.column(leaf), rows, None)?;
        return Ok(Box::new(Pages::new(Box::new(reader), about.column(leaf), rows, stored_type, data_type)));
    }
    let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(chunks.clone(), footer.clone());
    let reader = reader.with_row_groups(vec![group]).with_projection(ProjectionMask::roots(schema, [root]));
    Ok(Box::new(ByArrow { reader: reader.with_batch_size(batch_rows).build()?, batch_rows }))
}

/// Any other column, by Arrow's reader. Rows are read and skipped in whole batches.
struct ByArrow {
    reader: ParquetRecordBatchReader,
    batch_rows: usize,
}

impl ColumnReader for ByArrow {
    fn read(&mut self, skip: usize, rows: usize) -> Result<LazyColumn> {
        self.reader.by_ref().take(skip / self.batch_rows).try_for_each(|batch| batch.map(drop))?;
        let batch = self.reader.next().transpose()?.filter(|batch| batch.num_rows() == rows).ok_or_else(cut_short)?;
        Ok(batch.column(0).clone().into())
    }
}

/// The pieces of a file that have been read, each with its offset.
#[derive(Clone)]
struct Chunks(Arc<[(u64, Bytes)]>);

impl Chunks {
    fn from(&self, offset: u64, length: usize) -> Result<Bytes, ParquetError> {
        let rest = |(start, bytes): &(u64, Bytes)| {
            let skip = usize::try_from(offset.checked_sub(*start)?).ok()?;
            (bytes.len().checked_sub(skip)? >= length).then(|| bytes.slice(skip..))
        };
        self.0.iter().find_map(rest).ok_or_else(|| ParquetError::General("a page lies outside its column".into()))
    }
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.0.iter().map(|(start, bytes)| start + bytes.len() as u64).max().unwrap_or(0)
    }
}

impl ChunkReader for Chunks {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(self.from(start, 1)?.reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        Ok(self.from(start, length)?.slice(..length))
    }
}
