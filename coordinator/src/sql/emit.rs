//! From a decorrelated tree to DataFusion's logical plan, for its optimizer. Columns that nothing reads are left out.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::{Column, DFSchema, JoinType, NullHandling, TableReference, UnnestOptions};
use datafusion_expr::expr::{Sort, WindowFunction};
use datafusion_expr::utils::conjunction;
use datafusion_expr::{
    Aggregate, Expr, Filter, LogicalPlan, LogicalPlanBuilder, MaterializedCte, MaterializedCteId, MaterializedCtePlan,
    MaterializedCteScan, Projection, Union, Values, Window, WindowFrameUnits, lit,
};
use evenkeel_common::expr::functions::markers::{EXCLUDING, LENIENT};
use evenkeel_common::limits;

use super::algebra::{JoinKind, Op, Tree};
use super::columns::{Col, ColSet, Columns, Origin};
use super::meaning::{checked, guards};
use super::optimizer::without_dependencies;
use super::sharing::{Usages, needs_of_inputs};
use super::sources::WorkTable;
use super::staging;

/// The plan has the columns of `root`, in order.
pub fn emit(root: &Tree, columns: &mut Columns) -> Result<LogicalPlan> {
    let mut emitter = Emitter { usages: Usages::of(root, columns), shared: Vec::new(), columns };
    let mut stores = Vec::new();
    for at in 0..emitter.usages.all.len() {
        let usage = &emitter.usages.all[at];
        let (shared, is_stored) = (usage.shared.clone(), usage.is_stored);
        let read = Vec::from_iter(usage.read.iter().map(|position| shared.body.columns[*position]));
        let mut plan = emitter.exactly(&shared.body, &read)?;
        if is_stored {
            plan = without_order(plan);
            let (id, name) = (MaterializedCteId::next(), shared.name.clone());
            let scan = MaterializedCteScan::new(id, &name, without_dependencies(plan.schema())?);
            let body = std::mem::replace(&mut plan, LogicalPlan::MaterializedCte(MaterializedCtePlan::Scan(scan)));
            stores.push((id, name, body));
        }
        emitter.shared.push(plan);
    }
    let plan = emitter.exactly(root, &root.columns)?;
    stores.into_iter().rev().try_fold(plan, |rest, (id, name, body)| {
        let store = MaterializedCte::try_new(id, name, Arc::new(body), Arc::new(rest))?;
        Ok(LogicalPlan::MaterializedCte(MaterializedCtePlan::Cte(store)))
    })
}

struct Emitter<'a> {
    columns: &'a mut Columns,
    usages: Usages,
    /// What stands for each shared query.
    shared: Vec<LogicalPlan>,
}

fn project(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs, Arc::new(input)).map(LogicalPlan::Projection)
}

fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

/// Drops a sort without a limit, for a reader that does not keep the order of its rows.
fn without_order(plan: LogicalPlan) -> LogicalPlan {
    match plan {
        LogicalPlan::Sort(sort) => Arc::unwrap_or_clone(sort.input),
        LogicalPlan::Projection(mut projection) => {
            projection.input = Arc::new(without_order(Arc::unwrap_or_clone(projection.input)));
            LogicalPlan::Projection(projection)
        }
        LogicalPlan::Filter(mut filter) => {
            filter.input = Arc::new(without_order(Arc::unwrap_or_clone(filter.input)));
            LogicalPlan::Filter(filter)
        }
        other => other,
    }
}

