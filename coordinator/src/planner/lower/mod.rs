//! From DataFusion's logical plan to our relations.

mod delegate;
mod join;
mod leaves;
mod repeats;

use std::collections::HashMap;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, NullHandling};
use datafusion::execution::SessionState;
use datafusion::logical_expr as logical;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Expr, ExprSchemable, FetchType, LogicalPlan, MaterializedCteId, MaterializedCtePlan, SkipType, when,
};
use evenkeel_common::size::is_variable;
use evenkeel_common::{Error, Result, limits};

use super::order::JoinGraph;
use super::relation::{Export, Relation, RelationOp, SortKey};
use crate::sql::columns::{Col, Columns, Origin};

/// A lowered plan, whose joins may not be in order yet.
struct Open {
    graph: JoinGraph,
    /// The logical plan's columns, by position.
    positions: Vec<Col>,
}

impl Open {
    fn new(relation: Relation, positions: Vec<Col>) -> Self {
        Self { graph: relation.into(), positions }
    }
}

impl From<Relation> for Open {
    fn from(relation: Relation) -> Self {
        let positions = relation.columns.clone();
        Self::new(relation, positions)
    }
}

/// What the column names in a logical plan's expressions mean.
#[derive(Clone, Copy)]
struct Scope<'a>(&'a DFSchema, &'a [Col]);

pub struct Lowering<'a> {
    state: &'a SessionState,
    pub columns: Columns,
    /// Relations that are computed once and read by several.
    pub stores: Vec<Export>,
    materialized: HashMap<MaterializedCteId, usize>,
    /// The aggregations that the statement has more than once, each with its store once it has one.
    repeats: Vec<(LogicalPlan, Option<usize>)>,
}

impl<'a> Lowering<'a> {
    pub fn new(state: &'a SessionState, plan: &LogicalPlan) -> Result<Self> {
        let repeats = repeats::find(plan)?.into_iter().map(|repeat| (repeat, None)).collect();
        Ok(Self { state, columns: Columns::default(), stores: Vec::new(), materialized: HashMap::new(), repeats })
    }

    pub fn export(&mut self, plan: &LogicalPlan) -> Result<Export> {
        let (relation, sources) = self.closed(plan)?;
        Ok(Export::new(relation, sources, &mut self.columns))
    }

    /// A plan with its joins in order, and its columns by position.
    fn closed(&mut self, plan: &LogicalPlan) -> Result<(Relation, Vec<Col>)> {
        let Open { graph, positions } = self.open(plan)?;
        Ok((graph.order(&mut self.columns)?, positions))
    }

    fn open(&mut self, plan: &LogicalPlan) -> Result<Open> {
        limits::check()?;
        match plan {
            LogicalPlan::TableScan(scan) => self.scan(scan),
            LogicalPlan::Values(values) => self.values(values),
            LogicalPlan::EmptyRelation(empty) => self.empty(empty),
            LogicalPlan::Filter(filter) => self.filter(filter),
            LogicalPlan::Projection(projection) => self.projection(projection),
            LogicalPlan::Join(join) => self.join(join),
            LogicalPlan::Aggregate(aggregate) => self.once(plan, |this| this.aggregate(aggregate)),
            LogicalPlan::Sort(sort) => self.sort(sort),
            LogicalPlan::Limit(limit) => self.limit(limit),
            LogicalPlan::Union(union) => {
                let inputs = union.inputs.iter().map(|input| self.closed(input)).collect::<Result<_>>()?;
                Ok(self.union(inputs, &union.schema).into())
            }
            LogicalPlan::MaterializedCte(MaterializedCtePlan::Cte(cte)) => {
                let body = self.export(&cte.cte)?;
                self.materialized.insert(cte.id, self.stores.len());
                self.stores.push(body);
                self.open(&cte.continuation)
            }
            LogicalPlan::MaterializedCte(MaterializedCtePlan::Scan(scan)) => {
                Ok(self.replay(self.materialized[&scan.id]).into())
            }
            LogicalPlan::Unnest(unnest) => self.unnest(unnest),
            LogicalPlan::Window(_) | LogicalPlan::RecursiveQuery(_) | LogicalPlan::AsOfJoin(_) => self.delegate(plan),
            other => Err(Error::internal(format!("the binder does not make {}", other.display()))),
        }
    }

    /// New columns for a schema's fields.
    fn columns_for(&mut self, schema: &DFSchema) -> Vec<Col> {
        schema.fields().iter().map(|field| self.columns.add(field.name(), field.data_type(), Origin::Unknown)).collect()
    }

    /// Rewrites an expression over our columns.
    fn bind(&self, expr: &Expr, scopes: &[Scope]) -> Result<Expr> {
        let bound = expr.clone().transform_up(|expr| {
            let Expr::Column(name) = &expr else { return Ok(Transformed::no(expr)) };
            let found = scopes.iter().find_map(|Scope(schema, at)| Some(at[schema.maybe_index_of_column(name)?]));
            let column = found.ok_or_else(|| Error::internal(format!("column {name} is not in its input")))?;
            Ok(Transformed::yes(self.columns.expr(column)))
        });
        Ok(bound?.data.unalias_nested().data)
    }

