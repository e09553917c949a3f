//! Lowering the plans that have no input: scans, series, VALUES, and relations of one row or none.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::compute::{concat, concat_batches};
use arrow::datatypes::Schema;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::functions_table::generate_series::{GenerateSeriesTable, GenericSeriesState, TimestampValue};
use datafusion::logical_expr::{EmptyRelation, Expr, TableScan, Values};
use datafusion::physical_plan::execute_stream;
use evenkeel_common::expr::{batch_of, compile, conform, evaluate, one_row};
use evenkeel_common::plan::Series;
use evenkeel_common::{Error, Result, limits};
use futures::TryStreamExt;

use super::{Lowering, Open};
use crate::catalog::Table;
use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::{Col, Origin};

const DAY_NS: i128 = 86_400_000_000_000;
/// The rows of VALUES travel in the plan.
const VALUES_BYTES_MAX: usize = 16 << 20;

impl Lowering<'_> {
    pub(super) fn scan(&mut self, scan: &TableScan) -> Result<Open> {
        let provider = source_as_provider(&scan.source)?;
        if let Some(table) = provider.downcast_ref::<Table>() {
            let fields = scan.projection.clone().unwrap_or_else(|| (0..table.schema.fields().len()).collect());
            let columns = fields.iter().map(|at| {
                let field = table.schema.field(*at);
                self.columns.add(field.name(), field.data_type(), Origin::Table(table.clone(), *at))
            });
            let (columns, name) = (columns.collect(), scan.table_name.table().to_owned());
            return Ok(
                Relation::new(RelationOp::Scan { name, table: table.clone(), fields }, columns, table.rows()).into()
            );
        }

        let columns = self.columns_for(&scan.projected_schema);
        if provider.downcast_ref::<CteWorkTable>().is_some() {
            let (name, all) = (scan.table_name.table().to_owned(), self.columns_for(&provider.schema().try_into()?));
            let positions =
                scan.projection.as_ref().map_or(all.clone(), |read| read.iter().map(|at| all[*at]).collect());
            let rows = self.work_table_rows[&name];
            return Ok(Open::new(Relation::new(RelationOp::WorkTable(name), all, rows), positions));
        }
        if let Some(series) = provider.downcast_ref::<GenerateSeriesTable>().map(evenly_spaced).transpose()?.flatten() {
            let value = self.columns_for(&provider.schema().try_into()?);
            let positions = value[..columns.len()].to_vec();
            return Ok(Open::new(Relation::new(RelationOp::Series(series), value, series.rows as f64), positions));
        }

        // What is left is small and waits for nothing: a listing of the catalog, or a series by the calendar.
        let source = ready(provider.scan(self.state, scan.projection.as_deref(), &scan.filters, None))?;
        let batches: Vec<RecordBatch> = ready(execute_stream(source.clone(), self.state.task_ctx())?.try_collect())?;
        let rows = concat_batches(&source.schema(), &batches)?.project(&Vec::from_iter(0..columns.len()))?;
        Ok(self.constant(&rows, columns)?.into())
    }

    fn constant(&self, rows: &RecordBatch, columns: Vec<Col>) -> Result<Relation> {
        let batch = batch_of(&self.columns.shape(&columns), rows.columns().to_vec(), rows.num_rows())?;
        Ok(Relation::new(RelationOp::Values(batch), columns, rows.num_rows() as f64))
    }

    pub(super) fn empty(&mut self, empty: &EmptyRelation) -> Result<Open> {
        let columns = self.columns_for(&empty.schema);
        let rows = usize::from(empty.produce_one_row);
        let nulls = empty.schema.fields().iter().map(|field| arrow::array::new_null_array(field.data_type(), rows));
        let batch = batch_of(&self.columns.shape(&columns), nulls.collect(), rows)?;
        Ok(self.constant(&batch, columns)?.into())
    }

    pub(super) fn values(&mut self, values: &Values) -> Result<Open> {
        let (no_columns, one_row) = (Arc::new(Schema::empty()), one_row());
        let arrays = values.schema.fields().iter().enumerate().map(|(at, field)| {
            let cell = |row: &Vec<Expr>| {
                limits::check()?;
                conform(evaluate(&*compile(&row[at], &no_columns)?, &one_row)?, field.data_type())
            };
            let cells = values.values.iter().map(cell).collect::<Result<Vec<_>>>()?;
            Ok(concat(&cells.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?)
        });
        let columns = self.columns_for(&values.schema);
        let (arrays, _) = limits::with_allowance(VALUES_BYTES_MAX, || arrays.collect::<Result<_>>());
        let batch = batch_of(&self.columns.shape(&columns), arrays?, values.values.len())?;
        Ok(self.constant(&batch, columns)?.into())
    }
}

/// A series whose steps are all of one length. Months are not, nor are the days of a time zone.
fn evenly_spaced(table: &GenerateSeriesTable) -> Result<Option<Series>> {
    let generator = table.as_generator(1)?;
    let generator = generator.read();
    let (start, end, step, includes_end) =
        if let Some(it) = generator.as_any().downcast_ref::<GenericSeriesState<i64>>() {
            (*it.start(), *it.end(), i128::from(*it.step()), it.include_end())
        } else if let Some(it) = generator.as_any().downcast_ref::<GenericSeriesState<TimestampValue>>()
            && it.step().months == 0
            && (it.step().days == 0 || it.start().tz_str().is_none())
        {
            let step = i128::from(it.step().days) * DAY_NS + i128::from(it.step().nanoseconds);
            (it.start().value(), it.end().value(), step, it.include_end())
        } else {
            return Ok(None);
        };
    if step == 0 {
        return Err(Error::invalid("the step of a series cannot be zero"));
    }
    let length = (i128::from(end) - i128::from(start)) * step.signum() + i128::from(includes_end);
    let rows = u64::try_from((length.max(0) as u128).div_ceil(step.unsigned_abs())).unwrap_or(u64::MAX);
    Ok(Some(Series { start, step: step as i64, rows, parts: 1 }))
}

/// Tokio's fairness would make a future yield to a runtime that is not being driven here.
fn ready<T>(future: impl Future<Output = T>) -> T {
    futures::executor::block_on(tokio::task::coop::unconstrained(future))
}
