//! The rules of DataFusion's logical optimizer that evenkeel uses. They are listed, so that a new release of DataFusion
//! adds none unseen.

use std::sync::{Arc, LazyLock};

use datafusion_common::Result;
use datafusion_common::alias::AliasGenerator;
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchemaRef, FunctionalDependencies, HashMap};
use datafusion_expr::LogicalPlan;
use datafusion_expr::expr_rewriter::NamePreserver;
use datafusion_expr::registry::{FunctionRegistry, MemoryFunctionRegistry};
use datafusion_optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion_optimizer::{ApplyOrder, Optimizer, OptimizerConfig, OptimizerRule};
use evenkeel_common::expr::{FUNCTIONS, OPTIONS};
use evenkeel_common::limits;

use super::Now;
use super::meaning::expansion::operations;
use super::meaning::guards::unpin;
use super::stored_filters::filter_stored_queries;

const COPIED_OPERATIONS_MAX: usize = 500;

static OPTIMIZER: LazyLock<Optimizer> = LazyLock::new(|| {
    use datafusion_optimizer::*;
    let rules: Vec<Arc<dyn OptimizerRule + Send + Sync>> = vec![
        Arc::new(optimize_unions::OptimizeUnions::new()),
        Arc::new(simplify_expressions::SimplifyExpressions::new()),
        Arc::new(ForgetDependencies),
        Arc::new(eliminate_join::EliminateJoin::new()),
        Arc::new(PlainKeys),
        Arc::new(ForgetDependencies),
        Arc::new(eliminate_duplicated_expr::EliminateDuplicatedExpr::new()),
        Arc::new(eliminate_filter::EliminateFilter::new()),
        Arc::new(eliminate_limit::EliminateLimit::new()),
        Arc::new(propagate_empty_relation::PropagateEmptyRelation::new()),
        Arc::new(Inlining { rule: eliminate_outer_join::EliminateOuterJoin::new(), projections: usize::MAX }),
        Arc::new(push_down_limit::PushDownLimit::new()),
        Arc::new(Inlining { rule: push_down_filter::PushDownFilter::new(), projections: 1 }),
        Arc::new(eliminate_aggregate_distinct::EliminateAggregateDistinct::new()),
        Arc::new(single_distinct_to_groupby::SingleDistinctToGroupBy::new()),
        Arc::new(common_subexpr_eliminate::CommonSubexprEliminate::new()),
        Arc::new(ForgetDependencies),
        Arc::new(optimize_projections::OptimizeProjections::new()),
    ];
    Optimizer::with_rules(rules.into_iter().map(|rule| Arc::new(Cancellable(rule)) as _).collect())
});

/// Some rules look for an aggregate function by its name.
static AGGREGATES: LazyLock<MemoryFunctionRegistry> = LazyLock::new(|| {
    let mut registry = MemoryFunctionRegistry::new();
    FUNCTIONS.aggregate.values().for_each(|function| drop(registry.register_udaf(function.clone())));
    registry
});

struct Config(Now, Arc<AliasGenerator>);

impl OptimizerConfig for Config {
    fn query_execution_start_time(&self) -> Option<Now> {
        Some(self.0)
    }

    fn alias_generator(&self) -> &Arc<AliasGenerator> {
        &self.1
    }

    fn options(&self) -> Arc<ConfigOptions> {
        OPTIONS.clone()
    }

    fn function_registry(&self) -> Option<&dyn FunctionRegistry> {
        Some(&*AGGREGATES)
    }
}

pub fn optimize(now: Now, plan: &LogicalPlan) -> Result<LogicalPlan> {
    let config = &Config(now, Arc::default());
    let optimize = |plan| OPTIMIZER.optimize(plan, config, |_, _| {});
    let optimized = filter_stored_queries(optimize(plan.clone())?, &optimize)?;
    let finished = optimized.transform_up(|node| {
        let node = ExtractEquijoinPredicate::new().rewrite(node, config)?.data;
        let names = NamePreserver::new(&node);
        let unpinned = node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(unpin(expr)?.update_data(|expr| name.restore(expr)))
        });
        unpinned.map(|node| Transformed::yes(node.data))
    });
    Ok(finished?.data)
}

/// A rule that heeds the statement's limits before each node that it rewrites.
#[derive(Debug)]
struct Cancellable(Arc<dyn OptimizerRule + Send + Sync>);

impl OptimizerRule for Cancellable {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        limits::check()?;
        self.0.rewrite(plan, config)
    }
}

/// A rule that rewrites a filter in terms of the input of some `projections` below it. The filter gets a copy of an
/// expression wherever it names that expression's column, and can double at each projection. So the rule is skipped where
/// the filter would grow large.
#[derive(Debug)]
struct Inlining<R> {
    rule: R,
    projections: usize,
}

impl<R: OptimizerRule> OptimizerRule for Inlining<R> {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.rule.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if grows_large(&plan, self.projections) { Ok(Transformed::no(plan)) } else { self.rule.rewrite(plan, config) }
    }
}

fn grows_large(mut plan: &LogicalPlan, projections: usize) -> bool {
    let (mut uses, mut copied) = (HashMap::new(), 0);
    while let LogicalPlan::Filter(filter) = plan {
        filter.predicate.add_column_ref_counts(&mut uses);
        plan = &filter.input;
    }
    for _ in 0..projections {
        let LogicalPlan::Projection(projection) = plan else { break };
        if uses.is_empty() || copied > COPIED_OPERATIONS_MAX {
            break;
        }
        let above = std::mem::take(&mut uses);
        for (column, expr) in projection.schema.columns().iter().zip(&projection.expr) {
            let Some(times) = above.get(column) else { continue };
            // A column under an alias is two operations, and adds none.
            copied += times * operations(expr).saturating_sub(2);
            expr.column_refs_counts()
                .into_iter()
                .for_each(|(read, count)| *uses.entry(read).or_default() += times * count);
        }
        plan = &projection.input;
    }
    copied > COPIED_OPERATIONS_MAX
}

/// DataFusion makes a join's keys of IS NOT DISTINCT FROM, and then rearranges joins as if all their keys treated NULL
/// alike. So such keys are made only when it has finished.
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

/// DataFusion takes a key of one input of a join to determine all columns once they are grouped, and would drop keys of
/// GROUP BY and ORDER BY for that. So this comes before each rule that looks at functional dependencies.
#[derive(Debug)]
struct ForgetDependencies;

impl OptimizerRule for ForgetDependencies {
    fn name(&self) -> &str {
        "forget_dependencies"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, mut plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let schema = match &mut plan {
            LogicalPlan::Aggregate(node) => &mut node.schema,
            LogicalPlan::AsOfJoin(node) => &mut node.schema,
            LogicalPlan::EmptyRelation(node) => &mut node.schema,
            LogicalPlan::Join(node) => &mut node.schema,
            LogicalPlan::Projection(node) => &mut node.schema,
            LogicalPlan::Union(node) => &mut node.schema,
            LogicalPlan::Unnest(node) => &mut node.schema,
            LogicalPlan::Window(node) => &mut node.schema,
            _ => return Ok(Transformed::no(plan)),
        };
        *schema = without_dependencies(schema)?;
        // The plan means the same, so this is no reason for another pass.
        Ok(Transformed::no(plan))
    }
}

pub(super) fn without_dependencies(schema: &DFSchemaRef) -> Result<DFSchemaRef> {
    if schema.functional_dependencies().is_empty() {
        return Ok(schema.clone());
    }
    Ok(Arc::new(schema.as_ref().clone().with_functional_dependencies(FunctionalDependencies::empty())?))
}