    /// `input` with a column for each of `exprs`.
    fn compute<'e>(
        &mut self,
        input: JoinGraph,
        scope: Scope,
        exprs: impl Iterator<Item = &'e Expr>,
    ) -> Result<(JoinGraph, Vec<Col>)> {
        let bound = exprs.map(|expr| Ok((expr.qualified_name().1, self.bind(expr, &[scope])?)));
        let bound: Vec<(String, Expr)> = bound.collect::<Result<_>>()?;
        // Only choosing and renaming columns leaves the joins below free to move.
        if let Some(found) = bound.iter().map(|(_, expr)| Col::of(expr)).collect() {
            return Ok((input, found));
        }
        let (relation, found) = input.order(&mut self.columns)?.with(bound, &mut self.columns)?;
        Ok((relation.into(), found))
    }

    fn projection(&mut self, projection: &logical::Projection) -> Result<Open> {
        let input = self.open(&projection.input)?;
        let scope = Scope(projection.input.schema(), &input.positions);
        let (graph, positions) = self.compute(input.graph, scope, projection.expr.iter())?;
        Ok(Open { graph, positions })
    }

    fn filter(&mut self, filter: &logical::Filter) -> Result<Open> {
        let Open { mut graph, positions } = self.open(&filter.input)?;
        for term in split_conjunction_owned(filter.predicate.clone()) {
            let term = self.bind(&term, &[Scope(filter.input.schema(), &positions)])?;
            self.restrict(&mut graph, term)?;
        }
        Ok(Open { graph, positions })
    }

    fn restrict(&mut self, graph: &mut JoinGraph, predicate: Expr) -> Result<()> {
        if predicate.is_volatile() {
            // A volatile expression gives another result if it is evaluated on other rows, so it stays where it is.
            *graph = std::mem::take(graph).order(&mut self.columns)?.filter(vec![predicate], &self.columns).into();
        } else {
            graph.predicates.push(predicate);
        }
        Ok(())
    }

    fn aggregate(&mut self, plan: &logical::Aggregate) -> Result<Open> {
        let Open { graph, positions } = self.open(&plan.input)?;
        let scope = Scope(plan.input.schema(), &positions);
        let (graph, keys) = self.compute(graph, scope, plan.group_expr.iter())?;
        let (mut input, mut calls) = (graph.order(&mut self.columns)?, Vec::new());
        for call in &plan.aggr_expr {
            let mut bound = self.bind(call, &[scope])?;
            input = self.project_wide_arguments(input, &mut bound)?;
            calls.push((self.columns.computed(&call.qualified_name().1, &bound)?, bound));
        }
        let positions = keys.iter().chain(calls.iter().map(|(column, _)| column)).copied().collect();
        Ok(Open::new(input.aggregate(keys, calls, &self.columns), positions))
    }

    /// Computes a call's arguments of variable size in a projection, where a batch can be split if they are large.
    fn project_wide_arguments(&mut self, mut input: Relation, call: &mut Expr) -> Result<Relation> {
        let Expr::AggregateFunction(AggregateFunction { params, .. }) = call else { return Ok(input) };
        for argument in params.args.iter_mut().chain(params.order_by.iter_mut().map(|key| &mut key.expr)) {
            let is_computed = !matches!(argument, Expr::Column(_) | Expr::Literal(..));
            if is_computed && is_variable(&argument.get_type(&self.columns)?) {
                // An argument must not fail on a row that its FILTER leaves out.
                let value = match &params.filter {
                    Some(filter) => when((**filter).clone(), argument.clone()).end()?,
                    None => argument.clone(),
                };
                let column;
                (input, column) = input.with_one("argument", value, &mut self.columns)?;
                *argument = self.columns.expr(column);
            }
        }
        Ok(input)
    }

    fn sort(&mut self, sort: &logical::Sort) -> Result<Open> {
        let Open { graph, positions } = self.open(&sort.input)?;
        let scope = Scope(sort.input.schema(), &positions);
        let (graph, keys) = self.compute(graph, scope, sort.expr.iter().map(|key| &key.expr))?;
        let keys = keys.into_iter().zip(&sort.expr);
        let keys =
            keys.map(|(column, key)| SortKey { column, descending: !key.asc, nulls_first: key.nulls_first }).collect();
        let input = graph.order(&mut self.columns)?;
        let rows = input.rows.min(sort.fetch.map_or(f64::MAX, |fetch| fetch as f64));
        Ok(Open::new(input.under(rows, |input| RelationOp::Sort { input, keys, fetch: sort.fetch }), positions))
    }

    fn limit(&mut self, limit: &logical::Limit) -> Result<Open> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) = (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return Err(Error::invalid("LIMIT and OFFSET must be constants"));
        };
        let (input, positions) = self.closed(&limit.input)?;
        Ok(Open::new(input.limit(skip, fetch), positions))
    }

    fn unnest(&mut self, unnest: &logical::Unnest) -> Result<Open> {
        let input = self.export(&unnest.input)?;
        let (lists, rows) = (unnest.list_type_columns.iter().map(|(at, _)| *at).collect(), input.relation.rows);
        let keeps_empty = unnest.options.null_handling == NullHandling::PreserveAndExpandEmpty;
        let columns = self.columns_for(&unnest.schema);
        Ok(Relation::new(RelationOp::Unnest { input, lists, keeps_empty }, columns, rows.max(1.0)).into())
    }

    fn union(&mut self, inputs: Vec<(Relation, Vec<Col>)>, schema: &DFSchema) -> Relation {
        let rows = inputs.iter().map(|(input, _)| input.rows).sum();
        Relation::new(RelationOp::Union(inputs), self.columns_for(schema), rows)
    }

    fn replay(&mut self, store: usize) -> Relation {
        let Export { relation, names, .. } = &self.stores[store];
        Relation::new(
            RelationOp::Replay(store),
            names.iter().map(|name| self.columns.copy(*name)).collect(),
            relation.rows,
        )
    }
}
