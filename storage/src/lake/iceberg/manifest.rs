//! Manifest lists and manifests, and the values in them.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion_common::ScalarValue;
use serde::Deserialize;
use serde_json::Value;

use crate::lake::mapping::id_of;
use crate::lake::{Summary, avro};

type Result<T> = std::result::Result<T, String>;

const DELETED: u8 = 2;

#[derive(Deserialize)]
pub struct Manifest {
    pub manifest_path: String,
    pub manifest_length: u64,
    partition_spec_id: i64,
    sequence_number: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Data,
    Positions,
    Equality,
}

/// A data file or a delete file.
#[derive(Debug)]
pub struct Entry {
    pub content: Content,
    pub path: Arc<str>,
    pub format: String,
    pub bytes: u64,
    pub rows: u64,
    /// A delete file applies only to what was written before it.
    pub sequence: i64,
    pub spec: i64,
    /// Its values, by the ids of the spec's fields.
    pub partition: Value,
    pub metrics: Arc<Metrics>,
    pub equality_ids: Vec<i64>,
    /// The one data file that it deletes from, and where its deletion vector is.
    pub data_file: Option<String>,
    pub offset: Option<u64>,
}

/// By the ids of columns.
#[derive(Debug)]
pub struct Metrics {
    ends: [BTreeMap<i64, Vec<u8>>; 2],
    nulls: BTreeMap<i64, u64>,
}

#[derive(Deserialize)]
struct Pair<T> {
    key: i64,
    value: T,
}

#[derive(Deserialize)]
struct Record {
    status: u8,
    sequence_number: Option<i64>,
    data_file: DataFile,
}

#[derive(Deserialize)]
struct DataFile {
    content: Option<u8>,
    file_path: Arc<str>,
    file_format: String,
    partition: Value,
    record_count: u64,
    file_size_in_bytes: u64,
    null_value_counts: Option<Vec<Pair<u64>>>,
    lower_bounds: Option<Vec<Pair<Vec<u8>>>>,
    upper_bounds: Option<Vec<Pair<Vec<u8>>>>,
    equality_ids: Option<Vec<i64>>,
    referenced_data_file: Option<String>,
    content_offset: Option<u64>,
    key_metadata: Option<Value>,
}

fn by_id<T>(pairs: Option<Vec<Pair<T>>>) -> BTreeMap<i64, T> {
    pairs.into_iter().flatten().map(|pair| (pair.key, pair.value)).collect()
}

pub fn list(file: &[u8]) -> Result<Vec<Manifest>> {
    let mut manifests = Vec::new();
    avro::read(file, |it| serde_json::from_value(it).map(|it| manifests.push(it)).map_err(|it| it.to_string()))?;
    Ok(manifests)
}

impl Manifest {
    /// The files that are part of the table.
    pub fn entries(&self, file: &[u8]) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        avro::read(file, |record| {
            let Record { status, sequence_number, data_file: file } =
                serde_json::from_value(record).map_err(|it| it.to_string())?;
            if file.key_metadata.is_some() {
                return Err("it has encrypted files, which evenkeel does not support".into());
            }
            let contents = [Content::Data, Content::Positions, Content::Equality];
            let entry = Entry {
                content: *contents.get(usize::from(file.content.unwrap_or(0))).ok_or("a file is of an unknown kind")?,
                path: file.file_path,
                format: file.file_format.to_uppercase(),
                bytes: file.file_size_in_bytes,
                rows: file.record_count,
                sequence: sequence_number.or(self.sequence_number).unwrap_or(0),
                spec: self.partition_spec_id,
                partition: file.partition,
                metrics: Arc::new(Metrics {
                    ends: [file.lower_bounds, file.upper_bounds].map(by_id),
                    nulls: by_id(file.null_value_counts),
                }),
                equality_ids: file.equality_ids.unwrap_or_default(),
                data_file: file.referenced_data_file,
                offset: file.content_offset,
            };
            if entry.content == Content::Equality && entry.equality_ids.is_empty() {
                return Err("an equality delete has no columns".into());
            }
            entries.extend((status != DELETED).then_some(entry));
            Ok(())
        })?;
        Ok(entries)
    }
}

impl Metrics {
    pub(in crate::lake) fn summary(&self, field: &Field, data_type: &DataType) -> Summary {
        let Some(id) = id_of(field).filter(|_| *field.data_type() != DataType::LargeUtf8) else {
            return Summary::default();
        };
        let ends = self.ends.each_ref().map(|ends| of_bytes(ends.get(&id)?, data_type));
        Summary { ends, nulls: self.nulls.get(&id).copied() }
    }
}

fn of_integer(value: i64, data_type: &DataType) -> Option<ScalarValue> {
    match data_type {
        DataType::Date32 => Some(ScalarValue::Date32(Some(value.try_into().ok()?))),
        DataType::Int32 | DataType::Int64 | DataType::Time64(_) | DataType::Timestamp(..) => {
            ScalarValue::from(value).cast_to(data_type).ok()
        }
        _ => None,
    }
}

/// A value in Iceberg's binary form. A column's type may have been widened since.
fn of_bytes(bytes: &[u8], data_type: &DataType) -> Option<ScalarValue> {
    match (data_type, bytes.len()) {
        (DataType::Utf8View, _) => Some(ScalarValue::Utf8View(Some(str::from_utf8(bytes).ok()?.into()))),
        (DataType::BinaryView, _) => Some(ScalarValue::BinaryView(Some(bytes.into()))),
        (DataType::Decimal128(precision, scale), 1..=16) => {
            let digits = bytes[1..].iter().fold(i128::from(bytes[0] as i8), |all, byte| all << 8 | i128::from(*byte));
            Some(ScalarValue::Decimal128(Some(digits), *precision, *scale))
        }
        (DataType::Float32 | DataType::Float64, 4) => {
            ScalarValue::from(f32::from_le_bytes(bytes.try_into().ok()?)).cast_to(data_type).ok()
        }
        (DataType::Float64, 8) => Some(f64::from_le_bytes(bytes.try_into().ok()?).into()),
        (DataType::Int32 | DataType::Int64 | DataType::Date32, 4) => {
            of_integer(i32::from_le_bytes(bytes.try_into().ok()?).into(), data_type)
        }
        (_, 8) => of_integer(i64::from_le_bytes(bytes.try_into().ok()?), data_type),
        _ => None,
    }
}

pub fn partition_value(value: &Value, data_type: &DataType) -> Option<ScalarValue> {
    match value {
        Value::Null => ScalarValue::try_from(data_type).ok(),
        Value::Bool(truth) => Some((*truth).into()).filter(|_| *data_type == DataType::Boolean),
        Value::Number(number) => of_integer(number.as_i64()?, data_type),
        Value::String(text) => of_bytes(text.as_bytes(), data_type).filter(|_| data_type.is_string()),
        // Bytes that stand for text are a UUID, which the file has itself.
        bytes => of_bytes(&Vec::deserialize(bytes).ok()?, data_type).filter(|_| !data_type.is_string()),
    }
}
