//! A query: its named queries, its body, and the ORDER BY, LIMIT and pipe operators that follow.

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::{ScalarValue, TableReference, not_impl_err, plan_err};
use datafusion_expr::{ExprFunctionExt, ExprSchemable, lit};
use datafusion_functions_window::expr_fn::rank;
use evenkeel_common::limits;
use sqlparser::ast::{
    self, ExprWithAliasAndOrderBy, Fetch, GroupByExpr, LimitClause, OrderBy, OrderByKind, PipeOperator, Query,
    SelectItem, SetExpr, SetOperator, Value,
};

use super::deferred::Clause;
use super::select::Clauses;
use super::{Binder, Bound, normalized, refuse};
use crate::sql::algebra::{Op, Tree};
use crate::sql::meaning::constant;

impl Binder<'_> {
    pub fn query(&mut self, query: &Query) -> Result<Bound> {
        self.query_with(query, &Self::body)
    }

    /// `bind_body` binds the body of `query`. It is not called for a single SELECT.
    pub(super) fn query_with(
        &mut self,
        query: &Query,
        bind_body: &dyn Fn(&mut Self, &SetExpr) -> Result<Bound>,
    ) -> Result<Bound> {
        limits::check()?;
        let Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause,
            settings,
            format_clause,
            pipe_operators,
        } = query;
        refuse([
            (!locks.is_empty(), "FOR UPDATE or FOR SHARE"),
            (for_clause.is_some(), "FOR JSON, FOR XML or FOR BROWSE"),
            (settings.is_some(), "SETTINGS"),
            (format_clause.is_some(), "FORMAT"),
        ])?;
        self.with_named_queries(with.as_ref(), |this| {
            let bound = match &**body {
                SetExpr::Select(select) => this.select(select, order_by.as_ref())?,
                other => {
                    let rows = bind_body(this, other)?;
                    this.ordered(rows, order_by.as_ref())?
                }
            };
            let tree = this.limit(bound.tree, limit_clause.as_ref(), fetch.as_ref())?;
            pipe_operators.iter().try_fold(Bound { tree, ..bound }, |input, operator| this.pipe(input, operator))
        })
    }

    pub(super) fn body(&mut self, body: &SetExpr) -> Result<Bound> {
        match body {
            SetExpr::Select(select) => self.select(select, None),
            SetExpr::Query(query) => self.query(query),
            SetExpr::Values(values) => self.values(values),
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                let (left, right) = (self.body(left)?, self.body(right)?);
                self.set_operation(left, *op, *set_quantifier, right)
            }
            SetExpr::Table(_) => not_impl_err!("TABLE name is not supported; write FROM name"),
            SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) | SetExpr::Merge(_) => {
                not_impl_err!("a change of a table is not supported inside a query; write INSERT INTO t WITH ...")
            }
        }
    }

    fn ordered(&mut self, rows: Bound, order_by: Option<&OrderBy>) -> Result<Bound> {
        if order_by.is_some() { self.select_from(rows, &Clauses { order_by, ..Clauses::default() }) } else { Ok(rows) }
    }

    fn limit(&mut self, tree: Tree, limit: Option<&LimitClause>, fetch: Option<&Fetch>) -> Result<Tree> {
        let (skip, mut count) = match limit {
            None => (None, None),
            Some(LimitClause::OffsetCommaLimit { offset, limit }) => (Some(offset), Some(limit)),
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) => {
                refuse([(!limit_by.is_empty(), "LIMIT BY")])?;
                (offset.as_ref().map(|offset| &offset.value), limit.as_ref())
            }
        };
        let one = ast::Expr::value(Value::Number("1".into(), false));
        if let Some(Fetch { with_ties: _, percent, quantity }) = fetch {
            refuse([(*percent, "FETCH with PERCENT"), (count.is_some(), "FETCH together with LIMIT")])?;
            count = Some(quantity.as_ref().unwrap_or(&one));
        }
        let (skip, count) = (self.row_count(skip)?.unwrap_or(0), self.row_count(count)?);
        Ok(match count.filter(|count| *count > 0 && fetch.is_some_and(|fetch| fetch.with_ties)) {
            Some(count) => self.with_ties(&tree, skip.saturating_add(count))?.limit(skip, None),
            None => tree.limit(skip, count),
        })
    }

    /// The value of LIMIT or OFFSET. NULL is none.
    fn row_count(&mut self, syntax: Option<&ast::Expr>) -> Result<Option<usize>> {
        let Some(syntax) = syntax else { return Ok(None) };
        if let (ast::Expr::Value(ast::ValueWithSpan { value: Value::Placeholder(name), .. }), None) =
            (syntax, self.parameters)
        {
            self.parameter_types.insert(name.clone(), DataType::Int64);
        }
        let value = self.in_level(|this| this.expr(syntax))?;
        let is_whole = value.get_type(&self.columns).map(|it| it.is_integer() || it.is_null())?;
        match constant(&value.cast_to(&DataType::Int64, &self.columns)?, &self.columns).filter(|_| is_whole) {
            Some(ScalarValue::Int64(count @ (None | Some(0..)))) => Ok(count.map(|count| count as usize)),
            _ => plan_err!("LIMIT and OFFSET must be constant whole numbers of 0 or more, and {syntax} is not"),
        }
    }

    /// The first `count` rows of a sorted query, and those that tie with the last of them.
    fn with_ties(&mut self, tree: &Tree, count: usize) -> Result<Tree> {
        match &tree.op {
            Op::Project(_) => Ok(tree.with_inputs(vec![self.with_ties(tree.input(), count)?])),
            Op::Sort { keys, .. } if !tree.op.is_limit() => {
                let call = rank().order_by(keys.clone()).build()?;
                let rank = self.columns.computed("rank", &call)?;
                let ranked = tree.input().clone().window(vec![(rank, call)]);
                Ok(ranked.filter(vec![self.columns.expr(rank).lt_eq(lit(count as u64))]).sort(keys.clone()))
            }
            _ => plan_err!("WITH TIES needs ORDER BY"),
        }
    }

    fn pipe(&mut self, mut input: Bound, operator: &PipeOperator) -> Result<Bound> {
        let (operation, quantifier, queries) = match operator {
            PipeOperator::Union { set_quantifier, queries } => (SetOperator::Union, set_quantifier, queries),
            PipeOperator::Intersect { set_quantifier, queries } => (SetOperator::Intersect, set_quantifier, queries),
            PipeOperator::Except { set_quantifier, queries } => (SetOperator::Except, set_quantifier, queries),
            PipeOperator::Where { expr } => {
                return self.in_level(|this| {
                    this.set_scope(input.entries.clone());
                    let condition = this.condition(expr, "WHERE")?;
                    Ok(Bound { tree: this.restrict(input.tree, condition, Clause::plain("WHERE"))?, ..input })
                });
            }
            PipeOperator::OrderBy { exprs } => {
                return self.ordered(
                    input,
                    Some(&OrderBy { kind: OrderByKind::Expressions(exprs.clone()), interpolate: None }),
                );
            }
            PipeOperator::Limit { expr, offset } => {
                let (skip, count) = (self.row_count(offset.as_ref())?, self.row_count(Some(expr))?);
                return Ok(Bound { tree: input.tree.limit(skip.unwrap_or(0), count), ..input });
            }
            PipeOperator::Select { exprs } => {
                return self.select_from(input, &Clauses { items: Some(exprs), ..Clauses::default() });
            }
            PipeOperator::Extend { exprs } => {
                let items = [&[SelectItem::Wildcard(Default::default())], &exprs[..]].concat();
                return self.select_from(input, &Clauses { items: Some(&items), ..Clauses::default() });
            }
            PipeOperator::Aggregate { full_table_exprs, group_by_expr } => {
                let item = |ExprWithAliasAndOrderBy { expr, order_by }: &ExprWithAliasAndOrderBy| {
                    refuse([(*order_by != Default::default(), "an order in AGGREGATE")])?;
                    let (expr, alias) = (expr.expr.clone(), expr.alias.clone());
                    Ok(alias.map_or(SelectItem::UnnamedExpr(expr.clone()), |alias| SelectItem::ExprWithAlias {
                        expr,
                        alias,
                    }))
                };
                let items = group_by_expr.iter().chain(full_table_exprs).map(item).collect::<Result<Vec<_>>>()?;
                let keys = GroupByExpr::Expressions(
                    group_by_expr.iter().map(|key| key.expr.expr.clone()).collect(),
                    Vec::new(),
                );
                return self
                    .select_from(input, &Clauses { items: Some(&items), group_by: Some(&keys), ..Clauses::default() });
            }
            PipeOperator::As { alias } => {
                input.entries.retain(|entry| !entry.needs_table);
                input.entries.iter_mut().for_each(|entry| entry.table = Some(TableReference::bare(normalized(alias))));
                return Ok(input);
            }
            PipeOperator::Join(join) => return self.in_level(|this| this.join(input, join, &[])),
            other => return not_impl_err!("the pipe operator {other} is not supported"),
        };
        queries.iter().try_fold(input, |left, query| {
            let right = self.query(query)?;
            self.set_operation(left, operation, *quantifier, right)
        })
    }
}
