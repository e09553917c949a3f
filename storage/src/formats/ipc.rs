//! Arrow IPC files and streams.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::{FileReader, StreamReader};
use evenkeel_common::plan::Piece;
use evenkeel_common::{Error, Result};

use super::types::working_schema;
use crate::io::Object;

/// An Arrow file's batches are grouped into pieces of about this many rows.
const PIECE_ROWS: u64 = 131_072;

type BatchReader = Box<dyn Iterator<Item = Result<RecordBatch, arrow::error::ArrowError>> + Send>;

/// Opens an Arrow file or stream at batch `first`. Also returns whether it is a file, since a stream cannot be begun in
/// the middle.
pub(super) fn open(file: &Object, first: usize) -> Result<(SchemaRef, BatchReader, bool)> {
    if file.first_bytes(6).map_err(Error::invalid)? != b"ARROW1"[..] {
        let stream = StreamReader::try_new(file.reader(0), None)?;
        return Ok((stream.schema(), Box::new(stream), false));
    }
    let mut batches = FileReader::try_new(file.reader(0), None)?;
    if first > 0 {
        batches.set_index(first)?;
    }
    Ok((batches.schema(), Box::new(batches), true))
}

/// An Arrow file's columns, and its pieces with their rows.
pub(super) fn read_metadata(file: &Object) -> Result<(SchemaRef, Vec<(Piece, u64)>)> {
    let ((schema, batches, can_be_cut), mut pieces) = (open(file, 0)?, Vec::new());
    for (at, batch) in batches.enumerate() {
        let more = batch?.num_rows() as u64;
        match pieces.last_mut() {
            Some((Piece::Batches(range), rows)) if *rows < PIECE_ROWS || !can_be_cut => {
                (range.end, *rows) = (at + 1, *rows + more)
            }
            _ => pieces.push((Piece::Batches(at..at + 1), more)),
        }
    }
    Ok((working_schema(&schema), pieces))
}
