//! One SELECT, clause by clause in the order in which they take effect.

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::{Column, not_impl_err, plan_err};
use datafusion_expr::expr::Sort;
use datafusion_expr::{Expr, ExprSchemable, lit};
use datafusion_functions::core::expr_fn::get_field;
use sqlparser::ast::{
    self, Distinct, GroupByExpr, OrderBy, OrderByExpr, OrderByKind, OrderByOptions, OrderBySort, Select, SelectFlavor,
    SelectItem, Value,
};

use super::deferred::{Clause, Deferred};
use super::expression::Translated;
use super::grouping::GroupKeys;
use super::scope::{ScopeEntry, ambiguous, named};
use super::{Binder, Bound, Item, normalized, refuse};
use crate::sql::algebra::Tree;
use crate::sql::columns::{Col, ColSet};
use crate::sql::meaning::comparable;

/// The clauses that follow FROM and WHERE.
#[derive(Default)]
pub struct Clauses<'a> {
    /// None stands for `*`.
    pub items: Option<&'a [SelectItem]>,
    pub group_by: Option<&'a GroupByExpr>,
    pub having: Option<&'a ast::Expr>,
    pub qualify: Option<&'a ast::Expr>,
    pub distinct: Option<&'a Distinct>,
    pub order_by: Option<&'a OrderBy>,
}

fn aliased(item: &SelectItem) -> Option<(String, ast::Expr)> {
    if let SelectItem::ExprWithAlias { expr, alias } = item { Some((normalized(alias), expr.clone())) } else { None }
}

