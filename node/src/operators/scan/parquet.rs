//! Decoding a Parquet row group from its column chunks.

use bytes::{Buf, Bytes};
use evenkeel_common::{Error, Result};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReaderBuilder};
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use super::Reading;

pub fn reading(footer: ArrowReaderMetadata, group: usize, columns: Vec<usize>, batch_rows: usize) -> Result<Reading> {
    let mask = ProjectionMask::roots(footer.parquet_schema(), columns);
    let chunks = footer.metadata().row_groups().get(group).ok_or_else(|| Error::invalid("a row group is missing"))?;
    let chunks = chunks.columns().iter().enumerate().filter(|(leaf, _)| mask.leaf_included(*leaf));
    let ranges = chunks.map(|(_, chunk)| {
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset()) as u64;
        start..start.saturating_add(chunk.compressed_size() as u64)
    });
    let ranges: Vec<_> = ranges.collect();
    let starts: Vec<u64> = ranges.iter().map(|range| range.start).collect();
    Ok(Reading {
        ranges,
        decode: Box::new(move |bytes| {
            let chunks = Chunks(starts.into_iter().zip(bytes).collect());
            let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(chunks, footer);
            let reader = reader.with_row_groups(vec![group]).with_projection(mask).with_batch_size(batch_rows);
            Ok(Box::new(reader.build().map_err(Error::invalid)?.map(|batch| Ok(batch?))))
        }),
    })
}

/// The pieces of a file that have been read, each with its offset.
struct Chunks(Vec<(u64, Bytes)>);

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
