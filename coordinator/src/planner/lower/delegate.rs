//! Lowering what we have no operator for. DataFusion gets that one node of the plan; its inputs stay ours.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Window};
use datafusion_proto::bytes::logical_plan_to_bytes;
use evenkeel_common::Result;
use evenkeel_common::plan::{Program, Split};

use super::{Lowering, Open};
use crate::planner::relation::{Export, Relation, RelationOp};

impl Lowering<'_> {
    pub(super) fn delegate(&mut self, plan: &LogicalPlan) -> Result<Open> {
        let (mut inputs, mut is_root) = (Vec::<Export>::new(), true);
        let is_recursive = matches!(plan, LogicalPlan::RecursiveQuery(_));
        let cut = plan.clone().transform_down(|node| {
            // The recursive term of a query is run again and again, so all that depends on its last rows goes along.
            if std::mem::take(&mut is_root) || (is_recursive && reads_work_table(&node)?) {
                return Ok(Transformed::no(node));
            }
            let input = self.export(&node)?;
            let table = provider_as_source(Arc::new(EmptyTable::new(self.columns.shape(&input.names).0)));
            let old_names = node.schema().iter().zip(&input.names);
            let old_names = old_names
                .map(|((from, field), new)| self.columns.expr(*new).alias_qualified(from.cloned(), field.name()));
            let name = datafusion::common::TableReference::bare(Program::input_name(inputs.len()));
            let stand_in = LogicalPlanBuilder::scan(name, table, None)?.project(old_names)?.build()?;
            inputs.push(input);
            Ok(Transformed::new(stand_in, true, TreeNodeRecursion::Jump))
        })?;

        let (label, split) = match plan {
            LogicalPlan::Window(window) => {
                let functions = window.window_expr.iter().filter_map(|expr| match expr.clone().unalias() {
                    Expr::WindowFunction(function) => Some(function.fun.name().to_owned()),
                    _ => None,
                });
                (format!("window [{}]", functions.collect::<Vec<_>>().join(", ")), window_split(window))
            }
            LogicalPlan::RecursiveQuery(query) => (format!("recursive query {}", query.name), Split::Whole),
            _ => ("as-of join".into(), Split::Whole),
        };
        let split = if inputs.len() == 1 { split } else { Split::Whole };
        let rows = inputs.iter().map(|input| input.relation.rows).fold(1.0, f64::max);
        let node =
            RelationOp::Delegate { label, program: Program::Logical(logical_plan_to_bytes(&cut.data)?), inputs, split };
        Ok(Relation::new(node, self.columns_for(plan.schema()), rows).into())
    }
}

fn reads_work_table(plan: &LogicalPlan) -> datafusion::error::Result<bool> {
    let mut found = false;
    plan.apply(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            found |= source_as_provider(&scan.source)?.downcast_ref::<CteWorkTable>().is_some();
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

/// Rows that differ in a column that every function partitions by never meet in a window.
fn window_split(window: &Window) -> Split {
    let partition_columns = |expr: &Expr| match expr.clone().unalias() {
        Expr::WindowFunction(function) => {
            let columns = function.params.partition_by.iter().filter_map(Expr::try_as_col);
            columns.filter_map(|column| window.input.schema().maybe_index_of_column(column)).collect()
        }
        _ => Vec::new(),
    };
    let shared = window.window_expr.iter().map(partition_columns).reduce(|mut shared: Vec<usize>, own| {
        shared.retain(|column| own.contains(column));
        shared
    });
    shared.filter(|keys| !keys.is_empty()).map_or(Split::Whole, Split::ByKeys)
}
