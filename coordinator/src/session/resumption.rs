//! Going on with a result that has begun, after a node is lost. The query runs again on the same files, and the rows that the
//! client has already are left out. If some of those do not come again, the query is not deterministic, and fails.

use std::collections::HashMap;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::row::{RowConverter, SortField};
use datafusion_common::tree_node::TreeNode;
use datafusion_expr::{Expr, LogicalPlan};
use evenkeel_common::size::footprint;
use evenkeel_common::{Error, Result};

use crate::catalog::Table;

/// A result that has given more cannot go on.
const GIVEN_BYTES_MAX: usize = 32 << 20;

/// Whether a result's rows come in an order that people count on: that of a sort, of VALUES or of a series.
pub fn is_ordered(query: &LogicalPlan) -> bool {
    match query {
        LogicalPlan::Sort(_) | LogicalPlan::Values(_) | LogicalPlan::EmptyRelation(_) => true,
        LogicalPlan::TableScan(scan) => !scan.source.is::<Table>(),
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        _ => matches!(query.inputs()[..], [only] if is_ordered(only)),
    }
}

/// Whether every run is sure to give the same rows, with the same keys to be sorted by.
fn is_deterministic(query: &LogicalPlan) -> bool {
    let may_vary = |plan: &LogicalPlan| {
        let depends_on_order = match plan {
            LogicalPlan::Sort(sort) => sort.fetch.is_some(),
            LogicalPlan::Aggregate(aggregate) => {
                let is_exact = |call: &Expr| matches!(call.clone().unalias(), Expr::AggregateFunction(it) if ["count", "min", "max", "sum"].contains(&it.func.name()));
                !aggregate.aggr_expr.iter().all(is_exact)
                    || plan.schema().fields().iter().any(|it| it.data_type().is_floating())
            }
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Join(_) | LogicalPlan::Union(_) => false,
            LogicalPlan::TableScan(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Values(_) => false,
            _ => true,
        };
        Ok(depends_on_order || plan.expressions().iter().any(Expr::is_volatile))
    };
    query.exists(may_vary).is_ok_and(|varies| !varies)
}

/// The rows that a client has been given.
#[derive(Default)]
pub struct Given {
    batches: Vec<RecordBatch>,
    bytes: usize,
    bytes_max: usize,
    /// Whether there have been some that are not in `batches`.
    is_partial: bool,
    repeats: Option<Repeats>,
}

/// Those of them that the current run has yet to give again.
struct Repeats {
    converter: RowConverter,
    counts: HashMap<Box<[u8]>, usize>,
    /// Whether a new row before the last of them might belong before a row that the client has.
    must_come_first: bool,
    cause: Error,
}

fn incomplete(cause: &Error, why: &str) -> Error {
    Error::Cluster(format!("{cause}; rows had already gone out{why}, so the result is incomplete"))
}

const NOT_REPEATED: &str = " and another run did not repeat them";

impl Given {
    /// With one node, there is no other to go on with, and no rows are kept.
    pub fn new(nodes: usize) -> Self {
        Self { bytes_max: if nodes > 1 { GIVEN_BYTES_MAX } else { 0 }, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty() && !self.is_partial
    }

    /// From now on, the result cannot go on after a failure.
    pub fn forget(&mut self) {
        (self.batches, self.is_partial) = (Vec::new(), true);
    }

    /// The rows of a batch that the client does not have, which it is then taken to have.
    pub fn admit(&mut self, mut batch: RecordBatch) -> Result<RecordBatch> {
        if let Some(Repeats { converter, counts, must_come_first, cause }) = &mut self.repeats {
            let mut are_new = Vec::new();
            for row in converter.convert_columns(batch.columns())?.iter() {
                are_new.push(!counts.contains_key(row.data()));
                match counts.get_mut(row.data()) {
                    Some(1) => _ = counts.remove(row.data()),
                    Some(count) => *count -= 1,
                    None => {}
                }
                if *must_come_first && are_new.last() == Some(&true) && !counts.is_empty() {
                    return Err(incomplete(cause, NOT_REPEATED));
                }
            }
            batch = filter_record_batch(&batch, &BooleanArray::from(are_new))?;
            self.repeats.take_if(|repeats| repeats.counts.is_empty());
        }
        self.bytes += footprint(&batch);
        match self.is_partial || self.bytes > self.bytes_max {
            true => self.forget(),
            false => self.batches.extend((batch.num_rows() > 0).then(|| batch.clone())),
        }
        Ok(batch)
    }

    /// Readies it for another run of `query`, or tells that the result cannot go on after `cause`.
    pub fn expect_again(&mut self, query: &LogicalPlan, cause: &Error) -> Result<()> {
        let first =
            self.batches.first().filter(|_| matches!(cause, Error::Cluster(_))).ok_or_else(|| incomplete(cause, ""))?;
        let fields = first.columns().iter().map(|column| SortField::new(column.data_type().clone()));
        let (converter, mut counts) =
            (RowConverter::new(fields.collect()).map_err(|_| incomplete(cause, ""))?, HashMap::new());
        for batch in &self.batches {
            converter
                .convert_columns(batch.columns())?
                .iter()
                .for_each(|row| *counts.entry(row.data().into()).or_default() += 1);
        }
        let must_come_first = is_ordered(query) && !is_deterministic(query);
        self.repeats = Some(Repeats { converter, counts, must_come_first, cause: cause.clone() });
        Ok(())
    }

    /// Call it when a run has given its last row.
    pub fn end(&mut self) -> Result<()> {
        self.forget();
        self.repeats.as_ref().map_or(Ok(()), |repeats| Err(incomplete(&repeats.cause, NOT_REPEATED)))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{AsArray, Int32Array};
    use arrow::datatypes::Int32Type;
    use datafusion_expr::{LogicalPlanBuilder, col, lit};

    use super::*;

    /// What the client has after some runs, of which all but the last lose a node.
    fn received(query: &LogicalPlan, runs: &[&[i32]]) -> Result<Vec<i32>> {
        let (mut given, mut rows) = (Given::new(2), Vec::new());
        for run in runs {
            if !given.is_empty() {
                given.expect_again(query, &Error::cluster("a node was lost"))?;
            }
            let batch = RecordBatch::try_from_iter([("n", Arc::new(Int32Array::from(run.to_vec())) as _)])?;
            rows.extend(given.admit(batch)?.column(0).as_primitive::<Int32Type>().values());
        }
        given.end().map(|()| rows)
    }

    #[test]
    fn rows_are_given_once_or_the_result_fails() {
        let sorted = LogicalPlanBuilder::values(vec![vec![lit(1)]]).unwrap().sort_by([col("column1")]).unwrap();
        let (limited, sorted) = (sorted.clone().limit(0, Some(9)).unwrap().build().unwrap(), sorted.build().unwrap());
        assert_eq!(received(&sorted, &[&[1, 1], &[2, 1], &[1, 3, 1, 1, 2]]).unwrap(), [1, 1, 2, 3, 1]);
        assert!(received(&sorted, &[&[1, 2], &[1, 3]]).is_err());
        assert_eq!(received(&limited, &[&[1, 2], &[1, 2, 3]]).unwrap(), [1, 2, 3]);
        assert!(received(&limited, &[&[1, 3], &[1, 2, 3]]).is_err());
    }
}
