//! Checking a benchmark's answers.

use arrow::array::RecordBatch;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use evenkeel_common::Result;

/// The rows beyond these are only counted.
const KEPT_ROWS_MAX: usize = 100_000;

/// A result, as text.
#[derive(Clone, Debug, Default)]
pub struct CheckedRows {
    rows: Vec<Vec<String>>,
    count: usize,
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
        Some(Self { count: rows.len(), rows, is_rounded: true })
    }

    /// Adds rows.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let options = FormatOptions::new().with_null("NULL");
        let columns = batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        let kept = 0..batch.num_rows().min(KEPT_ROWS_MAX.saturating_sub(self.count));
        self.rows.extend(
            kept.map(|row| columns.iter().map(|column| column.value(row).to_string().trim().to_owned()).collect()),
        );
        self.count += batch.num_rows();
        Ok(())
    }

    /// The first way in which it is not `expected`. The order of rows does not count, nor the last digits of a float.
    pub fn difference(&self, expected: &Self) -> Option<String> {
        if self.count != expected.count {
            return Some(format!("{} rows, and not {}", self.count, expected.count));
        }
        // The published figure of query 17 is 0.03 off in 348,406, which is well within what the TPC allows.
        let (slack, share) = if expected.is_rounded { (0.0101, 1e-7) } else { (0.0, 1e-9) };
        let is_close = |got: &String, wanted: &String| match (got.parse::<f64>(), wanted.parse::<f64>()) {
            (Ok(a), Ok(b)) if got.contains(['.', 'e']) => got == wanted || (a - b).abs() <= slack + share * b.abs(),
            _ => got == wanted,
        };
        let agree = |(got, wanted): &(&Vec<String>, &Vec<String>)| {
            got.len() == wanted.len() && got.iter().zip(*wanted).all(|(a, b)| is_close(a, b))
        };
        if self.count > KEPT_ROWS_MAX || self.rows.iter().zip(&expected.rows).all(|pair| agree(&pair)) {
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
    use super::*;

    fn answer(text: &str) -> CheckedRows {
        let rows: Vec<Vec<String>> = text.split(';').map(|row| row.split(' ').map(String::from).collect()).collect();
        CheckedRows { count: rows.len(), rows, is_rounded: false }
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
}
