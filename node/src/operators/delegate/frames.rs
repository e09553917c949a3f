//! Window functions over frames whose start moves, or that have EXCLUDE.
//!
//! DataFusion sorts the rows and finds the frames. It would then subtract what leaves a frame, which few functions can
//! do and floats do inexactly, so such calls are replaced by a function of ours. So are those that collect a frame's
//! values, since DataFusion would not count their results.

use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt64Array, new_empty_array};
use arrow::compute::kernels::partition::partition;
use arrow::compute::{prep_null_mask_filter, take};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment, WindowFunction};
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, PartitionEvaluator, Signature, Volatility, WindowFunctionDefinition, WindowUDF,
    WindowUDFImpl, lit,
};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use evenkeel_common::expr::compile_call;
use evenkeel_common::expr::functions::markers::{EXCLUDING, Exclusion};
use evenkeel_common::size::expanded;

use crate::kernels::segment_tree::{Frame, SegmentTree};
use crate::memory::Reservation;

/// Replaces such calls in a window node. Other nodes are left as they are.
pub fn replace_calls(plan: LogicalPlan, memory: &Arc<Reservation>) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Window(window) = &plan else { return Ok(Transformed::no(plan)) };
    let input = window.input.schema().clone();
    plan.map_expressions(|expr| {
        expr.transform_up(|expr| match &expr {
            Expr::WindowFunction(call) => {
                Ok(replaced(call, &input, memory)?.map_or(Transformed::no(expr), Transformed::yes))
            }
            _ => Ok(Transformed::no(expr)),
        })
    })
}

fn replaced(call: &WindowFunction, input: &DFSchema, memory: &Arc<Reservation>) -> Result<Option<Expr>> {
    let (original, mut params) = (Arc::new(Expr::from(call.clone())), call.params.clone());
    let (filter, exclusion) = match params.filter.as_deref().and_then(|filter| EXCLUDING.arguments(filter)) {
        Some([filter, words]) => {
            (Some(filter.clone()), words.as_literal().and_then(|words| Exclusion::named(words.try_as_str()??)))
        }
        _ => (params.filter.as_deref().cloned(), None),
    };
    // A count stays with DataFusion, since subtracting from it is exact, also with DISTINCT.
    let slides = !params.window_frame.start_bound.is_unbounded() && call.fun.name() != "count";
    let collects = matches!(call.fun.name(), "array_agg" | "string_agg") && !params.distinct && filter.is_none();
    let function = match &call.fun {
        WindowFunctionDefinition::AggregateUDF(function) if slides || collects || exclusion.is_some() => {
            let (args, distinct, nulls) = (params.args.clone(), params.distinct, params.null_treatment);
            let call = AggregateFunction::new_udf(function.clone(), args, distinct, None, Vec::new(), nulls);
            Function::Aggregate(compile_call(&Expr::AggregateFunction(call), input.inner())?.aggregate)
        }
        WindowFunctionDefinition::WindowUDF(function) if exclusion.is_some() => {
            let position = match (function.name(), params.args.get(1).and_then(Expr::as_literal)) {
                ("first_value", _) => ScalarValue::from(1i64),
                ("last_value", _) => ScalarValue::from(-1i64),
                (_, Some(position)) => position.cast_to(&DataType::Int64)?,
                (name, None) => return plan_err!("the position of {name} must be a constant"),
            };
            let ignores_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
            Function::Nth { position: position.try_into()?, ignores_nulls }
        }
        _ => return Ok(None),
    };
    let framed = Framed {
        function,
        arguments: params.args.len(),
        exclusion: exclusion.unwrap_or(Exclusion::NoOthers),
        result: original.get_type(input)?,
        original,
        collected: collects.then(|| memory.clone()),
    };
    params.args.push(filter.unwrap_or(lit(true)));
    (params.filter, params.distinct) = (None, false);
    Ok(Some(WindowFunction { fun: Arc::new(WindowUDF::from(framed)).into(), params }.into()))
}

#[derive(Clone, Debug)]
enum Function {
    Aggregate(Arc<AggregateFunctionExpr>),
    /// The value at a position in the frame, from 1. A negative one counts from the end.
    Nth {
        position: i64,
        ignores_nulls: bool,
    },
}

