//! Lowering window functions.

use arrow::datatypes::DataType;
use datafusion_common::ScalarValue;
use datafusion_expr as logical;
use datafusion_expr::expr::{AggregateFunction, NullTreatment};
use datafusion_expr::{
    BinaryExpr, Cast, Expr, ExprSchemable, Operator, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, lit,
};
use evenkeel_common::expr::functions::markers::{EXCLUDING, Exclusion};
use evenkeel_common::expr::{compile_call, has_flat_state};
use evenkeel_common::plan::Expression;
use evenkeel_common::plan::window::{Bound, Frame, Offset, Ranking, Units, WindowFunction};
use evenkeel_common::{Error, Result};

use super::{Lowering, Open, Scope};
use crate::planner::estimate;
use crate::planner::relation::{Relation, RelationOp, SortKey, Window, WindowCall};
use crate::sql::columns::{Col, ColSet, Origin};

/// Partitions of this many rows are quicker to aggregate by hash and join back than to sort.
const LARGE_PARTITION_ROWS: f64 = 256.0;

impl Lowering {
    /// All of a node's calls have the same partitioning and order.
    pub(super) fn window(&mut self, plan: &logical::Window) -> Result<Open> {
        let Open { graph, mut positions } = self.open(&plan.input)?;
        let inputs = positions.clone();
        let (scope, mut calls) = (Scope(plan.input.schema(), &inputs), Vec::new());
        let Some(Expr::WindowFunction(first)) = plan.window_expr.first().map(|call| call.clone().unalias_nested().data)
        else {
            return Ok(Open { graph, positions });
        };
        let (graph, partition) = self.compute(graph, scope, first.params.partition_by.iter())?;
        let (graph, order) = self.compute(graph, scope, first.params.order_by.iter().map(|key| &key.expr))?;
        let order = order.into_iter().zip(&first.params.order_by);
        let order = Vec::from_iter(order.map(|(column, key)| SortKey {
            column,
            descending: !key.asc,
            nulls_first: key.nulls_first,
        }));
        for call in &plan.window_expr {
            let bound = self.bind(call, &[scope])?;
            let column = self.columns.add(&call.qualified_name().1, &bound.get_type(&self.columns)?, Origin::Unknown);
            calls.push(self.window_call(column, bound)?);
            positions.push(column);
        }
        let mut input = graph.order(&mut self.columns)?;

        let is_whole =
            |call: &WindowCall| matches!(call.function, WindowFunction::Aggregate(_)) && call.frame.is_whole();
        let are_large = input.rows / estimate::groups(&input, &partition, &self.columns) >= LARGE_PARTITION_ROWS;
        let needs_no_sort = order.is_empty() && calls.iter().all(is_whole) && (are_large || partition.is_empty());
        // A function without a short state would keep its partition from spanning buckets.
        let ignores_order =
            |call: &WindowCall| order.is_empty() || matches!(&*call.name, "median" | "count" | "sum" | "avg");
        let grouped = calls
            .extract_if(.., |call| needs_no_sort || (is_whole(call) && call.state.is_empty() && ignores_order(call)));
        let grouped = Vec::from_iter(grouped.filter_map(|call| match call.function {
            WindowFunction::Aggregate(Expression(aggregate)) => Some((call.column, aggregate)),
            _ => None,
        }));
        if !grouped.is_empty() {
            let keys = partition.iter().copied().chain(order.iter().map(|key| key.column));
            let reader = self.stored(input, inputs.iter().copied().chain(keys).collect());
            let groups = self.grouped(reader(), &partition, grouped)?;
            input = self.join_groups(reader(), groups, &Vec::from_iter(ColSet::from_iter(partition.clone())));
        }
        let relation =
            if calls.is_empty() { input } else { input.window(Window { partition, order, calls, top: None }) };
        Ok(Open::new(relation, positions))
    }

