//! Cutting an order into ranges of about equal size, from a sample, and finding each row's range.
//!
//! A range holds whole partitions, or else rows of one partition only. In the same way it holds whole peer groups, or
//! else rows of one peer group only, like the equality buckets of Axtmann et al.'s *In-place Parallel Super Scalar
//! Samplesort* (2017). So no key is too frequent to be spread, and a window knows what a range can share with others.

use std::cmp::Ordering;

use arrow::array::{ArrayRef, UInt32Array, make_comparator};
use arrow::compute::take_arrays;
use evenkeel_common::Result;
use evenkeel_common::plan::{Order, SortKey};

use super::sort::{order, runs};
use super::words::Words;

/// Where a splitter is, relative to the rows that have its keys.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Before,
    Among,
    After,
}

struct Splitter {
    /// The number of keys that it has. The others do not matter.
    depth: usize,
    place: Place,
}

/// The rows between two splitters.
#[derive(Clone, Copy, Default)]
pub struct KeyInterval {
    /// The share of all rows that is expected before it.
    pub share_before: f64,
    /// Whether all its rows are of one partition.
    pub is_one_partition: bool,
}

pub struct Splitters {
    keys: Vec<SortKey>,
    splitters: Vec<Splitter>,
    /// By key, the splitters' values and words.
    values: Vec<(ArrayRef, Words)>,
    /// There is one more than there are splitters.
    pub intervals: Vec<KeyInterval>,
}

/// A row that lies somewhere among the splitters `first..end`, by the keys that have been looked at.
struct Undecided {
    row: u32,
    first: u16,
    end: u16,
}

impl Splitters {
    /// Splitters for about `count` ranges. Each row of `sample` stands for its weight in rows. The result does not
    /// depend on the order of the sample, so all nodes find the same.
    pub fn new(spec: &Order, sample: &[ArrayRef], weights: &[u64], count: usize) -> Result<Self> {
        let sorted = order(sample, &spec.keys, weights.len())?;
        let (sample, mut before) = (take_arrays(sample, &sorted, None)?, vec![0]);
        sorted.values().iter().for_each(|row| before.push(before[before.len() - 1] + weights[*row as usize]));
        let (total, all_keys) = (before[weights.len()], spec.keys.len());
        let mut cuts = Cuts { target: total.div_ceil(count as u64), total, ..Cuts::default() };
        cuts.intervals.push(KeyInterval::default());

        let mut peer_groups = runs(&sample, weights.len())?.into_iter().peekable();
        for partition in runs(&sample[..spec.partition_keys], weights.len())? {
            let own = Vec::from_iter(std::iter::from_fn(|| peer_groups.next_if(|peers| peers.end <= partition.end)));
            let (row, [from, to]) = (partition.start, [before[partition.start], before[partition.end]]);
            if cuts.fits_in_one(row, spec.partition_keys, [from, to]) {
                continue;
            }
            cuts.is_in_partition = true;
            cuts.cut(row, spec.partition_keys, Place::Before, from);
            for peers in own.into_iter().filter(|_| spec.may_span) {
                let (row, [from, to]) = (peers.start, [before[peers.start], before[peers.end]]);
                if !cuts.fits_in_one(row, all_keys, [from, to]) {
                    let pieces = (to - from).div_ceil(cuts.target);
                    cuts.cut(row, all_keys, Place::Before, from);
                    (1..pieces).for_each(|at| cuts.cut(row, all_keys, Place::Among, from + (to - from) / pieces * at));
                    cuts.cut(row, all_keys, Place::After, to);
                }
            }
            cuts.is_in_partition = false;
            cuts.cut(row, spec.partition_keys, Place::After, to);
        }
        let values = take_arrays(&sample, &UInt32Array::from(cuts.rows), None)?.into_iter().zip(&spec.keys);
        let values = values.map(|(values, key)| (values.clone(), Words::new(&values, key.options()))).collect();
        Ok(Self { keys: spec.keys.clone(), splitters: cuts.splitters, values, intervals: cuts.intervals })
    }

    /// Each row's range. Rows that may go to several take turns, from the turn `first_turn` on.
    pub fn ranges_of(&self, columns: &[ArrayRef], rows: usize, first_turn: usize) -> Result<Vec<u16>> {
        let mut ranges = vec![0; rows];
        let mut undecided =
            Vec::from_iter((0..rows as u32).map(|row| Undecided { row, first: 0, end: self.splitters.len() as u16 }));
        for depth in 0..=self.keys.len() {
            let is_passed = |at: u16, place| {
                let splitter = &self.splitters[usize::from(at)];
                splitter.depth <= depth && splitter.place == place
            };
            undecided.retain_mut(|Undecided { row, first, end }| {
                while first < end && is_passed(*first, Place::Before) {
                    *first += 1;
                }
                while first < end && is_passed(*end - 1, Place::After) {
                    *end -= 1;
                }
                ranges[*row as usize] = *first;
                first < end
            });
            if let Some(column) = columns.get(depth).filter(|_| !undecided.is_empty()) {
                self.narrow(&mut undecided, column, depth)?;
            }
        }
        for Undecided { row, first, end } in undecided {
            ranges[row as usize] += ((first_turn + row as usize) % usize::from(end - first + 1)) as u16;
        }
        Ok(ranges)
    }

