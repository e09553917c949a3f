//! PIVOT and UNPIVOT, as a grouping with filtered aggregates and as an unnest.

use std::ops::ControlFlow;

use datafusion_common::{Result, not_impl_err, plan_err};
use sqlparser::ast::{
    self, BinaryOperator, ExprWithAlias, FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr, Ident,
    PivotValueSource, SelectItem, visit_expressions,
};

use super::functions::name_of;
use super::scope::{column_named, find};
use super::select::Clauses;
use super::syntax::{column, item, one_row_each, text};
use super::{Binder, Bound, normalized, refuse};
use crate::sql::meaning::comparable;
use crate::sql::short_forms::{ALL_BUT, GROUP_BY};

/// The columns that a PIVOT may make.
const PIVOT_COLUMNS_MAX: usize = 1000;

/// The rows of one column of a PIVOT, and its name.
type Case = (Vec<ast::Expr>, String);

fn as_text(value: &ast::Expr) -> ast::Expr {
    let (kind, data_type) = (ast::CastKind::Cast, ast::DataType::Text);
    ast::Expr::Cast { kind, expr: Box::new(value.clone()), data_type, format: None }
}

fn equal(left: ast::Expr, right: ast::Expr) -> ast::Expr {
    ast::Expr::IsNotDistinctFrom(Box::new(left), Box::new(right))
}

/// The columns of `input` that none of `parts` names.
fn other_columns<'a>(input: &Bound, parts: impl Iterator<Item = &'a ast::Expr>) -> Vec<ast::Expr> {
    let mut named = Vec::new();
    for part in parts {
        let _ = visit_expressions(part, |part| {
            let names = match part {
                ast::Expr::Identifier(name) => std::slice::from_ref(name),
                ast::Expr::CompoundIdentifier(names) => names,
                _ => &[],
            };
            let found = |count| find(&input.entries, &column_named(&names[..count])).ok()?;
            named.extend((1..=names.len().min(4)).rev().find_map(found).map(|at| input.entries[at].column));
            ControlFlow::<()>::Continue(())
        });
    }
    input.visible().filter(|entry| !named.contains(&entry.column)).map(|entry| column(&entry.name)).collect()
}

