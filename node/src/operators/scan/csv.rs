//! Decoding a range of whole CSV records.

use std::io::Cursor;
use std::ops::Range;

use evenkeel_common::Error;
use evenkeel_common::plan::CsvLayout;

use super::Reading;

pub fn reading(layout: &CsvLayout, bytes: Range<u64>, line: u64, columns: Vec<usize>, batch_rows: usize) -> Reading {
    let reader = layout.reader(columns, batch_rows);
    Reading {
        ranges: vec![bytes],
        decode: Box::new(move |mut bytes| {
            // The reader counts lines from the start of its range.
            let located = move |cause| Error::invalid(format!("in the records from line {line} on: {cause}"));
            let batches = reader.build_buffered(Cursor::new(bytes.remove(0)))?;
            Ok(Box::new(batches.map(move |batch| batch.map_err(located))))
        }),
    }
}
