//! Laying a relation out as operators: their homes, their edges, and what waits for what.

mod aggregate;
mod choose;
mod homes;
mod inequalities;
mod join;
mod partitioning;
mod recursion;
mod runtime_filters;
mod scan;
mod sides;
mod sink;
mod sort;
mod stores;

use std::collections::{BTreeMap, BTreeSet};

use datafusion_expr::Expr;
use evenkeel_common::plan::{Edge, Expression, Keys, Kind, Operator, Plan, Route, Rows, Shape, Sink, Stage, Target};
use evenkeel_common::settings::Settings;
use evenkeel_common::{NodeId, OpId, Result};
use evenkeel_protocol::messages::Member;

pub use self::choose::{Outline, Stored};
use self::partitioning::Partitioning;
use self::runtime_filters::RuntimeFilter;
use super::ClusterView;
use super::relation::{Export, Relation, RelationOp};
use crate::sql::columns::{Col, ColSet, Columns};

/// Rows that have producers and no consumer yet.
struct Flow {
    /// There are several after a union, or after a join that emits unmatched build rows. A stage is added to each.
    producers: Vec<OpId>,
    columns: Vec<Col>,
    /// The scans and the like that start this pipeline chain.
    starters: Vec<OpId>,
    /// How its rows have last been routed, which later operators do well to follow.
    partitioning: Option<Partitioning>,
}

impl Flow {
    fn new(producers: Vec<OpId>, columns: Vec<Col>) -> Self {
        Self { producers, columns, starters: Vec::new(), partitioning: None }
    }

    fn positions<'a>(&self, columns: impl IntoIterator<Item = &'a Col>) -> Vec<usize> {
        let position = |column: &Col| self.columns.iter().position(|other| other == column);
        columns
            .into_iter()
            .map(|column| position(column).expect("a flow has the columns that were asked of it"))
            .collect()
    }
}

/// Which of an operator's rows must be on one node.
enum Together {
    All,
    None,
    /// Those that agree in these columns.
    ByKeys(Keys),
}

struct PlanBuilder<'a> {
    plan: Plan,
    columns: &'a Columns,
    settings: &'a Settings,
    view: &'a ClusterView,
    nodes: &'a [Member],
    /// The most rows that any operator between here and the result is expected to handle.
    rows_ahead: f64,
    /// Each scan, with its rows before any filter.
    rows_read: Vec<(OpId, f64)>,
    stores: &'a [Export],
    /// The store of each relation that has one, by the relation's id.
    store_of: BTreeMap<usize, OpId>,
    /// The stores whose sizes are waited for.
    checkpoints: Vec<OpId>,
    /// The builds whose inputs are not stored, each with that relation's id.
    unstored_builds: BTreeMap<OpId, usize>,
    /// The inputs of builds that are to be stored all the same.
    to_store: &'a BTreeSet<usize>,
    outline: Outline,
    /// How the partitioned joins above will route their rows, the nearest last.
    partitionings_ahead: Vec<Partitioning>,
    /// The recursions whose steps are being laid out, each by its name with the store of its work table.
    work_tables: Vec<(String, OpId)>,
    runtime_filters: Vec<RuntimeFilter>,
}

pub struct LaidOut {
    pub plan: Plan,
    /// The position in the view of each node that the plan uses.
    pub nodes: Vec<usize>,
    pub outline: Outline,
}

pub fn lay_out(
    (result, sink): (&Export, Option<&Sink>),
    stores: &[Export],
    columns: &Columns,
    view: &ClusterView,
    settings: &Settings,
) -> Result<LaidOut> {
    let mut to_store = BTreeSet::new();
    loop {
        let speeds = view.nodes.iter().zip(&view.speeds).map(|(node, speed)| node.workers as f64 * speed);
        let mut layout = PlanBuilder {
            plan: Plan { speeds: speeds.collect(), ..Plan::default() },
            columns,
            settings,
            view,
            nodes: &view.nodes,
            rows_ahead: 0.0,
            rows_read: Vec::new(),
            stores,
            store_of: BTreeMap::new(),
            checkpoints: Vec::new(),
            unstored_builds: BTreeMap::new(),
            to_store: &to_store,
            outline: Outline::default(),
            partitionings_ahead: Vec::new(),
            work_tables: Vec::new(),
            runtime_filters: Vec::new(),
        };
        let mut flow = layout.export(result)?;
        match sink {
            Some(sink) => flow = layout.sink(&flow, sink, result),
            None => layout.keep_series_in_order(&flow),
        }
        for producer in flow.producers {
            layout.operator(producer).output = Some(Edge { to: Target::Client, route: Route::Local });
        }
        // Which builds end before a choose node is known only now. Their inputs must be stored, so that none is lost.
        let unstored = layout.add_choose_nodes();
        if unstored.is_empty() {
            layout.estimate_work();
            let nodes = layout.renumber();
            return Ok(LaidOut { plan: layout.plan, nodes, outline: layout.outline });
        }
        to_store.extend(unstored);
    }
}

