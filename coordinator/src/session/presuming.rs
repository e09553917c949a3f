//! A first query on large CSV files, whose types are presumed from their first rows. Its scans confirm them as they read, so the
//! result is held back until its end. If anything goes wrong, the files are read through and the query is run as any other.

use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_expr::LogicalPlan;
use evenkeel_common::plan::{Kind, Plan};

use super::Answer;
use crate::catalog::Table;
use crate::execution::Attempts;

/// A query with a larger result is given up.
const HELD_BYTES_MAX: usize = 16 << 20;

pub async fn answer(sql: &str, attempts: Attempts) -> Option<Answer> {
    let (planned, ..) = attempts.plan(None).await.ok()?;
    if confirmed(&planned.plan)? != relied_on(&attempts.query)? {
        return None;
    }
    Answer::start(sql, attempts.began_ns, attempts, false).await.ok()?.held_back(HELD_BYTES_MAX).await
}

/// The scans of presumed files that a query was bound with, and their columns. The optimizer may drop some, whose types have
/// had their say all the same.
fn relied_on(query: &LogicalPlan) -> Option<[usize; 2]> {
    let is_presumed = |plan: &LogicalPlan| matches!(plan, LogicalPlan::TableScan(scan) if scan.source.downcast_ref::<Table>().is_some_and(Table::is_presumed));
    let (mut scans, mut columns) = (0, 0);
    let count = |plan: &LogicalPlan| {
        if plan.inputs().into_iter().any(is_presumed) {
            (scans, columns) = (scans + 1, columns + plan.schema().fields().len());
        }
        Ok(TreeNodeRecursion::Continue)
    };
    query.apply(count).ok().map(|_| [scans, columns])
}

/// The same of a plan. None if it leaves some of those files out.
fn confirmed(plan: &Plan) -> Option<[usize; 2]> {
    plan.operators.iter().try_fold([0, 0], |[scans, columns], op| match &op.kind {
        Kind::Scan(scan) if scan.files.iter().any(|file| file.format.is_presumed()) => {
            (scan.pruned == 0).then(|| [scans + 1, columns + op.made.fields().len()])
        }
        _ => Some([scans, columns]),
    })
}
