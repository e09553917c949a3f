//! Keeping expressions from growing without bound while they are rewritten.
//!
//! Several rewrites name an operand twice, as BETWEEN does. Nested, they double an expression at each level.

use datafusion::common::plan_err;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Case, Expr, lit};
use evenkeel_common::expr::functions::FIRST_PRESENT;
use evenkeel_common::limits;

const OPERATIONS_MAX: usize = 100_000;

/// The nodes of an expression, constants aside.
pub fn operations(expr: &Expr) -> usize {
    let mut count = 0;
    let _ = expr.apply(|part| {
        count += usize::from(!matches!(part, Expr::Literal(..)));
        Ok(TreeNodeRecursion::Continue)
    });
    count
}

/// Refuses an expression that has become too large.
pub fn limited(expr: Expr) -> Result<Expr> {
    limits::check()?;
    if operations(&expr) > OPERATIONS_MAX {
        return plan_err!("an expression is too complex: written out, it has over {OPERATIONS_MAX} operations");
    }
    Ok(expr)
}

/// Gives a node that has its own kind nested in it a form that DataFusion does not expand.
pub fn unexpandable(expr: Expr) -> Transformed<Expr> {
    let branches = |part: &Expr| match part {
        Expr::ScalarFunction(call) => Ok(matches!(call.name(), "coalesce" | "nvl")),
        other => Ok(matches!(other, Expr::Case(_))),
    };
    let has_branches = |operand: &Expr| operand.exists(branches).unwrap_or(false);
    match expr {
        Expr::ScalarFunction(call)
            if matches!(call.name(), "coalesce" | "nvl") && call.args.iter().rev().skip(1).any(has_branches) =>
        {
            Transformed::yes(FIRST_PRESENT.call(call.args))
        }
        // A CASE that gives truth values becomes ANDs and ORs, unless it has an operand.
        Expr::Case(case @ Case { expr: None, .. })
            if case.when_then_expr.iter().any(|(test, _)| has_branches(test)) =>
        {
            Transformed::yes(Expr::Case(Case { expr: Some(Box::new(lit(true))), ..case }))
        }
        other => Transformed::no(other),
    }
}
