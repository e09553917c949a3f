//! Decoding a range of whole CSV records.

use std::io::Cursor;
use std::ops::Range;

use evenkeel_common::Error;
use evenkeel_common::plan::CsvLayout;

use super::Reading;
use super::sieve::Sifting;
use super::window::{Absent, Column};

pub fn reading(
    layout: &CsvLayout,
    bytes: Range<u64>,
    line: u64,
    columns: Vec<Option<usize>>,
    mut sifting: Sifting,
    batch_rows: usize,
) -> Reading {
    let present: Vec<usize> = columns.iter().flatten().copied().collect();
    let reader = layout.reader(present.clone(), batch_rows);
    Reading {
        ranges: vec![bytes],
        decode: Box::new(move |mut bytes| {
            // The reader counts lines from the start of its range.
            let located = move |cause| Error::invalid(format!("in the records from line {line} on: {cause}"));
            let batches = reader.build_buffered(Cursor::new(bytes.remove(0)))?;
            Ok(Box::new(batches.map(move |batch| {
                let batch = batch.map_err(located)?;
                sifting.sift(batch.num_rows(), |at| {
                    match present.iter().position(|column| Some(*column) == columns[at]) {
                        Some(position) => Ok(batch.column(position).clone().into()),
                        None => Absent.read(0, batch.num_rows()),
                    }
                })
            })))
        }),
    }
}
