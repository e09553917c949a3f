//! The binder: it resolves the names in a query's syntax tree, and builds the query's [`Tree`].
//!
//! Each SELECT has a [`Level`]. Binding an expression gives a scalar expression over columns. What an operator must
//! compute first, such as an aggregate or a subquery, becomes a *deferred* column of the level, and `provide` adds that
//! operator when a clause needs the column.

mod calls;
mod deferred;
mod each_column;
mod expression;
mod files;
mod from;
mod functions;
mod grouping;
mod joins;
mod macros;
mod named;
mod pivot;
mod query;
mod sample;
mod scope;
mod select;
mod set_operations;
mod subquery;
mod summarize;
mod syntax;
mod wildcard;

use std::collections::{BTreeMap, HashMap, VecDeque};

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::{ScalarValue, TableReference, not_impl_err};
use datafusion_expr::Expr;
use sqlparser::ast::{self, Ident, WindowSpec};

use self::deferred::Deferred;
pub use self::files::sources;
pub use self::functions::{Context, column_type};
use self::named::Names;
use self::scope::ScopeEntry;
use super::Tables;
use super::algebra::Tree;
use super::columns::{Col, ColSet, Columns};

pub struct Binder<'a> {
    now: super::Now,
    pub columns: Columns,
    /// The queries around the place that is being bound, the innermost last.
    levels: Vec<Level>,
    names: Names,
    parameters: Option<&'a [ScalarValue]>,
    pub parameter_types: BTreeMap<String, DataType>,
    /// What the preliminary queries have found, in the order in which the PIVOTs need it.
    pub pivot_values: VecDeque<Vec<String>>,
    /// After a failure, the query whose rows would let binding go on.
    pub preliminary: Option<Bound>,
}

/// What is known inside one SELECT.
#[derive(Default)]
struct Level {
    /// The columns that can be named here.
    scope: Vec<ScopeEntry>,
    /// Every column that has been in scope. Any other that an expression reads is deferred, or belongs to an outer level.
    owned: ColSet,
    deferred: BTreeMap<Col, Deferred>,
    /// Every expression that has been bound, to tell under which conditions a subquery is needed.
    bound: Vec<Expr>,
    /// The select list, once later clauses may refer to it by name.
    aliases: Vec<(String, Expr)>,
    /// Before that, the items with an alias that the place may refer to. Each reference binds its item again.
    lateral: Vec<(String, ast::Expr)>,
    windows: HashMap<String, WindowSpec>,
    /// After GROUP BY, the columns that its keys read.
    grouped: Option<ColSet>,
    /// The calls of aggregate functions around the place that is being bound.
    aggregate_depth: usize,
    /// In GROUP BY, a volatile call means the same call in the select list.
    reuses_volatile_calls: bool,
}

impl Level {
    fn owns(&self, column: Col) -> bool {
        self.owned.contains(&column) || self.deferred.contains_key(&column)
    }
}

/// A column of the select list.
pub struct Item {
    /// Its table, if it is a table's column under its own name.
    pub table: Option<TableReference>,
    pub name: String,
    pub value: Expr,
    pub syntax: Option<ast::Expr>,
}

/// A query or an item of FROM, with the names of its columns. The tree may have other columns too.
#[derive(Clone)]
pub struct Bound {
    pub tree: Tree,
    pub entries: Vec<ScopeEntry>,
}

impl Bound {
    fn unit() -> Self {
        Self { tree: Tree::unit(), entries: Vec::new() }
    }

    /// The columns that `*` gives.
    fn visible(&self) -> impl Iterator<Item = &ScopeEntry> {
        self.entries.iter().filter(|entry| !entry.needs_table)
    }

    /// A tree that has just those columns, in order, each with an id of its own.
    pub fn positional(self, columns: &mut Columns) -> Result<(Tree, Vec<ScopeEntry>)> {
        let entries = Vec::from_iter(self.visible().cloned());
        let values = Vec::from_iter(entries.iter().map(|entry| columns.expr(entry.column)));
        let (tree, found) = self.tree.with(values, columns)?;
        let entries = entries.into_iter().zip(&found).map(|(entry, column)| ScopeEntry { column: *column, ..entry });
        Ok((tree.keep(&found, columns), entries.collect()))
    }
}

impl<'a> Binder<'a> {
    pub fn new(now: super::Now, tables: Tables, parameters: Option<&'a [ScalarValue]>) -> Self {
        let (columns, levels, parameter_types, pivot_values, preliminary) = Default::default();
        Self { now, columns, levels, names: Names::new(tables), parameters, parameter_types, pivot_values, preliminary }
    }

    fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("clauses are bound inside a level")
    }

    fn in_level<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.levels.push(Level::default());
        let bound = bind(self);
        self.levels.pop();
        bound
    }

    fn set_scope(&mut self, entries: Vec<ScopeEntry>) {
        let level = self.level();
        level.owned.extend(entries.iter().map(|entry| entry.column));
        level.scope = entries;
    }
}

/// The name that an identifier stands for: without quotes, it is in lower case.
pub fn normalized(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() }
}

/// Fails with the name of the first clause that is present.
pub fn refuse<const N: usize>(clauses: [(bool, &str); N]) -> Result<()> {
    match clauses.into_iter().find(|(is_present, _)| *is_present) {
        Some((_, clause)) => not_impl_err!("{clause} is not supported"),
        None => Ok(()),
    }
}
