//! Computing an aggregation once where a statement has it twice, as when a view is used twice.
//!
//! Only aggregations are shared. Their results are small and costly, while a shared scan or join would be kept whole in
//! memory, out of reach of each reader's own filters.

use std::sync::Arc;

use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_expr::{Expr, LogicalPlan};
use evenkeel_common::Result;
use evenkeel_storage::table::DataFile;

use super::{Lowering, Open};
use crate::catalog::Table;
use crate::planner::relation::Export;

/// The files that a plan reads, if its result depends on nothing else. Equal plans name their tables alike, but one
/// name can stand for two sources.
fn files_of(plan: &LogicalPlan) -> Option<Vec<*const DataFile>> {
    let (mut files, mut is_steady) = (Vec::new(), true);
    let visit = |node: &LogicalPlan| {
        is_steady &= !node.expressions().iter().any(Expr::is_volatile);
        if let LogicalPlan::TableScan(scan) = node {
            match scan.source.downcast_ref::<Table>() {
                Some(table) => files.extend(table.files.iter().map(Arc::as_ptr)),
                None => is_steady = false,
            }
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(visit).ok()?;
    is_steady.then_some(files)
}

fn same(a: &LogicalPlan, b: &LogicalPlan) -> bool {
    a == b && files_of(a).is_some_and(|files| Some(files) == files_of(b))
}

pub fn find(plan: &LogicalPlan) -> Result<Vec<LogicalPlan>> {
    let (mut seen, mut repeats) = (Vec::new(), Vec::new());
    plan.apply(|node| {
        if matches!(node, LogicalPlan::Aggregate(_)) {
            if seen.iter().any(|earlier| same(earlier, node)) {
                repeats.push(node.clone());
                return Ok(TreeNodeRecursion::Jump);
            }
            seen.push(node.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(repeats)
}

impl Lowering {
    /// Lowers `plan` with `lower`, or reads its store if it is a repeat.
    pub(super) fn once(&mut self, plan: &LogicalPlan, lower: impl FnOnce(&mut Self) -> Result<Open>) -> Result<Open> {
        let Some(at) = self.repeats.iter().position(|(repeat, _)| same(repeat, plan)) else { return lower(self) };
        let store = match self.repeats[at].1 {
            Some(store) => store,
            None => {
                let Open { graph, positions } = lower(self)?;
                let relation = graph.order(&mut self.columns)?;
                self.stores.push(Export::new(relation, positions, &mut self.columns));
                *self.repeats[at].1.insert(self.stores.len() - 1)
            }
        };
        Ok(self.replay(store).into())
    }
}
