//! Leaving out of a stored query the rows that all its readers drop. If one reads `month = 1` and another `month = 2`, it is
//! computed for those two months.

use std::sync::Arc;

use datafusion_common::Result;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_expr::utils::{conjunction, disjunction, split_conjunction};
use datafusion_expr::{Expr, Filter, LogicalPlan, MaterializedCte, MaterializedCtePlan, Operator};

/// `optimize` pushes a new filter down.
pub fn filter_stored_queries(
    plan: LogicalPlan,
    optimize: &dyn Fn(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    let LogicalPlan::MaterializedCte(MaterializedCtePlan::Cte(mut stored)) = plan else { return Ok(plan) };
    // Later stored queries come first, since they may be among this one's readers.
    stored.continuation = Arc::new(filter_stored_queries(Arc::unwrap_or_clone(stored.continuation), optimize)?);
    let readers = filters_of_readers(&stored)?;
    let of_column = |at: usize| {
        let own = |terms: &Vec<(usize, Expr)>| conjunction(terms.iter().filter(|it| it.0 == at).map(|it| it.1.clone()));
        disjunction(readers.iter().map(own).collect::<Option<Vec<_>>>()?)
    };
    if let Some(predicate) = conjunction((0..stored.cte.schema().fields().len()).filter_map(of_column)) {
        stored.cte = Arc::new(optimize(LogicalPlan::Filter(Filter::try_new(predicate, stored.cte)?))?);
    }
    Ok(LogicalPlan::MaterializedCte(MaterializedCtePlan::Cte(stored)))
}

/// For each reader, its comparisons of one column with constants. They come with that column's position, and are written in
/// terms of the stored query.
fn filters_of_readers(stored: &MaterializedCte) -> Result<Vec<Vec<(usize, Expr)>>> {
    let is_reader = |plan: &LogicalPlan| matches!(plan, LogicalPlan::MaterializedCte(MaterializedCtePlan::Scan(scan)) if scan.id == stored.id);
    let is_plain = |part: &Expr| match part {
        Expr::BinaryExpr(binary) => binary.op.negate().is_some() || matches!(binary.op, Operator::And | Operator::Or),
        _ => matches!(part, Expr::Column(_) | Expr::Literal(..) | Expr::InList(_)),
    };
    let mut readers = Vec::new();
    stored.continuation.apply(|plan| {
        let LogicalPlan::Filter(filter) = plan else {
            readers.extend(is_reader(plan).then(Vec::new));
            return Ok(TreeNodeRecursion::Continue);
        };
        if !is_reader(&filter.input) {
            return Ok(TreeNodeRecursion::Continue);
        }
        let rewritten = |term: &Expr| {
            let [column] = Vec::from_iter(term.column_refs())[..] else { return None };
            let at = filter
                .input
                .schema()
                .maybe_index_of_column(column)
                .filter(|_| term.exists(|it| Ok(!is_plain(it))).is_ok_and(|any| !any))?;
            let own = Expr::from(stored.cte.schema().qualified_field(at));
            let replace = |part| {
                Ok(if matches!(part, Expr::Column(_)) { Transformed::yes(own.clone()) } else { Transformed::no(part) })
            };
            Some((at, term.clone().transform_up(replace).ok()?.data))
        };
        readers.push(split_conjunction(&filter.predicate).into_iter().filter_map(rewritten).collect());
        Ok(TreeNodeRecursion::Jump)
    })?;
    Ok(readers)
}
