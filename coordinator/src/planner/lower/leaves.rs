//! Lowering the plans that have no input: scans, series, VALUES, and relations of one row or none.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::compute::concat;
use arrow::datatypes::Schema;
use datafusion_expr::{EmptyRelation, Expr, TableScan, Values};
use evenkeel_common::expr::{batch_of, compile, conform, evaluate, one_row};
use evenkeel_common::{Error, Result, limits};

use super::{Lowering, Open};
use crate::catalog::{SystemTable, Table};
use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::{Col, Origin};
use crate::sql::sources::{CalendarSeries, EvenSeries, WorkTable};

/// The rows of VALUES travel in the plan.
const VALUES_BYTES_MAX: usize = 16 << 20;

impl Lowering {
    pub(super) fn scan(&mut self, scan: &TableScan) -> Result<Open> {
        let source = &scan.source;
        if let Some(table) = source.downcast_ref::<Table>() {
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
        if source.is::<WorkTable>() {
            let (name, all) = (scan.table_name.table().to_owned(), self.columns_for(&source.schema().try_into()?));
            let positions =
                scan.projection.as_ref().map_or(all.clone(), |read| read.iter().map(|at| all[*at]).collect());
            let rows = self.work_table_rows[&name];
            return Ok(Open::new(Relation::new(RelationOp::WorkTable(name), all, rows), positions));
        }
        if let Some(series) = source.downcast_ref::<EvenSeries>().map(|table| table.1) {
            let value = self.columns_for(&source.schema().try_into()?);
            let positions = value[..columns.len()].to_vec();
            return Ok(Open::new(Relation::new(RelationOp::Series(series), value, series.rows as f64), positions));
        }

        let rows = match (source.downcast_ref::<CalendarSeries>(), source.downcast_ref::<SystemTable>()) {
            (Some(series), _) => series.0.clone(),
            (_, Some(listing)) => ready(listing.rows())?,
            _ => return Err(Error::internal(format!("{} cannot be scanned", scan.table_name))),
        };
        let rows = scan.projection.as_ref().map_or(Ok(rows.clone()), |read| rows.project(read))?;
        Ok(self.constant(&rows, columns)?.into())
    }

    pub(super) fn constant(&self, rows: &RecordBatch, columns: Vec<Col>) -> Result<Relation> {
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

/// Tokio's fairness would make a future yield to a runtime that is not being driven here.
fn ready<T>(future: impl Future<Output = T>) -> T {
    futures::executor::block_on(tokio::task::coop::unconstrained(future))
}
