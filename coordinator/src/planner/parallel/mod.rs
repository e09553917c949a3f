//! Laying a relation out as operators: their homes, their edges, and what waits for what.

mod aggregate;
mod homes;
mod inequalities;
mod join;
mod recursion;
mod runtime_filters;
mod scan;
mod sort;

use datafusion_expr::Expr;
use evenkeel_common::plan::{Edge, Expression, Keys, Kind, Operator, Plan, Route, Rows, Shape, Stage, Target};
use evenkeel_common::settings::Settings;
use evenkeel_common::{NodeId, OpId, Result};
use evenkeel_protocol::messages::Member;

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
}

impl Flow {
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
    ByKeys(Vec<usize>),
}

struct PlanBuilder<'a> {
    plan: Plan,
    columns: &'a Columns,
    settings: &'a Settings,
    underestimated_builds: &'a [String],
    view: &'a ClusterView,
    nodes: &'a [Member],
    /// The most rows that any operator between here and the result is expected to handle.
    rows_ahead: f64,
    /// Each scan, with its rows before any filter.
    rows_read: Vec<(OpId, f64)>,
    stores: &'a [Export],
    laid_out_stores: Vec<Option<OpId>>,
    /// The recursions whose steps are being laid out, each by its name with the store of its work table.
    work_tables: Vec<(String, OpId)>,
    /// The parts of scans that have been dealt. Each scan goes on where the last one stopped.
    parts_dealt: usize,
    /// Builds whose keys filter scans, each with the columns of one such scan and the share of rows that should pass.
    runtime_filters: Vec<(OpId, Vec<Col>, f64)>,
}

/// Returns the plan, and the position in `view` of each node that it uses.
pub fn lay_out(
    result: &Export,
    stores: &[Export],
    columns: &Columns,
    view: &ClusterView,
    settings: &Settings,
    underestimated_builds: &[String],
) -> Result<(Plan, Vec<usize>)> {
    let laid_out_stores = vec![None; stores.len()];
    let speeds = view.nodes.iter().zip(&view.speeds).map(|(node, speed)| node.workers as f64 * speed);
    let mut layout = PlanBuilder {
        plan: Plan { speeds: speeds.collect(), ..Plan::default() },
        columns,
        settings,
        underestimated_builds,
        view,
        nodes: &view.nodes,
        rows_ahead: 0.0,
        rows_read: Vec::new(),
        stores,
        laid_out_stores,
        work_tables: Vec::new(),
        parts_dealt: 0,
        runtime_filters: Vec::new(),
    };
    let flow = layout.export(result)?;
    layout.keep_series_in_order(&flow);
    for producer in flow.producers {
        layout.operator(producer).output = Some(Edge { to: Target::Client, route: Route::Local });
    }
    layout.estimate_work();
    let nodes = layout.renumber();
    Ok((layout.plan, nodes))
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
        let starters = Vec::from_iter(
            matches!(kind, Kind::Scan(_) | Kind::Values(_) | Kind::Series(_) | Kind::Replay { .. }).then_some(id),
        );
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
            rows_estimate,
            work_estimate_ns: 0.0,
            busy_ns_max: None,
            decisions: Vec::new(),
        });
        Flow { producers: vec![id], columns, starters }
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
            (home, Together::ByKeys(keys)) => {
                let keys = Keys {
                    columns: keys.clone(),
                    nulls_match: true,
                    bucket_bits: self.bucket_bits(0.0, home.len()),
                    range: None,
                };
                (home, Route::Hash(keys))
            }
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
            RelationOp::Scan { .. } => self.scan(relation, &wanted.iter().copied().collect(), None)?,
            RelationOp::Values(batch) => self.add(Kind::Values(Rows(batch.clone())), self.best(1), all, rows),
            RelationOp::Series(series) => self.series(*series, all),
            RelationOp::Filter { input, predicate } => {
                let needed = and(Col::read_by(predicate));
                let is_scan = matches!(*input.node, RelationOp::Scan { .. });
                let mut flow =
                    if is_scan { self.scan(input, &needed, Some(predicate))? } else { self.flow(input, &needed)? };
                let stage = Stage::Filter { predicate: Expression(predicate.clone()), keep: flow.positions(&wanted) };
                self.fuse(&mut flow, &stage, wanted.clone());
                self.expect_rows(&flow, rows);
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
            RelationOp::Join { left, right, join } => self.join([left, right], join, &wanted, rows)?,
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
                let mut union = Flow { producers: Vec::new(), columns: wanted.clone(), starters: Vec::new() };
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
                let store = self.laid_out_stores[*at].map_or_else(|| self.store(&self.stores[*at]), Ok)?;
                self.laid_out_stores[*at] = Some(store);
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

    /// Adds a store, which keeps the rows on the nodes where they are.
    fn store(&mut self, rows: &Export) -> Result<OpId> {
        let flow = self.export(rows)?;
        Ok(self.then(&flow, &Together::None, Kind::Store, Vec::new(), rows.relation.rows).producers[0])
    }

    fn replay(&mut self, store: OpId, columns: Vec<Col>, rows: f64) -> Flow {
        let flow = self.add(Kind::Replay { store }, self.plan[store].home.clone(), columns, rows);
        self.operator(flow.producers[0]).after.push(store);
        flow
    }
}