impl Emitter<'_> {
    /// An expression as it is run: checked for overflow, and with what can fail kept behind its guards.
    fn expr(&self, expr: &Expr) -> Result<Expr> {
        limits::check()?;
        checked(guards::pin(expr.clone(), self.columns)?, self.columns)
    }

    fn named(&self, column: Col, expr: Expr) -> Expr {
        if Col::of(&expr) == Some(column) { expr } else { expr.alias(self.columns.field(column).name()) }
    }

    /// Gives the columns of `plan` the ids `names`, by position.
    fn renamed(&self, plan: LogicalPlan, names: impl IntoIterator<Item = Col>) -> Result<LogicalPlan> {
        let exprs = names.into_iter().zip(columns_of(&plan)).map(|(name, column)| self.named(name, column)).collect();
        project(plan, exprs)
    }

    /// `plan` with one more column for each of `exprs` that is not a column already.
    fn with(&mut self, plan: LogicalPlan, exprs: Vec<&mut Expr>) -> Result<LogicalPlan> {
        let mut added = Vec::<(Expr, Col)>::new();
        for expr in exprs.into_iter().filter(|expr| !matches!(expr, Expr::Column(_) | Expr::Literal(..))) {
            let at = added.iter().position(|(other, _)| other == expr).unwrap_or(added.len());
            if at == added.len() {
                added.push((expr.clone(), self.columns.named_after(expr)?));
            }
            *expr = self.columns.expr(added[at].1);
        }
        if added.is_empty() {
            return Ok(plan);
        }
        let added = added.iter().map(|(expr, column)| Ok(self.named(*column, self.expr(expr)?)));
        let exprs = columns_of(&plan).into_iter().map(Ok).chain(added).collect::<Result<_>>()?;
        project(plan, exprs)
    }

    fn exactly(&mut self, tree: &Tree, wanted: &[Col]) -> Result<LogicalPlan> {
        let plan = self.plan(tree, &wanted.iter().copied().collect())?;
        project(plan, self.columns.exprs(wanted))
    }

    /// A plan with at least the `needed` columns of `tree`.
    fn plan(&mut self, tree: &Tree, needed: &ColSet) -> Result<LogicalPlan> {
        let needs = needs_of_inputs(tree, needed);
        let positions = Vec::from_iter((0..tree.columns.len()).filter(|at| needed.contains(&tree.columns[*at])));
        let wanted = Vec::from_iter(positions.iter().map(|at| tree.columns[*at]));
        if let Op::Union | Op::Recursive { .. } = tree.op {
            return self
                .combined(tree, if let Op::Union = tree.op { positions } else { (0..tree.columns.len()).collect() });
        }
        let inputs = tree.inputs.iter().zip(&needs).map(|(input, needs)| self.plan(input, needs));
        let mut inputs = inputs.collect::<Result<Vec<_>>>()?.into_iter();
        let keeps_order = matches!(&tree.op, Op::Project(_) | Op::Filter(_))
            || matches!(&tree.op, Op::Sort { keys, .. } if keys.is_empty());
        let mut input = || inputs.next().map(|it| if keeps_order { it } else { without_order(it) }).unwrap_or_default();
        let needed_of = |exprs| tree.made(exprs).filter(|(column, _)| needed.contains(column));
        match &tree.op {
            Op::Scan(plan) => {
                let all = columns_of(plan);
                project(
                    plan.clone(),
                    positions.iter().map(|at| self.named(tree.columns[*at], all[*at].clone())).collect(),
                )
            }
            Op::Values(_) if tree.is_unit() => LogicalPlanBuilder::empty(true).build(),
            Op::Values(rows) => {
                let values = rows.iter().map(|row| row.iter().map(|cell| self.expr(cell)).collect());
                let schema = Arc::new(DFSchema::try_from(self.columns.shape(&tree.columns).0)?);
                Ok(LogicalPlan::Values(Values { schema, values: values.collect::<Result<_>>()? }))
            }
            Op::Shared(shared) => {
                let at = self.usages.position(shared);
                let names = Vec::from_iter(self.usages.all[at].read.iter().map(|position| tree.columns[*position]));
                self.renamed(self.shared[at].clone(), names)
            }
            Op::WorkTable(id, _) => {
                let name = work_table_name(*id);
                let table = WorkTable(self.columns.shape(&tree.columns).0);
                let scan = LogicalPlanBuilder::scan(TableReference::bare(name), Arc::new(table), None);
                self.renamed(scan?.build()?, tree.columns.clone())
            }
            Op::Filter(conditions) => self.filter(input(), conditions, tree.input()),
            Op::Project(exprs) => {
                let exprs = needed_of(exprs).map(|(column, expr)| Ok(self.named(column, self.expr(expr)?)));
                project(input(), exprs.collect::<Result<_>>()?)
            }
            Op::Join(kind, on) => self.join([input(), input()], kind, on, tree),
            Op::Aggregate { keys, calls } => self.aggregate(input(), keys, needed_of(calls).collect()),
            Op::Window(calls) => self.window(input(), needed_of(calls).map(|(at, call)| (at, call.clone())).collect()),
            Op::Unnest { lists, keeps_empty } => {
                let kept =
                    wanted.into_iter().filter(|column| tree.input().has(*column)).map(|it| Ok(self.columns.expr(it)));
                let exprs = kept.chain(tree.made(lists).map(|(item, list)| Ok(self.named(item, self.expr(list)?))));
                let items = tree.made(lists).map(|(item, _)| Column::from_name(self.columns.field(item).name()));
                let nulls = if *keeps_empty { NullHandling::PreserveAndExpandEmpty } else { NullHandling::Drop };
                LogicalPlanBuilder::from(project(input(), exprs.collect::<Result<_>>()?)?)
                    .unnest_columns_with_options(items.collect(), UnnestOptions::new().with_null_handling(nulls))?
                    .build()
            }
            Op::Sort { keys, skip, fetch } => {
                let mut keys: Vec<Sort> = keys.iter().filter(|key| key.expr.any_column_refs()).cloned().collect();
                let plan = self.with(input(), keys.iter_mut().map(|key| &mut key.expr).collect())?;
                let sorted = if keys.is_empty() { plan.into() } else { LogicalPlanBuilder::from(plan).sort(keys)? };
                if tree.op.is_limit() { sorted.limit(*skip, *fetch)?.build() } else { sorted.build() }
            }
            Op::Union | Op::Recursive { .. } => unreachable!("these are combined above"),
        }
    }

    /// A union or a recursive query, with the columns at `positions`.
    fn combined(&mut self, tree: &Tree, positions: Vec<usize>) -> Result<LogicalPlan> {
        let at_positions = |tree: &Tree| Vec::from_iter(positions.iter().map(|at| tree.columns[*at]));
        let mut inputs = Vec::new();
        for input in &tree.inputs {
            let plan = without_order(self.exactly(input, &at_positions(input))?);
            inputs.push(self.renamed(plan, at_positions(tree))?);
        }
        match &tree.op {
            Op::Recursive { id, is_distinct } => {
                let (rest, first) = (inputs.remove(1), inputs.remove(0));
                LogicalPlanBuilder::from(first).to_recursive_query(work_table_name(*id), rest, *is_distinct)?.build()
            }
            _ => Union::try_new_with_loose_types(inputs.into_iter().map(Arc::new).collect()).map(LogicalPlan::Union),
        }
    }

    /// Conditions that cannot fail are free to move. Each of the others is computed as a column, on the rows that all
    /// before it have left, and the optimizer does not move a filter below a column that is pinned.
    fn filter(&mut self, mut plan: LogicalPlan, conditions: &[Expr], input: &Tree) -> Result<LogicalPlan> {
        let staging::Staged { free, guarded } = staging::stage(conditions, input, self.columns)?;
        let copies = guarded.iter().filter(|condition| !condition.is_volatile());
        let copies = copies.map(|copy| Ok(LENIENT.call([checked(copy.clone(), self.columns)?])));
        let free = free.into_iter().map(|condition| checked(condition, self.columns)).chain(copies);
        if let Some(predicate) = conjunction(free.collect::<Result<Vec<_>>>()?) {
            plan = LogicalPlan::Filter(Filter::try_new(predicate, Arc::new(plan))?);
        }
        for condition in guarded {
            let verdict = self.columns.add("passes", &DataType::Boolean, Origin::Unknown);
            let computed = self.named(verdict, guards::pin_whole(self.expr(&condition)?));
            let exprs = columns_of(&plan).into_iter().chain([computed]).collect();
            plan = LogicalPlan::Filter(Filter::try_new(self.columns.expr(verdict), Arc::new(project(plan, exprs)?))?);
        }
        Ok(plan)
    }

    fn join(
        &mut self,
        [left, right]: [LogicalPlan; 2],
        kind: &JoinKind,
        on: &[Expr],
        tree: &Tree,
    ) -> Result<LogicalPlan> {
        let (names, left) = (columns_of(&left), LogicalPlanBuilder::from(left));
        let join_type = match kind {
            JoinKind::Inner => {
                let product = left.cross_join(right)?.build()?;
                return self.filter(product, on, tree);
            }
            JoinKind::AsOf(comparison) => {
                let on = on.iter().map(|key| checked(key.clone(), self.columns)).collect::<Result<Vec<_>>>()?;
                return left
                    .asof_join_on(right, conjunction(on), checked((**comparison).clone(), self.columns)?)?
                    .build();
            }
            JoinKind::Left => JoinType::Left,
            JoinKind::Full => JoinType::Full,
            JoinKind::Semi => JoinType::LeftSemi,
            JoinKind::Anti => JoinType::LeftAnti,
            JoinKind::Mark(_) => JoinType::LeftMark,
        };
        // If the condition does not look at the right rows, one of them says as much as all.
        let is_existence = !matches!(kind, JoinKind::Left | JoinKind::Full)
            && !on.iter().flat_map(Col::read_by).any(|column| tree.inputs[1].has(column));
        let mut right = if is_existence { LogicalPlanBuilder::from(right).limit(0, Some(1))?.build()? } else { right };
        // DataFusion's optimizer takes it that a mark join's right input has a column.
        if right.schema().fields().is_empty() && join_type == JoinType::LeftMark {
            let filler = self.columns.add("present", &DataType::Boolean, Origin::Unknown);
            right = project(right, vec![self.named(filler, lit(true))])?;
        }
        let staging::Staged { free, guarded } = staging::stage(on, tree, self.columns)?;
        let guarded = guarded.iter().map(|condition| self.expr(condition).map(guards::pin_whole));
        let on = free.into_iter().map(|condition| checked(condition, self.columns)).chain(guarded);
        let joined =
            left.join_on(right, join_type, conjunction(on.collect::<Result<Vec<_>>>()?).or(Some(lit(true))))?;
        let JoinKind::Mark(mark) = kind else { return joined.build() };
        let own = Expr::Column(joined.schema().columns().swap_remove(names.len()));
        project(joined.build()?, names.into_iter().chain([self.named(*mark, own)]).collect())
    }

    fn aggregate(&mut self, input: LogicalPlan, keys: &[Col], calls: Vec<(Col, &Expr)>) -> Result<LogicalPlan> {
        if keys.is_empty() && calls.is_empty() {
            return LogicalPlanBuilder::empty(true).build();
        }
        let (mut names, mut exprs) = (Vec::new(), Vec::new());
        for (column, call) in &calls {
            // The optimizer's rules look only at calls without an alias, so a call gets one only if its name is taken.
            let call = self.expr(call)?;
            let name = call.schema_name().to_string();
            exprs.push(if names.contains(&name) { call.alias(format!("{name} {column:?}")) } else { call });
            names.push(name);
        }
        let plan = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input), self.columns.exprs(keys), exprs)?);
        self.renamed(plan, keys.iter().copied().chain(calls.iter().map(|(column, _)| *column)))
    }

    /// One node for each way of partitioning and ordering. Keys and arguments are computed below it.
    fn window(&mut self, mut plan: LogicalPlan, mut calls: Vec<(Col, Expr)>) -> Result<LogicalPlan> {
        let mut operands = Vec::new();
        for (number, (_, call)) in calls.iter_mut().enumerate() {
            let Expr::WindowFunction(call) = call else { unreachable!("a window has only window functions") };
            let params = &mut call.params;
            // The optimizer would compute two equal markers once, below the window.
            if let Some(marker) = params.filter.as_deref().and_then(|filter| EXCLUDING.arguments(filter)) {
                params.filter = Some(Box::new(EXCLUDING.call([marker, &[lit(number as u64)]].concat())));
            }
            params.partition_by.retain(Expr::any_column_refs);
            let arguments = params.args.iter_mut().filter(|argument| argument.any_column_refs());
            operands.extend(
                arguments.chain(&mut params.partition_by).chain(params.order_by.iter_mut().map(|key| &mut key.expr)),
            );
        }
        plan = self.with(plan, operands)?;
        share_sorts(&mut calls);
        let window_of = |call: &Expr| match call {
            Expr::WindowFunction(call) => Some((call.params.partition_by.clone(), call.params.order_by.clone())),
            _ => None,
        };
        while let Some((_, first)) = calls.first() {
            let window = window_of(first);
            let alike = calls.extract_if(.., |(_, call)| window_of(call) == window);
            let exprs = alike.map(|(column, call)| Ok(self.named(column, self.expr(&call)?))).collect::<Result<_>>()?;
            plan = LogicalPlan::Window(Window::try_new(exprs, Arc::new(plan))?);
        }
        Ok(plan)
    }
}

