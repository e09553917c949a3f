//! Hive-style partitions: a folder named `key=value` gives the files in it a column.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Date32Array, Int64Array, NullArray, StringViewArray};
use arrow::datatypes::{DataType, Date32Type};
use chrono::NaiveDate;
use evenkeel_common::expr::folded;

/// Each key in the path of each file below its table, with its one value. A key is typed only if all its values are.
pub fn of<'a>(files: impl Iterator<Item = &'a Path>) -> Vec<Vec<(String, ArrayRef)>> {
    let pairs = |below: &Path| {
        let folders = below.parent().into_iter().flat_map(Path::iter);
        let pairs = folders.filter_map(|folder| folder.to_str()?.split_once('=')).filter(|(key, _)| !key.is_empty());
        Vec::from_iter(pairs.map(|(key, value)| (unescaped(key), unescaped(value))))
    };
    let (files, mut types) = (Vec::from_iter(files.map(pairs)), HashMap::<String, HashSet<DataType>>::new());
    for (key, value) in files.iter().flatten() {
        types.entry(folded(key)).or_default().extend(Some(typed(value).data_type().clone()).filter(|it| !it.is_null()));
    }
    let column = |(key, value): (String, String)| match typed(&value) {
        typed if typed.data_type().is_null() || types[&folded(&key)].len() == 1 => (key, typed),
        _ => (key, Arc::new(StringViewArray::from(vec![value])) as ArrayRef),
    };
    files.into_iter().map(|pairs| pairs.into_iter().map(column).collect()).collect()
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

/// A number or a date must be written back the same, so that a code such as `007` stays text.
fn typed(value: &str) -> ArrayRef {
    if ["", "__HIVE_DEFAULT_PARTITION__", "NULL"].contains(&value) {
        Arc::new(NullArray::new(1))
    } else if let Some(number) = value.parse::<i64>().ok().filter(|number| number.to_string() == value) {
        Arc::new(Int64Array::from(vec![number]))
    } else if let Ok(truth) = value.to_lowercase().parse::<bool>() {
        Arc::new(BooleanArray::from(vec![truth]))
    } else if let Some(date) = value.parse::<NaiveDate>().ok().filter(|date| date.to_string() == value) {
        Arc::new(Date32Array::from(vec![Date32Type::from_naive_date(date)]))
    } else {
        Arc::new(StringViewArray::from(vec![value]))
    }
}
