//! The types that a table gives its files' columns.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion_expr::binary::type_union_resolution;
use evenkeel_common::expr::field_named;

/// The metadata of a field that holds UUIDs.
pub(crate) const UUID_MARK: (&str, &str) = ("ARROW:extension:name", "arrow.uuid");

/// The types that operators work on. Strings become views, which are gathered without copying their bytes.
pub(crate) fn working_schema(stored: &Schema) -> SchemaRef {
    let field = |field: &FieldRef| field.as_ref().clone().with_data_type(working_type(field.data_type()));
    Arc::new(Schema::new(Vec::from_iter(stored.fields().iter().map(field))))
}

pub(crate) fn working_type(stored: &DataType) -> DataType {
    match stored {
        DataType::Utf8 | DataType::LargeUtf8 => DataType::Utf8View,
        DataType::Binary | DataType::LargeBinary => DataType::BinaryView,
        DataType::Dictionary(_, values) => working_type(values),
        other => other.clone(),
    }
}

/// Replaces each field that is not nested, depth first. That is the order of a Parquet file's columns.
pub(crate) fn map_leaves(fields: &Fields, leaf: &mut impl FnMut(&Field) -> Field) -> Fields {
    fn map(field: &FieldRef, leaf: &mut impl FnMut(&Field) -> Field) -> FieldRef {
        let data_type = match field.data_type() {
            DataType::Struct(fields) => DataType::Struct(map_leaves(fields, leaf)),
            DataType::List(item) => DataType::List(map(item, leaf)),
            DataType::LargeList(item) => DataType::LargeList(map(item, leaf)),
            DataType::ListView(item) => DataType::ListView(map(item, leaf)),
            DataType::LargeListView(item) => DataType::LargeListView(map(item, leaf)),
            DataType::FixedSizeList(item, size) => DataType::FixedSizeList(map(item, leaf), *size),
            DataType::Map(entry, is_sorted) => DataType::Map(map(entry, leaf), *is_sorted),
            _ => return Arc::new(leaf(field)),
        };
        Arc::new(field.as_ref().clone().with_data_type(data_type))
    }
    fields.iter().map(|field| map(field, leaf)).collect()
}

/// A file's columns as SQL sees them, where a UUID is text.
pub(crate) fn with_uuids_as_text(schema: &Schema) -> SchemaRef {
    let mut as_text = |field: &Field| match field.metadata().get(UUID_MARK.0) {
        Some(name) if name == UUID_MARK.1 => Field::new(field.name(), DataType::Utf8View, field.is_nullable()),
        _ => field.clone(),
    };
    Arc::new(Schema::new(map_leaves(schema.fields(), &mut as_text)))
}

/// A type that holds a column's values in two files. A struct has the fields of both.
pub fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    let common_field =
        |a: &Field, b: &Field| Some(Field::new(a.name(), common_type(a.data_type(), b.data_type())?, true));
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (DataType::Null, other) | (other, DataType::Null) => other.clone(),
        (DataType::Struct(a), DataType::Struct(b)) => {
            let nullable = |field: &FieldRef| field.as_ref().clone().with_nullable(true);
            let mut fields = Vec::from_iter(a.iter().map(nullable));
            for (position, field) in b.iter().enumerate() {
                match (0..a.len()).find(|at| field_named(b, a[*at].name(), a) == Some(position)) {
                    Some(at) => fields[at] = common_field(&a[at], field)?,
                    None => fields.push(nullable(field)),
                }
            }
            DataType::Struct(fields.into())
        }
        (DataType::List(a), DataType::List(b)) => DataType::List(common_field(a, b)?.into()),
        (DataType::List(a) | DataType::LargeList(a), DataType::List(b) | DataType::LargeList(b)) => {
            DataType::LargeList(common_field(a, b)?.into())
        }
        (DataType::Map(a, _), DataType::Map(b, _)) => {
            let (DataType::Struct(own), DataType::Struct(other)) = (a.data_type(), b.data_type()) else { return None };
            let (key, value) =
                (common_field(&own[0], &other[0])?.with_nullable(false), common_field(&own[1], &other[1])?);
            DataType::Map(Field::new_struct(a.name(), vec![key, value], false).into(), false)
        }
        _ if a.is_string() || b.is_string() => DataType::Utf8View,
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => DataType::Float64,
        (DataType::Timestamp(unit, zone), DataType::Timestamp(other_unit, other_zone)) => {
            DataType::Timestamp(*unit.max(other_unit), zone.clone().or(other_zone.clone()))
        }
        _ => type_union_resolution(&[a.clone(), b.clone()])?,
    })
}
