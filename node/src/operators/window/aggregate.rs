//! Aggregate functions over frames, each by the quickest method that its state allows.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::{filter, take};
use arrow::datatypes::SchemaRef;
use datafusion_common::ScalarValue;
use datafusion_expr::{EmitTo, Expr};
use evenkeel_common::expr::has_flat_state;
use evenkeel_common::plan::window::{Bound, WindowCall};
use evenkeel_common::size::expanded;
use evenkeel_common::{Result, limits};

use super::entries::Entries;
use super::frames::Frames;
use crate::kernels::call::Call;
use crate::kernels::segment_tree::{Frame, Leaves, SegmentTree};
use crate::kernels::sliding::Fold;
use crate::memory::Reservation;

pub struct WindowAggregate {
    call: Call,
    /// How each column of its state merges, if that is plain arithmetic.
    fold: Option<Fold>,
}

impl WindowAggregate {
    pub fn new(call: &Expr, rows: &SchemaRef) -> Result<Self> {
        let call = Call::new(call, rows)?;
        let fold = match call.function.fun().name() {
            "count" => Some(Fold::Count),
            "sum" | "avg" => Some(Fold::Sum),
            "min" => Some(Fold::Least),
            "max" => Some(Fold::Greatest),
            _ => None,
        };
        let suits = call.function.state_fields()?.iter().all(|state| Fold::suits(state.data_type()));
        Ok(Self { fold: fold.filter(|_| suits && call.function.groups_accumulator_supported()), call })
    }

    /// The state of all these rows together.
    pub fn state_of(&self, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let ((arguments, kept), mut state) = (self.call.inputs(rows)?, self.call.accumulator()?);
        state.update_batch(&arguments, &vec![0; rows.num_rows()], kept.as_ref(), 1)?;
        Ok(state.state(EmitTo::All)?)
    }

    /// The value for each own row. Results that hold all the values of their frames are counted in `memory`.
    pub fn evaluate(
        &self,
        spec: &WindowCall,
        entries: &Entries,
        frames: &Frames,
        memory: &Reservation,
    ) -> Result<ArrayRef> {
        let (function, (arguments, kept)) = (&self.call.function, self.call.inputs(&entries.rows)?);
        let values = if self.fold.is_some() || (entries.has_buckets() && !spec.state.is_empty()) {
            let states = self.call.accumulator()?.convert_to_state(&arguments, kept.as_ref())?.into_iter();
            let states = states.enumerate().map(|(at, state)| entries.spread(state, spec.state.clone().nth(at)));
            let states = states.collect::<Result<Vec<_>>>()?;
            match self.fold {
                Some(fold) => self.by_folding(fold, &states, frames)?,
                None => self.by_tree(Leaves::States(states), frames)?,
            }
        } else {
            let arguments =
                arguments.into_iter().map(|values| entries.spread(values, None)).collect::<Result<Vec<_>>>()?;
            let kept = kept.map(|kept| entries.spread(Arc::new(kept), None)).transpose()?;
            let kept = kept.map(|kept| kept.as_boolean().clone());
            let collects = matches!(function.fun().name(), "array_agg" | "string_agg");
            if collects {
                let row_bytes = arguments.iter().map(|values| expanded(values)).sum::<usize>().div_ceil(entries.len());
                let length = |frame: usize| frames.get(frame).map(|part| part.len()).sum::<usize>();
                let rows: usize = match &frames.of_rows {
                    Some(of_rows) => of_rows.values().iter().map(|frame| length(*frame as usize)).sum(),
                    None => (0..frames.len()).map(length).sum(),
                };
                // The results are copied once, into one array.
                memory.try_grow(rows.saturating_mul(2 * row_bytes), "a window function that collects values")?;
            }
            let only_grows = spec.frame.start == Bound::Unbounded && spec.frame.end != Bound::Unbounded;
            let retracts = function.fun().name() == "count" && spec.frame.start != Bound::Unbounded;
            match &frames.parts[..] {
                [ranges] if (only_grows || retracts) && !collects && !has_flat_state(function)? => {
                    self.incrementally(&arguments, kept.as_ref(), ranges, retracts)?
                }
                _ => self.by_tree(Leaves::Rows(arguments, kept), frames)?,
            }
        };
        Ok(frames.of_rows.as_ref().map_or(Ok(values.clone()), |of_rows| take(&values, of_rows, None))?)
    }

    fn by_folding(&self, fold: Fold, states: &[ArrayRef], frames: &Frames) -> Result<ArrayRef> {
        let (mut results, groups) = (self.call.accumulator()?, Vec::from_iter(0..frames.len()));
        for ranges in &frames.parts {
            let folded = states.iter().map(|state| fold.apply(state, ranges)).collect::<Result<Vec<_>>>()?;
            results.merge_batch(&folded, &groups, groups.len())?;
        }
        Ok(results.evaluate(EmitTo::All)?)
    }

    fn by_tree(&self, leaves: Leaves, frames: &Frames) -> Result<ArrayRef> {
        let longest = frames.parts.iter().flatten().map(Range::len).max().unwrap_or(0);
        let frame = |at: usize| -> Frame { std::array::from_fn(|part| frames.get(at).nth(part).unwrap_or_default()) };
        Ok(SegmentTree::new(&self.call.function, leaves, longest)?
            .aggregate(&Vec::from_iter((0..frames.len()).map(frame)))?)
    }

    /// Keeps one state from frame to frame, for a function whose states are too long to merge. Only a count of
    /// distinct values `retracts` what leaves a frame, since that is exact.
    fn incrementally(
        &self,
        arguments: &[ArrayRef],
        kept: Option<&BooleanArray>,
        frames: &[Range<usize>],
        retracts: bool,
    ) -> Result<ArrayRef> {
        let function = &self.call.function;
        let fresh = || if retracts { function.create_sliding_accumulator() } else { function.create_accumulator() };
        let values = |Range { start, end }| {
            let own = |values: &ArrayRef| match (values.slice(start, end - start), kept) {
                (values, Some(kept)) => filter(&values, &kept.slice(start, end - start)),
                (values, None) => Ok(values),
            };
            arguments.iter().map(own).collect::<Result<Vec<_>, _>>()
        };
        let (mut state, mut held, mut results) = (fresh()?, 0..0, Vec::with_capacity(frames.len()));
        for frame in frames {
            limits::check()?;
            let can_move = frame.start == held.start || (retracts && held.contains(&frame.start));
            if !can_move || frame.end < held.end {
                (state, held) = (fresh()?, frame.start..frame.start);
            }
            if held.end < frame.end {
                state.update_batch(&values(held.end..frame.end)?)?;
            }
            if held.start < frame.start {
                state.retract_batch(&values(held.start..frame.start)?)?;
            }
            held = frame.clone();
            results.push(state.evaluate()?);
        }
        Ok(ScalarValue::iter_to_array(results)?)
    }
}
