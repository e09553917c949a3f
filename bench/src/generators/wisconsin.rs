//! The relations of the Wisconsin benchmark, in their scalable form, with its three basic joins.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use evenkeel_common::{Error, Result};
use rand::seq::SliceRandom;

use super::Destination;
use super::write::batch_generator;

const BATCH_ROWS: usize = 8192;
const ROWS_MAX: usize = 500_000_000;
const STRING_LENGTH: usize = 52;

/// The number in seven letters, padded with x.
fn spelt(number: i32) -> String {
    let letters = (0..7).rev().map(|place| char::from(b'A' + (i64::from(number) / 26i64.pow(place) % 26) as u8));
    format!("{:x<STRING_LENGTH$}", String::from_iter(letters))
}

/// Rows whose `unique2` count from `first`.
fn batch(unique1: &[i32], first: i32) -> Result<RecordBatch> {
    let unique2 = || first..first + unique1.len() as i32;
    let numbers =
        |of: fn(i32) -> i32| Arc::new(Int32Array::from_iter_values(unique1.iter().copied().map(of))) as ArrayRef;
    let cyclic =
        unique2().map(|row| format!("{:x<STRING_LENGTH$}", ["AAAA", "HHHH", "OOOO", "VVVV"][row as usize % 4]));
    Ok(RecordBatch::try_from_iter([
        ("unique1", numbers(|key| key)),
        ("unique2", Arc::new(Int32Array::from_iter_values(unique2()))),
        ("two", numbers(|key| key % 2)),
        ("four", numbers(|key| key % 4)),
        ("ten", numbers(|key| key % 10)),
        ("twenty", numbers(|key| key % 20)),
        ("onepercent", numbers(|key| key % 100)),
        ("tenpercent", numbers(|key| key % 10)),
        ("twentypercent", numbers(|key| key % 5)),
        ("fiftypercent", numbers(|key| key % 2)),
        ("unique3", numbers(|key| key)),
        ("evenonepercent", numbers(|key| key % 100 * 2)),
        ("oddonepercent", numbers(|key| key % 100 * 2 + 1)),
        ("stringu1", Arc::new(StringArray::from_iter_values(unique1.iter().copied().map(spelt)))),
        ("stringu2", Arc::new(StringArray::from_iter_values(unique2().map(spelt)))),
        ("string4", Arc::new(StringArray::from_iter_values(cyclic))),
    ])?)
}

/// Writes `a` and `b` of `rows` rows, and `bprime` of a tenth as many.
pub fn generate(rows: usize, seed: u64, to: &Destination) -> Result<()> {
    if !(10..=ROWS_MAX).contains(&rows) {
        return Err(Error::invalid(format!("it takes from 10 to {ROWS_MAX} rows")));
    }
    let (tenth, schema) = (rows / 10, batch(&[], 0)?.schema());
    to.prepare(&["a", "b", "bprime"])?;
    for (name, rows) in [("a", rows), ("b", rows), ("bprime", tenth)] {
        let mut keys = Vec::from_iter(0..rows as i32);
        keys.shuffle(&mut batch_generator(seed, name, 0));
        let batches = |file| keys.chunks(BATCH_ROWS).zip((0..).step_by(BATCH_ROWS)).skip(file).step_by(to.files);
        to.write(name, &schema, to.files, |file| batches(file).map(|(keys, first)| batch(keys, first)))?;
    }
    let select = "select count(*) as matches, max(a.stringu1) as last from a";
    let queries = [
        ("a_sel_b", format!("{select} join b using (unique1) where b.unique2 < {tenth}")),
        ("a_bprime", format!("{select} join bprime using (unique1)")),
        (
            "c_sel_a_sel_b",
            format!(
                "{select} join b using (unique1) join bprime using (unique1) where a.unique1 < {tenth} and b.unique1 < {tenth}"
            ),
        ),
    ];
    to.write_queries(queries.iter().map(|(name, sql)| (name.to_string(), sql.as_str())))
}
