//! Columns are known in lower case, so that a name without quotes finds one whatever its case. Their own spellings still
//! work in quotes, and head the result.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::sql::sqlparser::tokenizer::Word;
use evenkeel_common::Error;
use evenkeel_common::files::folded;
use evenkeel_common::plan::Format;

use super::Table;

const REMEMBERED_MAX: usize = 100_000;

#[derive(Debug, Default)]
pub struct Spellings {
    /// For the tables of this statement, each column's spelling by its name.
    shown: BTreeMap<String, String>,
    /// The names that are spelt otherwise, in any table so far. A view opens none when it is used.
    changed: BTreeSet<String>,
    /// For the tables of this statement, why some columns are text.
    remarks: BTreeMap<String, String>,
}

impl Spellings {
    pub fn begin_statement(&mut self) {
        self.shown.clear();
        self.remarks.clear();
        if self.changed.len() > REMEMBERED_MAX {
            self.changed.clear();
        }
    }

    pub fn note(&mut self, table: &Table) {
        for (field, spelling) in table.schema.fields().iter().zip(table.spellings.iter()) {
            self.changed.extend((field.name() != spelling).then(|| field.name().clone()));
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

    /// The name that a word means, if that is not the word itself. SQL lowers only the case of ASCII letters.
    pub fn meant_by(&self, word: &Word) -> Option<String> {
        let as_read = if word.quote_style.is_some() { word.value.clone() } else { word.value.to_ascii_lowercase() };
        let name = folded(&word.value);
        let is_column = self.changed.contains(&name) || (word.quote_style.is_none() && self.shown.contains_key(&name));
        (is_column && name != as_read && !self.shown.contains_key(&as_read)).then_some(name)
    }

    pub fn restored(&self, schema: &Schema) -> SchemaRef {
        let field =
            |field: &Arc<Field>| field.as_ref().clone().with_name(self.shown.get(field.name()).unwrap_or(field.name()));
        Arc::new(Schema::new(schema.fields().iter().map(field).collect::<Vec<_>>()))
    }
}
