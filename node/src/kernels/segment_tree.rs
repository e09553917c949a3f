//! Any aggregate function over many ranges of one column, by a segment tree (Leis et al., *Efficient Processing of
//! Window Functions in Analytical SQL Queries*, 2015).
//!
//! No value is ever taken out of a state again, so a function needs no inverse, and a float that has left a frame leaves
//! no rounding error behind. Each range is a group of an ordinary accumulator, so whole columns are processed at once.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt64Array};
use arrow::compute::{concat, take, take_arrays};
use datafusion_common::Result;
use datafusion_expr::{EmitTo, GroupsAccumulator};
use datafusion_physical_expr::GroupsAccumulatorAdapter;
use datafusion_physical_expr::aggregate::AggregateFunctionExpr;
use evenkeel_common::expr::has_flat_state;

const FANOUT: usize = 8;
/// The frames that are computed together, and the rows that they may read between them.
const STEP_FRAMES_MAX: usize = 1024;
const STEP_ROWS_MAX: usize = 1 << 16;

/// The rows of a frame, in order. EXCLUDE cuts a frame in up to three.
pub type Frame = [Range<usize>; 3];

/// An accumulator for many groups, for any function.
pub fn groups_accumulator(function: &Arc<AggregateFunctionExpr>) -> Result<Box<dyn GroupsAccumulator>> {
    if function.groups_accumulator_supported() {
        return function.create_groups_accumulator();
    }
    let function = function.clone();
    Ok(Box::new(GroupsAccumulatorAdapter::new(move || function.create_accumulator())))
}

/// What a tree is built on.
pub enum Leaves {
    /// The function's arguments, and the rows that its FILTER keeps.
    Rows(Vec<ArrayRef>, Option<BooleanArray>),
    States(Vec<ArrayRef>),
}

pub struct SegmentTree<'a> {
    function: &'a Arc<AggregateFunctionExpr>,
    leaves: Leaves,
    /// Each level has the states of each `FANOUT` entries of the level before.
    levels: Vec<Vec<ArrayRef>>,
}

impl<'a> SegmentTree<'a> {
    /// A tree that is just high enough for ranges of `longest` leaves.
    pub fn new(function: &'a Arc<AggregateFunctionExpr>, leaves: Leaves, longest: usize) -> Result<Self> {
        let (Leaves::Rows(columns, _) | Leaves::States(columns)) = &leaves;
        let (mut entries, mut span) = (columns[0].len(), FANOUT);
        let mut tree = Self { function, levels: vec![columns.clone()], leaves };
        // A state that lists its values is no quicker to merge than they are to add.
        while 2 * span <= longest && has_flat_state(function)? {
            let (mut states, parents) = (groups_accumulator(function)?, entries / FANOUT);
            let children = (0..parents).map(|parent| parent * FANOUT..(parent + 1) * FANOUT);
            tree.add(&mut *states, tree.levels.len() - 1, &Vec::from_iter(children))?;
            tree.levels.push(states.state(EmitTo::All)?);
            (entries, span) = (parents, span * FANOUT);
        }
        Ok(tree)
    }

