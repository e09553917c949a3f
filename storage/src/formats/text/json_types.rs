//! The type that holds a JSON key's values.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use serde_json::Value;

pub const KEYS_MAX: usize = 20_000;

pub fn type_of(value: &Value) -> Option<DataType> {
    Some(match value {
        Value::Null => DataType::Null,
        Value::Bool(_) => DataType::Boolean,
        Value::Number(number) if number.is_i64() => DataType::Int64,
        Value::Number(number) if number.is_f64() => DataType::Float64,
        Value::Number(_) | Value::String(_) => DataType::Utf8,
        Value::Array(items) => {
            DataType::new_list(items.iter().try_fold(DataType::Null, |all, item| wider(&all, &type_of(item)?))?, true)
        }
        Value::Object(members) => DataType::Struct(
            members.iter().map(|(key, value)| Some(Field::new(key, type_of(value)?, true))).collect::<Option<_>>()?,
        ),
    })
}

/// A type that holds the values of both, if there is one.
pub fn wider(a: &DataType, b: &DataType) -> Option<DataType> {
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (DataType::Null, other) | (other, DataType::Null) => other.clone(),
        (DataType::List(a), DataType::List(b)) => DataType::new_list(wider(a.data_type(), b.data_type())?, true),
        (DataType::Struct(a), DataType::Struct(b)) if a.len().max(b.len()) <= KEYS_MAX => {
            let widened = |own: &Arc<Field>| {
                let other = b.find(own.name()).map_or(&DataType::Null, |(_, other)| other.data_type());
                Some(Field::new(own.name(), wider(own.data_type(), other)?, true))
            };
            let new = b.iter().filter(|field| a.find(field.name()).is_none()).map(|field| Some(field.as_ref().clone()));
            DataType::Struct(a.iter().map(widened).chain(new).collect::<Option<_>>()?)
        }
        _ if a.is_nested() || b.is_nested() => return None,
        _ if a.is_numeric() && b.is_numeric() => DataType::Float64,
        _ => DataType::Utf8,
    })
}

pub fn clash(key: &str) -> String {
    format!("the values of '{key}' are lists or objects in some places, and something else in others")
}
