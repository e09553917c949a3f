//! How Parquet files are written.

use std::collections::HashSet;

use arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion_common::hash_utils::{RandomState, create_hashes};
use evenkeel_common::plan::{Codec, WriteOptions};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use parquet::schema::types::ColumnPath;

const SAMPLE_ROWS: usize = 4096;

/// The properties of a file whose `first` rows are known.
pub fn parquet_properties(options: &WriteOptions, first: Option<&RecordBatch>) -> WriterProperties {
    let compression = match options.codec {
        Some(Codec::None) => Compression::UNCOMPRESSED,
        None | Some(Codec::Snappy) => Compression::SNAPPY,
        Some(Codec::Gzip) => Compression::GZIP(Default::default()),
        Some(Codec::Zstd) => Compression::ZSTD(Default::default()),
        Some(Codec::Lz4) => Compression::LZ4_RAW,
        Some(Codec::Brotli) => Compression::BROTLI(Default::default()),
    };
    let mut builder = WriterProperties::builder()
        .set_compression(compression)
        .set_write_batch_size(SAMPLE_ROWS)
        .set_max_row_group_row_count(Some(options.row_group_rows));
    for (field, column) in first.iter().flat_map(|rows| rows.schema_ref().fields().iter().zip(rows.columns())) {
        if has_many_values(column, options.row_group_rows) {
            builder = builder.set_column_dictionary_enabled(ColumnPath::new(vec![field.name().clone()]), false);
        }
    }
    builder.build()
}

/// Whether a dictionary would have entries for over a fifth of a row group's rows, and so cost time and save no space.
fn has_many_values(column: &ArrayRef, group_rows: usize) -> bool {
    let mut hashes = vec![0; SAMPLE_ROWS];
    if column.len() < SAMPLE_ROWS
        || column.data_type().is_nested()
        || create_hashes([&column.slice(0, SAMPLE_ROWS)], &RandomState::default(), &mut hashes).is_err()
    {
        return false;
    }
    // A run counts once. Among n runs of d equally likely values, about n² / 2d repeat an earlier one.
    hashes.dedup();
    let (runs, distinct) = (hashes.len() as f64, HashSet::<&u64>::from_iter(&hashes).len() as f64);
    let values = (runs * runs / 2.0 / (runs - distinct)).min(runs * group_rows as f64 / SAMPLE_ROWS as f64);
    values > group_rows as f64 / 5.0
}
