//! Sums, least and greatest values of ranges that move along a column, in constant time for each.
//!
//! This is the Two-Stacks algorithm (Tangwongsan et al., *Low-Latency Sliding-Window Aggregation in Worst-Case Constant
//! Time*, 2017). It never subtracts, so a float that has left a range leaves no rounding error behind.

use std::cell::Cell;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::datatypes::DataType;
use evenkeel_common::{Error, Result};
use evenkeel_protocol::codec::batch::{values, word_width};

use super::gather::fixed_width;

#[derive(Clone, Copy, PartialEq)]
pub enum Fold {
    /// The sum, which is zero for no values.
    Count,
    Sum,
    Least,
    Greatest,
}

type Kernel = fn(Fold, &dyn Array, &[Range<usize>]) -> Result<Buffer>;

fn kernel(data_type: &DataType) -> Option<Kernel> {
    match (data_type, word_width(data_type)?) {
        (DataType::UInt64, _) => Some(typed::<u64>),
        (DataType::Float64, _) => Some(typed::<f64>),
        (DataType::Float32 | DataType::UInt32, _) => None,
        (_, 4) => Some(typed::<i32>),
        (_, 8) => Some(typed::<i64>),
        (_, 16) => Some(typed::<i128>),
        _ => None,
    }
}

impl Fold {
    pub fn suits(data_type: &DataType) -> bool {
        kernel(data_type).is_some()
    }

    /// The fold of each range of a column that it [`suits`](Fold::suits). NULLs are passed over.
    pub fn apply(self, column: &dyn Array, ranges: &[Range<usize>]) -> Result<ArrayRef> {
        let folded = kernel(column.data_type()).expect("the column suits")(self, column, ranges)?;
        let has_value =
            |has: &dyn Fn(&Range<usize>) -> bool| BooleanBuffer::collect_bool(ranges.len(), |at| has(&ranges[at]));
        let valid = match column.nulls() {
            _ if self == Self::Count => None,
            None => Some(has_value(&|range| !range.is_empty())),
            Some(valid) => {
                let mut before = vec![0u32];
                valid.iter().for_each(|is_valid| before.push(before[before.len() - 1] + u32::from(is_valid)));
                Some(has_value(&|range| before[range.start] < before[range.end]))
            }
        };
        fixed_width(column.data_type(), folded, ranges.len(), valid.map(NullBuffer::new))
    }
}

fn typed<T: ArrowNativeTypeOp>(fold: Fold, column: &dyn Array, ranges: &[Range<usize>]) -> Result<Buffer> {
    let neutral = match fold {
        Fold::Count | Fold::Sum => T::ZERO,
        Fold::Least => T::MAX_TOTAL_ORDER,
        Fold::Greatest => T::MIN_TOTAL_ORDER,
    };
    let mut values = values::<T>(column);
    if let Some(valid) = column.nulls() {
        values = values.iter().zip(valid).map(|(value, is_valid)| if is_valid { *value } else { neutral }).collect();
    }
    let fits = Cell::new(true);
    let add = |a: T, b| a.add_checked(b).map_err(|_| fits.set(false)).unwrap_or(a);
    let folded = match fold {
        Fold::Count | Fold::Sum => two_stacks(&values, ranges, neutral, add),
        Fold::Least => two_stacks(&values, ranges, neutral, |a, b| if b.is_lt(a) { b } else { a }),
        Fold::Greatest => two_stacks(&values, ranges, neutral, |a, b| if b.is_gt(a) { b } else { a }),
    };
    if fits.get() { Ok(Buffer::from_vec(folded)) } else { Err(Error::invalid("overflow: a sum has too many digits")) }
}

fn two_stacks<T: Copy>(values: &[T], ranges: &[Range<usize>], neutral: T, combine: impl Fn(T, T) -> T) -> Vec<T> {
    // `suffixes[n]` folds the `n` values before `middle`, and `back` those from there to `end`.
    let (mut suffixes, mut middle, mut back, mut end) = (vec![neutral], 0, neutral, 0);
    let fold = |range: &Range<usize>| {
        if range.end < end || !(middle + 1 - suffixes.len()..=middle).contains(&range.start) {
            suffixes.truncate(1);
            values[range.clone()]
                .iter()
                .rev()
                .for_each(|value| suffixes.push(combine(*value, suffixes[suffixes.len() - 1])));
            (middle, back, end) = (range.end, neutral, range.end);
        }
        (back, end) = (values[end..range.end].iter().fold(back, |all, value| combine(all, *value)), range.end);
        combine(suffixes[middle - range.start], back)
    };
    ranges.iter().map(fold).collect()
}