    /// Leaves each row among those of its splitters that have its value of one key.
    fn narrow(&self, undecided: &mut [Undecided], column: &ArrayRef, key: usize) -> Result<()> {
        let ((values, theirs), options) = (&self.values[key], self.keys[key].options());
        let own = Words::new(column, options);
        for Undecided { row, first, end } in undecided.iter_mut() {
            let (word, words) = (own.words[*row as usize], &theirs.words[usize::from(*first)..usize::from(*end)]);
            let below = words.partition_point(|other| *other < word);
            let equal =
                if words.get(below) == Some(&word) { words[below..].partition_point(|it| *it == word) } else { 0 };
            (*first, *end) = (*first + below as u16, *first + (below + equal) as u16);
        }
        if own.is_exact && theirs.is_exact {
            return Ok(());
        }
        let compare = make_comparator(values, column, options)?;
        for Undecided { row, first, end } in undecided.iter_mut().filter(|row| row.first < row.end) {
            let first_that_is = |mut first: u16, mut end: u16, is: fn(Ordering) -> bool| {
                while first < end {
                    let middle = first.midpoint(end);
                    (first, end) =
                        if is(compare(middle.into(), *row as usize)) { (first, middle) } else { (middle + 1, end) };
                }
                first
            };
            *first = first_that_is(*first, *end, Ordering::is_ge);
            *end = first_that_is(*first, *end, Ordering::is_gt);
        }
        Ok(())
    }
}

/// The splitters that have been chosen so far.
#[derive(Default)]
struct Cuts {
    splitters: Vec<Splitter>,
    /// Each splitter's row of the sample.
    rows: Vec<u32>,
    intervals: Vec<KeyInterval>,
    is_in_partition: bool,
    /// The weights of a range, of all ranges, and of those that are closed.
    target: u64,
    total: u64,
    closed: u64,
}

impl Cuts {
    fn cut(&mut self, row: usize, depth: usize, place: Place, weight_before: u64) {
        self.splitters.push(Splitter { depth, place });
        self.rows.push(row as u32);
        let share_before = weight_before as f64 / self.total as f64;
        self.intervals.push(KeyInterval { share_before, is_one_partition: self.is_in_partition });
        self.closed = weight_before;
    }

    /// Whether the rows between two weights are few enough for one range. If so, begins a range for them if need be.
    fn fits_in_one(&mut self, row: usize, depth: usize, [from, to]: [u64; 2]) -> bool {
        let fits = to - from <= self.target;
        if fits && to - self.closed > self.target {
            self.cut(row, depth, Place::Before, from);
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::kernels::sort::tests::{comparator, random_keys};

    #[test]
    fn ranges_are_in_order_and_split_only_groups_that_they_hold_alone() {
        for seed in 0..300 {
            let (mut random, rows) = (StdRng::seed_from_u64(seed), 120);
            let (columns, keys) = random_keys(&mut random, rows);
            let spec = Order { partition_keys: random.random_range(0..=keys.len()), may_span: seed % 4 > 0, keys };
            let sample = Vec::from_iter(columns.iter().map(|column| column.slice(0, 60)));
            let splitters = Splitters::new(&spec, &sample, &[2; 60], 10).unwrap();
            let ranges = splitters.ranges_of(&columns, rows, 0).unwrap();
            let [partitions, peers] =
                [spec.partition_keys, spec.keys.len()].map(|keys| comparator(&columns[..keys], &spec.keys));
            let rows_of = |range: u16| Vec::from_iter((0..rows).filter(|row| ranges[*row] == range));
            for a in 0..rows {
                let (own, interval) = (rows_of(ranges[a]), splitters.intervals[usize::from(ranges[a])]);
                assert!(!interval.is_one_partition || own.iter().all(|b| partitions(a, *b).is_eq()), "seed {seed}");
                assert!(!spec.may_span || own.iter().filter(|row| **row < 60).count() <= 12, "seed {seed}");
                for b in (0..rows).filter(|b| ranges[*b] != ranges[a]) {
                    assert!(peers(a, b) != ranges[b].cmp(&ranges[a]), "seed {seed}");
                    assert!(partitions(a, b).is_ne() || (interval.is_one_partition && spec.may_span), "seed {seed}");
                    assert!(peers(a, b).is_ne() || own.iter().all(|other| peers(a, *other).is_eq()), "seed {seed}");
                }
            }
        }
    }
}
