//! SUMMARIZE, and DESCRIBE as a subquery. Both make one row of lists, which is unnested to a row for each column.

use arrow::datatypes::DataType;
use datafusion_common::Result;

use super::select::Clauses;
use super::syntax::{expression, item, one_row_each, text};
use super::{Binder, Bound};
use crate::sql::algebra::{JoinKind, Tree};

/// Each figure's name, how it is computed from column `x`, and whether only numbers have it.
const FIGURES: [(&str, &str, bool); 10] = [
    ("min", "min({x})::varchar", false),
    ("max", "max({x})::varchar", false),
    ("approx_unique", "approx_distinct({x}::varchar)::bigint", false),
    ("avg", "avg({x}::double)::varchar", true),
    ("std", "stddev({x}::double)::varchar", true),
    ("q25", "approx_percentile_cont({x}::double, 0.25)::varchar", true),
    ("q50", "approx_percentile_cont({x}::double, 0.5)::varchar", true),
    ("q75", "approx_percentile_cont({x}::double, 0.75)::varchar", true),
    ("count", "count(*)", false),
    ("null_percentage", "(100.0 * (count(*) - count({x})) / nullif(count(*), 0))::decimal(9, 2)", false),
];

impl Binder<'_> {
    pub(super) fn describe(&mut self, input: Bound) -> Result<Bound> {
        let types = input.visible().map(|entry| text(&self.columns.data_type(entry.column).to_string()));
        let items = [
            one_row_each(input.visible().map(|entry| text(&entry.name)), "column_name"),
            one_row_each(types, "data_type"),
            item(text("YES"), "is_nullable"),
        ];
        // No row is read. The tables stay in the query so that types which were only presumed are found out.
        let tree = Tree::unit().join(JoinKind::Left, input.tree.limit(0, Some(0)), Vec::new());
        self.select_from(Bound { tree, entries: Vec::new() }, &Clauses { items: Some(&items), ..Clauses::default() })
    }

    /// It takes one pass of aggregates over all columns.
    pub(super) fn summarize(&mut self, mut input: Bound) -> Result<Bound> {
        input.entries.retain(|entry| !entry.needs_table);
        let types = Vec::from_iter(input.entries.iter().map(|entry| self.columns.data_type(entry.column).clone()));
        let mut items = vec![
            one_row_each(input.entries.iter().map(|entry| text(&entry.name)), "column_name"),
            one_row_each(types.iter().map(|it| text(&it.to_string())), "column_type"),
        ];
        // The columns' own names may be the same.
        input.entries.iter_mut().enumerate().for_each(|(at, entry)| entry.name = format!("c{at}"));
        for (name, formula, is_for_numbers) in FIGURES {
            let figure = |(at, of): (usize, &DataType)| {
                let is_plain = !of.is_nested() && !of.is_binary() && !of.is_null();
                let has_it = if is_for_numbers { of.is_numeric() } else { is_plain || formula.contains("count") };
                expression(&if has_it { formula.replace("{x}", &format!("c{at}")) } else { "null".into() })
            };
            items.push(one_row_each(types.iter().enumerate().map(figure).collect::<Result<Vec<_>>>()?, name));
        }
        self.select_from(input, &Clauses { items: Some(&items), ..Clauses::default() })
    }
}
