//! Lowering aggregations. A function whose state grows with its group is rewritten so that it spills and spreads:
//! DISTINCT becomes a grouping of its own, and the median of large groups is found by sorting.

use arrow::datatypes::DataType;
use datafusion_common::ScalarValue;
use datafusion_expr as logical;
use datafusion_expr::expr::{AggregateFunction, AggregateFunctionParams};
use datafusion_expr::{Expr, ExprFunctionExt, ExprSchemable, cast, lit, when};
use datafusion_functions::math::expr_fn::{ceil, floor};
use datafusion_functions_aggregate::expr_fn::{count, max};
use evenkeel_common::Result;
use evenkeel_common::expr::FUNCTIONS;
use evenkeel_common::expr::functions::MEAN;
use evenkeel_common::plan::Expression;
use evenkeel_common::plan::window::{Bound, Frame, Ranking, WindowFunction};
use evenkeel_common::size::is_variable;

use super::{Lowering, Open, Scope};
use crate::planner::estimate;
use crate::planner::relation::{Relation, SortKey, Window, WindowCall};
use crate::sql::columns::{Col, Origin};

/// A group with more values than this is too much for one worker to select from.
const SELECTED_ROWS_MAX: f64 = 500_000.0;

type Calls = Vec<(Col, Expr)>;

fn params(call: &mut Expr) -> &mut AggregateFunctionParams {
    let Expr::AggregateFunction(call) = call else { unreachable!("an aggregation has only aggregate functions") };
    &mut call.params
}

/// An argument must not fail on a row that its FILTER leaves out.
fn guarded(argument: Expr, filter: Option<&Expr>) -> Result<Expr> {
    Ok(match filter {
        Some(filter) => when(filter.clone(), argument).end()?,
        None => argument,
    })
}

impl Lowering {
    pub(super) fn aggregate(&mut self, plan: &logical::Aggregate) -> Result<Open> {
        let Open { graph, positions } = self.open(&plan.input)?;
        let scope = Scope(plan.input.schema(), &positions);
        let (graph, keys) = self.compute(graph, scope, plan.group_expr.iter())?;
        let (input, mut calls) = (graph.order(&mut self.columns)?, Vec::new());
        for call in &plan.aggr_expr {
            let bound = self.bind(call, &[scope])?;
            calls.push((self.columns.computed(&call.qualified_name().1, &bound)?, bound));
        }
        let positions = keys.iter().chain(calls.iter().map(|(column, _)| column)).copied().collect();
        match self.read_from_footers(&input, &calls).filter(|_| keys.is_empty()) {
            Some(row) => Ok(Open::new(row, positions)),
            None => Ok(Open::new(self.grouped(input, &keys, calls)?, positions)),
        }
    }

    /// One aggregation for the plain calls and one for each set of DISTINCT arguments, joined by their keys.
    pub(super) fn grouped(&mut self, input: Relation, keys: &[Col], calls: Calls) -> Result<Relation> {
        let keys = Vec::from_iter((0..keys.len()).filter(|at| !keys[..*at].contains(&keys[*at])).map(|at| keys[at]));
        let read = calls.iter().flat_map(|(_, call)| Col::read_by(call)).chain(keys.iter().copied()).collect();
        let mut alike = Vec::<(Option<(Vec<Expr>, Option<Box<Expr>>)>, Calls)>::new();
        for (column, mut call) in calls {
            let AggregateFunctionParams { args, distinct, filter, order_by, .. } = params(&mut call);
            let is_plain_value = |argument: &Expr| argument.get_type(&self.columns).is_ok_and(|it| !it.is_nested());
            let is_grouping = *distinct && order_by.is_empty() && args.iter().all(is_plain_value);
            let values = is_grouping.then(|| (args.clone(), filter.clone()));
            match alike.iter_mut().find(|(other, _)| *other == values) {
                Some((_, calls)) => calls.push((column, call)),
                None => alike.push((values, vec![(column, call)])),
            }
        }
        let mut inputs = match alike.len() {
            0 => return Ok(input.aggregate(keys, Vec::new(), &self.columns)),
            1 => vec![input],
            count => Vec::from_iter(std::iter::repeat_with(self.stored(input, read)).take(count)),
        };
        let mut joined = None;
        for (values, mut calls) in alike {
            let mut input = inputs.pop().expect("there is one for each");
            if values.is_some() {
                input = self.without_duplicates(input, &keys, &mut calls)?;
            }
            let groups = self.plainly_grouped(input, &keys, calls)?;
            joined = Some(match joined {
                Some(earlier) => self.join_groups(earlier, groups, &keys),
                None => groups,
            });
        }
        Ok(joined.expect("there was a call"))
    }

