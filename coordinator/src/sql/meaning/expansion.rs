//! Keeping expressions from growing without bound while they are rewritten.
//!
//! Several rewrites name an operand twice, as BETWEEN does. Nested, they double an expression at each level.

use datafusion_common::Result;
use datafusion_common::plan_err;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_expr::{Case, Expr, lit};
use evenkeel_common::expr::functions::FIRST_PRESENT;
use evenkeel_common::limits;

const OPERATIONS_MAX: usize = 100_000;
const EXPANDED_DEPTH_MAX: usize = 4;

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

/// How deep CASE and `coalesce` are nested in an expression.
fn branch_depth(expr: &Expr) -> usize {
    let mut below = 0;
    let _ = expr.apply_children(|operand| {
        below = below.max(branch_depth(operand));
        Ok(TreeNodeRecursion::Continue)
    });
    below + usize::from(is_coalesce(expr) || matches!(expr, Expr::Case(_)))
}

fn is_coalesce(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl"))
}

/// Gives a branch that has others nested deep in its tests a form that DataFusion does not expand.
pub fn unexpandable(expr: Expr) -> Transformed<Expr> {
    let (is_deep, is_coalesce) = (|test: &Expr| branch_depth(test) >= EXPANDED_DEPTH_MAX, is_coalesce(&expr));
    match expr {
        Expr::ScalarFunction(call) if is_coalesce && call.args.iter().rev().skip(1).any(is_deep) => {
            Transformed::yes(FIRST_PRESENT.call(call.args))
        }
        // A CASE that gives truth values becomes ANDs and ORs, unless it has an operand.
        Expr::Case(case @ Case { expr: None, .. }) if case.when_then_expr.iter().any(|(test, _)| is_deep(test)) => {
            Transformed::yes(Expr::Case(Case { expr: Some(Box::new(lit(true))), ..case }))
        }
        other => Transformed::no(other),
    }
}
