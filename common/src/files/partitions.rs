//! Hive-style partitions: a folder named `key=value` gives the files in it a column.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, Int64Array, NullArray, StringViewArray};
use arrow::datatypes::Date32Type;
use chrono::NaiveDate;

/// Each key in a file's path below its table, with its one value.
pub fn of(below: &Path) -> Vec<(String, ArrayRef)> {
    let folders = below.parent().into_iter().flat_map(Path::iter).filter_map(|folder| folder.to_str()?.split_once('='));
    folders.filter(|(key, _)| !key.is_empty()).map(|(key, value)| (unescaped(key), typed(&unescaped(value)))).collect()
}

fn unescaped(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(piece[2..].bytes())),
            None => bytes.extend(format!("%{piece}").bytes()),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// A value is typed only if it would be written back the same, so nothing is lost if other folders make the column text.
fn typed(value: &str) -> ArrayRef {
    if ["", "__HIVE_DEFAULT_PARTITION__", "NULL"].contains(&value) {
        Arc::new(NullArray::new(1))
    } else if let Some(number) = value.parse::<i64>().ok().filter(|number| number.to_string() == value) {
        Arc::new(Int64Array::from(vec![number]))
    } else if let Some(date) = value.parse::<NaiveDate>().ok().filter(|date| date.to_string() == value) {
        Arc::new(Date32Array::from(vec![Date32Type::from_naive_date(date)]))
    } else {
        Arc::new(StringViewArray::from(vec![value]))
    }
}
