//! The items of FROM.

use datafusion_common::Result;
use datafusion_common::{TableReference, not_impl_err, plan_err};
use datafusion_expr::Expr;
use datafusion_expr::expr::Unnest;
use datafusion_expr::simplify::SimplifyContext;
use datafusion_optimizer::simplify_expressions::ExprSimplifier;
use datafusion_sql::planner::object_name_to_table_reference;
use evenkeel_common::expr::FUNCTIONS;
use sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, ObjectName, TableAlias, TableAliasColumnDef, TableFactor, TableFunctionArgs,
    TableWithJoins,
};

use super::deferred::Clause;
use super::scope::ScopeEntry;
use super::{Binder, Bound, Item, files, normalized, refuse};
use crate::sql::algebra::{JoinKind, Tree};
use crate::sql::short_forms::{DESCRIBE, SUMMARIZE, WHOLE_FROM};
use crate::sql::tokens::INTERNAL_QUOTE;
use crate::sql::{meaning, sources};

fn is_internal(name: &ast::Ident, internal: &str) -> bool {
    name.quote_style == Some(INTERNAL_QUOTE) && name.value == internal
}

impl Binder<'_> {
    pub(super) fn from(&mut self, items: &[TableWithJoins]) -> Result<Bound> {
        if let [TableWithJoins { relation: TableFactor::Table { name, sample, .. }, .. }, rest @ ..] = items
            && name.0[0].as_ident().is_some_and(|name| is_internal(name, WHOLE_FROM))
        {
            let whole = self.from(rest)?;
            return self.sample(whole, sample.as_ref());
        }
        items.iter().try_fold(Bound::unit(), |left, item| {
            let right = self.joined_tables(item, &left.entries)?;
            let tree = left.tree.join(JoinKind::Inner, right.tree, Vec::new());
            Ok(Bound { tree, entries: [left.entries, right.entries].concat() })
        })
    }

    /// `earlier` are the columns to the left in FROM, which a lateral item may read.
    fn joined_tables(
        &mut self,
        TableWithJoins { relation, joins }: &TableWithJoins,
        earlier: &[ScopeEntry],
    ) -> Result<Bound> {
        let first = self.table_factor(relation, earlier)?;
        joins.iter().try_fold(first, |left, join| self.join(left, join, earlier))
    }

    pub(super) fn table_factor(&mut self, factor: &TableFactor, earlier: &[ScopeEntry]) -> Result<Bound> {
        let is_lateral =
            !matches!(factor, TableFactor::Derived { lateral: false, .. } | TableFactor::Table { args: None, .. });
        self.set_scope(if is_lateral { earlier.to_vec() } else { Vec::new() });
        let (bound, alias) = match factor {
            TableFactor::Table {
                name,
                alias,
                args,
                with_hints,
                version,
                with_ordinality,
                partitions,
                json_path,
                sample,
                index_hints,
            } => {
                refuse([
                    (!with_hints.is_empty() || !index_hints.is_empty(), "a hint on a table"),
                    (*with_ordinality, "WITH ORDINALITY"),
                    (!partitions.is_empty(), "PARTITION after a table"),
                    (json_path.is_some(), "a path after a table"),
                ])?;
                let bound = match (files::source(name, args.as_ref(), version.as_ref())?, args) {
                    (Some(source), _) => self.files(&source, files::usual_alias(name))?,
                    (None, None) => self.table(object_name_to_table_reference(name.clone(), true)?)?,
                    (None, Some(TableFunctionArgs { args, settings: None })) => self.table_function(name, args)?,
                    (None, Some(_)) => return not_impl_err!("SETTINGS is not supported"),
                };
                (self.sample(bound, sample.as_ref())?, alias)
            }
            TableFactor::Derived { lateral: _, subquery, alias, sample } => {
                let bound = self.derived(subquery)?;
                match alias {
                    Some(alias) if is_internal(&alias.name, SUMMARIZE) => return self.summarize(bound),
                    Some(alias) if is_internal(&alias.name, DESCRIBE) => return self.describe(bound),
                    _ => (self.sample(bound, sample.as_ref())?, alias),
                }
            }
            TableFactor::Function { lateral: _, name, args, with_ordinality, alias } => {
                refuse([(*with_ordinality, "WITH ORDINALITY")])?;
                (self.table_function(name, args)?, alias)
            }
            TableFactor::UNNEST { alias, array_exprs, with_offset, with_offset_alias: _, with_ordinality } => {
                refuse([(*with_offset, "WITH OFFSET"), (*with_ordinality, "WITH ORDINALITY")])?;
                (self.unnest(Vec::from_iter(array_exprs))?, alias)
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                (self.joined_tables(table_with_joins, earlier)?, alias)
            }
            TableFactor::Pivot { table, aggregate_functions, value_column, value_source, default_on_null, alias } => {
                refuse([(default_on_null.is_some(), "DEFAULT ON NULL")])?;
                let input = self.table_factor(table, earlier)?;
                (self.pivot(input, aggregate_functions, value_column, value_source)?, alias)
            }
            TableFactor::Unpivot { table, value, name, columns, null_inclusion, alias } => {
                let (input, keeps_nulls) =
                    (self.table_factor(table, earlier)?, *null_inclusion == Some(ast::NullInclusion::IncludeNulls));
                (self.unpivot(input, (name, value), columns, keeps_nulls)?, alias)
            }
            TableFactor::UnpivotExpr { .. } => {
                return not_impl_err!("UNPIVOT is not supported");
            }
            TableFactor::MatchRecognize { .. } => return not_impl_err!("MATCH_RECOGNIZE is not supported"),
            other => return not_impl_err!("{other} is not supported in FROM"),
        };
        self.aliased(bound, alias.as_ref())
    }

    pub(super) fn aliased(&mut self, mut bound: Bound, alias: Option<&TableAlias>) -> Result<Bound> {
        let Some(TableAlias { explicit: _, name, columns, at }) = alias else { return Ok(bound) };
        refuse([(at.is_some(), "AT in an alias")])?;
        bound.entries.retain(|entry| !entry.needs_table);
        if columns.len() > bound.entries.len() {
            return plan_err!(
                "{name} has {} columns, but {} names are given for them",
                bound.entries.len(),
                columns.len()
            );
        }
        bound.entries.iter_mut().for_each(|entry| entry.table = Some(TableReference::bare(normalized(name))));
        for (entry, TableAliasColumnDef { name, data_type }) in bound.entries.iter_mut().zip(columns) {
            refuse([(data_type.is_some(), "a type in an alias")])?;
            entry.name = normalized(name);
        }
        Ok(bound)
    }

    fn unnest(&mut self, lists: Vec<&ast::Expr>) -> Result<Bound> {
        self.in_level(|this| {
            let mut items = Vec::new();
            for list in lists {
                let list = this.translate(list)?.map(|list| Expr::Unnest(Unnest::new(list)));
                items.extend(this.items_of(list)?);
            }
            this.rows_of(items)
        })
    }

    /// The rows that a select list gives without FROM.
    fn rows_of(&mut self, items: Vec<Item>) -> Result<Bound> {
        let clause = Clause { takes_unnest: true, ..Clause::plain("FROM") };
        let tree = self.provide_for(Tree::unit(), items.iter().map(|item| &item.value), clause)?;
        let (tree, columns) = tree.with(items.iter().map(|item| item.value.clone()), &mut self.columns)?;
        let entries =
            items.into_iter().zip(columns).map(|(item, column)| ScopeEntry::new(item.table, item.name, column));
        Ok(Bound { tree, entries: entries.collect() })
    }

    fn table_function(&mut self, name: &ObjectName, arguments: &[FunctionArg]) -> Result<Bound> {
        let name = object_name_to_table_reference(name.clone(), true)?.to_string();
        let arguments = arguments.iter().map(|argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Ok(value),
            other => not_impl_err!("{other} is not supported as an argument of {name}"),
        });
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        if name == "unnest" {
            return self.unnest(arguments);
        }
        if !matches!(&*name, "generate_series" | "range") {
            return plan_err!("table function '{name}' not found");
        }
        let table = TableReference::bare(format!("{name}()"));
        self.in_level(|this| {
            let arguments = arguments.into_iter().map(|argument| this.expr(argument)).collect::<Result<Vec<_>>>()?;
            // Each series is also a function that makes a list, whose arguments may differ from row to row.
            if let Some(as_list) = FUNCTIONS.scalar.get(&name)
                && arguments.iter().any(Expr::any_column_refs)
            {
                let value = this.defer_unnest(meaning::resolve(as_list.call(arguments), &this.columns)?, false)?;
                return this.rows_of(vec![Item { table: Some(table), name: "value".into(), value, syntax: None }]);
            }
            let simplifier =
                ExprSimplifier::new(SimplifyContext::builder().with_query_execution_start_time(Some(this.now)).build());
            let folded = arguments
                .into_iter()
                .map(|argument| simplifier.simplify(meaning::series_bound(argument, &this.columns)?));
            let folded = folded.collect::<Result<Vec<_>>>()?;
            this.scan(table, sources::series(&name, &folded)?)
        })
    }
}
