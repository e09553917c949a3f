//! Opening a query's tables again: those that may have changed, and those of which only an outline is known.

use std::sync::Arc;

use datafusion_common::Column;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_expr::utils::disjunction;
use datafusion_expr::{Expr, LogicalPlan};
use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use futures::future::try_join_all;

use crate::catalog::Table;
use crate::limits::plan_within_limits;
use crate::sql::Now;
use crate::sql::optimizer::optimize;

fn table_of(plan: &LogicalPlan) -> Option<&Table> {
    if let LogicalPlan::TableScan(scan) = plan { scan.source.downcast_ref() } else { None }
}

fn is_same(a: &Table, b: &Table) -> bool {
    Arc::ptr_eq(&a.files, &b.files)
}

/// The query with the files that it needs now, of its outlines and of the tables that were opened before `fresh_from_ns`. Or
/// else the error that one of them has other columns than it was bound with.
pub async fn reopen(env: &Env, now: Now, query: &LogicalPlan, fresh_from_ns: u64) -> Result<Result<LogicalPlan>> {
    let mut stale = Vec::<(String, Table)>::new();
    query.apply(|plan| {
        if let (LogicalPlan::TableScan(scan), Some(table)) = (plan, table_of(plan))
            && (table.is_outline || table.opened_ns < fresh_from_ns)
            && !stale.iter().any(|(_, other)| is_same(other, table))
        {
            stale.push((scan.table_name.to_string(), table.clone()));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    if stale.is_empty() {
        return Ok(Ok(query.clone()));
    }
    let mut filtered = query.clone();
    if stale.iter().any(|(_, table)| table.has_many_files()) {
        filtered = plan_within_limits(env, move || Ok(optimize(now, &filtered)?)).await?;
    }
    let reopening = Vec::from_iter(stale.iter().map(|(_, table)| table.reopened(env, rows_read(&filtered, table))));
    let mut fresh = Vec::new();
    for ((name, old), new) in stale.iter().zip(try_join_all(reopening).await?) {
        let changed = format!("the columns of {name} have changed since the statement or its view was made");
        let Some(new) = new else { return Ok(Err(Error::invalid(changed))) };
        fresh.push((old, Arc::new(new)));
    }
    let replaced = query.clone().transform_up(|mut plan| {
        let new = table_of(&plan).and_then(|table| fresh.iter().find(|(old, _)| is_same(old, table)));
        if let (LogicalPlan::TableScan(scan), Some((_, new))) = (&mut plan, new) {
            scan.source = new.clone();
        }
        Ok(Transformed::yes(plan))
    });
    Ok(Ok(replaced?.data))
}

/// A condition that holds for every row of `table` that an optimized query uses.
fn rows_read(query: &LogicalPlan, table: &Table) -> Option<Expr> {
    let (scans_it, mut predicates) = (|plan: &LogicalPlan| table_of(plan).is_some_and(|it| is_same(it, table)), vec![]);
    let note = |plan: &LogicalPlan| {
        let predicate = match plan {
            LogicalPlan::Filter(filter) if scans_it(&filter.input) => Some(filter.predicate.clone()),
            _ if scans_it(plan) => None,
            _ => return Ok(TreeNodeRecursion::Continue),
        };
        predicates.push(predicate);
        Ok(TreeNodeRecursion::Jump)
    };
    query.apply(note).ok()?;
    let any = disjunction(predicates.into_iter().collect::<Option<Vec<_>>>()?).unwrap_or(datafusion_expr::lit(false));
    let unqualified = any.transform_up(|part| match part {
        Expr::Column(column) => Ok(Transformed::yes(Expr::Column(Column::new_unqualified(column.name)))),
        other => Ok(Transformed::no(other)),
    });
    Some(unqualified.ok()?.data)
}