impl Binder<'_> {
    pub(super) fn pivot(
        &mut self,
        input: Bound,
        mut calls: &[ExprWithAlias],
        on: &[ast::Expr],
        values: &PivotValueSource,
    ) -> Result<Bound> {
        let mut keys = other_columns(&input, calls.iter().map(|call| &call.expr).chain(on));
        if let [others @ .., ExprWithAlias { expr: ast::Expr::Function(last), .. }] = calls
            && let (GROUP_BY, FunctionArguments::List(list)) = (&*name_of(last), &last.args)
        {
            let key = |argument: &FunctionArg| match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(key)) => Ok(key.clone()),
                other => plan_err!("PIVOT cannot group by {other}"),
            };
            (calls, keys) = (others, list.args.iter().map(key).collect::<Result<_>>()?);
        }
        let cases = match values {
            PivotValueSource::List(values) => {
                values.iter().map(|value| listed_case(on, value)).collect::<Result<_>>()?
            }
            PivotValueSource::Any(order) if order.is_empty() => self.all_cases(&input, on)?,
            _ => return not_impl_err!("PIVOT takes a list of values, or ANY without an order"),
        };
        let mut items = Vec::from_iter(keys.iter().cloned().map(SelectItem::UnnamedExpr));
        for (tests, name) in cases {
            for ExprWithAlias { expr, alias } in calls {
                let ast::Expr::Function(mut call) = expr.clone() else {
                    return plan_err!("{expr} is not an aggregate");
                };
                let both = |left, right| Box::new(ast::Expr::BinaryOp { left, op: BinaryOperator::And, right });
                call.filter = tests.iter().cloned().map(Box::new).chain(call.filter).reduce(both);
                let suffix = alias.as_ref().map(normalized).or_else(|| (calls.len() > 1).then(|| expr.to_string()));
                let name = suffix.map_or(name.clone(), |suffix| format!("{name}_{suffix}"));
                items.push(item(ast::Expr::Function(call), &name));
            }
        }
        refuse([(items.is_empty(), "a PIVOT that has no columns")])?;
        let keys = GroupByExpr::Expressions(keys, Vec::new());
        self.select_from(input, &Clauses { items: Some(&items), group_by: Some(&keys), ..Clauses::default() })
    }

    /// A case for each combination of the values that `on` has.
    fn all_cases(&mut self, input: &Bound, on: &[ast::Expr]) -> Result<Vec<Case>> {
        let mut cases = vec![(Vec::new(), Vec::new())];
        for key in on {
            let values = self.values_of(input, key)?;
            if cases.len() * values.len() > PIVOT_COLUMNS_MAX {
                return plan_err!("PIVOT would make over {PIVOT_COLUMNS_MAX} columns; list the values with IN");
            }
            let extended = |(tests, names): &(Vec<_>, Vec<String>), value: &String| {
                (
                    [&tests[..], &[equal(as_text(key), text(value))]].concat(),
                    [&names[..], std::slice::from_ref(value)].concat(),
                )
            };
            cases = cases.iter().flat_map(|case| values.iter().map(|value| extended(case, value))).collect();
        }
        Ok(cases.into_iter().map(|(tests, names)| (tests, names.join("_"))).collect())
    }

    /// The values of `key` in order, as text. If they are not known yet, binding fails, and leaves the query that finds them.
    fn values_of(&mut self, input: &Bound, key: &ast::Expr) -> Result<Vec<String>> {
        if let Some(values) = self.pivot_values.pop_front() {
            return Ok(values);
        }
        refuse([(!input.tree.outer.is_empty(), "a correlated PIVOT without IN")])?;
        let items = [item(as_text(key), "text"), item(key.clone(), "key")];
        let distinct = Some(&ast::Distinct::Distinct);
        let Bound { tree, entries } =
            self.select_from(input.clone(), &Clauses { items: Some(&items), distinct, ..Clauses::default() })?;
        let key = self.columns.expr(entries[1].column);
        let order = vec![comparable(key.clone(), &self.columns)?.sort(true, false)];
        let tree = tree.filter(vec![key.is_not_null()]).sort(order).limit(0, Some(PIVOT_COLUMNS_MAX + 1));
        self.preliminary = Some(Bound { tree, entries: entries[..1].to_vec() });
        plan_err!("the values of a PIVOT are not known yet")
    }

    pub(super) fn unpivot(
        &mut self,
        input: Bound,
        (name, value): (&Ident, &ast::Expr),
        columns: &[ExprWithAlias],
        keeps_nulls: bool,
    ) -> Result<Bound> {
        let ast::Expr::Identifier(value) = value else {
            return not_impl_err!("UNPIVOT of several values is not supported");
        };
        let columns = match columns {
            [ExprWithAlias { expr: ast::Expr::Identifier(first), .. }, left_out @ ..] if first.value == ALL_BUT => {
                let others = other_columns(&input, left_out.iter().map(|it| &it.expr));
                others.into_iter().map(|expr| ExprWithAlias { expr, alias: None }).collect()
            }
            listed => listed.to_vec(),
        };
        let heading = |ExprWithAlias { expr, alias }: &ExprWithAlias| match (alias, expr) {
            (Some(name), _) | (None, ast::Expr::Identifier(name)) => text(&name.value),
            _ => text(&expr.to_string()),
        };
        let kept = other_columns(&input, columns.iter().map(|it| &it.expr));
        let mut items = Vec::from_iter(kept.into_iter().map(SelectItem::UnnamedExpr));
        items.push(one_row_each(columns.iter().map(heading), &normalized(name)));
        items.push(one_row_each(columns.iter().map(|it| it.expr.clone()), &normalized(value)));
        let Bound { tree, entries } =
            self.select_from(input, &Clauses { items: Some(&items), ..Clauses::default() })?;
        let present =
            entries.last().filter(|_| !keeps_nulls).map(|value| self.columns.expr(value.column).is_not_null());
        Ok(Bound { tree: tree.filter(Vec::from_iter(present)), entries })
    }
}

fn listed_case(on: &[ast::Expr], ExprWithAlias { expr, alias }: &ExprWithAlias) -> Result<Case> {
    let values = if let ast::Expr::Tuple(values) = expr { &values[..] } else { std::slice::from_ref(expr) };
    if values.len() != on.len() {
        return plan_err!("{expr} does not have a value for each column that PIVOT is on");
    }
    let heading = |value: &ast::Expr| match value {
        ast::Expr::Value(value) => value.value.clone().into_string().unwrap_or_else(|| value.to_string()),
        ast::Expr::Identifier(word) => word.value.clone(),
        other => other.to_string(),
    };
    // A bare word is text.
    let test = |(key, value): (&ast::Expr, &ast::Expr)| {
        equal(key.clone(), if let ast::Expr::Identifier(word) = value { text(&word.value) } else { value.clone() })
    };
    let name = alias.as_ref().map_or_else(|| Vec::from_iter(values.iter().map(heading)).join("_"), normalized);
    Ok((on.iter().zip(values).map(test).collect(), name))
}
