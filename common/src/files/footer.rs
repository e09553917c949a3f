//! A Parquet file's footer, without what older writers got wrong.

use std::sync::Arc;

use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::Type;
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;

use super::{Object, working_schema};
use crate::{Error, Result};

/// Reads a Parquet footer. The schema in it has the types that operators work on.
pub fn read_footer(file: &Object) -> Result<ArrowReaderMetadata> {
    let read = || {
        let stored = ArrowReaderMetadata::load(file, ArrowReaderOptions::new())?;
        let (schema, metadata) = (working_schema(stored.schema()), stored.metadata().clone());
        drop(stored);
        let mut builder = Arc::unwrap_or_clone(metadata).into_builder();
        let mut groups = builder.take_row_groups();
        for group in &mut groups {
            let rows = group.num_rows();
            group.columns_mut().iter_mut().try_for_each(|chunk| mend(chunk, rows))?;
        }
        let metadata = Arc::new(builder.set_row_groups(groups).build());
        ArrowReaderMetadata::try_new(metadata, ArrowReaderOptions::new().with_schema(schema))
    };
    read().map_err(|cause| Error::file(&file.path, format!("not a readable Parquet file ({cause})")))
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
    use arrow::datatypes::{DataType, Field, Schema};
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
