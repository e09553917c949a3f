//! SQL's `hash`. It must not be the hash that routes rows, or a filter on it would send all that it keeps to one node.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, UInt64Array};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion_common::Result;
use datafusion_expr::ColumnarValue;

use super::Internal;
use crate::expr::functions::comparable::comparable;

pub static KERNELS: &[Internal] = &[Internal::new("hash of values", |call| {
    let columns = call.args.iter().map(|argument| in_one_form(argument.to_array(call.number_rows)?));
    let columns = columns.collect::<Result<Vec<_>>>()?;
    let converter = RowConverter::new(columns.iter().map(|it| SortField::new(it.data_type().clone())).collect())?;
    let (rows, hasher) = (converter.convert_columns(&columns)?, BuildHasherDefault::<DefaultHasher>::new());
    let hashes = UInt64Array::from_iter_values(rows.iter().map(|row| hasher.hash_one(row.data())));
    Ok(ColumnarValue::Array(Arc::new(hashes)))
})
.returning(|_| Ok(DataType::UInt64))
.not_strict()];

/// Equal values get equal bits, and so do equal integers of any width.
fn in_one_form(column: ArrayRef) -> Result<ArrayRef> {
    match column.data_type() {
        integer if integer.is_integer() => Ok(cast(&column, &DataType::Decimal128(20, 0))?),
        _ => comparable(&column),
    }
}
