//! XPRS's choose nodes: deciding the rest of a plan when the sizes of its first results are known.
//!
//! A build whose size is a guess stores its input first. If that is far from its estimate, the stored rows take the place
//! of their relation, the joins above it are ordered and laid out again, and the new plan inherits the stores.

use std::collections::BTreeMap;
use std::sync::Arc;

use evenkeel_common::plan::{Kind, Plan, Sink};
use evenkeel_common::settings::Settings;
use evenkeel_common::{OpId, Result, limits, units};

use super::order::{JoinGraph, is_free};
use super::parallel::{self, LaidOut, Outline, Stored};
use super::relation::{Export, Kept, Relation, RelationOp};
use super::{ClusterView, estimate};
use crate::sql::columns::Columns;

/// A statement's relations, with their joins in order.
#[derive(Clone)]
pub struct Draft {
    pub result: Export,
    pub stores: Vec<Export>,
    pub sink: Option<Sink>,
}

impl Draft {
    fn lay_out(&mut self, columns: &Columns, view: &ClusterView, settings: &Settings) -> Result<LaidOut> {
        fn number(relation: &mut Relation, next: &mut usize) {
            (relation.id, *next) = (*next, *next + 1);
            relation.inputs_mut().into_iter().for_each(|input| number(input, next));
        }
        let mut next = 0;
        self.stores.iter_mut().chain([&mut self.result]).for_each(|export| number(&mut export.relation, &mut next));
        parallel::lay_out((&self.result, self.sink.as_ref()), &self.stores, columns, view, settings)
    }
}

/// Given a running plan and the rows in some of its stores, a plan for the same nodes that goes on from those. None if it
/// would join in the same way.
pub type Choices = Box<dyn FnMut(&Plan, &[(OpId, u64)]) -> Result<Option<Plan>> + Send + Sync>;

/// What is needed to plan the rest of a running query again.
pub struct Chooser {
    draft: Draft,
    outline: Outline,
    columns: Columns,
    view: ClusterView,
    settings: Settings,
}

impl Chooser {
    /// Also returns the position in `view` of each node that the plan uses.
    pub(super) fn first_plan(
        mut draft: Draft,
        columns: Columns,
        view: ClusterView,
        settings: Settings,
    ) -> Result<(Plan, Vec<usize>, Option<Choices>)> {
        let LaidOut { plan, nodes, outline } = draft.lay_out(&columns, &view, &settings)?;
        let may_choose = plan.operators.iter().any(|op| matches!(op.kind, Kind::Choose { .. }));
        let mut this = Self { draft, outline, columns, view, settings };
        Ok((
            plan,
            nodes,
            may_choose.then(|| Box::new(move |running: &Plan, sizes: &_| this.choose(running, sizes)) as Choices),
        ))
    }

    fn choose(&mut self, running: &Plan, sizes: &[(OpId, u64)]) -> Result<Option<Plan>> {
        let stored = sizes.iter().map(|(store, rows)| (&self.outline.stored[store], *store, *rows));
        let kept = stored.map(|(stored, store, rows)| (stored.relation, (stored, store, rows))).collect();
        let mut draft = self.draft.clone();
        let mut revision = Revision {
            kept,
            running,
            columns: &mut self.columns,
            may_order: self.settings.random_join_order == 0,
            stores: BTreeMap::new(),
        };
        // A store reads only those before it, unless a rewrite has made it. Then its readers keep their estimates.
        for (at, export) in draft.stores.iter_mut().enumerate() {
            if revision.kept.contains_key(&export.relation.id) {
                export.sources = export.names.clone();
            }
            if revision.revise(&mut export.relation)? {
                revision.stores.insert(at, export.relation.rows);
            }
        }
        revision.revise(&mut draft.result.relation)?;

        let LaidOut { mut plan, outline, .. } = draft.lay_out(&self.columns, &self.view, &self.settings)?;
        if outline.joins.is_subset(&self.outline.joins) {
            return Ok(None);
        }
        let told = |(store, rows): &(OpId, u64)| {
            format!(
                "#{store} has {} rows for {}",
                units::count(*rows as f64),
                units::count(running[*store].rows_estimate)
            )
        };
        let sizes = Vec::from_iter(sizes.iter().map(told)).join(", ");
        plan.decisions.push(format!("choose: planned again, since in the plan before {sizes} estimated"));
        (self.draft, self.outline) = (draft, outline);
        Ok(Some(plan))
    }
}

