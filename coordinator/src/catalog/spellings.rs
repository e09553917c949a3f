//! Columns are known in lower case, so that a name without quotes finds one whatever its case. Their own spellings still
//! work in quotes, and head the result.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use evenkeel_common::Error;
use evenkeel_common::plan::Format;

use super::Table;

#[derive(Debug, Default)]
pub struct Spellings {
    /// For the tables of this statement, each column's spelling by its name.
    shown: BTreeMap<String, String>,
    /// For the tables of this statement, why some columns are text.
    remarks: BTreeMap<String, String>,
}

impl Spellings {
    pub fn begin_statement(&mut self) {
        self.shown.clear();
        self.remarks.clear();
    }

    pub fn note(&mut self, table: &Table) {
        for (field, spelling) in table.schema.fields().iter().zip(table.spellings.iter()) {
            self.shown.entry(field.name().clone()).or_insert_with(|| spelling.clone());
        }
        for (at, field) in table.schema.fields().iter().enumerate().filter(|(_, field)| field.data_type().is_string()) {
            let mut texts = table.files.iter().filter(|file| matches!(file.format, Format::Text(_)));
            if let Some((cell, path)) =
                texts.find_map(|file| Some((file.odd_cell(table.position_in(file, at)?)?, file.path.display())))
            {
                self.remarks.insert(
                    field.name().clone(),
                    format!("\n  column '{}' is text, since it has '{cell}' in {path}", field.name()),
                );
            }
        }
    }

    /// An error about text where numbers were wanted, with the likely reason.
    pub fn explained(&self, sql: &str, error: Error) -> Error {
        let (Error::Invalid(message), sql) = (&error, sql.to_lowercase()) else { return error };
        let remarks = self.remarks.iter().filter(|(name, _)| message.contains("Utf8") && sql.contains(*name));
        Error::Invalid(remarks.fold(message.clone(), |message, (_, remark)| message + remark))
    }

    pub fn restored(&self, schema: &Schema) -> SchemaRef {
        let field =
            |field: &Arc<Field>| field.as_ref().clone().with_name(self.shown.get(field.name()).unwrap_or(field.name()));
        Arc::new(Schema::new(schema.fields().iter().map(field).collect::<Vec<_>>()))
    }
}
