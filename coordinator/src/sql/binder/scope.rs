//! Finding the column that a name means.

use datafusion_common::{Column, SchemaError, TableReference};
use datafusion_common::{DataFusionError, Result};
use datafusion_expr::Expr;
use evenkeel_common::expr::folded;
use sqlparser::ast::Ident;

use super::deferred::Deferred;
use super::{Binder, normalized, refuse};
use crate::sql::columns::Col;

/// A column, as a query can name it.
#[derive(Clone)]
pub struct ScopeEntry {
    pub table: Option<TableReference>,
    pub name: String,
    pub column: Col,
    /// Whether only `table.name` finds it, as for the sides of a column that USING has merged.
    pub needs_table: bool,
}

impl ScopeEntry {
    pub fn new(table: Option<TableReference>, name: impl Into<String>, column: Col) -> Self {
        Self { table, name: name.into(), column, needs_table: false }
    }

    pub fn is_of(&self, table: &TableReference) -> bool {
        self.table.as_ref().is_some_and(|own| own.resolved_eq(table))
    }

    pub fn full_name(&self) -> Column {
        Column::new(self.table.clone(), &self.name)
    }
}

/// What the first parts of a name such as `t.address.city` mean.
pub struct Resolved {
    pub value: Expr,
    /// None for an alias of the select list.
    pub entry: Option<ScopeEntry>,
    /// The parts that were used. The others name fields.
    pub parts: usize,
}

/// The items that have this name, or else those that have it in another case.
pub fn named<'a, T>(items: impl Iterator<Item = T> + Clone, name: &str, name_of: impl Fn(&T) -> &'a str) -> Vec<T> {
    let exact = Vec::from_iter(items.clone().filter(|item| name_of(item) == name));
    if !exact.is_empty() {
        return exact;
    }
    let name = folded(name);
    items.filter(|item| folded(name_of(item)) == name).collect()
}

pub fn ambiguous(field: Column) -> DataFusionError {
    DataFusionError::SchemaError(Box::new(SchemaError::AmbiguousReference { field: Box::new(field) }), Box::new(None))
}

pub fn not_found<'a>(field: Column, known: impl Iterator<Item = &'a ScopeEntry>) -> DataFusionError {
    let error =
        SchemaError::FieldNotFound { field: Box::new(field), valid_fields: known.map(ScopeEntry::full_name).collect() };
    DataFusionError::SchemaError(Box::new(error), Box::new(None))
}

/// The position of the one entry that `name` means.
pub fn find(entries: &[ScopeEntry], name: &Column) -> Result<Option<usize>> {
    let is_candidate =
        |at: &usize| name.relation.as_ref().map_or(!entries[*at].needs_table, |it| entries[*at].is_of(it));
    match named((0..entries.len()).filter(is_candidate), &name.name, |at| &entries[*at].name)[..] {
        [] => Ok(None),
        [at] => Ok(Some(at)),
        _ => Err(ambiguous(name.clone())),
    }
}

/// A column's name of one to four parts.
pub fn column_named(parts: &[Ident]) -> Column {
    let mut parts = Vec::from_iter(parts.iter().map(normalized));
    let name = parts.pop().unwrap_or_default();
    let table = match &parts[..] {
        [] => None,
        [table] => Some(TableReference::bare(&**table)),
        [schema, table] => Some(TableReference::partial(&**schema, &**table)),
        [.., catalog, schema, table] => Some(TableReference::full(&**catalog, &**schema, &**table)),
    };
    Column::new(table, name)
}

impl Binder<'_> {
    /// Like [`Binder::resolve`], but a name that no level has may be the alias of an item of the select list.
    pub(super) fn resolve_laterally(&mut self, parts: &[Ident]) -> Result<Resolved> {
        let (name, error) = match self.resolve(parts) {
            Err(error) if !matches!(&error, DataFusionError::SchemaError(cause, _) if matches!(**cause, SchemaError::AmbiguousReference { .. })) => {
                (normalized(&parts[0]), error)
            }
            resolved => return resolved,
        };
        let lateral = &mut self.level().lateral;
        let Some(&at) = named(0..lateral.len(), &name, |at| &lateral[*at].0).last() else { return Err(error) };
        // The item sees only those before it.
        let hidden = lateral.split_off(at);
        let value = self.expr(&hidden[0].1)?;
        self.level().lateral.extend(hidden);
        let read = self.reads_in_depth(&value);
        let is_volatile = read.iter().any(|it| matches!(self.level().deferred.get(it), Some(Deferred::Volatile(_))));
        refuse([(is_volatile, &format!("a reference to '{name}', which is volatile, in its own SELECT"))])?;
        Ok(Resolved { value, entry: None, parts: 1 })
    }

    /// Looks in each level from the inside out. In the innermost, a name that is no column may be an alias.
    pub(super) fn resolve(&self, parts: &[Ident]) -> Result<Resolved> {
        for (depth, level) in self.levels.iter().rev().enumerate() {
            let name = normalized(&parts[0]);
            let alias = || match &named(level.aliases.iter().filter(|_| depth == 0), &name, |(name, _)| name)[..] {
                [] => Ok(None),
                [(_, value), others @ ..] if others.iter().all(|(_, other)| other == value) => {
                    Ok(Some(Resolved { value: value.clone(), entry: None, parts: 1 }))
                }
                _ => Err(ambiguous(Column::from_name(&name))),
            };
            for count in (1..=parts.len().min(4)).rev() {
                let entry = match find(&level.scope, &column_named(&parts[..count])) {
                    Ok(Some(at)) => &level.scope[at],
                    Ok(None) => continue,
                    Err(error) => return if count == 1 { alias()?.ok_or(error) } else { Err(error) },
                };
                // After GROUP BY, a column that is not grouped can be read only by an aggregate.
                let is_gone =
                    level.aggregate_depth == 0 && level.grouped.iter().any(|keys| !keys.contains(&entry.column));
                if let Some(alias) = if is_gone && count == 1 { alias()? } else { None } {
                    return Ok(alias);
                }
                return Ok(Resolved {
                    value: self.columns.expr(entry.column),
                    entry: Some(entry.clone()),
                    parts: count,
                });
            }
            if let Some(alias) = alias()? {
                return Ok(alias);
            }
        }
        let known = self.levels.iter().rev().flat_map(|level| &level.scope);
        Err(not_found(column_named(&parts[..parts.len().min(4)]), known))
    }
}
