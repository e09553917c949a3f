//! Lowering the plans that have no input: scans, VALUES, and relations of one row or none.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::compute::{concat, concat_batches};
use arrow::datatypes::Schema;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{EmptyRelation, Expr, TableScan, Values};
use datafusion::physical_plan::execute_stream;
use datafusion_proto::bytes::physical_plan_to_bytes;
use evenkeel_common::expr::{batch_of, compile, conform, evaluate, one_row};
use evenkeel_common::plan::{Program, Split};
use evenkeel_common::{Result, limits};
use futures::TryStreamExt;

use super::{Lowering, Open};
use crate::catalog::Table;
use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::{Col, Origin};

/// What a table function is taken to give if it does not say.
const FUNCTION_ROWS: f64 = 100_000.0;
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

        // What is left is DataFusion's own: a generated series, or a listing of the catalog. Neither waits for anything.
        let columns = self.columns_for(&scan.projected_schema);
        let source = ready(provider.scan(self.state, scan.projection.as_deref(), &scan.filters, None))?;
        if source.exists(|node| Ok(node.name() == "LazyMemoryExec"))? {
            // Its encoding cannot say that no column is wanted, so a series always gives its one.
            let source = ready(provider.scan(self.state, None, &scan.filters, None))?;
            let (label, program) = (scan.table_name.to_string(), Program::Physical(physical_plan_to_bytes(source)?));
            let node = RelationOp::Delegate { label, program, inputs: Vec::new(), split: Split::Whole };
            return Ok(Relation::new(node, columns, FUNCTION_ROWS).into());
        }
        let batches: Vec<RecordBatch> = ready(execute_stream(source.clone(), self.state.task_ctx())?.try_collect())?;
        Ok(self.constant(&concat_batches(&source.schema(), &batches)?, columns)?.into())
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

/// Tokio's fairness would make a future yield to a runtime that is not being driven here.
fn ready<T>(future: impl Future<Output = T>) -> T {
    futures::executor::block_on(tokio::task::coop::unconstrained(future))
}
