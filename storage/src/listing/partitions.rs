//! Hive-style partitions: a folder named `key=value` gives the files in it a column.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Date32Array, Int64Array, NullArray, RecordBatch, StringViewArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat;
use arrow::datatypes::{DataType, Date32Type, Fields, Schema};
use chrono::NaiveDate;
use datafusion_expr::{BinaryExpr, Expr, Operator};
use evenkeel_common::expr::{batch_of, compile, conform, evaluate, folded, true_rows};

const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

pub fn is_partition(folder: &Path) -> bool {
    folder.file_name().and_then(|name| name.to_str()?.find('=')).is_some_and(|at| at > 0)
}

/// A condition on a table's rows, which may rule out partitions before they are listed.
#[derive(Clone, Debug)]
pub struct PartitionFilter {
    /// It names columns without their table.
    pub predicate: Expr,
    /// The table's columns that come from the names of folders.
    pub keys: Fields,
}

impl PartitionFilter {
    /// For each of some folders, whether rows in it may pass.
    pub(crate) fn may_pass(&self, folders: &[&Path]) -> Vec<bool> {
        let files = Vec::from_iter(folders.iter().map(|folder| folder.join("file")));
        let values = of(files.iter().map(AsRef::as_ref));
        let known = self.keys.iter().filter_map(|key| {
            let value = |pairs: &Vec<(String, ArrayRef)>| {
                let (_, value) = pairs.iter().find(|(name, _)| folded(name) == folded(key.name()))?;
                conform(value.clone(), key.data_type()).ok()
            };
            let values = values.iter().map(value).collect::<Option<Vec<_>>>()?;
            Some((key.clone(), concat(&Vec::from_iter(values.iter().map(AsRef::as_ref))).ok()?))
        });
        let (fields, columns): (Vec<_>, Vec<_>) = known.unzip();
        let keys = batch_of(&Arc::new(Schema::new(fields)), columns, folders.len()).ok();
        let passing = keys.and_then(|keys| may_hold(&self.predicate, &keys));
        passing.map_or_else(|| vec![true; folders.len()], |passing| passing.iter().collect())
    }
}

/// The rows of `keys` for which a predicate may be true, whatever the other columns hold. None is all of them.
pub(crate) fn may_hold(predicate: &Expr, keys: &RecordBatch) -> Option<BooleanBuffer> {
    match predicate {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            may_hold(left, keys).into_iter().chain(may_hold(right, keys)).reduce(|a, b| &a & &b)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            Some(&may_hold(left, keys)? | &may_hold(right, keys)?)
        }
        _ if predicate.is_volatile() => None,
        _ => Some(true_rows(evaluate(&*compile(predicate, keys.schema_ref()).ok()?, keys).ok()?.as_boolean_opt()?)),
    }
}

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

/// The folders of a file whose partition columns have these names and values.
pub fn partition_path<'a>(pairs: impl Iterator<Item = (&'a str, Option<&'a str>)>) -> String {
    let folder =
        |(key, value): (&str, Option<&str>)| format!("{}={}/", escaped(key), value.map_or(NULL.into(), escaped));
    pairs.map(folder).collect()
}

pub(crate) fn escaped(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    text.bytes().map(|byte| if is_plain(byte) { char::from(byte).into() } else { format!("%{byte:02X}") }).collect()
}

pub(crate) fn unescaped(text: &str) -> String {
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
    if ["", NULL, "NULL"].contains(&value) {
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