impl Binder<'_> {
    pub(super) fn select(&mut self, select: &Select, order_by: Option<&OrderBy>) -> Result<Bound> {
        let Select {
            // These change nothing in the result.
            select_token: _,
            optimizer_hints: _,
            top_before_distinct: _,
            window_before_qualify: _,
            distribute_by,
            flavor,
            distinct,
            projection,
            from,
            prewhere,
            selection,
            group_by,
            having,
            named_window,
            qualify,
            select_modifiers,
            top,
            exclude,
            into,
            lateral_views,
            connect_by,
            cluster_by,
            sort_by,
            value_table_mode,
        } = select;
        refuse([
            (select_modifiers.is_some(), "a modifier of SELECT"),
            (top.is_some(), "TOP"),
            (exclude.is_some(), "EXCLUDE after the select list"),
            (into.is_some(), "SELECT INTO"),
            (!lateral_views.is_empty(), "LATERAL VIEW"),
            (!connect_by.is_empty(), "CONNECT BY"),
            (!cluster_by.is_empty(), "CLUSTER BY"),
            (!sort_by.is_empty(), "SORT BY"),
            (value_table_mode.is_some(), "SELECT AS STRUCT or AS VALUE"),
            (projection.is_empty() && *flavor != SelectFlavor::FromFirstNoSelect, "an empty select list"),
        ])?;
        self.in_level(|this| {
            let Bound { mut tree, entries } = this.from(from)?;
            this.set_scope(entries);
            this.level().lateral = projection.iter().filter_map(aliased).collect();
            for condition in prewhere.iter().chain(selection) {
                let repeated = this.for_each_column(condition)?;
                let conditions = match &repeated {
                    Some(repeated) => repeated.iter().map(|(_, condition)| condition).collect(),
                    None => vec![condition],
                };
                for condition in conditions {
                    let condition = this.condition(condition, "WHERE")?;
                    tree = this.restrict(tree, condition, Clause::plain("WHERE"))?;
                }
            }
            this.define_windows(named_window)?;
            let clauses = Clauses {
                items: Some(&projection[..]).filter(|items| !items.is_empty()),
                group_by: Some(group_by),
                having: having.as_ref(),
                qualify: qualify.as_ref(),
                distinct: distinct.as_ref(),
                order_by,
            };
            let result = this.clauses(tree, &clauses)?;
            distribute_by.iter().try_for_each(|key| this.expr(key).map(drop)).map(|()| result)
        })
    }

    /// Applies clauses to the result of a query, in a level of their own.
    pub(super) fn select_from(&mut self, input: Bound, clauses: &Clauses) -> Result<Bound> {
        self.in_level(|this| {
            this.set_scope(input.entries);
            this.clauses(input.tree, clauses)
        })
    }

    fn clauses(&mut self, mut tree: Tree, clauses: &Clauses) -> Result<Bound> {
        let mut items = if clauses.items.is_none() { self.all_columns(None)? } else { Vec::new() };
        self.level().lateral.clear();
        for item in clauses.items.unwrap_or_default() {
            items.extend(self.items(item)?);
            self.level().lateral.extend(aliased(item));
        }
        self.level().aliases = items.iter().map(|item| (item.name.clone(), item.value.clone())).collect();
        let sets = clauses.group_by.map(|keys| self.grouping_sets(keys, &items)).transpose()?.flatten();
        if sets.is_some() || self.has_aggregates() {
            self.level().grouped = Some(sets.iter().flatten().flatten().flat_map(Col::read_by).collect());
        }
        let mut having = clauses.having.map(|condition| self.condition(condition, "HAVING")).transpose()?;
        let mut qualify = clauses.qualify.map(|condition| self.condition(condition, "QUALIFY")).transpose()?;
        let mut order = clauses.order_by.map_or(Ok(Vec::new()), |order| self.order(order, &items))?;
        let distinct_on = if let Some(Distinct::On(keys)) = clauses.distinct { &keys[..] } else { &[] };
        let mut distinct_on = distinct_on.iter().map(|key| self.sort_key(key, &items)).collect::<Result<Vec<_>>>()?;

        let values = items.iter_mut().map(|item| &mut item.value).chain(order.iter_mut().map(|key| &mut key.expr));
        let mut values = Vec::from_iter(values.chain(&mut distinct_on));
        if sets.is_some() || having.is_some() || self.has_aggregates() {
            let keys;
            (tree, keys) = self.group(tree, &sets.unwrap_or(vec![Vec::new()]))?;
            for expr in values.iter_mut().map(|value| &mut **value).chain(&mut having).chain(&mut qualify) {
                *expr = self.after_grouping(std::mem::take(expr), &keys)?;
            }
        }
        if let Some(having) = having {
            tree = self.restrict(tree, having, Clause::plain("HAVING"))?;
        }
        // Windows see the rows before QUALIFY drops any, and before unnest adds any.
        let read: ColSet =
            values.iter().map(|it| &**it).chain(&qualify).flat_map(|it| self.reads_in_depth(it)).collect();
        let windows =
            read.into_iter().filter(|it| matches!(self.level().deferred.get(it), Some(Deferred::Window(_)))).collect();
        tree = self.provide(tree, windows, Clause::SELECT)?;
        if let Some(qualify) = qualify {
            tree = self.restrict(tree, qualify, Clause::plain("QUALIFY"))?;
        }
        tree = self.provide_for(tree, values.iter().map(|value| &**value), Clause::SELECT)?;

        let (mut tree, columns) = tree.with(items.iter().map(|item| item.value.clone()), &mut self.columns)?;
        let outputs = GroupKeys(items.iter().map(|item| item.value.clone()).zip(columns.iter().copied()).collect());
        for key in &mut order {
            key.expr = comparable(self.after_grouping(std::mem::take(&mut key.expr), &outputs)?, &self.columns)?;
        }
        if clauses.distinct == Some(&Distinct::Distinct) {
            tree = tree.group(&columns, Vec::new(), &mut self.columns)?;
            if order.iter().flat_map(|key| Col::read_by(&key.expr)).any(|it| !tree.has(it) && self.level().owns(it)) {
                return plan_err!("with SELECT DISTINCT, the keys of ORDER BY must be in the select list");
            }
        } else if !distinct_on.is_empty() {
            let (numbered, number) = tree.numbered(&distinct_on, order.clone(), &mut self.columns)?;
            tree = numbered.filter(vec![number.eq(lit(1u64))]);
        }
        let entries =
            items.into_iter().zip(&columns).map(|(item, column)| ScopeEntry::new(item.table, item.name, *column));
        Ok(Bound { entries: entries.collect(), tree: tree.sort(order).keep(&columns, &self.columns) })
    }

    fn items(&mut self, item: &SelectItem) -> Result<Vec<Item>> {
        let (syntax, alias) = match item {
            SelectItem::UnnamedExpr(syntax) => (syntax, None),
            SelectItem::ExprWithAlias { expr, alias } => (expr, Some(normalized(alias))),
            SelectItem::ExprWithAliases { .. } => {
                return not_impl_err!("several aliases for one item are not supported");
            }
            SelectItem::Wildcard(options) => return self.wildcard(None, options),
            SelectItem::QualifiedWildcard(table, options) => return self.wildcard(Some(table), options),
        };
        let Some(repeated) = self.for_each_column(syntax)? else { return self.named_items(syntax, alias) };
        let pattern = alias.unwrap_or(r"\0".into());
        refuse([(pattern.replace(r"\0", "").contains('\\'), r"a group other than \0 in an alias of COLUMNS")])?;
        let items = repeated.iter().map(|(name, syntax)| self.named_items(syntax, Some(pattern.replace(r"\0", name))));
        Ok(items.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    fn named_items(&mut self, syntax: &ast::Expr, alias: Option<String>) -> Result<Vec<Item>> {
        let translated = self.translate(syntax)?;
        let mut items = self.items_of(translated)?;
        if let [item] = &mut items[..] {
            let mut bare = syntax;
            while let ast::Expr::Nested(inner) = bare {
                bare = inner;
            }
            let parts = match bare {
                ast::Expr::Identifier(name) => std::slice::from_ref(name),
                ast::Expr::CompoundIdentifier(parts) => parts,
                _ => &[],
            };
            let column = Some(parts).filter(|parts| !parts.is_empty()).and_then(|parts| self.resolve(parts).ok());
            if let Some(entry) = column.filter(|column| column.parts == parts.len()).and_then(|column| column.entry) {
                (item.table, item.name) = (entry.table, entry.name);
            }
            if let Some(alias) = alias.filter(|alias| *alias != item.name) {
                (item.table, item.name) = (None, alias);
            }
            item.syntax = Some(syntax.clone());
        }
        Ok(items)
    }

    /// One item, or one for each field if it is `unnest` of a struct.
    pub(super) fn items_of(&mut self, translated: Translated) -> Result<Vec<Item>> {
        let item = |name, value| Item { table: None, name, value, syntax: None };
        let Expr::Unnest(unnest) = &translated.expr else {
            return Ok(vec![item(translated.name(), self.resolved(translated)?)]);
        };
        let operand = translated.map(|_| (*unnest.expr).clone());
        let (name, value) = (operand.name(), self.resolved(operand)?);
        let DataType::Struct(fields) = value.get_type(&self.columns)? else {
            return Ok(vec![item(translated.name(), self.defer_unnest(value, unnest.outer)?)]);
        };
        let field = |field: &str| item(format!("{name}.{field}"), get_field(value.clone(), field));
        Ok(fields.iter().map(|it| field(it.name())).collect())
    }

    fn order(&mut self, OrderBy { kind, interpolate }: &OrderBy, items: &[Item]) -> Result<Vec<Sort>> {
        refuse([(interpolate.is_some(), "INTERPOLATE")])?;
        let key = |value: Expr, OrderByOptions { sort, nulls_first }: &OrderByOptions| {
            refuse([(matches!(sort, Some(OrderBySort::Using(_))), "ORDER BY ... USING")])?;
            let is_descending = *sort == Some(OrderBySort::Desc);
            Ok(Sort::new(value, !is_descending, nulls_first.unwrap_or(is_descending)))
        };
        match kind {
            OrderByKind::All(options) => items.iter().map(|item| key(item.value.clone(), options)).collect(),
            OrderByKind::Expressions(keys) => {
                let bind = |OrderByExpr { expr, options, with_fill }: &OrderByExpr| {
                    refuse([(with_fill.is_some(), "WITH FILL")])?;
                    key(self.sort_key(expr, items)?, options)
                };
                keys.iter().map(bind).collect()
            }
        }
    }

    /// A bare name means a column of the result if there is one. Inside an expression, the input's columns come first.
    fn sort_key(&mut self, syntax: &ast::Expr, items: &[Item]) -> Result<Expr> {
        if let ast::Expr::Identifier(name) = syntax
            && let [first, others @ ..] = &named(items.iter(), &normalized(name), |item| &item.name)[..]
        {
            let is_clear = others.iter().all(|other| other.value == first.value);
            return if is_clear { Ok(first.value.clone()) } else { Err(ambiguous(Column::from_name(&first.name))) };
        }
        self.item_or_expr(syntax, items, "ORDER BY")
    }

    /// A position in the select list, one of its items written again, or another expression.
    pub(super) fn item_or_expr(&mut self, syntax: &ast::Expr, items: &[Item], clause: &str) -> Result<Expr> {
        if let ast::Expr::Value(ast::ValueWithSpan { value: Value::Number(digits, _), .. }) = syntax {
            return match digits.parse::<usize>().ok().and_then(|position| items.get(position.checked_sub(1)?)) {
                Some(item) => Ok(item.value.clone()),
                None => {
                    plan_err!("{clause} {digits} is not a position in the select list, which has {} items", items.len())
                }
            };
        }
        match items.iter().find(|item| item.syntax.as_ref() == Some(syntax)) {
            Some(item) => Ok(item.value.clone()),
            None => self.expr(syntax),
        }
    }
}
