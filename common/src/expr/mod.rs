//! DataFusion, set up the same way in every process so that an expression means the same everywhere.

mod cast;
pub mod functions;
mod registry;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion_common::DFSchema;
use datafusion_expr::Expr;
use datafusion_expr::execution_props::ExecutionProps;
use datafusion_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion_physical_expr::aggregate::{AggregateFunctionExpr, LoweredAggregate, LoweredAggregateBuilder};
use datafusion_physical_expr::{PhysicalExpr, create_physical_expr};

pub use self::cast::{conform, field_named, relabel};
use self::functions::comparable::COMPARABLE;
pub use self::registry::{FUNCTIONS, OPTIONS};
use crate::Result;

static PROPERTIES: LazyLock<ExecutionProps> = LazyLock::new(ExecutionProps::new);

/// Turns a bound and type-checked expression into one that evaluates batches of `schema`.
pub fn compile(expr: &Expr, schema: &SchemaRef) -> Result<Arc<dyn PhysicalExpr>> {
    let schema = DFSchema::try_from(schema.clone())?;
    Ok(create_physical_expr(expr, &schema, &PROPERTIES, &PhysicalPlanningContext::default())?)
}

/// Evaluates `expr` to one value per row.
pub fn evaluate(expr: &dyn PhysicalExpr, batch: &RecordBatch) -> Result<ArrayRef> {
    Ok(expr.evaluate(batch)?.into_array(batch.num_rows())?)
}

/// The rows that are true, and not false or NULL.
pub fn true_rows(truths: &BooleanArray) -> BooleanBuffer {
    truths.nulls().map_or_else(|| truths.values().clone(), |valid| truths.values() & valid.inner())
}

/// Whether the top of an expression is a column, a constant, a comparison or logic, none of which fails on any row.
pub fn never_fails(part: &Expr) -> bool {
    match part {
        Expr::BinaryExpr(binary) => binary.op.negate().is_some() || binary.op.is_logic_operator(),
        Expr::Column(_) | Expr::Literal(..) | Expr::InList(_) | Expr::Like(_) => true,
        Expr::Not(_) | Expr::IsNull(_) | Expr::IsNotNull(_) => true,
        _ => COMPARABLE.arguments(part).is_some(),
    }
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
    Ok(LoweredAggregateBuilder::new(call, &names, schema, &PROPERTIES, &planning).build()?)
}

/// Whether a function's state is a few plain values, and not a list of its arguments as a median's is.
pub fn has_flat_state(function: &AggregateFunctionExpr) -> Result<bool> {
    Ok(function.state_fields()?.iter().all(|state| !state.data_type().is_nested() && !state.data_type().is_binary()))
}

/// A name as SQL, which stands for just that name.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A path as a string of SQL.
pub fn quoted_path(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', "''"))
}

/// The form in which columns' names are compared.
pub fn folded(name: &str) -> String {
    name.trim().to_lowercase()
}
