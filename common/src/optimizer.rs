//! DataFusion's logical optimizer, kept from one wrong answer.
//!
//! It makes a join's keys of IS NOT DISTINCT FROM, and then rearranges inner joins as if all their keys treated NULL
//! alike. So such keys are made only when it has finished.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{ApplyOrder, Optimizer, OptimizerConfig, OptimizerRule};

/// Optimizes a plan, in a session from [`crate::dialect::new_session`].
pub fn optimize(state: &SessionState, plan: &LogicalPlan) -> crate::Result<LogicalPlan> {
    let with_all_keys = |plan| ExtractEquijoinPredicate::new().rewrite(plan, state);
    Ok(state.optimize(plan)?.transform_up_with_subqueries(with_all_keys)?.data)
}

pub(crate) fn rules() -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    let mut rules = Optimizer::new().rules;
    rules.iter_mut().filter(|rule| rule.name() == PlainKeys.name()).for_each(|rule| *rule = Arc::new(PlainKeys));
    rules
}

#[derive(Debug)]
struct PlainKeys;

impl OptimizerRule for PlainKeys {
    fn name(&self) -> &str {
        "extract_equijoin_predicate"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Join(old) = &plan else { return Ok(Transformed::no(plan)) };
        let found = ExtractEquijoinPredicate::new().rewrite(plan.clone(), config)?;
        let is_plain = matches!(&found.data, LogicalPlan::Join(new) if new.null_equality == old.null_equality);
        Ok(if is_plain { found } else { Transformed::no(plan) })
    }
}