    fn window_call(&self, column: Col, call: Expr) -> Result<WindowCall> {
        let Expr::WindowFunction(call) = call else { return Err(Error::internal("a window has another kind of call")) };
        let (name, logical::expr::WindowFunction { fun, params }) = (call.fun.name().to_owned(), *call);
        let (filter, exclusion) = match params.filter.as_deref().and_then(|filter| EXCLUDING.arguments(filter)) {
            Some([filter, words, ..]) => {
                let words = words.as_literal().and_then(|words| words.try_as_str()?);
                (
                    Some(Box::new(filter.clone())).filter(|filter| **filter != lit(true)),
                    words.and_then(Exclusion::named),
                )
            }
            _ => (params.filter.clone(), None),
        };
        let mut frame = frame_of(&params.window_frame, exclusion.unwrap_or(Exclusion::NoOthers))?;
        let ignores_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
        let integer = |at: usize| match params.args.get(at).map(Expr::as_literal) {
            None => Ok(1),
            Some(Some(value)) if value.data_type().is_integer() && !value.is_null() => {
                Ok(i64::try_from(value.cast_to(&DataType::Int64)?)?)
            }
            Some(_) => Err(Error::invalid(format!("argument {} of {name} must be a constant integer", at + 1))),
        };
        let nth = |position, ignores_nulls, default: Option<&Expr>| {
            let value = Expression(params.args[0].clone().cast_to(self.columns.data_type(column), &self.columns)?);
            let state = Vec::from_iter(matches!(position, -1 | 1).then(|| self.columns.data_type(column).clone()));
            Ok::<_, Error>((
                WindowFunction::Nth { value, position, ignores_nulls, default: default.cloned().map(Expression) },
                state,
            ))
        };
        let ranking = |ranking| (WindowFunction::Ranking(ranking), Vec::new());
        let (function, state) = match (fun, &*name) {
            (WindowFunctionDefinition::AggregateUDF(function), _) => {
                let call = AggregateFunction::new_udf(
                    function,
                    params.args.clone(),
                    params.distinct,
                    filter,
                    Vec::new(),
                    params.null_treatment,
                );
                let call = Expr::AggregateFunction(call);
                let compiled =
                    compile_call(&call, &self.columns.shape(&Vec::from_iter(Col::read_by(&call))))?.aggregate;
                let is_short = has_flat_state(&compiled)? && name != "string_agg";
                let state =
                    compiled.state_fields()?.iter().filter(|_| is_short).map(|it| it.data_type().clone()).collect();
                (WindowFunction::Aggregate(Expression(call)), state)
            }
            (_, "row_number") => ranking(Ranking::RowNumber),
            (_, "rank") => ranking(Ranking::Rank),
            (_, "dense_rank") => ranking(Ranking::DenseRank),
            (_, "percent_rank") => ranking(Ranking::PercentRank),
            (_, "cume_dist") => ranking(Ranking::CumeDist),
            (_, "ntile") => match integer(0)? {
                tiles @ 1.. => ranking(Ranking::Ntile(tiles as u64)),
                _ => return Err(Error::invalid("ntile needs a positive number of tiles")),
            },
            _ if params.args.is_empty() => return Err(Error::invalid(format!("{name} needs an argument"))),
            (_, "first_value") => nth(1, ignores_nulls, None)?,
            (_, "last_value") => nth(-1, ignores_nulls, None)?,
            (_, "nth_value") => nth(integer(1)?, ignores_nulls, None)?,
            (_, "lag" | "lead") => {
                let ahead = if name == "lag" { integer(1)?.saturating_neg() } else { integer(1)? };
                let at = |rows: i64| Bound::Offset(Offset::Whole(rows.into()));
                let position;
                (frame, position) = match ahead {
                    ..=-1 if ignores_nulls => (Frame::rows(Bound::Unbounded, at(-1)), ahead),
                    1.. if ignores_nulls => (Frame::rows(at(1), Bound::Unbounded), ahead),
                    _ => (Frame::rows(at(ahead), at(ahead)), 1),
                };
                nth(position, ignores_nulls && ahead != 0, params.args.get(2))?
            }
            _ => return Err(Error::invalid(format!("the window function {name} is not supported"))),
        };
        Ok(WindowCall { column, name, function, frame, state })
    }
}

