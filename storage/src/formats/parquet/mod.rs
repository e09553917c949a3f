//! A Parquet file's footer, without what older writers got wrong.

mod thrift;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use evenkeel_common::{Error, Result};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::{LogicalType, Type};
use parquet::errors::ParquetError;
use parquet::file::FOOTER_SIZE;
use parquet::file::metadata::{ColumnChunkMetaData, FileMetaData, FooterTail, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::reader::ChunkReader;

use super::types::{UUID_MARK, map_leaves, working_schema};
use crate::io::{Object, is_url};

/// Most footers are within this much of the end, and so take one request instead of two.
const TAIL_BYTES: u64 = 128 << 10;

/// Reads a Parquet footer. The schema in it has the types that its columns are decoded as.
pub fn read_footer(file: &Object) -> Result<ArrowReaderMetadata> {
    let tail = file.version.bytes.saturating_sub(TAIL_BYTES)..file.version.bytes;
    let file = &if is_url(&file.path) && !tail.is_empty() { file.with_read_ahead(&[tail])? } else { file.clone() };
    let read = || {
        let stored = ArrowReaderMetadata::load(file, ArrowReaderOptions::new())
            .or_else(|error| load_leniently(file).ok_or(error))?;
        let (schema, metadata) = (decoded_schema(&stored), stored.metadata().clone());
        drop(stored);
        let about = metadata.file_metadata().clone();
        let mut groups = Arc::unwrap_or_clone(metadata).into_builder().take_row_groups();
        for group in &mut groups {
            let rows = group.num_rows();
            group.columns_mut().iter_mut().try_for_each(|chunk| mend(chunk, rows))?;
        }
        // Some writers leave the file's own count of rows at zero.
        let rows = groups.iter().fold(0i64, |rows, group| rows.saturating_add(group.num_rows()));
        let (writer, orders) = (about.created_by().map(str::to_owned), about.column_orders().cloned());
        let about = FileMetaData::new(about.version(), rows, writer, None, about.schema_descr_ptr(), orders);
        let metadata = Arc::new(ParquetMetaData::new(about, groups));
        ArrowReaderMetadata::try_new(metadata, ArrowReaderOptions::new().with_schema(schema))
    };
    read().map_err(|cause| file.fault(Error::invalid(format!("not a readable Parquet file ({cause})"))))
}

fn load_leniently(file: &Object) -> Option<ArrowReaderMetadata> {
    let end = file.version.bytes.checked_sub(FOOTER_SIZE as u64)?;
    let length = FooterTail::try_from(&file.get_bytes(end, FOOTER_SIZE).ok()?[..]).ok()?.metadata_length();
    let footer = file.get_bytes(end.checked_sub(length as u64)?, length).ok()?;
    let metadata = ParquetMetaDataReader::decode_metadata(&thrift::without_optional_column_fields(&footer)?).ok()?;
    ArrowReaderMetadata::try_new(Arc::new(metadata), ArrowReaderOptions::new()).ok()
}

fn decoded_schema(stored: &ArrowReaderMetadata) -> SchemaRef {
    let mut columns = stored.parquet_schema().columns().iter();
    let mut decoded = |field: &Field| {
        let (Some(column), mut field) = (columns.next(), field.clone()) else { return field.clone() };
        match (column.physical_type(), field.data_type()) {
            // INT96 holds any year, and nanoseconds end in 2262.
            (Type::INT96, DataType::Timestamp(TimeUnit::Nanosecond, zone)) => {
                field.set_data_type(DataType::Timestamp(TimeUnit::Microsecond, zone.clone()));
            }
            (_, DataType::FixedSizeBinary(16)) if column.logical_type_ref() == Some(&LogicalType::Uuid) => {
                field.metadata_mut().insert(UUID_MARK.0.to_owned(), UUID_MARK.1.to_owned());
            }
            _ => {}
        }
        field
    };
    Arc::new(Schema::new(map_leaves(working_schema(stored.schema()).fields(), &mut decoded)))
}

fn mend(chunk: &mut ColumnChunkMetaData, rows: i64) -> Result<(), ParquetError> {
    if chunk.column_descr().max_rep_level() == 0 && chunk.num_values() != rows {
        return Err(ParquetError::General("a column and its row group differ in length".into()));
    }
    // Some writers mean "none" by this.
    if chunk.dictionary_page_offset() == Some(0) {
        *chunk = chunk.clone().into_builder().set_dictionary_page_offset(None).build()?;
    }
    // The format's first statistics compared everything as signed, byte by byte.
    let is_old = chunk.statistics().is_some_and(|it| it.is_min_max_deprecated() && it.min_bytes_opt().is_some());
    let is_ordered_so = match chunk.column_type() {
        Type::BOOLEAN | Type::FLOAT | Type::DOUBLE => true,
        Type::INT32 | Type::INT64 => chunk.column_descr().sort_order().is_signed(),
        _ => false,
    };
    if is_old && !is_ordered_so {
        *chunk = chunk.clone().into_builder().clear_statistics().build()?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use parquet::arrow::ArrowSchemaConverter;
    use parquet::data_type::ByteArray;
    use parquet::file::statistics::Statistics;

    use super::*;

    #[test]
    fn old_statistics_of_text_and_a_dictionary_at_zero_are_dropped_and_a_false_length_is_refused() {
        let schema = Schema::new(vec![Field::new("text", DataType::Utf8, true)]);
        let column = ArrowSchemaConverter::new().convert(&schema).unwrap().column(0);
        for is_old in [true, false] {
            let statistics = Statistics::new::<ByteArray>(Some("é".into()), Some("z".into()), None, None, is_old);
            let builder = ColumnChunkMetaData::builder(column.clone()).set_num_values(3).set_statistics(statistics);
            let mut chunk = builder.set_dictionary_page_offset(Some(0)).build().unwrap();
            mend(&mut chunk, 3).unwrap();
            assert_eq!((chunk.statistics().is_none(), chunk.dictionary_page_offset()), (is_old, None));
            assert!(mend(&mut chunk, 2).is_err());
        }
    }
}