impl PlanBuilder<'_> {
    fn operator(&mut self, op: OpId) -> &mut Operator {
        &mut self.plan.operators[op.index()]
    }

    fn everywhere(&self) -> Vec<NodeId> {
        (0..self.nodes.len()).map(NodeId::at).collect()
    }

    fn home(&self, flow: &Flow) -> Vec<NodeId> {
        let produces = |node: &NodeId| flow.producers.iter().any(|op| self.plan[*op].home.contains(node));
        self.everywhere().into_iter().filter(produces).collect()
    }

    /// Adds an operator that makes `columns`.
    fn add(&mut self, kind: Kind, home: Vec<NodeId>, columns: Vec<Col>, rows_estimate: f64) -> Flow {
        let (made, id) = (self.columns.shape(&columns), OpId::at(self.plan.operators.len()));
        let starters = Vec::from_iter(kind.starts_chain().then_some(id));
        let (after, stages, input) = (Vec::new(), Vec::new(), Shape::default());
        self.plan.operators.push(Operator {
            kind,
            home,
            after,
            input,
            made,
            stages,
            output: None,
            repeated_by: None,
            committed_parts: Vec::new(),
            rows_estimate,
            work_estimate_ns: 0.0,
            busy_ns_max: None,
            decisions: Vec::new(),
        });
        Flow { starters, ..Flow::new(vec![id], columns) }
    }

    fn connect(&mut self, flow: &Flow, consumer: OpId, route: &Route) {
        self.operator(consumer).input = self.columns.shape(&flow.columns);
        for producer in &flow.producers {
            let home = &self.plan[consumer].home;
            let route =
                if home.len() == 1 && self.plan[*producer].home == *home { Route::Local } else { route.clone() };
            self.operator(*producer).output = Some(Edge { to: Target::Operator(consumer), route });
        }
    }

    /// Adds an operator that consumes `input` where the rows that it needs `together` meet.
    fn then(&mut self, input: &Flow, together: &Together, kind: Kind, columns: Vec<Col>, rows_estimate: f64) -> Flow {
        let (home, route) = match (self.home(input), together) {
            (home, Together::None) => (home, Route::Local),
            (home, _) if home.len() == 1 => (home, Route::Local),
            (_, Together::All) => (self.best(1), Route::Broadcast),
            (home, Together::ByKeys(keys)) => (home, Route::Hash(keys.clone())),
        };
        let flow = self.add(kind, home, columns, rows_estimate);
        self.connect(input, flow.producers[0], &route);
        flow
    }

    fn fuse(&mut self, flow: &mut Flow, stage: &Stage, columns: Vec<Col>) {
        flow.producers.iter().for_each(|op| self.operator(*op).stages.push(stage.clone()));
        flow.columns = columns;
    }

    fn expect_rows(&mut self, flow: &Flow, rows: f64) {
        if let [only] = flow.producers[..] {
            self.operator(only).rows_estimate = rows;
        }
    }

    fn project(&mut self, mut flow: Flow, outputs: Vec<(Col, Expr)>) -> Flow {
        let (columns, exprs): (Vec<Col>, Vec<Expr>) = outputs.into_iter().unzip();
        if columns != flow.columns || exprs.iter().zip(&columns).any(|(expr, column)| Col::of(expr) != Some(*column)) {
            let stage = Stage::Project {
                exprs: exprs.into_iter().map(Expression).collect(),
                shape: self.columns.shape(&columns),
            };
            self.fuse(&mut flow, &stage, columns);
        }
        flow
    }

    /// Lays out `relation`, and gives the values of each source column the id beside it.
    fn renamed(&mut self, relation: &Relation, pairs: Vec<(Col, Col)>) -> Result<Flow> {
        let flow = self.flow(relation, &pairs.iter().map(|(source, _)| *source).collect())?;
        let outputs =
            pairs.into_iter().map(|(source, name)| (name, self.columns.expr_as(source, self.columns.data_type(name))));
        Ok(self.project(flow, outputs.collect()))
    }

    fn export(&mut self, export: &Export) -> Result<Flow> {
        self.renamed(&export.relation, export.sources.iter().copied().zip(export.names.iter().copied()).collect())
    }

    /// Lays out `relation`. The flow has just those of its columns that are `needed`.
    fn flow(&mut self, relation: &Relation, needed: &ColSet) -> Result<Flow> {
        let before = self.rows_ahead;
        self.rows_ahead = before.max(relation.rows);
        let flow = self.operators_for(relation, needed);
        self.rows_ahead = before;
        flow
    }

    fn operators_for(&mut self, relation: &Relation, needed: &ColSet) -> Result<Flow> {
        let wanted: Vec<Col> = relation.columns.iter().copied().filter(|column| needed.contains(column)).collect();
        let and = |more: ColSet| wanted.iter().copied().chain(more).collect::<ColSet>();
        let (all, rows) = (relation.columns.clone(), relation.rows);
        let flow = match &*relation.node {
            _ if let Some(store) = self.store_of.get(&relation.id).copied() => self.read_store(store),
            RelationOp::Kept(kept) => {
                let store = self.inherit(relation, kept);
                self.read_store(store)
            }
            RelationOp::Scan { .. } => self.scan(relation, &wanted.iter().copied().collect(), None)?,
            RelationOp::Values(batch) => self.add(Kind::Values(Rows(batch.clone())), self.best(1), all, rows),
            RelationOp::Series(series) => self.series(*series, all),
            RelationOp::Filter { input, predicate, .. } => {
                let needed = and(Col::read_by(predicate));
                let is_scan = matches!(*input.node, RelationOp::Scan { .. }) && !self.store_of.contains_key(&input.id);
                let mut flow =
                    if is_scan { self.scan(input, &needed, Some(predicate))? } else { self.flow(input, &needed)? };
                let stage = Stage::Filter { predicate: Expression(predicate.clone()), keep: flow.positions(&wanted) };
                self.fuse(&mut flow, &stage, wanted.clone());
                self.expect_rows(&flow, self.rows_left(relation));
                flow
            }
            RelationOp::Map { input, computed } => {
                let own =
                    |column: Col| computed.iter().find(|(other, _)| *other == column).map(|(_, expr)| expr.clone());
                let outputs: Vec<_> =
                    wanted.iter().map(|at| (*at, own(*at).unwrap_or_else(|| self.columns.expr(*at)))).collect();
                let flow = self.flow(input, &outputs.iter().flat_map(|(_, expr)| Col::read_by(expr)).collect())?;
                self.project(flow, outputs)
            }
            RelationOp::Join { left, right, join } => {
                self.join([left, right], join, &wanted, self.rows_left(relation))?
            }
            RelationOp::Aggregate { input, keys, calls } => self.aggregate(input, keys, calls, rows)?,
            RelationOp::Sort { input, keys, skip, fetch } => {
                let flow = self.flow(input, &and(keys.iter().map(|key| key.column).collect()))?;
                self.sort(flow, input.rows, keys, *skip, *fetch)
            }
            RelationOp::Window { input, window } => self.window(input, window, &wanted)?,
            RelationOp::Limit { input, skip, fetch } => {
                let flow = self.flow(input, needed)?;
                self.limit(flow, *skip, *fetch, rows)
            }
            RelationOp::Union(inputs) => {
                let mut union = Flow::new(Vec::new(), wanted.clone());
                for (input, sources) in inputs {
                    let pairs =
                        sources.iter().copied().zip(all.iter().copied()).filter(|(_, name)| needed.contains(name));
                    let flow = self.renamed(input, pairs.collect())?;
                    union.producers.extend(flow.producers);
                    union.starters.extend(flow.starters);
                }
                union
            }
            RelationOp::Replay(at) => {
                let store = self.shared_store(&self.stores[*at])?;
                self.replay(store, all, rows)
            }
            RelationOp::Unnest { input, lists, keeps_empty } => {
                let (flow, kind) =
                    (self.export(input)?, Kind::Unnest { lists: lists.clone(), keeps_empty: *keeps_empty });
                self.then(&flow, &Together::None, kind, all, rows)
            }
            RelationOp::WorkTable(name) => {
                let (_, store) = self.work_tables.iter().rfind(|(other, _)| other == name).expect("it is in its step");
                self.replay(*store, all, rows)
            }
            RelationOp::Recursion { name, terms, is_distinct } => {
                self.recursion(relation, name, terms, *is_distinct)?
            }
        };
        Ok(self.project(flow, wanted.into_iter().map(|column| (column, self.columns.expr(column))).collect()))
    }

    fn limit(&mut self, mut flow: Flow, skip: usize, fetch: Option<usize>, rows: f64) -> Flow {
        let columns = flow.columns.clone();
        self.keep_series_in_order(&flow);
        // A limit counts on one node and in one operator. A probe must not stop early while its unmatched-rows scan
        // goes on.
        if flow.producers.len() > 1 || self.home(&flow).len() > 1 {
            if let (Some(fetch), [_]) = (fetch, flow.producers.as_slice()) {
                self.fuse(
                    &mut flow,
                    &Stage::Limit { skip: 0, fetch: Some(skip.saturating_add(fetch)) },
                    columns.clone(),
                );
            }
            let starters = std::mem::take(&mut flow.starters);
            flow = Flow { starters, ..self.then(&flow, &Together::All, Kind::Union, columns.clone(), rows) };
        }
        self.fuse(&mut flow, &Stage::Limit { skip, fetch }, columns);
        self.expect_rows(&flow, rows);
        flow
    }
}
