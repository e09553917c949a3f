//! DataFusion, set up the same way in every process so that an expression means the same everywhere.

mod cast;
pub mod functions;

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::physical_expr::aggregate::{AggregateFunctionExpr, LoweredAggregate, LoweredAggregateBuilder};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use datafusion::prelude::SessionConfig;

pub use self::cast::{conform, field_named};
use crate::Result;

/// A fresh DataFusion session with its functions and ours, and no tables.
pub fn new_session() -> SessionState {
    let mut config = SessionConfig::new().with_target_partitions(1).with_information_schema(true);
    config.options_mut().optimizer.enable_leaf_expression_pushdown = false;
    let mut state = SessionStateBuilder::new_with_default_features().with_config(config).build();
    functions::register(&mut state).expect("DataFusion has the functions that ours replace");
    state
}

/// The session that resolves functions when a plan arrives.
pub static SESSION: LazyLock<SessionState> = LazyLock::new(new_session);

/// The functions of [`SESSION`], in the form that decoding and execution take.
pub static TASK: LazyLock<Arc<TaskContext>> = LazyLock::new(|| SESSION.task_ctx());

/// Turns a bound and type-checked expression into one that evaluates batches of `schema`.
pub fn compile(expr: &Expr, schema: &SchemaRef) -> Result<Arc<dyn PhysicalExpr>> {
    let schema = DFSchema::try_from(schema.clone())?;
    Ok(create_physical_expr(expr, &schema, SESSION.execution_props(), &PhysicalPlanningContext::default())?)
}

/// Evaluates `expr` to one value per row.
pub fn evaluate(expr: &dyn PhysicalExpr, batch: &RecordBatch) -> Result<ArrayRef> {
    Ok(expr.evaluate(batch)?.into_array(batch.num_rows())?)
}

/// Makes a batch of `schema`, casting where needed. It has `rows` rows even if it has no columns.
pub fn batch_of(schema: &SchemaRef, mut columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        if column.data_type() != field.data_type() {
            *column = conform(column.clone(), field.data_type())?;
        }
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
}

/// One row without columns: what `SELECT 1` selects from.
pub fn one_row() -> RecordBatch {
    batch_of(&Arc::new(Schema::empty()), vec![], 1).expect("an empty schema needs no columns")
}

/// Turns a call of an aggregate function into one that accumulates batches of `schema`.
pub fn compile_call(call: &Expr, schema: &SchemaRef) -> Result<LoweredAggregate> {
    let (names, planning) = (DFSchema::try_from(schema.clone())?, PhysicalPlanningContext::default());
    Ok(LoweredAggregateBuilder::new(call, &names, schema, SESSION.execution_props(), &planning).build()?)
}

/// Whether a function's state is a few plain values, and not a list of its arguments as a median's is.
pub fn has_flat_state(function: &AggregateFunctionExpr) -> Result<bool> {
    Ok(function.state_fields()?.iter().all(|state| !state.data_type().is_nested() && !state.data_type().is_binary()))
}

/// The form in which columns' names are compared.
pub fn folded(name: &str) -> String {
    name.trim().to_lowercase()
}