    /// The function's value for each frame.
    pub fn aggregate(&self, mut frames: &[Frame]) -> Result<ArrayRef> {
        let mut results = Vec::new();
        while !frames.is_empty() {
            evenkeel_common::limits::check()?;
            let mut rows = 0;
            let has_room = |frame: &&Frame| {
                let length = frame.iter().map(Range::len).sum::<usize>();
                let read = if self.levels.len() == 1 { length } else { length.min(2 * FANOUT * self.levels.len()) };
                rows += read;
                rows - read < STEP_ROWS_MAX
            };
            let step;
            (step, frames) = frames.split_at(frames.iter().take(STEP_FRAMES_MAX).take_while(has_room).count());
            let mut states = groups_accumulator(self.function)?;
            for part in 0..3 {
                let ranges = Vec::from_iter(step.iter().map(|frame| frame[part].clone()));
                if part == 0 || ranges.iter().any(|range| !range.is_empty()) {
                    self.add_covering(&mut *states, 0, &ranges)?;
                }
            }
            results.push(states.evaluate(EmitTo::All)?);
        }
        Ok(concat(&results.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?)
    }

    /// Adds each range of a level to its group, from left to right, and takes its middle from the levels above.
    fn add_covering(&self, states: &mut dyn GroupsAccumulator, level: usize, ranges: &[Range<usize>]) -> Result<()> {
        if level + 1 == self.levels.len() {
            return self.add(states, level, ranges);
        }
        let [mut heads, mut parents, mut tails] = [(); 3].map(|()| Vec::with_capacity(ranges.len()));
        for Range { start, end } in ranges {
            let whole = start.div_ceil(FANOUT)..end / FANOUT;
            let (head_end, tail_start) =
                if whole.is_empty() { (*end, *end) } else { (whole.start * FANOUT, whole.end * FANOUT) };
            heads.push(*start..head_end);
            parents.push(whole);
            tails.push(tail_start..*end);
        }
        self.add(states, level, &heads)?;
        self.add_covering(states, level + 1, &parents)?;
        self.add(states, level, &tails)
    }

    fn add(&self, states: &mut dyn GroupsAccumulator, level: usize, ranges: &[Range<usize>]) -> Result<()> {
        let (mut groups, mut entries) = (Vec::new(), Vec::new());
        for (group, range) in ranges.iter().enumerate() {
            entries.extend(range.start as u64..range.end as u64);
            groups.resize(entries.len(), group);
        }
        let entries = UInt64Array::from(entries);
        let values = take_arrays(&self.levels[level], &entries, None)?;
        let (0, Leaves::Rows(_, kept)) = (level, &self.leaves) else {
            return states.merge_batch(&values, &groups, ranges.len());
        };
        let kept = kept.as_ref().map(|kept| take(kept, &entries, None)).transpose()?;
        states.update_batch(&values, &groups, kept.as_ref().map(AsArray::as_boolean), ranges.len())
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, RecordBatch, StringArray};
    use arrow::datatypes::Int64Type;
    use datafusion_expr::{col, lit};
    use evenkeel_common::expr::{FUNCTIONS, compile_call};
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_frame_gets_its_rows_and_gets_them_in_order() {
        let (mut random, rows) = (StdRng::seed_from_u64(1), 700);
        let numbers: Int64Array = (0..rows).map(|row| (row % 7 > 0).then_some(row as i64)).collect();
        let letters: StringArray = (0..rows).map(|row| Some(row.to_string())).collect();
        let columns: [(&str, ArrayRef); 3] = [
            ("n", Arc::new(numbers.clone())),
            ("s", Arc::new(letters)),
            ("comma", Arc::new(StringArray::from(vec![","; rows]))),
        ];
        let batch = RecordBatch::try_from_iter(columns).unwrap();
        let mut frame = || {
            let mut cuts = [(); 6].map(|()| random.random_range(0..=rows));
            cuts.sort();
            [cuts[0]..cuts[1], cuts[2]..cuts[3], cuts[4]..cuts[5]]
        };
        let frames: Vec<Frame> = (0..300).map(|_| frame()).chain([Frame::default()]).collect();
        let aggregate = |name: &str, arguments, columns: &[ArrayRef]| {
            let call = FUNCTIONS.aggregate[name].call(arguments);
            let function = compile_call(&call, batch.schema_ref()).unwrap().aggregate;
            SegmentTree::new(&function, Leaves::Rows(columns.to_vec(), None), rows).unwrap().aggregate(&frames).unwrap()
        };
        let sums = aggregate("sum", vec![col("n")], &batch.columns()[..1]);
        let texts = aggregate("string_agg", vec![col("s"), lit(",")], &batch.columns()[1..]);
        for ((frame, sum), text) in frames.iter().zip(sums.as_primitive::<Int64Type>()).zip(texts.as_string::<i64>()) {
            let rows = || frame.iter().cloned().flatten();
            assert_eq!(sum, rows().filter(|row| numbers.is_valid(*row)).map(|row| row as i64).reduce(|a, b| a + b));
            assert_eq!(text.unwrap_or_default(), Vec::from_iter(rows().map(|row| row.to_string())).join(","));
        }
    }
}
