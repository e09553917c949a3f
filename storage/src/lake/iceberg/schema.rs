//! Iceberg's types as Arrow's.

use std::path::Path;

use arrow::datatypes::{DataType, Fields, TimeUnit};
use evenkeel_common::Result;
use serde_json::Value;

use crate::lake::delta::decimal;
use crate::lake::mapping::{list_of, map_of, mapped};
use crate::lake::{damaged, unsupported};

/// The fields of a struct. `names` is the table's name mapping, for files without ids.
pub fn fields(table: &Path, of: &Value, names: Option<&Value>) -> Result<Fields> {
    let field = |field: &Value| {
        let (Some(name), Some(id)) = (field["name"].as_str(), field["id"].as_i64()) else {
            return Err(damaged(table, "a column has no name or no id"));
        };
        if !field["initial-default"].is_null() {
            return Err(unsupported(table, &format!("an initial default for column '{name}'")));
        }
        let known = names.and_then(|names| names_of(names, id)).and_then(Value::as_array);
        let known = known.map_or(vec![name], |names| names.iter().filter_map(Value::as_str).collect());
        Ok(mapped(name, data_type(table, &field["type"], names)?, Some(id), &known))
    };
    of["fields"].as_array().ok_or_else(|| damaged(table, "a struct has no fields"))?.iter().map(field).collect()
}

fn names_of(mapping: &Value, id: i64) -> Option<&Value> {
    mapping
        .as_array()?
        .iter()
        .find_map(|it| if it["field-id"] == id { Some(&it["names"]) } else { names_of(&it["fields"], id) })
}

fn data_type(table: &Path, of: &Value, names: Option<&Value>) -> Result<DataType> {
    let inner = |key: &str| data_type(table, &of[key], names);
    Ok(match of.as_str().or(of["type"].as_str()).unwrap_or_default() {
        "struct" => DataType::Struct(fields(table, of, names)?),
        "list" => list_of(inner("element")?),
        "map" => map_of(inner("key")?, inner("value")?),
        "boolean" => DataType::Boolean,
        "int" => DataType::Int32,
        "long" => DataType::Int64,
        "float" => DataType::Float32,
        "double" => DataType::Float64,
        "date" => DataType::Date32,
        "time" => DataType::Time64(TimeUnit::Microsecond),
        "timestamp" => DataType::Timestamp(TimeUnit::Microsecond, None),
        "timestamptz" => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        "timestamp_ns" => DataType::Timestamp(TimeUnit::Nanosecond, None),
        "timestamptz_ns" => DataType::Timestamp(TimeUnit::Nanosecond, Some("UTC".into())),
        "string" | "unknown" => DataType::Utf8,
        // Its bounds are bytes, and this type tells it from a string.
        "uuid" => DataType::LargeUtf8,
        "binary" => DataType::Binary,
        name if name.starts_with("fixed[") => DataType::Binary,
        name => decimal(name).ok_or_else(|| unsupported(table, &format!("the type '{name}'")))?,
    })
}
