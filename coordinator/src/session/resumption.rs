//! Going on with a result that has begun, after a node is lost. The rows that were not committed come again, and those that the
//! client has already are left out. If some of those do not come again, the query is not deterministic, and fails.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, SortField};
use datafusion_common::tree_node::TreeNode;
use datafusion_expr::{Expr, LogicalPlan};
use evenkeel_common::{Error, Result};
use evenkeel_protocol::messages::BatchPayload;

use crate::catalog::Table;
use crate::execution::Output;

/// So much of the uncommitted rows is remembered, packed as they came.
const GIVEN_BYTES_MAX: usize = 128 << 20;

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

/// The columns of a result that it is sorted by, if it has them all.
fn sort_columns(query: &LogicalPlan) -> Option<Vec<usize>> {
    let position = |expr: &Expr| query.inputs()[0].schema().maybe_index_of_column(expr.clone().unalias().try_as_col()?);
    match query {
        LogicalPlan::Sort(sort) => sort.expr.iter().map(|key| position(&key.expr)).collect(),
        LogicalPlan::SubqueryAlias(alias) => sort_columns(&alias.input),
        LogicalPlan::Projection(projection) => {
            let passed_on = |key: &usize| projection.expr.iter().position(|expr| position(expr) == Some(*key));
            sort_columns(&projection.input)?.iter().map(passed_on).collect()
        }
        _ => None,
    }
}

/// The rows that a client has been given, and that another run would make again.
pub struct Given {
    schema: SchemaRef,
    /// The latest of this run's rows since its last commit, repeated ones too.
    recent: VecDeque<BatchPayload>,
    bytes: usize,
    bytes_max: usize,
    /// The number of its rows before those.
    forgotten_rows: usize,
    output: Output,
    repeats: Option<Repeats>,
}

/// The rows that the client has, and that this run has yet to make.
struct Repeats {
    /// The number of a sorted result's first rows, which need no comparing.
    leading: usize,
    /// The others, by their digests.
    counts: HashMap<[u64; 2], usize>,
    /// Whether a new row before the last of them might belong before a row that the client has.
    must_come_first: bool,
    cause: Error,
}

fn incomplete(cause: &Error, why: &str) -> Error {
    Error::Cluster(format!("{cause}; rows had already gone out{why}, so the result is incomplete"))
}

const NOT_REPEATED: &str = " and another run did not repeat them";

fn digests(batch: &RecordBatch) -> Result<Vec<[u64; 2]>> {
    let fields = batch.columns().iter().map(|column| SortField::new(column.data_type().clone()));
    let rows = RowConverter::new(fields.collect())?.convert_columns(batch.columns())?;
    let digest = |row: &[u8], half: u8| {
        let mut hasher = DefaultHasher::new();
        (half, row).hash(&mut hasher);
        hasher.finish()
    };
    Ok(rows.iter().map(|row| [0, 1].map(|half| digest(row.data(), half))).collect())
}

impl Given {
    /// It remembers no rows unless it `may_lose_nodes`.
    pub fn new(schema: &SchemaRef, may_lose_nodes: bool) -> Self {
        Self {
            schema: schema.clone(),
            recent: VecDeque::new(),
            bytes: 0,
            bytes_max: if may_lose_nodes { GIVEN_BYTES_MAX } else { 0 },
            forgotten_rows: 0,
            output: Output::None,
            repeats: None,
        }
    }

    pub fn output(&self) -> Output {
        self.output
    }

    fn remember(&mut self, payload: BatchPayload) {
        self.bytes += payload.credit_bytes();
        self.recent.push_back(payload);
        while let Some(oldest) = self.recent.pop_front_if(|_| self.bytes > self.bytes_max) {
            (self.bytes, self.forgotten_rows) =
                (self.bytes - oldest.credit_bytes(), self.forgotten_rows + oldest.rows());
        }
        if self.output == Output::None {
            self.output = Output::Remembered;
        }
    }

    /// Notes that no run will make this run's rows so far again.
    pub fn commit(&mut self) {
        if self.output == Output::Remembered {
            self.output = Output::Committed;
        }
        (self.recent, self.bytes, self.forgotten_rows) = (VecDeque::new(), 0, 0);
    }

    /// The rows of a batch that the client does not have, which it is then taken to have.
    pub fn admit(&mut self, payload: BatchPayload) -> Result<RecordBatch> {
        self.remember(payload.clone());
        let batch = payload.open(&self.schema)?;
        let Some(Repeats { leading, counts, must_come_first, cause }) = &mut self.repeats else { return Ok(batch) };
        let skipped = batch.num_rows().min(*leading);
        *leading -= skipped;
        let (batch, mut are_new) = (batch.slice(skipped, batch.num_rows() - skipped), Vec::new());
        for row in digests(&batch)? {
            are_new.push(!counts.contains_key(&row));
            let must_be_old = *must_come_first && !counts.is_empty();
            match counts.get_mut(&row) {
                Some(1) => _ = counts.remove(&row),
                Some(count) => *count -= 1,
                None if must_be_old => return Err(incomplete(cause, NOT_REPEATED)),
                None => {}
            }
        }
        self.repeats.take_if(|repeats| repeats.counts.is_empty() && repeats.leading == 0);
        Ok(filter_record_batch(&batch, &BooleanArray::from(are_new))?)
    }