struct Revision<'a> {
    /// The stores with their rows, by the id of the relation that each replaces.
    kept: BTreeMap<usize, (&'a Stored, OpId, u64)>,
    running: &'a Plan,
    /// The stores whose sizes have changed.
    stores: BTreeMap<usize, f64>,
    columns: &'a mut Columns,
    may_order: bool,
}

impl Revision<'_> {
    /// Returns whether anything has changed.
    fn revise(&mut self, relation: &mut Relation) -> Result<bool> {
        let has_changed = self.resize(relation)?;
        if has_changed && self.may_order && is_graph(relation) {
            *relation = JoinGraph::of_tree(relation.take(), self.columns).order(self.columns)?;
        }
        Ok(has_changed)
    }

    /// The same, but leaves the order of the joins at its top to the caller.
    fn resize(&mut self, relation: &mut Relation) -> Result<bool> {
        limits::check()?;
        if let Some((Stored { columns, filtered_by, .. }, store, rows)) = self.kept.remove(&relation.id) {
            let (was, home, filtered_by) =
                (Arc::new(relation.take()), self.running[store].home.clone(), filtered_by.clone());
            *relation =
                Relation::new(RelationOp::Kept(Kept { store, was, home, filtered_by }), columns.clone(), rows as f64);
            return Ok(true);
        }
        let (before, is_in_graph, mut has_changed) = (self.formula(relation), is_graph(relation), false);
        let is_semi = matches!(&*relation.node, RelationOp::Join { join, .. } if !join.kind.emits_pairs());
        for (at, input) in relation.inputs_mut().into_iter().enumerate() {
            has_changed |= if is_in_graph && !(is_semi && at == 1) { self.resize(input)? } else { self.revise(input)? };
        }
        let rows = match &*relation.node {
            RelationOp::Replay(store) => self.stores.get(store).copied(),
            _ => has_changed.then(|| relation.rows * self.formula(relation) / before),
        };
        relation.rows = rows.map_or(relation.rows, |rows| rows.clamp(1.0, 1e30));
        Ok(rows.is_some())
    }

    /// Something that a relation's size is in proportion to.
    fn formula(&self, relation: &Relation) -> f64 {
        let rows = match &*relation.node {
            RelationOp::Join { left, right, join } => estimate::join_rows(left, right, join, self.columns),
            RelationOp::Aggregate { input, keys, .. } => estimate::groups(input, keys, self.columns),
            RelationOp::Limit { input, fetch: Some(fetch), .. }
            | RelationOp::Sort { input, fetch: Some(fetch), .. } => input.rows.min(*fetch as f64),
            _ => relation.inputs().iter().map(|input| input.rows).sum(),
        };
        rows.max(1e-9)
    }
}

fn is_graph(relation: &Relation) -> bool {
    matches!(&*relation.node, RelationOp::Join { join, .. } if is_free(join))
}

/// Puts each group of joins in a random order.
pub(super) fn shuffle_joins(relation: &mut Relation, seed: u64, columns: &mut Columns) -> Result<()> {
    if !is_graph(relation) {
        return relation.inputs_mut().into_iter().try_for_each(|input| shuffle_joins(input, seed, columns));
    }
    let mut graph = JoinGraph::of_tree(relation.take(), columns);
    for input in graph.inputs.iter_mut().chain(graph.semi_joins.iter_mut().map(|(input, _)| input)) {
        shuffle_joins(input, seed, columns)?;
    }
    *relation = graph.order_at_random(seed, columns)?;
    Ok(())
}