    /// Groups by the keys and by the arguments of `calls`, which then need no DISTINCT.
    fn without_duplicates(&mut self, mut input: Relation, keys: &[Col], calls: &mut Calls) -> Result<Relation> {
        let (AggregateFunctionParams { mut args, mut filter, .. }, mut grouped) =
            (params(&mut calls[0].1).clone(), keys.to_vec());
        let (guard, arguments) = (filter.clone(), args.len());
        for (at, value) in
            args.iter_mut().chain(filter.as_deref_mut()).enumerate().filter(|(_, it)| it.as_literal().is_none())
        {
            let (column, guard) = (std::mem::take(value), guard.as_deref().filter(|_| at < arguments));
            let (with, column) = input.with_one("argument", guarded(column, guard)?, &mut self.columns)?;
            (input, *value) = (with, self.columns.expr(column));
            grouped.push(column);
        }
        for (_, call) in calls {
            let params = params(call);
            (params.args, params.filter, params.distinct) = (args.clone(), filter.clone(), false);
        }
        // Without keys, an empty input would give a row.
        if grouped.is_empty() {
            return Ok(input.limit(0, Some(1)));
        }
        Ok(input.aggregate(grouped, Vec::new(), &self.columns))
    }

    fn plainly_grouped(&mut self, mut input: Relation, keys: &[Col], calls: Calls) -> Result<Relation> {
        let has_large_groups = input.rows / estimate::groups(&input, keys, &self.columns) > SELECTED_ROWS_MAX;
        let (mut run, mut computed) = (Vec::new(), Vec::new());
        for (column, mut call) in calls.iter().cloned() {
            if let Some(mean) = self.mean_from_sum((column, &call), &calls, &mut run)? {
                computed.push((column, mean));
                continue;
            }
            match self.percentile_of(&call).filter(|_| has_large_groups) {
                Some(share) => {
                    input = self.select_by_sorting(input, keys, (column, call), share, [&mut run, &mut computed])?
                }
                None => {
                    input = self.project_wide_arguments(input, &mut call)?;
                    run.push((column, call));
                }
            }
        }
        let groups = input.aggregate(keys.to_vec(), run, &self.columns);
        let kept = groups.columns.clone();
        Ok(if computed.is_empty() { groups } else { groups.project(&kept, computed) })
    }

    /// An average of decimals whose sum is among the `calls` too needs only a count, which is added to those that `run`.
    fn mean_from_sum(&mut self, (column, call): (Col, &Expr), calls: &Calls, run: &mut Calls) -> Result<Option<Expr>> {
        let (Expr::AggregateFunction(call), result) = (call, self.columns.data_type(column).clone()) else {
            return Ok(None);
        };
        if call.func.name() != "avg" || call.params.distinct || !matches!(result, DataType::Decimal128(..=30, _)) {
            return Ok(None);
        }
        let [sum, count] = ["sum", "count"].map(|name| {
            Expr::AggregateFunction(AggregateFunction { func: FUNCTIONS.aggregate[name].clone(), ..call.clone() })
        });
        let Some((sum, _)) = calls.iter().find(|(_, other)| *other == sum) else { return Ok(None) };
        let counted = self.columns.computed("count", &count)?;
        run.push((counted, count));
        Ok(Some(MEAN.call([self.columns.expr(*sum), self.columns.expr(counted), lit(ScalarValue::try_from(&result)?)])))
    }

