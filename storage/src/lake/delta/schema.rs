//! Delta's types, to and from Arrow's.

use std::path::Path;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, TimeUnit};
use evenkeel_common::{Error, Result};
use serde_json::{Value, json};

use super::actions::Metadata;
use crate::lake::mapping::{list_of, map_of, mapped};
use crate::lake::{damaged, unsupported};

fn plain_types() -> [(&'static str, DataType); 12] {
    [
        ("string", DataType::Utf8),
        ("long", DataType::Int64),
        ("integer", DataType::Int32),
        ("short", DataType::Int16),
        ("byte", DataType::Int8),
        ("float", DataType::Float32),
        ("double", DataType::Float64),
        ("boolean", DataType::Boolean),
        ("binary", DataType::Binary),
        ("date", DataType::Date32),
        ("timestamp", DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))),
        ("timestamp_ntz", DataType::Timestamp(TimeUnit::Microsecond, None)),
    ]
}

/// The type that `decimal(9, 2)` names.
pub fn decimal(name: &str) -> Option<DataType> {
    let (precision, scale) = name.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
    let (precision, scale) = (precision.trim().parse().ok()?, scale.trim().parse::<u8>().ok()?);
    ((1..=38).contains(&precision) && scale <= precision).then_some(DataType::Decimal128(precision, scale as i8))
}

/// A table's columns, with how its files know them.
pub fn columns(table: &Path, metadata: &Metadata) -> Result<Fields> {
    let schema = serde_json::from_str(&metadata.schema_string).map_err(|cause| damaged(table, cause))?;
    match metadata.setting("delta.columnMapping.mode").unwrap_or("none") {
        mode @ ("none" | "name" | "id") => fields(table, &schema, mode),
        other => Err(unsupported(table, &format!("the column mapping mode '{other}'"))),
    }
}

fn fields(table: &Path, of: &Value, mode: &str) -> Result<Fields> {
    let field = |field: &Value| {
        let (name, about) =
            (field["name"].as_str().ok_or_else(|| damaged(table, "a column has no name"))?, &field["metadata"]);
        let physical = about["delta.columnMapping.physicalName"].as_str().filter(|_| mode != "none").unwrap_or(name);
        let id = about["delta.columnMapping.id"].as_i64().filter(|_| mode == "id");
        Ok(mapped(name, data_type(table, &field["type"], mode)?, id, &[physical]))
    };
    of["fields"].as_array().ok_or_else(|| damaged(table, "a struct has no fields"))?.iter().map(field).collect()
}

fn data_type(table: &Path, of: &Value, mode: &str) -> Result<DataType> {
    let inner = |key: &str| data_type(table, &of[key], mode);
    Ok(match of.as_str().or(of["type"].as_str()).unwrap_or_default() {
        "struct" => DataType::Struct(fields(table, of, mode)?),
        "array" => list_of(inner("elementType")?),
        "map" => map_of(inner("keyType")?, inner("valueType")?),
        "void" => DataType::Utf8,
        name => {
            let plain = plain_types().into_iter().find(|(other, _)| *other == name).map(|(_, found)| found);
            plain.or_else(|| decimal(name)).ok_or_else(|| unsupported(table, &format!("the type '{name}'")))?
        }
    })
}

/// The type in which a table keeps a column's values.
pub fn storable(column: &Field) -> Result<DataType> {
    fn stored(of: &DataType) -> Option<DataType> {
        use DataType::*;
        let field = |field: &FieldRef| Some(Field::new(field.name(), stored(field.data_type())?, true));
        Some(match of {
            Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 | Date32 => of.clone(),
            UInt8 => Int16,
            UInt16 | Null => Int32,
            UInt32 => Int64,
            UInt64 => Decimal128(20, 0),
            Float16 => Float32,
            Date64 => Date32,
            Decimal32(precision, scale @ 0..)
            | Decimal64(precision, scale @ 0..)
            | Decimal128(precision, scale @ 0..)
            | Decimal256(precision, scale @ 0..=38) => Decimal128((*precision).min(38), *scale),
            Timestamp(_, zone) => Timestamp(TimeUnit::Microsecond, zone.as_ref().map(|_| "UTC".into())),
            Utf8 | LargeUtf8 | Utf8View => Utf8,
            Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
            Dictionary(_, values) => stored(values)?,
            List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => {
                list_of(stored(item.data_type())?)
            }
            Struct(fields) if !fields.is_empty() => Struct(fields.iter().map(field).collect::<Option<_>>()?),
            Map(entry, _) if let Struct(pair) = entry.data_type() => {
                map_of(stored(pair[0].data_type())?, stored(pair[1].data_type())?)
            }
            _ => return None,
        })
    }
    stored(column.data_type()).map(|stored| crate::formats::types::working_type(&stored)).ok_or_else(|| {
        let (name, data_type) = (column.name(), column.data_type());
        Error::invalid(format!(
            "a Delta table has no type for column '{name}', which is {data_type}; cast it to another"
        ))
    })
}

/// The schema of columns that have [`storable`] types.
pub fn json_of(columns: &Fields) -> Value {
    fn of(data_type: &DataType) -> Value {
        match data_type {
            DataType::Struct(fields) => json_of(fields),
            DataType::List(item) => json!({"type": "array", "elementType": of(item.data_type()), "containsNull": true}),
            DataType::Map(entry, _) if let DataType::Struct(pair) = entry.data_type() => {
                let [key, value] = [0, 1].map(|at| of(pair[at].data_type()));
                json!({"type": "map", "keyType": key, "valueType": value, "valueContainsNull": true})
            }
            DataType::Decimal128(precision, scale) => format!("decimal({precision},{scale})").into(),
            DataType::Utf8View => "string".into(),
            DataType::BinaryView => "binary".into(),
            plain => plain_types().into_iter().find(|(_, other)| other == plain).map(|(name, _)| name).into(),
        }
    }
    let field = |it: &FieldRef| json!({"name": it.name(), "type": of(it.data_type()), "nullable": it.is_nullable(), "metadata": {}});
    json!({"type": "struct", "fields": Vec::from_iter(columns.iter().map(field))})
}