/// Gives a call that does not look at peers the longest order that begins with its own, among the windows with its
/// partitions. It then needs no sort of its own.
fn share_sorts(calls: &mut [(Col, Expr)]) {
    let mut calls = Vec::from_iter(calls.iter_mut().filter_map(|(_, call)| match call {
        Expr::WindowFunction(call) => Some(&mut **call),
        _ => None,
    }));
    calls.iter_mut().for_each(|call| call.params.partition_by.sort_by_key(Col::of));
    let windows =
        Vec::from_iter(calls.iter().map(|call| (call.params.partition_by.clone(), call.params.order_by.clone())));
    for WindowFunction { fun, params } in calls {
        let has_exclusion = params.filter.as_deref().is_some_and(|filter| EXCLUDING.arguments(filter).is_some());
        let ignores_peers = match fun.name() {
            "row_number" | "ntile" | "lag" | "lead" => true,
            "rank" | "dense_rank" | "percent_rank" | "cume_dist" => false,
            _ => params.window_frame.units == WindowFrameUnits::Rows && !has_exclusion,
        };
        let finer = windows
            .iter()
            .filter(|(partition, order)| *partition == params.partition_by && order.starts_with(&params.order_by));
        if let Some((_, order)) = finer.filter(|_| ignores_peers).max_by_key(|(_, order)| order.len()) {
            params.order_by = order.clone();
        }
    }
}

fn work_table_name(recursion: usize) -> String {
    format!("round {recursion}")
}