    /// Readies it for another run of `query`, or tells that the result cannot go on after `cause`.
    pub fn expect_again(&mut self, query: &LogicalPlan, cause: &Error) -> Result<()> {
        if self.output == Output::None {
            return Ok(());
        }
        let fail = || incomplete(cause, "");
        let (mut leading, mut counts) = self.repeats.take().map(|it| (it.leading, it.counts)).unwrap_or_default();
        // Peers come in any order, so the rows that are only counted must end where the sort's keys change.
        let keys = sort_columns(query).filter(|_| is_deterministic(query));
        let (mut is_counting, mut last_key) = (self.forgotten_rows > 0 || leading > 0, None);
        if !matches!(cause, Error::Cluster(_)) || (is_counting && keys.is_none()) {
            return Err(fail());
        }
        let is_within_leading = leading > 0;
        leading += std::mem::take(&mut self.forgotten_rows);
        for payload in std::mem::take(&mut self.recent) {
            if is_within_leading {
                leading += payload.rows();
                continue;
            }
            let batch = payload.open(&self.schema)?;
            let row_keys =
                keys.as_ref().filter(|_| is_counting).map(|keys| digests(&batch.project(keys)?)).transpose()?;
            for (at, row) in digests(&batch).map_err(|_| fail())?.into_iter().enumerate() {
                is_counting &= row_keys.as_ref().is_some_and(|keys| *last_key.get_or_insert(keys[at]) == keys[at]);
                if is_counting { leading += 1 } else { *counts.entry(row).or_default() += 1 }
            }
        }
        if is_counting && !is_within_leading {
            return Err(fail());
        }
        let must_come_first = is_ordered(query) && !is_deterministic(query);
        let repeats = Repeats { leading, counts, must_come_first, cause: cause.clone() };
        (self.repeats, self.bytes) = (Some(repeats).filter(|it| it.leading + it.counts.len() > 0), 0);
        Ok(())
    }

    /// Call it when a run has given its last row.
    pub fn end(&mut self) -> Result<()> {
        self.commit();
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

    /// What the client has after some runs, of which all but the last lose a node. It remembers `rows_max` rows, and a zero
    /// stands for a commit. The rows have a key and a last digit, in two columns.
    fn received_within(rows_max: usize, query: &LogicalPlan, runs: &[&[i32]]) -> Result<Vec<i32>> {
        let batch = |row: i32| {
            let column = |value| Arc::new(Int32Array::from(vec![value])) as _;
            RecordBatch::try_from_iter([("column1", column(row / 10)), ("column2", column(row))]).unwrap()
        };
        let bytes_max = rows_max * BatchPayload::Plain(batch(0)).credit_bytes();
        let (mut given, mut rows) = (Given { bytes_max, ..Given::new(&batch(0).schema(), true) }, Vec::new());
        for run in runs {
            given.expect_again(query, &Error::cluster("a node was lost"))?;
            for row in *run {
                match row {
                    0 => given.commit(),
                    _ => rows.extend(
                        given.admit(BatchPayload::Plain(batch(*row)))?.column(1).as_primitive::<Int32Type>().values(),
                    ),
                }
            }
        }
        given.end().map(|()| rows)
    }

    fn received(query: &LogicalPlan, runs: &[&[i32]]) -> Result<Vec<i32>> {
        received_within(100, query, runs)
    }

    fn table() -> LogicalPlanBuilder {
        LogicalPlanBuilder::values(vec![vec![lit(1), lit(1)]]).unwrap()
    }

    #[test]
    fn committed_rows_are_not_expected_again() {
        let all = table().build().unwrap();
        assert_eq!(
            received_within(2, &all, &[&[1, 2, 3, 0, 4, 1], &[1, 5, 0, 6], &[4, 6, 1]]).unwrap(),
            [1, 2, 3, 4, 1, 5, 6, 1]
        );
        assert!(received_within(2, &all, &[&[1, 2, 3], &[1, 2, 3]]).is_err());
    }

    #[test]
    fn a_sorted_result_goes_on_by_counting_what_is_not_remembered() {
        let sorted = table().sort_by([col("column1")]).unwrap().build().unwrap();
        let runs: [&[i32]; 4] =
            [&[11, 12, 21, 22, 31], &[12, 11], &[12, 11, 22, 21, 32], &[11, 12, 21, 22, 33, 32, 31, 41]];
        assert_eq!(received_within(3, &sorted, &runs).unwrap(), [11, 12, 21, 22, 31, 32, 33, 41]);
        assert!(received_within(2, &sorted, &[&[11, 12, 13], &[14, 13, 12, 11]]).is_err());
    }

    #[test]
    fn rows_are_given_once_or_the_result_fails() {
        let sorted = table().sort_by([col("column1")]).unwrap();
        let (limited, sorted) = (sorted.clone().limit(0, Some(9)).unwrap().build().unwrap(), sorted.build().unwrap());
        assert_eq!(received(&sorted, &[&[1, 1], &[2, 1], &[1, 3, 1, 1, 2]]).unwrap(), [1, 1, 2, 3, 1]);
        assert!(received(&sorted, &[&[1, 2], &[1, 3]]).is_err());
        assert_eq!(received(&limited, &[&[1, 2], &[1, 2, 3]]).unwrap(), [1, 2, 3]);
        assert!(received(&limited, &[&[1, 3], &[1, 2, 3]]).is_err());
    }
}