    /// The share of a group's values that lie before the one that a call asks for.
    fn percentile_of(&self, call: &Expr) -> Option<f64> {
        let Expr::AggregateFunction(AggregateFunction { func, params }) = call else { return None };
        let share = match (func.name(), &params.args[..]) {
            ("median", _) => 0.5,
            ("percentile_cont", [_, Expr::Literal(ScalarValue::Float64(Some(share @ 0.0..=1.0)), _)]) => *share,
            _ => return None,
        };
        let is_float = call.get_type(&self.columns).ok()? == DataType::Float64;
        let share = if params.order_by.first().is_some_and(|key| !key.asc) { 1.0 - share } else { share };
        (!params.distinct && (share == 0.5 || is_float)).then_some(share)
    }

    /// Numbers each group's values in order, so that only the two around the percentile are aggregated.
    fn select_by_sorting(
        &mut self,
        input: Relation,
        keys: &[Col],
        (column, mut call): (Col, Expr),
        share: f64,
        [run, computed]: [&mut Calls; 2],
    ) -> Result<Relation> {
        let own = params(&mut call);
        let (input, value) =
            input.with_one("value", guarded(own.args[0].clone(), own.filter.as_deref())?, &mut self.columns)?;
        let [number, values] =
            [DataType::UInt64, DataType::Int64].map(|to| self.columns.add("place", &to, Origin::Unknown));
        let (frame, counting) =
            (Frame::rows(Bound::Unbounded, Bound::Unbounded), Expression(count(self.columns.expr(value))));
        let calls = vec![
            WindowCall {
                column: number,
                name: "row_number".into(),
                function: WindowFunction::Ranking(Ranking::RowNumber),
                frame,
                state: Vec::new(),
            },
            WindowCall {
                column: values,
                name: "count".into(),
                function: WindowFunction::Aggregate(counting),
                frame,
                state: vec![DataType::Int64],
            },
        ];
        let numbered =
            input.window(Window { partition: keys.to_vec(), order: vec![SortKey::ascending(value)], calls, top: None });

        let [place, last] = [number, values].map(|count| cast(self.columns.expr(count), DataType::Float64) - lit(1.0));
        let (wanted, value) = (last * lit(share), self.columns.expr(value));
        let [is_below, is_above] = [floor, ceil].map(|round| place.clone().eq(round(wanted.clone())));
        if share == 0.5 {
            (own.args[0], own.order_by, own.filter) = (value, Vec::new(), Some(Box::new(is_below.or(is_above))));
            run.push((column, call));
            return Ok(numbered);
        }
        let fraction = wanted.clone() - floor(wanted);
        let parts = [max(value.clone()).filter(is_below).build()?, max(value).filter(is_above).build()?, max(fraction)];
        let [below, above, fraction] = parts.map(|part| {
            run.push((self.columns.add("part", &DataType::Float64, Origin::Unknown), part));
            self.columns.expr(run[run.len() - 1].0)
        });
        let between = below.clone() + (above.clone() - below.clone()) * fraction;
        computed.push((column, when(below.clone().eq(above), below).otherwise(between)?));
        Ok(numbered)
    }

    /// Computes a call's arguments of variable size in a projection, where a batch can be split if they are large.
    fn project_wide_arguments(&mut self, mut input: Relation, call: &mut Expr) -> Result<Relation> {
        let params = params(call);
        for argument in params.args.iter_mut().chain(params.order_by.iter_mut().map(|key| &mut key.expr)) {
            let is_computed = !matches!(argument, Expr::Column(_) | Expr::Literal(..));
            if is_computed && is_variable(&argument.get_type(&self.columns)?) {
                let column;
                (input, column) = input.with_one(
                    "argument",
                    guarded(argument.clone(), params.filter.as_deref())?,
                    &mut self.columns,
                )?;
                *argument = self.columns.expr(column);
            }
        }
        Ok(input)
    }
}
