//! Finding a table's columns in a file. They may have been renamed since, so they are known by an id or a physical name.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use evenkeel_common::expr::folded;
use evenkeel_common::{Error, Result};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::arrow::{PARQUET_FIELD_ID_META_KEY, parquet_to_arrow_schema};

use crate::formats::types::working_type;

const ID: &str = "id";
/// The names that a file without ids may have for it, one on each line.
const NAMES: &str = "names";

/// A column or a field of a struct, with how files know it.
pub fn mapped(name: &str, data_type: DataType, id: Option<i64>, names: &[&str]) -> Field {
    let known_by = [id.map(|id| (ID.to_owned(), id.to_string())), Some((NAMES.to_owned(), names.join("\n")))];
    Field::new(name, data_type, true).with_metadata(HashMap::from_iter(known_by.into_iter().flatten()))
}

pub fn id_of(field: &Field) -> Option<i64> {
    field.metadata().get(ID)?.parse().ok()
}

pub fn physical_names(field: &Field) -> impl Iterator<Item = &str> {
    field.metadata().get(NAMES).into_iter().flat_map(|names| names.lines())
}

pub fn list_of(item: DataType) -> DataType {
    DataType::new_list(item, true)
}

pub fn map_of(key: DataType, value: DataType) -> DataType {
    let pair = vec![Field::new("key", key, false), Field::new("value", value, true)];
    DataType::Map(Field::new_struct("entries", pair, false).into(), false)
}

/// The columns as SQL sees them.
pub fn logical_schema(mapped: &Fields) -> SchemaRef {
    let column = |field: &FieldRef| Field::new(field.name(), working_type(&named_as(field.data_type(), None)), true);
    Arc::new(Schema::new(Vec::from_iter(mapped.iter().map(column))))
}

/// The position among a file's fields of a table's.
fn position(wanted: &Field, stored: &Fields) -> Option<usize> {
    let id = |field: &FieldRef| field.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse::<i64>().ok();
    if let Some(wanted) = id_of(wanted).filter(|_| stored.iter().any(|field| id(field).is_some())) {
        return stored.iter().position(|field| id(field) == Some(wanted));
    }
    let by_name = |name: &str| {
        let exact = stored.find(name).map(|(at, _)| at);
        exact.or_else(|| stored.iter().position(|field| folded(field.name()) == folded(name)))
    };
    physical_names(wanted).find_map(by_name)
}

/// A name that no column has.
fn absent(position: usize) -> String {
    format!("\0{position}")
}

/// A table's type without its ids. If a file's type is given, the fields of structs get their names from that.
fn named_as(wanted: &DataType, stored: Option<&DataType>) -> DataType {
    match (wanted, stored) {
        (DataType::Struct(fields), _) => {
            let field = |(at, field): (usize, &FieldRef)| {
                let (name, inner) = match stored {
                    Some(DataType::Struct(stored)) => match position(field, stored) {
                        Some(found) => (stored[found].name().clone(), Some(stored[found].data_type())),
                        None => (absent(at), None),
                    },
                    _ => (field.name().clone(), None),
                };
                Field::new(name, named_as(field.data_type(), inner), true)
            };
            DataType::Struct(fields.iter().enumerate().map(field).collect())
        }
        (DataType::List(item), Some(DataType::List(stored))) => {
            list_of(named_as(item.data_type(), Some(stored.data_type())))
        }
        (DataType::List(item), _) => list_of(named_as(item.data_type(), None)),
        (DataType::Map(..), _) => {
            let part = |map: &DataType, at: usize| match map {
                DataType::Map(entry, _) if let DataType::Struct(pair) = entry.data_type() => {
                    Some(pair.get(at)?.data_type().clone())
                }
                _ => None,
            };
            let [key, value] = [0, 1].map(|at| {
                named_as(&part(wanted, at).unwrap_or(DataType::Null), stored.and_then(|it| part(it, at)).as_ref())
            });
            map_of(key, value)
        }
        (plain, _) => plain.clone(),
    }
}

/// How one file has a table's columns.
pub struct FileMapping {
    /// For each of the file's columns, the table's name for it.
    pub names: Vec<String>,
    /// The file's nested columns whose fields have other names, each with the table's type under the file's names.
    pub nested: Vec<(usize, DataType)>,
}

impl FileMapping {
    pub fn new(mapped: &Fields, footer: &ArrowReaderMetadata) -> Result<Self> {
        // An Arrow schema in the footer may lack the ids.
        let stored = parquet_to_arrow_schema(footer.parquet_schema(), None).map_err(Error::invalid)?;
        let (mut names, mut nested) = (Vec::from_iter((0..stored.fields().len()).map(absent)), Vec::new());
        for (wanted, at) in mapped.iter().filter_map(|wanted| Some((wanted, position(wanted, stored.fields())?))) {
            names[at] = wanted.name().clone();
            let as_stored = named_as(wanted.data_type(), Some(stored.field(at).data_type()));
            nested.extend((as_stored != named_as(wanted.data_type(), None)).then_some((at, as_stored)));
        }
        Ok(Self { names, nested })
    }
}