/// Our replacement for a call. Its arguments are the call's own, its FILTER, and then the keys of the window's order.
#[derive(Clone, Debug)]
struct Framed {
    function: Function,
    arguments: usize,
    exclusion: Exclusion,
    result: DataType,
    /// The call that it replaces, which identifies it.
    original: Arc<Expr>,
    /// Where its results are counted, if each holds all the values of its frame.
    collected: Option<Arc<Reservation>>,
}

impl Framed {
    fn frames(&self, ranges: &[Range<usize>], order: &[ArrayRef]) -> Result<Vec<Frame>> {
        let peer_groups = match self.exclusion {
            Exclusion::Group | Exclusion::Ties if !order.is_empty() => partition(order)?.ranges(),
            _ => std::iter::once(0..ranges.len()).collect(),
        };
        let rows = peer_groups.into_iter().flat_map(|peers| peers.clone().map(move |row| (row, peers.clone())));
        let frames = rows.map(|(row, peers)| {
            let (start, end) = (ranges[row].start, ranges[row].end.max(ranges[row].start));
            let (left_out, put_back) = match self.exclusion {
                Exclusion::NoOthers => (end..end, 0..0),
                Exclusion::CurrentRow => (row..row + 1, 0..0),
                Exclusion::Group => (peers, 0..0),
                Exclusion::Ties => (peers, row..row + 1),
            };
            [start..left_out.start, put_back, left_out.end..end]
                .map(|part| part.start.clamp(start, end)..part.end.clamp(start, end))
        });
        Ok(frames.collect())
    }
}

impl PartitionEvaluator for Framed {
    fn uses_window_frame(&self) -> bool {
        true
    }

    fn evaluate_ranges(&mut self, values: &[ArrayRef], ranges: &[Range<usize>]) -> Result<ArrayRef> {
        if ranges.is_empty() {
            return Ok(new_empty_array(&self.result));
        }
        let (arguments, filter) = (&values[..self.arguments], values[self.arguments].as_boolean());
        let frames = self.frames(ranges, &values[self.arguments + 1..])?;
        match &self.function {
            Function::Aggregate(function) => {
                if let Some(memory) = &self.collected {
                    let row_bytes = arguments.iter().map(|values| expanded(values)).sum::<usize>() / ranges.len();
                    // The results are copied once, into one array.
                    let bytes = ranges.iter().map(Range::len).sum::<usize>().saturating_mul(2 * row_bytes);
                    memory.try_grow(bytes, "a window function that collects values")?;
                }
                let kept = if filter.null_count() > 0 { prep_null_mask_filter(filter) } else { filter.clone() };
                let longest = ranges.iter().map(Range::len).max().unwrap_or(0);
                SegmentTree::new(function, arguments, kept.has_false().then_some(&kept), longest)?.aggregate(&frames)
            }
            &Function::Nth { position, ignores_nulls } => {
                let nulls = arguments[0].logical_nulls().filter(|_| ignores_nulls);
                let chosen = frames.into_iter().map(|frame| {
                    let mut rows = frame.into_iter().flatten().filter(|row| nulls.iter().all(|it| it.is_valid(*row)));
                    let skipped = (position.unsigned_abs() as usize).checked_sub(1)?;
                    (if position > 0 { rows.nth(skipped) } else { rows.nth_back(skipped) }).map(|row| row as u64)
                });
                Ok(take(&arguments[0], &chosen.collect::<UInt64Array>(), None)?)
            }
        }
    }
}

impl WindowUDFImpl for Framed {
    fn name(&self) -> &str {
        "framed"
    }

    fn signature(&self) -> &Signature {
        static ANY: std::sync::LazyLock<Signature> =
            std::sync::LazyLock::new(|| Signature::variadic_any(Volatility::Immutable));
        &ANY
    }

    fn partition_evaluator(&self, _: PartitionEvaluatorArgs) -> Result<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(self.clone()))
    }

    fn field(&self, call: WindowUDFFieldArgs) -> Result<FieldRef> {
        Ok(Field::new(call.name(), self.result.clone(), true).into())
    }
}

impl PartialEq for Framed {
    fn eq(&self, other: &Self) -> bool {
        self.original == other.original
    }
}

impl Eq for Framed {}

impl Hash for Framed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.original.hash(state);
    }
}
