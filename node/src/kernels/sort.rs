//! Sorting rows that fit in cache.
//!
//! Each key is cut down to the bits in which its values differ, and all keys' bits are laid end to end. The first of
//! them share a word with the row's number, so sorting is mostly one sort of plain integers. Only rows that tie go on
//! to the next word, and only keys that words cannot tell apart are compared as values.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, DynComparator, RecordBatch, UInt32Array, make_comparator};
use arrow::compute::SortOptions;
use arrow::compute::kernels::partition::partition;
use evenkeel_common::Result;
use evenkeel_common::expr::functions::comparable::canonical;
use evenkeel_common::plan::SortKey;

use super::words::{Words, texts, word_at};

/// A text takes part by this many words, after the prefix that all rows share.
const TEXT_WORDS: usize = 3;

/// The columns that rows are ordered by, made canonical.
pub fn key_columns(batch: &RecordBatch, keys: &[SortKey]) -> Vec<ArrayRef> {
    keys.iter().map(|key| canonical(batch.column(key.column))).collect()
}

/// The runs of neighbouring rows that agree in `columns`.
pub fn runs(columns: &[ArrayRef], rows: usize) -> Result<Vec<Range<usize>>> {
    let telling = Vec::from_iter(columns.iter().filter(|column| !column.data_type().is_null()).cloned());
    Ok(if telling.is_empty() { Vec::from_iter((rows > 0).then_some(0..rows)) } else { partition(&telling)?.ranges() })
}

/// The numbers of `rows` rows in the order of `keys`, whose values are `columns`.
pub fn order(columns: &[ArrayRef], keys: &[SortKey], rows: usize) -> Result<UInt32Array> {
    let mut levels = Levels { levels: Vec::new(), row_bits: rows.max(2).next_power_of_two().ilog2(), free_bits: 0 };
    for (column, key) in columns.iter().zip(keys).filter(|_| rows > 1) {
        levels.add_key(column, key.options())?;
    }
    let mut items = Vec::from_iter(0..rows as u64);
    levels.sort(&mut items, 0);
    Ok(UInt32Array::from_iter_values(items.into_iter().map(|item| levels.row_of(item) as u32)))
}

enum Level {
    Bits(Vec<u64>),
    Values(DynComparator),
}

struct Levels {
    levels: Vec<Level>,
    row_bits: u32,
    /// The room in the last level.
    free_bits: u32,
}

impl Levels {
    fn add_key(&mut self, column: &dyn Array, options: SortOptions) -> Result<()> {
        let valid = column.logical_nulls().filter(|valid| valid.null_count() > 0);
        let Some(some_valid) = valid.as_ref().map_or(Some(0), |valid| valid.valid_indices().next()) else {
            return Ok(());
        };
        if let Some(valid) = &valid {
            self.add_bits(valid.iter().map(|is_valid| u64::from(is_valid == options.nulls_first)).collect());
        }
        let mut add = |mut words: Vec<u64>| {
            // NULLs must tie, and must not widen the range.
            let filler = words[some_valid];
            valid.iter().for_each(|valid| (!valid.inner()).set_indices().for_each(|row| words[row] = filler));
            if options.descending {
                words.iter_mut().for_each(|word| *word = !*word);
            }
            self.add_bits(words);
        };
        let is_exact = if let Some(texts) = texts(column) {
            let (shared, longest) = (shared_prefix(&texts), texts.iter().map(|text| text.len()).fold(0, usize::max));
            for start in (shared..longest).step_by(8).take(TEXT_WORDS) {
                add(texts.iter().map(|text| word_at(text, start)).collect());
            }
            let is_covered = longest <= shared + 8 * TEXT_WORDS;
            if is_covered {
                // A text may end in zeros, like the filling.
                add(texts.iter().map(|text| text.len() as u64).collect());
            }
            is_covered
        } else {
            let Words { words, is_exact } = Words::ascending(column);
            add(words);
            is_exact
        };
        if !is_exact {
            self.levels.push(Level::Values(make_comparator(column, column, options)?));
            self.free_bits = 0;
        }
        Ok(())
    }

    fn add_bits(&mut self, words: Vec<u64>) {
        let (least, most) = words.iter().fold((u64::MAX, 0), |(least, most), word| (least.min(*word), most.max(*word)));
        let unused = words.iter().fold(0, |used, word| used | (word - least)).trailing_zeros();
        let mut top = 64 - (most - least).leading_zeros();
        while top > unused {
            if self.free_bits == 0 {
                self.levels.push(Level::Bits(vec![0; words.len()]));
                self.free_bits = 64 - self.row_bits;
            }
            let Some(Level::Bits(level)) = self.levels.last_mut() else { unreachable!("only bits leave room") };
            let taken = self.free_bits.min(top - unused);
            (top, self.free_bits) = (top - taken, self.free_bits - taken);
            for (bits, word) in level.iter_mut().zip(&words) {
                *bits = *bits << taken | (word - least) >> top & ((1 << taken) - 1);
            }
        }
    }

