//! Checking a benchmark's answers.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use arrow::row::{RowConverter, SortField};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use evenkeel_common::Result;

/// A longer result is compared by its checksum.
const KEPT_ROWS_MAX: usize = 100_000;
/// Floats may differ by this share, since the order in which they are added changes their last digits.
const FLOAT_ERROR: f64 = 1e-9;

/// A result that is arriving. Nothing is formatted yet, so taking a batch costs a timed query little.
#[derive(Default)]
pub struct ResultCollector {
    batches: Vec<RecordBatch>,
    count: usize,
    checksum: Checksum,
}

impl ResultCollector {
    /// Takes the next rows.
    pub fn add(&mut self, batch: RecordBatch) -> Result<()> {
        self.count += batch.num_rows();
        self.batches.push(batch);
        if self.count > KEPT_ROWS_MAX {
            self.batches.drain(..).try_for_each(|batch| self.checksum.add(&batch))?;
        }
        Ok(())
    }

    /// The whole result, ready to be compared.
    pub fn finish(self) -> Result<CheckedRows> {
        let (options, mut rows) = (FormatOptions::new().with_null("NULL"), Vec::new());
        for batch in &self.batches {
            let columns = batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
            let columns = columns.collect::<Result<Vec<_>, _>>()?;
            let cells = |row| columns.iter().map(|column| column.value(row).to_string().trim().to_owned()).collect();
            rows.extend((0..batch.num_rows()).map(cells));
        }
        Ok(CheckedRows { rows, count: self.count, checksum: self.checksum, is_rounded: false })
    }
}

/// Sums over all rows, which do not depend on their order.
#[derive(Clone, Debug, Default)]
struct Checksum {
    /// The sum of the rows' hashes. A hash covers all values but finite floats.
    hashes: u64,
    /// For each column of floats, the sum of its values and that of their sizes. Each value is weighted by its row's
    /// hash, so that a value in the wrong row shows.
    floats: Vec<(f64, f64)>,
}

impl Checksum {
    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let (floats, mut exact): (Vec<ArrayRef>, Vec<ArrayRef>) =
            batch.columns().iter().cloned().partition(|column| column.data_type().is_floating());
        let floats = floats.iter().map(|column| cast(column, &DataType::Float64)).collect::<Result<Vec<_>, _>>()?;
        let floats = Vec::from_iter(floats.iter().map(|column| column.as_primitive::<Float64Type>()));
        let special = |value: f64| {
            if value.is_finite() {
                0.0
            } else if value.is_nan() {
                f64::NAN
            } else {
                value
            }
        };
        exact.extend(floats.iter().map(|column| Arc::new(column.unary::<_, Float64Type>(special)) as ArrayRef));
        let converter = RowConverter::new(exact.iter().map(|it| SortField::new(it.data_type().clone())).collect())?;
        self.floats.resize(floats.len(), (0.0, 0.0));
        for (at, row) in converter.convert_columns(&exact)?.iter().enumerate() {
            let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(row);
            self.hashes = self.hashes.wrapping_add(hash);
            for (column, (sum, size)) in floats.iter().zip(&mut self.floats) {
                if column.is_valid(at) && column.value(at).is_finite() {
                    let weighted = column.value(at) * (1.0 + hash as f64 / u64::MAX as f64);
                    (*sum, *size) = (*sum + weighted, *size + weighted.abs());
                }
            }
        }
        Ok(())
    }

    fn agrees_with(&self, other: &Self) -> bool {
        let is_close = |(a, b): (&(f64, f64), &(f64, f64))| a.0 == b.0 || (a.0 - b.0).abs() <= FLOAT_ERROR * b.1;
        self.hashes == other.hashes && self.floats.iter().zip(&other.floats).all(is_close)
    }
}

/// A whole result: its rows as text, or else their checksum.
#[derive(Clone, Debug, Default)]
pub struct CheckedRows {
    rows: Vec<Vec<String>>,
    count: usize,
    checksum: Checksum,
    /// Whether its numbers were rounded to two places.
    is_rounded: bool,
}

impl CheckedRows {
    /// The answer that the TPC publishes for a query at scale 1.
    pub fn published(number: usize) -> Option<Self> {
        // The `tpchgen` crate's copy of this one has its part keys cut short, as 1002 for 100202.
        if number == 11 {
            return None;
        }
        let lines =
            tpchgen::q_and_a::answers_sf1::answer(number as i32)?.lines().filter(|line| !line.trim().is_empty());
        let rows: Vec<Vec<String>> =
            lines.skip(1).map(|line| line.split('|').map(|cell| cell.trim().to_owned()).collect()).collect();
        Some(Self { count: rows.len(), rows, is_rounded: true, ..Self::default() })
    }

