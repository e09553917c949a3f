//! A sample of a table's rows, for estimates only. It is made of short runs of rows, which are the same in every column.

use std::collections::HashMap;

use arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion_common::hash_utils::{RandomState, create_hashes};
use evenkeel_common::plan::Rows;
use evenkeel_common::size::expanded;
use serde::{Deserialize, Serialize};

pub const SAMPLE_ROWS: usize = 8192;
/// Neighbouring rows show whether equal values stand together.
pub const RUN_ROWS: usize = 8;
const VALUES_BYTES_MAX: usize = 1 << 20;
const FREQUENT_MAX: usize = 64;

/// One column of the sample.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    /// None if they are too large to keep.
    values: Option<Rows>,
    /// The hashes of the values that are far more common than the others, in rising order.
    pub frequent: Vec<u64>,
    /// The widest range of numbers in a piece that it was drawn from. It is narrow if the table is ordered by the column.
    pub pieces_span: Option<f64>,
    rows: f64,
    /// The share of rows that differ from the row before.
    changes: f64,
    /// Equal neighbours count as one draw, or a sorted column would seem to have very few values.
    draws: f64,
    distinct: f64,
    seen_once: f64,
    seen_twice: f64,
}

impl Sample {
    /// `values` are runs of [`RUN_ROWS`] neighbours.
    pub(super) fn of(values: ArrayRef) -> Option<Self> {
        let hashes = Self::hashes(&values).filter(|hashes| !hashes.is_empty())?;
        let mut counts = HashMap::<u64, u32, _>::with_capacity_and_hasher(hashes.len(), RandomState::default());
        let draws = hashes.chunks(RUN_ROWS).flat_map(|run| run.chunk_by(|a, b| a == b)).map(|equal| equal[0]);
        draws.clone().for_each(|hash| *counts.entry(hash).or_default() += 1);
        let mut counts = Vec::from_iter(counts.into_iter().map(|(hash, count)| (count, hash)));
        let seen = |times| counts.iter().filter(|(count, _)| *count == times).count() as f64;
        let (rows, runs, draws) = (hashes.len() as f64, hashes.len().div_ceil(RUN_ROWS) as f64, draws.count() as f64);
        let (distinct, seen_once, seen_twice) = (counts.len() as f64, seen(1), seen(2));

        let null = (0..values.len()).find(|row| values.is_null(*row)).map(|row| hashes[row]);
        counts.retain(|(count, hash)| f64::from(*count) > 3.0 * draws / distinct + 6.0 && Some(*hash) != null);
        counts.sort_unstable();
        let mut frequent = Vec::from_iter(counts.iter().rev().take(FREQUENT_MAX).map(|(_, hash)| *hash));
        frequent.sort_unstable();
        let values = (expanded(&values) <= VALUES_BYTES_MAX).then_some(values);
        let values =
            values.and_then(|values| RecordBatch::try_from_iter_with_nullable([("", values, true)]).ok()).map(Rows);
        let changes = (draws - runs + 1.0) / (rows - runs + 1.0);
        Some(Self { values, frequent, pieces_span: None, rows, changes, draws, distinct, seen_once, seen_twice })
    }

    /// The hashes that [`Sample::frequent`] is in terms of.
    pub fn hashes(values: &ArrayRef) -> Option<Vec<u64>> {
        let mut hashes = vec![0; values.len()];
        create_hashes([values], &RandomState::default(), &mut hashes).ok()?;
        Some(hashes)
    }

    /// The sampled values.
    pub fn values(&self) -> Option<&ArrayRef> {
        self.values.as_ref()?.columns().first()
    }

    /// Only what it says of the number of different values, and of the frequent ones.
    pub(super) fn summary(&self) -> Self {
        Self { values: None, ..self.clone() }
    }

    /// The different values among `rows` such rows, by Chao's estimator, which a few hot values do not mislead.
    pub fn distinct_in(&self, rows: f64) -> f64 {
        let most = self.distinct + self.seen_once * (rows / self.rows - 1.0).max(0.0);
        let most = most.min(rows * self.changes).max(self.distinct);
        if self.distinct == self.draws {
            return most;
        }
        most.min(self.distinct + self.seen_once * self.seen_once / (2.0 * self.seen_twice.max(0.5)))
    }
}

/// Whether a row is in the one run that is taken from each `stride` rows. Runs begin at uneven places, since even ones could keep
/// step with a pattern in the data, such as four rows for each key.
pub(super) fn is_sampled(row: usize, stride: usize) -> bool {
    let scrambled = ((row / stride) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    let start = scrambled as usize % (stride - RUN_ROWS + 1);
    (start..start + RUN_ROWS).contains(&(row % stride))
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
        type Column<'a> = &'a dyn Fn(u64) -> u64;
        let columns: [(Column, f64, usize); 4] = [
            (&|row| row / 4, 1_500_000.0, 0),
            (&|row| scramble(row) % 7, 7.0, 0),
            (&|row| scramble(row) % 200_000, 200_000.0, 0),
            (&|row| if row % 2 == 0 { 42 } else { scramble(row) % 50_000 }, 50_000.0, 1),
        ];
        for (value, truth, frequent) in columns {
            let rows = (0..16 * SAMPLE_ROWS as u64).filter(|row| is_sampled(*row as usize, 16 * RUN_ROWS));
            let sample = Sample::of(Arc::new(UInt64Array::from_iter_values(rows.map(value)))).unwrap();
            let estimate = sample.distinct_in(6e6);
            assert!((0.7..1.4).contains(&(estimate / truth)), "{estimate} for {truth}");
            assert_eq!(sample.frequent.len(), frequent);
        }
    }
}
