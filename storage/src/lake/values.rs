//! Partition values as text, in the form that Delta logs and the names of folders have.

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion_common::ScalarValue;
use evenkeel_common::expr::conform;
use evenkeel_common::{Error, Result};

use crate::formats::write::texts;

/// A column's values. Readers take empty text for NULL, so that is refused.
pub fn partition_values(column: &ArrayRef) -> Result<Vec<Option<String>>> {
    let column = match column.data_type() {
        DataType::Timestamp(unit, Some(_)) => {
            conform(column.clone(), &DataType::Timestamp(*unit, Some("+00:00".into())))?
        }
        other if other.is_binary() => return Err(Error::invalid("a binary column cannot partition")),
        _ => column.clone(),
    };
    let text = |value: &str| match column.data_type() {
        _ if value.is_empty() => Err(Error::invalid("empty text cannot name a partition; turn it into NULL by nullif")),
        DataType::Timestamp(..) => Ok(value.trim_end_matches('Z').replacen('T', " ", 1)),
        _ => Ok(value.to_owned()),
    };
    texts(&column)?.iter().map(|value| value.map(text).transpose()).collect()
}

/// The value that some text stands for.
pub(super) fn parsed(text: Option<&str>, data_type: &DataType) -> Result<ScalarValue> {
    match text {
        None => Ok(ScalarValue::try_from(data_type)?),
        // Each character stands for one byte.
        Some(text) if data_type.is_binary() => {
            Ok(ScalarValue::Binary(Some(text.chars().map(|it| it as u8).collect())).cast_to(data_type)?)
        }
        Some(text) => Ok(ScalarValue::try_from_string(text.to_owned(), data_type)?),
    }
}
