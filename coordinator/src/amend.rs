//! Amendments to statements that DataFusion would plan into wrong answers.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinType, NullEquality};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, Ident, JoinConstraint, JoinOperator, Query, ReplaceSelectElement, ReplaceSelectItem, Select, SelectItem,
    SetExpr, TableFactor, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use evenkeel_common::{Error, Result};

/// DataFusion plans INTERSECT ALL and EXCEPT ALL as plain semi and anti joins, which ignore how often a row occurs.
/// Numbering each row's copies on both sides, and joining on that too, counts them.
pub fn count_copies(plan: LogicalPlan) -> Result<LogicalPlan> {
    let numbered = |input: &Arc<LogicalPlan>, name: &str| {
        let columns: Vec<Expr> = input.schema().columns().into_iter().map(Expr::Column).collect();
        LogicalPlanBuilder::from(input.clone())
            .window([row_number().partition_by(columns).build()?.alias(name)])?
            .build()
    };
    let amended = plan.transform_up_with_subqueries(|plan| match &plan {
        // Before optimization, only a set operation takes NULLs to be equal.
        LogicalPlan::Join(
            join @ Join {
                join_type: JoinType::LeftSemi | JoinType::LeftAnti,
                null_equality: NullEquality::NullEqualsNull,
                ..
            },
        ) if !matches!(*join.left, LogicalPlan::Distinct(_)) => {
            let (left, right) = (numbered(&join.left, "left copy")?, numbered(&join.right, "right copy")?);
            let keys: (Vec<Column>, Vec<Column>) = (left.schema().columns(), right.schema().columns());
            let joined =
                LogicalPlanBuilder::from(left).join_detailed(right, join.join_type, keys, None, join.null_equality)?;
            Ok(Transformed::yes(joined.project(plan.schema().columns())?.build()?))
        }
        _ => Ok(Transformed::no(plan)),
    });
    Ok(amended?.data)
}

/// After a RIGHT or FULL JOIN with USING (k), a bare `k` is whichever side has a value. DataFusion takes the left's.
pub fn merge_using_columns(statement: &mut Statement) -> Result<()> {
    match statement {
        Statement::Statement(statement) => {
            VisitMut::visit(&mut **statement, &mut Queries).break_value().map_or(Ok(()), Err)
        }
        Statement::Explain(explain) => merge_using_columns(&mut explain.statement),
        _ => Ok(()),
    }
}

struct Queries;

impl VisitorMut for Queries {
    type Break = Error;

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Error> {
        amend_body(&mut query.body, &mut query.order_by).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}

fn amend_body(body: &mut SetExpr, order_by: &mut Option<ast::OrderBy>) -> Result<()> {
    let select = match body {
        SetExpr::Select(select) => select,
        SetExpr::SetOperation { left, right, .. } => {
            return amend_body(left, &mut None).and(amend_body(right, &mut None));
        }
        _ => return Ok(()),
    };
    let mut names = Names { merged: merged_columns(select)?, depth: 0 };
    if names.merged.is_empty() {
        return Ok(());
    }
    let mut shown = Vec::new();
    for item in &mut select.projection {
        if let SelectItem::UnnamedExpr(ast::Expr::Identifier(name)) = item {
            *item = SelectItem::ExprWithAlias { expr: ast::Expr::Identifier(name.clone()), alias: name.clone() };
        }
        let _ = item.visit(&mut names);
        match item {
            SelectItem::ExprWithAlias { alias, .. } => shown.push(alias.clone()),
            SelectItem::Wildcard(options) if options.opt_replace.is_none() => {
                let replace = |(name, merged): &(Ident, ast::Expr)| {
                    Box::new(ReplaceSelectElement { expr: merged.clone(), column_name: name.clone(), as_keyword: true })
                };
                options.opt_replace = Some(ReplaceSelectItem { items: names.merged.iter().map(replace).collect() });
                shown.extend(names.merged.iter().map(|(name, _)| name.clone()));
            }
            _ => {}
        }
    }
    let Select { from, selection, group_by, having, qualify, named_window, distinct, .. } = &mut **select;
    let _ = (from.visit(&mut names), selection.visit(&mut names), group_by.visit(&mut names), having.visit(&mut names));
    let _ = (qualify.visit(&mut names), named_window.visit(&mut names), distinct.visit(&mut names));
    // In ORDER BY, a name means a column of the result if there is one.
    names.merged.retain(|(name, _)| !shown.iter().any(|other| same(name, other)));
    let _ = order_by.visit(&mut names);
    Ok(())
}

fn merged_columns(select: &Select) -> Result<Vec<(Ident, ast::Expr)>> {
    let unsupported = |what: &str| Error::invalid(format!("{what} is not supported; write the join with ON"));
    let mut merged: Vec<(Ident, ast::Expr)> = Vec::new();
    // A join's left side is a table that can be named only if it is the first join.
    let joins = select
        .from
        .iter()
        .flat_map(|from| from.joins.iter().zip([name_of(&from.relation)].into_iter().chain(std::iter::repeat(None))));
    for (join, left) in joins {
        use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
        let (keeps_right, constraint) = match &join.join_operator {
            FullOuter(constraint) | Right(constraint) | RightOuter(constraint) => (true, constraint),
            Join(constraint) | Inner(constraint) | Left(constraint) | LeftOuter(constraint) => (false, constraint),
            _ => continue,
        };
        let columns = match constraint {
            JoinConstraint::Natural if keeps_right || !merged.is_empty() => {
                return Err(unsupported("NATURAL with a RIGHT or FULL JOIN"));
            }
            JoinConstraint::Using(columns) => columns.iter().filter_map(|column| column.0.last()?.as_ident()),
            _ => continue,
        };
        for name in columns {
            if merged.iter().any(|(other, _)| same(name, other)) {
                return Err(unsupported(&format!("USING ({name}) again after a RIGHT or FULL JOIN")));
            }
            if !keeps_right {
                continue;
            }
            let right = name_of(&join.relation)
                .ok_or_else(|| unsupported("USING with a RIGHT or FULL JOIN of a table without a name"))?;
            let left = left.as_ref().map(|left| format!("{left}.")).unwrap_or_default();
            // Names print with their quotes, so they stay names.
            let either = Parser::new(&GenericDialect).try_with_sql(&format!("coalesce({left}{name}, {right}.{name})"));
            merged.push((name.clone(), either.and_then(|mut parser| parser.parse_expr()).map_err(Error::invalid)?));
        }
    }
    Ok(merged)
}

fn name_of(table: &TableFactor) -> Option<String> {
    match table {
        TableFactor::Table { alias: Some(alias), .. } | TableFactor::Derived { alias: Some(alias), .. } => {
            Some(alias.name.to_string())
        }
        TableFactor::Table { name, args: None, .. } => Some(name.to_string()),
        _ => None,
    }
}

fn same(a: &Ident, b: &Ident) -> bool {
    let folded = |name: &Ident| if name.quote_style.is_some() { name.value.clone() } else { name.value.to_lowercase() };
    folded(a) == folded(b)
}

/// Replaces bare names, except in subqueries, which have their own.
struct Names {
    merged: Vec<(Ident, ast::Expr)>,
    depth: usize,
}

impl VisitorMut for Names {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<()> {
        if let (ast::Expr::Identifier(name), 0) = (&*expr, self.depth)
            && let Some((_, merged)) = self.merged.iter().find(|(other, _)| same(name, other))
        {
            *expr = merged.clone();
        }
        ControlFlow::Continue(())
    }
}
