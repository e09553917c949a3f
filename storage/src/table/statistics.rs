//! What the planner knows of a column's values.

use std::collections::HashMap;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use datafusion_common::hash_utils::{RandomState, create_hashes};

pub const SAMPLE_ROWS: usize = 8192;

/// A column of a whole table.
#[derive(Clone, Copy, Debug, Default)]
pub struct ColumnStatistics {
    /// The number of different values.
    pub distinct: Option<f64>,
    /// The least and the greatest value, as [`as_number`] gives them.
    pub range: Option<(f64, f64)>,
}

/// Numbers, dates and times on one scale for each type, so that ranges can be measured.
pub fn as_number(values: &dyn Array) -> Option<Vec<f64>> {
    let numbers = match values.data_type() {
        numeric if numeric.is_numeric() => cast(values, &DataType::Float64),
        temporal if temporal.is_temporal() => cast(&cast(values, &DataType::Int64).ok()?, &DataType::Float64),
        _ => return None,
    };
    Some(numbers.ok()?.as_primitive::<Float64Type>().iter().flatten().collect())
}

/// How often values repeat among a column's first rows.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Sample {
    rows: f64,
    /// Equal neighbours count as one draw, or a sorted column would seem to have very few values.
    draws: f64,
    distinct: f64,
    seen_once: f64,
    seen_twice: f64,
}

impl Sample {
    pub(super) fn of(values: &ArrayRef) -> Option<Self> {
        let mut hashes = vec![0; values.len()];
        create_hashes([values], &RandomState::default(), &mut hashes).ok()?;
        hashes.dedup();
        let mut counts = HashMap::<u64, u32, _>::with_capacity_and_hasher(hashes.len(), RandomState::default());
        hashes.iter().for_each(|hash| *counts.entry(*hash).or_default() += 1);
        #[expect(clippy::disallowed_methods, reason = "a count does not depend on the order")]
        let seen = |times| counts.values().filter(|count| **count == times).count() as f64;
        let (rows, draws, distinct) = (values.len() as f64, hashes.len() as f64, counts.len() as f64);
        (rows > 0.0).then(|| Self { rows, draws, distinct, seen_once: seen(1), seen_twice: seen(2) })
    }

    /// The different values among `rows` such rows, by Chao's estimator, which a few hot values do not mislead.
    pub fn distinct_in(&self, rows: f64) -> f64 {
        let most = self.distinct + self.seen_once * (rows / self.rows - 1.0).max(0.0);
        if self.distinct == self.draws {
            return most;
        }
        most.min(self.distinct + self.seen_once * self.seen_once / (2.0 * self.seen_twice.max(0.5)))
    }
}

#[cfg(test)]
mod tests {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    use std::sync::Arc;

    use arrow::array::UInt64Array;

    use super::*;

    #[test]
    fn estimates_are_near_for_sorted_random_and_skewed_columns() {
        let scramble = |row: u64| BuildHasherDefault::<DefaultHasher>::default().hash_one(row);
        let columns: [(&dyn Fn(u64) -> u64, f64); 4] = [
            (&|row| row / 4, 1_500_000.0),
            (&|row| scramble(row) % 7, 7.0),
            (&|row| scramble(row) % 200_000, 200_000.0),
            (&|row| if row % 2 == 0 { 42 } else { scramble(row) % 50_000 }, 50_000.0),
        ];
        for (value, truth) in columns {
            let values: ArrayRef = Arc::new(UInt64Array::from_iter_values((0..SAMPLE_ROWS as u64).map(value)));
            let estimate = Sample::of(&values).unwrap().distinct_in(6e6);
            assert!((0.7..1.4).contains(&(estimate / truth)), "{estimate} for {truth}");
        }
    }
}
