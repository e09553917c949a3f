//! From DataFusion's logical plan to our relations.

mod aggregate;
mod as_of;
mod cycles;
mod disjunction;
mod eager;
mod extremes;
mod footers;
mod join;
mod leaves;
mod repeats;
mod window;

use std::collections::HashMap;

use arrow::datatypes::FieldRef;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, NullHandling, ScalarValue};
use datafusion_expr as logical;
use datafusion_expr::utils::split_conjunction_owned;
use datafusion_expr::{Expr, FetchType, LogicalPlan, MaterializedCteId, MaterializedCtePlan, SkipType, lit};
use evenkeel_common::plan::JoinKind;
use evenkeel_common::{Error, Result, limits};

use super::order::JoinGraph;
use super::relation::{Export, Join, Relation, RelationOp, SortKey};
use crate::sql::columns::{Col, ColSet, Columns, Origin};

/// A recursion is taken to give this many times the rows that it starts from.
const RECURSION_GROWTH: f64 = 10.0;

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

pub struct Lowering {
    pub columns: Columns,
    /// Relations that are computed once and read by several.
    pub stores: Vec<Export>,
    materialized: HashMap<MaterializedCteId, usize>,
    /// An estimate for each recursion that has been begun, by its name.
    work_table_rows: HashMap<String, f64>,
    /// The aggregations that the statement has more than once, each with its store once it has one.
    repeats: Vec<(LogicalPlan, Option<usize>)>,
    /// A rewrite that adds operators is not worth it for fewer rows.
    rows_min: f64,
    /// The columns that hold how many rows an early group stands for.
    counts: ColSet,
}

impl Lowering {
    pub fn new(plan: &LogicalPlan, rows_min: f64) -> Result<Self> {
        let repeats = repeats::find(plan)?.into_iter().map(|repeat| (repeat, None)).collect();
        let (columns, stores, materialized, work_table_rows, counts) = Default::default();
        Ok(Self { columns, stores, materialized, work_table_rows, repeats, rows_min, counts })
    }

    /// Rewrites the joins that would try too many pairs, in `result` and in the stores.
    pub fn rewrite_joins(&mut self, result: &mut Relation) -> Result<()> {
        for store in 0..self.stores.len() {
            let mut relation = self.stores[store].relation.take();
            self.rewrite_within(&mut relation)?;
            self.stores[store].relation = relation;
        }
        self.rewrite_within(result)
    }

    fn rewrite_within(&mut self, relation: &mut Relation) -> Result<()> {
        limits::check()?;
        relation.inputs_mut().into_iter().try_for_each(|input| self.rewrite_within(input))?;
        self.split_disjunction(relation)?;
        self.reduce_to_extremes(relation)?;
        self.split_by_degree(relation)?;
        self.aggregate_early(relation)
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
            LogicalPlan::Window(window) => self.window(window),
            LogicalPlan::AsOfJoin(join) => self.as_of_join(join),
            LogicalPlan::RecursiveQuery(query) => self.recursion(query),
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
            graph.inputs.iter_mut().for_each(|input| window::keep_top(input, &term));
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

    fn sort(&mut self, sort: &logical::Sort) -> Result<Open> {
        let Open { graph, positions } = self.open(&sort.input)?;
        let scope = Scope(sort.input.schema(), &positions);
        let (graph, keys) = self.compute(graph, scope, sort.expr.iter().map(|key| &key.expr))?;
        let keys = keys.into_iter().zip(&sort.expr);
        let keys =
            keys.map(|(column, key)| SortKey { column, descending: !key.asc, nulls_first: key.nulls_first }).collect();
        let input = graph.order(&mut self.columns)?;
        let rows = input.rows.min(sort.fetch.map_or(f64::MAX, |fetch| fetch as f64));
        Ok(Open::new(
            input.under(rows, |input| RelationOp::Sort { input, keys, skip: 0, fetch: sort.fetch }),
            positions,
        ))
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
        let column = |(at, field): (usize, &FieldRef)| {
            let sources = Vec::from_iter(inputs.iter().map(|(_, sources)| sources[at]));
            self.columns.add(field.name(), field.data_type(), Origin::Union(sources))
        };
        let columns = schema.fields().iter().enumerate().map(column).collect();
        Relation::new(RelationOp::Union(inputs), columns, rows)
    }

    fn recursion(&mut self, query: &logical::RecursiveQuery) -> Result<Open> {
        let first = self.closed(&query.static_term)?;
        let rows = first.0.rows * RECURSION_GROWTH;
        self.work_table_rows.insert(query.name.clone(), rows);
        let terms = [first, self.closed(&query.recursive_term)?];
        let rows = rows.max(terms[1].0.rows);
        let node = RelationOp::Recursion { name: query.name.clone(), terms, is_distinct: query.is_distinct };
        Ok(Relation::new(node, self.columns_for(&query.schema), rows).into())
    }

    /// Stores the columns `kept` of a relation. Returns a maker of readers, which all have those very columns.
    fn stored(&mut self, relation: Relation, kept: ColSet) -> impl Fn() -> Relation + use<> {
        let (kept, store, rows) = (Vec::from_iter(kept), self.stores.len(), relation.rows);
        self.stores.push(Export::new(relation, kept.clone(), &mut self.columns));
        move || Relation::new(RelationOp::Replay(store), kept.clone(), rows)
    }

    /// Each of `rows` with the values of its group. Both inputs have the columns `keys`.
    fn join_groups(&mut self, rows: Relation, groups: Relation, keys: &[Col]) -> Relation {
        let copies = Vec::from_iter(keys.iter().map(|key| (self.columns.copy(*key), self.columns.expr(*key))));
        let pairs = keys.iter().copied().zip(copies.iter().map(|(copy, _)| *copy)).collect();
        let values = Vec::from_iter(groups.columns.iter().copied().filter(|column| !keys.contains(column)));
        let (join, count) = (Join { nulls_match: true, ..Join::new(JoinKind::Inner, pairs, None) }, rows.rows);
        rows.join_giving(groups.project(&values, copies), join, count)
    }

    fn null_like(&self, column: Col) -> Result<Expr> {
        Ok(lit(ScalarValue::try_from(self.columns.data_type(column))?))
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