    #[inline(always)]
    fn row_of(&self, item: u64) -> usize {
        (item & ((1 << self.row_bits) - 1)) as usize
    }

    /// Sorts rows that tie in all levels before `level`. An item ends in its row's number.
    fn sort(&self, items: &mut [u64], level: usize) {
        let is_last = level + 1 >= self.levels.len();
        match self.levels.get(level) {
            None => {}
            Some(Level::Bits(bits)) => {
                for item in items.iter_mut() {
                    *item = bits[self.row_of(*item)] << self.row_bits | self.row_of(*item) as u64;
                }
                items.sort_unstable();
                if !is_last {
                    let ties = items.chunk_by_mut(|a, b| (a ^ b) >> self.row_bits == 0);
                    ties.filter(|ties| ties.len() > 1).for_each(|ties| self.sort(ties, level + 1));
                }
            }
            Some(Level::Values(compare)) => {
                let compare = |a: &u64, b: &u64| compare(self.row_of(*a), self.row_of(*b));
                items.sort_unstable_by(compare);
                if !is_last {
                    let ties = items.chunk_by_mut(|a, b| compare(a, b).is_eq());
                    ties.filter(|ties| ties.len() > 1).for_each(|ties| self.sort(ties, level + 1));
                }
            }
        }
    }
}

fn shared_prefix(texts: &[&[u8]]) -> usize {
    let shared = |prefix: usize, text: &&[u8]| match text.starts_with(&texts[0][..prefix]) {
        true => prefix,
        false => text.iter().zip(texts[0]).take_while(|(a, b)| a == b).count(),
    };
    texts.iter().fold(texts[0].len(), shared)
}

#[cfg(test)]
pub(super) mod tests {
    use std::cmp::Ordering;
    use std::sync::Arc;

    use arrow::array::{BooleanArray, Decimal128Array, Float64Array, Int64Array, ListArray, StringViewArray};
    use arrow::datatypes::Int32Type;
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Up to four keys of any kind, with many ties and with values at the edges of what words can tell apart.
    pub fn random_keys(random: &mut StdRng, rows: usize) -> (Vec<ArrayRef>, Vec<SortKey>) {
        fn draw<T: Clone>(random: &mut StdRng, rows: usize, values: &[T]) -> Vec<Option<T>> {
            let (values, nulls) =
                (&values[random.random_range(0..values.len())..], [0.0, 0.3][random.random_range(0..2)]);
            (0..rows).map(|_| values.choose(random).cloned().filter(|_| !random.random_bool(nulls))).collect()
        }
        let long = |end: &str| format!("a{}{end}", "b".repeat(30));
        let texts = ["".into(), "\0".into(), "a".into(), "a\0".into(), long(""), long("x"), long("y")];
        let keys = (0..random.random_range(0..=4)).map(|column| {
            let values: ArrayRef = match random.random_range(0..7) {
                0 => Arc::new(Int64Array::from(draw(random, rows, &[i64::MIN, i64::MAX, -1, 0, 8, 16]))),
                1 => Arc::new(Int64Array::from(draw(random, rows, &Vec::from_iter(-500..500)))),
                2 => {
                    Arc::new(Float64Array::from(draw(random, rows, &[f64::NAN, f64::NEG_INFINITY, -1.5, 0.0, 1e-300])))
                }
                3 => Arc::new(Decimal128Array::from(draw(random, rows, &[-1 << 70, 1 << 70, 1 << 71, -3, 5]))),
                4 => Arc::new(StringViewArray::from(draw(random, rows, &texts))),
                5 => Arc::new(BooleanArray::from(draw(random, rows, &[true, false]))),
                _ => {
                    let lists = draw(random, rows, &[vec![], vec![None], vec![Some(1)], vec![Some(1), Some(0)]]);
                    Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists))
                }
            };
            (values, SortKey { column, descending: random.random(), nulls_first: random.random() })
        });
        keys.unzip()
    }

    pub fn comparator(columns: &[ArrayRef], keys: &[SortKey]) -> impl Fn(usize, usize) -> Ordering + use<> {
        let each =
            columns.iter().zip(keys).map(|(column, key)| make_comparator(column, column, key.options()).unwrap());
        let each = Vec::from_iter(each);
        move |a, b| each.iter().fold(Ordering::Equal, |order, compare| order.then(compare(a, b)))
    }

    #[test]
    fn rows_come_in_the_order_that_comparing_them_gives() {
        for seed in 0..500 {
            let mut random = StdRng::seed_from_u64(seed);
            let rows = random.random_range(0..200);
            let (columns, keys) = random_keys(&mut random, rows);
            let (mut found, compare) =
                (order(&columns, &keys, rows).unwrap().values().to_vec(), comparator(&columns, &keys));
            assert!(found.is_sorted_by(|a, b| compare(*a as usize, *b as usize).is_le()), "seed {seed}");
            found.sort();
            assert!(found.into_iter().eq(0..rows as u32));
        }
    }
}