fn frame_of(written: &logical::WindowFrame, exclusion: Exclusion) -> Result<Frame> {
    let units = match written.units {
        WindowFrameUnits::Rows => Units::Rows,
        WindowFrameUnits::Groups => Units::Groups,
        WindowFrameUnits::Range => Units::Range,
    };
    let bound = |bound: &WindowFrameBound| match bound {
        _ if bound.is_unbounded() => Ok(Bound::Unbounded),
        WindowFrameBound::CurrentRow => Ok(Bound::Current),
        WindowFrameBound::Preceding(distance) => offset_of(distance, -1).map(Bound::Offset),
        WindowFrameBound::Following(distance) => offset_of(distance, 1).map(Bound::Offset),
    };
    Ok(Frame { units, start: bound(&written.start_bound)?, end: bound(&written.end_bound)?, exclusion })
}

/// A distance has the type of the order's key already, or is an interval.
fn offset_of(distance: &ScalarValue, sign: i32) -> Result<Offset> {
    let as_decimal = match distance.data_type() {
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) => {
            distance.cast_to(&DataType::Decimal128(38, scale))
        }
        DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => {
            distance.cast_to(&DataType::Decimal128(38, scale))
        }
        integer if integer.is_integer() => distance.cast_to(&DataType::Decimal128(38, 0)),
        float if float.is_floating() => distance.cast_to(&DataType::Float64),
        _ => Ok(distance.clone()),
    };
    let signed = |part: i32| part.checked_mul(sign).filter(|part| *part != i32::MIN);
    let offset = match as_decimal? {
        ScalarValue::Decimal128(Some(digits @ 0..), ..) => Some(Offset::Whole(digits * i128::from(sign))),
        ScalarValue::Float64(Some(distance @ 0.0..)) => Some(Offset::Float(distance * f64::from(sign))),
        ScalarValue::IntervalMonthDayNano(Some(span)) if span.nanoseconds != i64::MIN => {
            let nanoseconds = span.nanoseconds * i64::from(sign);
            signed(span.months).zip(signed(span.days)).map(|(months, days)| Offset::Interval {
                months,
                days,
                nanoseconds,
            })
        }
        _ => None,
    };
    offset.ok_or_else(|| Error::invalid(format!("{distance} cannot be the offset of a window frame")))
}

fn without_cast(expr: &Expr) -> Option<Col> {
    match expr {
        Expr::Cast(Cast { expr, field }) if field.data_type().is_integer() || field.data_type().is_decimal() => {
            without_cast(expr)
        }
        _ => Col::of(expr),
    }
}

/// If `condition` is like `row_number() <= 3` on a window at the top of `relation`, tells the window so.
pub fn keep_top(relation: &mut Relation, condition: &Expr) {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return };
    let (Some(mut column), Some(limit)) = (without_cast(left), right.as_literal()) else { return };
    let fetch = match (op, limit.cast_to(&DataType::Float64)) {
        (Operator::LtEq | Operator::Eq, Ok(ScalarValue::Float64(Some(limit)))) => limit as usize,
        (Operator::Lt, Ok(ScalarValue::Float64(Some(limit)))) => (limit.ceil() - 1.0) as usize,
        _ => return,
    };
    let mut node = &mut *relation.node;
    while let RelationOp::Map { input, computed } = node {
        if let Some((_, source)) = computed.iter().find(|(other, _)| *other == column) {
            let Some(source) = without_cast(source) else { return };
            column = source;
        }
        node = &mut input.node;
    }
    let RelationOp::Window { window, .. } = node else { return };
    // These are the functions that later rows have no effect on.
    let ranking = |call: &WindowCall| match call.function {
        WindowFunction::Ranking(ranking @ (Ranking::RowNumber | Ranking::Rank | Ranking::DenseRank)) => Some(ranking),
        _ => None,
    };
    let tested = window.calls.iter().find(|call| call.column == column).and_then(ranking);
    if matches!(tested, Some(Ranking::RowNumber | Ranking::Rank))
        && window.calls.iter().all(|call| ranking(call).is_some())
    {
        window.top = Some((fetch.max(1), tested == Some(Ranking::Rank)));
    }
}
