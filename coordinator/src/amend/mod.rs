//! Amendments to statements that DataFusion would plan into wrong answers.

mod using;

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinType, NullEquality};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{Distinct, Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder};
use evenkeel_common::Result;

pub use self::using::merge_using_columns;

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
        ) if !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_))) => {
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
