//! What the sniffer tells the planner: how a file's columns are read, and its pieces.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use evenkeel_common::expr::folded;
use evenkeel_common::plan::text::{CellFormat, TextLayout};
use evenkeel_common::plan::{Piece, Records, Shape};
use evenkeel_common::{Error, Result};

use super::SniffedFile;
use crate::formats::ReadOptions;
use crate::formats::text::findings::SniffedColumn;
use crate::formats::text::json_array::Framing;
use crate::formats::text::{Guess, json_types};
use crate::formats::types::working_type;

impl SniffedFile {
    /// How to read the file. `in_table` has what all the table's files show of a column, by its folded name.
    pub fn layout(
        &self,
        options: &ReadOptions,
        declared: Option<&SchemaRef>,
        in_table: &HashMap<String, SniffedColumn>,
    ) -> Result<TextLayout> {
        let is_twin = |name: &String| self.columns.iter().filter(|other| folded(&other.name) == *name).count() > 1;
        let shared = |column: &SniffedColumn| {
            Some(folded(&column.name))
                .filter(|name| self.columns.len() > 1000 || !is_twin(name))
                .and_then(|name| in_table.get(&name))
        };
        let merged = Vec::from_iter(self.columns.iter().map(|column| shared(column).unwrap_or(column)));
        let mut marks = merged.iter().filter_map(|column| column.guess.has_decimal_comma());
        let usual_comma = marks.next().filter(|first| marks.all(|other| other == *first));
        let delimiter = self.dialect.map_or(b',', |dialect| if dialect.width == 1 { b',' } else { dialect.delimiter });
        let options = &ReadOptions {
            has_decimal_comma: if self.dialect.is_some() { options.has_decimal_comma } else { Some(false) },
            ..*options
        };
        let column = |(own, all): (&SniffedColumn, &&SniffedColumn)| match &own.json_type {
            nested if nested.is_nested() => {
                (CellFormat::Nested, json_types::wider(&all.json_type, nested).unwrap_or_else(|| nested.clone()))
            }
            _ => all.guess.choose(&own.name, options, usual_comma, delimiter),
        };
        let mut chosen: Vec<_> = self.columns.iter().zip(&merged).map(column).collect();
        let mut names: Vec<String> = self.columns.iter().map(|column| column.name.clone()).collect();
        // Declared columns match a CSV file's by position.
        if let Some((declared, dialect)) = declared.zip(self.dialect).filter(|_| !self.cuts.is_empty()) {
            let count = declared.fields().len();
            if !(chosen.len()..=dialect.width).contains(&count) {
                return Err(Error::invalid(format!("it has {} columns, and {count} were declared", chosen.len())));
            }
            chosen.resize(count, (CellFormat::Text, DataType::Null));
            let as_declared = |(field, found): (&Arc<Field>, _)| {
                (Guess::choose_as(field.data_type(), options, found), working_type(field.data_type()))
            };
            chosen = declared.fields().iter().zip(chosen).map(as_declared).collect();
            names = declared.fields().iter().map(|field| field.name().clone()).collect();
        }
        let fields =
            names.into_iter().zip(&chosen).map(|(name, (_, data_type))| Field::new(name, data_type.clone(), true));
        Ok(TextLayout {
            dialect: self.dialect,
            spans_lines: self.framing != Framing::Lines,
            encoding: self.encoding.map(|encoding| encoding.name().to_owned()),
            shape: Shape(Arc::new(Schema::new(fields.collect::<Vec<_>>()))),
            presumed_ways: self.is_presumed.then(|| merged.iter().map(|column| column.guess.deciding_ways()).collect()),
            cell_formats: chosen.into_iter().map(|(reading, _)| reading).collect(),
        })
    }

    /// Its pieces, each with its rows.
    pub fn pieces(&self) -> Vec<(Piece, u64)> {
        if !self.is_sequential || self.cuts.is_empty() {
            return self.cuts.iter().map(|(cut, rows)| (Piece::Records(cut.clone()), *rows)).collect();
        }
        let (cuts, rows): (Vec<Records>, Vec<u64>) = self.cuts.iter().cloned().unzip();
        vec![(Piece::Sequence(cuts), rows.iter().sum())]
    }

    /// The least and the greatest value of a column in each piece, if it is all integers or plain dates.
    pub fn ranges(&self, column: usize, data_type: &DataType) -> Option<Vec<(i64, i64)>> {
        let whole = self
            .columns
            .get(column)
            .filter(|column| !self.is_presumed && column.guess.has_range_as(data_type))?
            .guess
            .range;
        let of_piece = |ranges: &Vec<(i64, i64)>| {
            ranges.get(column).copied().filter(|(least, most)| least <= most).unwrap_or(whole)
        };
        Some(if self.is_sequential { vec![whole] } else { self.ranges.iter().map(of_piece).collect() })
    }
}
