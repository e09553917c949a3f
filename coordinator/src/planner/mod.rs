//! From DataFusion's logical plan to a parallel plan.
//!
//! 1. `lower` rewrites the logical plan as a [`relation`], whose columns have ids and not positions, so that joins can
//!    move freely. Each group of joins is put in [`order`] on the way, by the sizes that [`estimate`] gives.
//! 2. `parallel` picks each join's build side and distribution, drops unused columns, and lays out the operators with
//!    their homes, edges and scheduling constraints.
//! 3. While the query runs, [`choose`] puts the rows that have been stored in the place of their relations, and does both again
//!    with their true sizes.

mod choose;
mod estimate;
mod lower;
mod order;
mod parallel;
mod relation;

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion_expr::LogicalPlan;
use evenkeel_common::plan::{Distribution, Kind, Plan, Shape, Sink, Written};
use evenkeel_common::policy::homes::NodeLoad;
use evenkeel_common::settings::Settings;
use evenkeel_common::{NodeId, Result};
use evenkeel_protocol::messages::Member;

pub use self::choose::Choices;
use self::choose::{Chooser, Draft};
use crate::sql::Now;
use crate::sql::columns;
use crate::sql::optimizer::optimize;

/// What a row takes in a table beside its values.
const INDEX_ROW_BYTES: f64 = 24.0;
/// What a scan is taken to hold for each of the parts that it reads at once.
const PART_BYTES: f64 = 4e6;
const OPEN_PARTS: usize = 4;
/// With fewer batches than this at stake, more operators cost more than they can save.
const BATCHES_AT_STAKE_MIN: usize = 8;

fn rows_at_stake_min(settings: &Settings) -> f64 {
    (BATCHES_AT_STAKE_MIN * settings.batch_rows) as f64
}

/// The cluster when a query starts.
pub struct ClusterView {
    /// In name order.
    pub nodes: Vec<Member>,
    pub loads: Vec<NodeLoad>,
    /// How fast a worker is on each, as a share of the usual.
    pub speeds: Vec<f64>,
    /// Indexes into `nodes`, the most suitable node first.
    pub ranking: Vec<usize>,
}

pub struct Planned {
    pub plan: Plan,
    /// The position in the view of each of the plan's nodes.
    pub nodes: Vec<usize>,
    /// The result's columns.
    pub schema: SchemaRef,
    /// Present if the plan has choose nodes.
    pub choices: Option<Choices>,
}

/// An estimate of the memory that a plan needs on each of its nodes.
pub fn memory_needs(plan: &Plan, nodes: usize) -> Vec<u64> {
    let width = |shape: &Shape| -> f64 {
        shape.fields().iter().map(|field| columns::width_of(field.data_type())).sum::<f64>() + INDEX_ROW_BYTES
    };
    let mut needs = vec![0u64; nodes];
    for op in &plan.operators {
        let whole = op.rows_estimate * width(&op.input);
        let speed: f64 = op.home.iter().map(|node| plan.speed(*node)).sum();
        let bytes = |node: NodeId| match &op.kind {
            Kind::Build(join) if join.distribution == Distribution::Replicated => whole,
            Kind::Build(_) | Kind::Combine(_) | Kind::RangeBuckets(_) | Kind::Store => whole * plan.speed(node) / speed,
            Kind::Scan(scan) => {
                (scan.parts.len().min(OPEN_PARTS) as f64 * PART_BYTES).min(op.rows_estimate * width(&op.made))
            }
            _ => 0.0,
        };
        op.home
            .iter()
            .for_each(|node| needs[node.index()] = needs[node.index()].saturating_add(1 + bytes(*node) as u64));
    }
    needs
}

pub fn plan(
    now: Now,
    (query, sink): (&LogicalPlan, Option<Sink>),
    view: ClusterView,
    settings: Settings,
) -> Result<Planned> {
    let optimized = optimize(now, query)?;
    let mut lowering = lower::Lowering::new(&optimized, rows_at_stake_min(&settings))?;
    let mut result = lowering.export(&optimized)?;
    if settings.random_join_order != 0 {
        let relations = lowering.stores.iter_mut().chain([&mut result]).map(|export| &mut export.relation);
        for relation in relations {
            choose::shuffle_joins(relation, settings.random_join_order as u64, &mut lowering.columns)?;
        }
    }
    lowering.rewrite_joins(&mut result.relation)?;
    let lower::Lowering { columns, stores, .. } = lowering;

    let fields = query.schema().fields().iter().zip(&result.names);
    let fields = fields.map(|(field, column)| Field::new(field.name(), columns.data_type(*column).clone(), true));
    let schema = if sink.is_some() { Written::schema() } else { Arc::new(Schema::new(fields.collect::<Vec<_>>())) };
    let (plan, nodes, choices) = Chooser::first_plan(Draft { result, stores, sink }, columns, view, settings)?;
    Ok(Planned { plan, nodes, schema, choices })
}