    /// The first way in which it is not `expected`. The order of rows does not count, nor the last digits of a float.
    pub fn difference(&self, expected: &Self) -> Option<String> {
        if self.count != expected.count {
            return Some(format!("{} rows, and not {}", self.count, expected.count));
        }
        if self.count > KEPT_ROWS_MAX {
            return (!self.checksum.agrees_with(&expected.checksum)).then(|| "the rows' checksum differs".into());
        }
        // The published figure of query 17 is 0.03 off in 348,406, which is well within what the TPC allows.
        let (slack, share) = if expected.is_rounded { (0.0101, 1e-7) } else { (0.0, FLOAT_ERROR) };
        let is_close = |got: &String, wanted: &String| match (got.parse::<f64>(), wanted.parse::<f64>()) {
            (Ok(a), Ok(b)) if got.contains(['.', 'e']) => got == wanted || (a - b).abs() <= slack + share * b.abs(),
            _ => got == wanted,
        };
        let agree = |(got, wanted): &(&Vec<String>, &Vec<String>)| {
            got.len() == wanted.len() && got.iter().zip(*wanted).all(|(a, b)| is_close(a, b))
        };
        if self.rows.iter().zip(&expected.rows).all(|pair| agree(&pair)) {
            return None;
        }
        let (got, wanted) = (self.sorted(), expected.sorted());
        got.into_iter()
            .zip(wanted)
            .find(|pair| !agree(pair))
            .map(|(got, wanted)| format!("a row {got:?}, and not {wanted:?}"))
    }

    fn sorted(&self) -> Vec<&Vec<String>> {
        let rough = |cell: &String| {
            cell.parse::<f64>().ok().filter(|_| cell.contains('.')).map_or(cell.clone(), |it| format!("{it:.5e}"))
        };
        let mut rows = Vec::from_iter(&self.rows);
        rows.sort_by_cached_key(|row| (row.iter().map(rough).collect::<Vec<_>>(), *row));
        rows
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Float64Array, Int64Array};

    use super::*;

    fn answer(text: &str) -> CheckedRows {
        let rows: Vec<Vec<String>> = text.split(';').map(|row| row.split(' ').map(String::from).collect()).collect();
        CheckedRows { count: rows.len(), rows, ..CheckedRows::default() }
    }

    #[test]
    fn order_and_rounding_noise_do_not_count_and_all_else_does() {
        let expected = answer("a 0.3 9000000000001;b 2.0 1");
        assert_eq!(answer("b 2.0 1;a 0.30000000000000004 9000000000001").difference(&expected), None);
        for wrong in [
            "a 0.3 9000000000001",
            "a 0.3 9000000000002;b 2.0 1",
            "a 0.31 9000000000001;b 2.0 1",
            "a 0.3 9000000000001;c 2.0 1",
        ] {
            assert!(answer(wrong).difference(&expected).is_some(), "{wrong}");
        }
    }

    #[test]
    fn a_long_result_is_compared_by_its_checksum() {
        let long = |row: &dyn Fn(i64) -> (i64, f64)| {
            let (keys, values): (Vec<_>, Vec<_>) = (0..=KEPT_ROWS_MAX as i64).map(row).unzip();
            let columns: [(_, ArrayRef); 2] =
                [("k", Arc::new(Int64Array::from(keys))), ("x", Arc::new(Float64Array::from(values)))];
            let (batch, mut collector) = (RecordBatch::try_from_iter(columns).unwrap(), ResultCollector::default());
            collector.add(batch.slice(0, 10)).unwrap();
            collector.add(batch.slice(10, batch.num_rows() - 10)).unwrap();
            collector.finish().unwrap()
        };
        let (expected, last) = (long(&|n| (n, n as f64 * 0.1)), KEPT_ROWS_MAX as i64);
        assert_eq!(long(&|n| (last - n, (last - n) as f64 / 10.0)).difference(&expected), None);
        assert!(long(&|n| (n.max(1), n as f64 * 0.1)).difference(&expected).is_some());
        assert!(long(&|n| (n, (last - n) as f64 * 0.1)).difference(&expected).is_some());
        assert!(long(&|n| (n, if n == 0 { f64::NAN } else { n as f64 * 0.1 })).difference(&expected).is_some());
    }
}
