//! From SQL text to a logical plan that means what the statement means.
//!
//! 1. [`script`] parses, with DataFusion's parser.
//! 2. The [`binder`] resolves names, and builds a tree in the [`algebra`]. It matches every field of the syntax tree by
//!    name, so each clause is either honoured or refused. DataFusion translates single expressions for it, and
//!    [`meaning`] settles their types.
//! 3. [`decorrelate`] turns the dependent joins that subqueries have become into ordinary joins.
//! 4. [`emit`] writes the tree as a plan of DataFusion's, once [`sharing`] has chosen the queries that are stored.
//! 5. [`optimizer`] runs those of DataFusion's rules that simplify expressions and move filters.

mod algebra;
mod attach;
mod binder;
pub mod columns;
pub mod copy;
mod create_view;
mod decorrelate;
pub mod diagnose;
mod dialect;
mod emit;
pub mod meaning;
pub mod optimizer;
pub mod reaggregation;
pub mod request;
pub mod script;
mod sharing;
mod short_forms;
pub mod sources;
mod staging;
mod stored_filters;
mod tokens;
mod view;
pub mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion_common::Result;
use datafusion_common::{ScalarValue, TableReference};
use datafusion_expr::{LogicalPlan, TableSource};
use datafusion_sql::parser::Statement;
use datafusion_sql::planner::SqlToRel;
use datafusion_sql::resolve::resolve_table_references;
use sqlparser::ast;

pub use self::binder::sources as named_files;
use self::binder::{Binder, Context};
pub use self::view::View;
use crate::catalog::{Catalog, INFORMATION_SCHEMA};

/// When a statement began, which is what `now()` gives.
pub type Now = chrono::DateTime<chrono::Utc>;

/// The tables and views that a query names, opened.
pub type Tables = Vec<(TableReference, Arc<dyn TableSource>)>;

/// A query, ready to be optimized.
pub struct BoundQuery {
    pub plan: LogicalPlan,
    /// The result's columns under their own names, which need not be different.
    pub schema: SchemaRef,
    /// The type that each parameter is expected to have, if it was bound without values.
    pub parameters: BTreeMap<String, DataType>,
    /// Whether this only finds the values of a PIVOT, with which the statement has to be bound again.
    pub is_preliminary: bool,
}

/// Whether one of these tables is in `information_schema`, or is a view that reads such a table.
pub fn lists_the_catalog(tables: &Tables) -> bool {
    tables.iter().any(|(name, table)| {
        name.schema() == Some(INFORMATION_SCHEMA)
            || table.downcast_ref::<View>().is_some_and(|view| view.lists_the_catalog)
    })
}

/// Opens the tables that a statement names. One that does not exist is left for the binder to report.
pub async fn open_tables(catalog: &Arc<Catalog>, statement: &Statement) -> Result<Tables> {
    Ok(catalog.open_all(resolve_table_references(statement, true)?.0).await?)
}

/// Binds a statement that has no query of ours in it.
pub fn bind_command(statement: Statement, tables: &Tables) -> Result<LogicalPlan> {
    SqlToRel::new(&Context::Command(tables)).statement_to_plan(statement)
}

/// Without `parameters`, the plan is only good for its types.
pub fn bind(
    now: Now,
    query: &ast::Query,
    tables: &Tables,
    parameters: Option<&[ScalarValue]>,
    pivot_values: Vec<Vec<String>>,
) -> Result<BoundQuery> {
    let mut binder = Binder::new(now, tables.clone(), parameters);
    binder.pivot_values = pivot_values.into();
    let result = binder.query(query);
    let (is_preliminary, result) = (result.is_err(), result.or_else(|error| binder.preliminary.take().ok_or(error))?);
    let Binder { mut columns, parameter_types, .. } = binder;
    let fields = result.entries.iter().map(|it| Field::new(&it.name, columns.data_type(it.column).clone(), true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let (tree, _) = result.positional(&mut columns)?;
    let plan = emit::emit(&decorrelate::decorrelate(&tree, &mut columns)?, &mut columns)?;
    Ok(BoundQuery { plan, schema, parameters: parameter_types, is_preliminary })
}
