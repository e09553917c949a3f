//! `*` and `table.*`, with their options.

use arrow::array::StringArray;
use arrow::compute::ilike;
use datafusion_common::Result;
use datafusion_common::{Column, TableReference, not_impl_err, plan_err};
use datafusion_sql::planner::object_name_to_table_reference;
use sqlparser::ast::{
    ExcludeSelectItem, Ident, RenameSelectItem, SelectItemQualifiedWildcardKind, WildcardAdditionalOptions,
};

use super::scope::{column_named, named, not_found};
use super::{Binder, Item, normalized, refuse};

impl Binder<'_> {
    pub(super) fn all_columns(&mut self, table: Option<&TableReference>) -> Result<Vec<Item>> {
        let scope = &self.levels.last().expect("clauses are bound inside a level").scope;
        let chosen = scope.iter().filter(|entry| table.map_or(!entry.needs_table, |table| entry.is_of(table)));
        let items = Vec::from_iter(chosen.map(|entry| Item {
            table: entry.table.clone(),
            name: entry.name.clone(),
            value: self.columns.expr(entry.column),
            syntax: None,
        }));
        match table {
            _ if !items.is_empty() => Ok(items),
            Some(table) => plan_err!("there is no table named '{table}' in FROM"),
            None => plan_err!("SELECT * needs a table"),
        }
    }

    pub(super) fn wildcard(
        &mut self,
        table: Option<&SelectItemQualifiedWildcardKind>,
        options: &WildcardAdditionalOptions,
    ) -> Result<Vec<Item>> {
        let WildcardAdditionalOptions {
            wildcard_token: _,
            opt_ilike,
            opt_exclude,
            opt_except,
            opt_replace,
            opt_rename,
            opt_alias,
        } = options;
        refuse([(opt_alias.is_some(), "an alias for *")])?;
        let table = table.map(|table| match table {
            SelectItemQualifiedWildcardKind::ObjectName(name) => object_name_to_table_reference(name.clone(), true),
            SelectItemQualifiedWildcardKind::Expr(_) => not_impl_err!("* after an expression is not supported"),
        });
        let mut items = self.all_columns(table.transpose()?.as_ref())?;
        if let Some(filter) = opt_ilike {
            let names = StringArray::from_iter_values(items.iter().map(|item| &item.name));
            let matches = ilike(&names, &StringArray::new_scalar(&filter.pattern))?;
            items =
                items.into_iter().zip(matches.values()).filter_map(|(item, is_kept)| is_kept.then_some(item)).collect();
        }

        let excluded = match opt_exclude {
            Some(ExcludeSelectItem::Single(name)) => std::slice::from_ref(name),
            Some(ExcludeSelectItem::Multiple(names)) => names,
            None => &[],
        };
        let excluded = excluded.iter().map(|name| name.0.iter().filter_map(|part| part.as_ident().cloned()).collect());
        let excepted =
            opt_except.iter().flat_map(|list| [&list.first_element].into_iter().chain(&list.additional_elements));
        for name in excluded.chain(excepted.map(|name| vec![name.clone()])) {
            self.positions(&items, &name)?.into_iter().rev().for_each(|at| _ = items.remove(at));
        }
        for replacement in opt_replace.iter().flat_map(|list| &list.items) {
            let value = self.expr(&replacement.expr)?;
            for at in self.positions(&items, std::slice::from_ref(&replacement.column_name))? {
                (items[at].table, items[at].value) = (None, value.clone());
            }
        }
        let renamed = match opt_rename {
            Some(RenameSelectItem::Single(name)) => std::slice::from_ref(name),
            Some(RenameSelectItem::Multiple(names)) => names,
            None => &[],
        };
        let places = renamed.iter().map(|it| self.positions(&items, std::slice::from_ref(&it.ident)));
        for (places, name) in places.collect::<Result<Vec<_>>>()?.into_iter().zip(renamed) {
            places.into_iter().for_each(|at| (items[at].table, items[at].name) = (None, normalized(&name.alias)));
        }
        if items.is_empty() { plan_err!("the options of * leave no column") } else { Ok(items) }
    }

    /// The items that an option names. There must be one.
    fn positions(&mut self, items: &[Item], name: &[Ident]) -> Result<Vec<usize>> {
        let name @ Column { relation, .. } = &column_named(name);
        let is_of_table = |at: &usize| relation.iter().all(|it| items[*at].table.iter().any(|own| own.resolved_eq(it)));
        let found = named((0..items.len()).filter(is_of_table), &name.name, |at| &items[*at].name);
        if found.is_empty() { Err(not_found(name.clone(), self.level().scope.iter())) } else { Ok(found) }
    }
}
