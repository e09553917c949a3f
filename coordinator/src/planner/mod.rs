//! From DataFusion's logical plan to a parallel plan.
//!
//! 1. `lower` rewrites the logical plan as a [`relation`], whose columns have ids and not positions, so that joins can
//!    move freely. Each group of joins is put in [`order`] on the way, by the sizes that [`estimate`] gives.
//! 2. `parallel` picks each join's build side and distribution, drops unused columns, and lays out the operators with
//!    their homes, edges and scheduling constraints.

mod columns;
mod estimate;
mod lower;
mod order;
mod parallel;
mod relation;

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use evenkeel_common::Result;
use evenkeel_common::plan::Plan;
use evenkeel_common::settings::Settings;
use evenkeel_protocol::message::Member;

pub struct Planned {
    pub plan: Arc<Plan>,
    /// The result's columns.
    pub schema: SchemaRef,
}

/// `overgrown` names the first keys of builds that proved far larger than estimated in an earlier plan of this query.
pub fn plan(
    state: &SessionState,
    query: &LogicalPlan,
    nodes: &[Member],
    settings: &Settings,
    overgrown: &[String],
) -> Result<Planned> {
    let optimized = state.optimize(&crate::amend::count_copies(query.clone())?)?;
    let mut lowering = lower::Lowering::new(state, &optimized)?;
    let result = lowering.export(&optimized)?;
    let lower::Lowering { columns, stores, .. } = lowering;

    let fields = query.schema().fields().iter().zip(&result.names);
    let fields = fields.map(|(field, column)| Field::new(field.name(), columns.data_type(*column).clone(), true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    Ok(Planned { plan: Arc::new(parallel::lay_out(&result, &stores, &columns, nodes, settings, overgrown)?), schema })
}
