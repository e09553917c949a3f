//! Decoding the pieces of every format but Parquet.

use std::io::{self, Read};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use bytes::Bytes;
use evenkeel_common::plan::text::TextLayout;
use evenkeel_common::plan::{Format, Piece, Records};
use evenkeel_common::{Error, Result};

use super::text::Cells;
use super::{ipc, text};
use crate::io::Object;

/// About a batch of rows, whose columns are decoded when they are asked for.
pub struct RowBlock(BlockContents);

enum BlockContents {
    Csv(Cells),
    /// With only the columns that are wanted.
    Json(RecordBatch, Arc<TextLayout>, Vec<usize>),
    Arrow(RecordBatch),
}

/// Blocks that can be decoded without waiting for a disk.
pub type RowBlocks = Box<dyn Iterator<Item = Result<RowBlock>> + Send>;

impl RowBlock {
    /// Its number of rows.
    pub fn rows(&self) -> usize {
        match &self.0 {
            BlockContents::Csv(cells) => cells.rows(),
            BlockContents::Json(batch, ..) | BlockContents::Arrow(batch) => batch.num_rows(),
        }
    }

    /// One of the wanted columns, by its position in the file.
    pub fn column(&self, at: usize) -> Result<ArrayRef> {
        match &self.0 {
            BlockContents::Csv(cells) => cells.column(at),
            BlockContents::Json(batch, layout, wanted) => {
                let strings = batch.column(wanted.iter().position(|other| *other == at).unwrap_or_default());
                text::read_strings(strings, &layout.cell_formats[at], layout.shape.field(at))
            }
            BlockContents::Arrow(batch) => Ok(batch.column(at).clone()),
        }
    }
}

/// Whole records of a text file, that begin on `line`.
pub fn decode(
    layout: &Arc<TextLayout>,
    text: Bytes,
    line: u64,
    wanted: &[usize],
    batch_rows: usize,
) -> Result<RowBlocks> {
    if let Some(dialect) = layout.dialect {
        let batches = Cells::batches(layout.clone(), dialect, text, line, batch_rows)?;
        let wanted = wanted.to_vec();
        let block = move |cells: Cells| cells.confirm_types(&wanted).map(|()| RowBlock(BlockContents::Csv(cells)));
        return Ok(Box::new(batches.map(move |cells| block(cells?))));
    }
    let (layout, wanted) = (layout.clone(), wanted.to_vec());
    let batches = text::json_batches(&layout, &text, &wanted, batch_rows)?;
    Ok(Box::new(batches.map(move |batch| Ok(RowBlock(BlockContents::Json(batch?, layout.clone(), wanted.clone()))))))
}

/// Reads a piece a few megabytes at a time. Each read may wait for the disk, and any thread can then decode its blocks.
pub fn pull(
    file: &Object,
    format: &Format,
    piece: &Piece,
    wanted: Vec<usize>,
    batch_rows: usize,
) -> Result<Box<dyn Iterator<Item = Result<RowBlocks>> + Send>> {
    let (layout, mut text, mut position, cuts): (_, Box<dyn Read + Send>, _, _) = match (format, piece) {
        (Format::Text(layout), Piece::Records(cut)) => {
            (layout.clone(), Box::new(file.reader(cut.bytes.start)) as _, cut.bytes.start, vec![cut.clone()])
        }
        (Format::Text(layout), Piece::Sequence(cuts)) => {
            (layout.clone(), text::open(file, layout).map_err(Error::invalid)?, 0, cuts.clone())
        }
        (Format::Arrow, Piece::Batches(range)) => {
            let sliced = move |batch: RecordBatch| {
                let slice = move |(start, batch): (usize, RecordBatch)| {
                    Ok(RowBlock(BlockContents::Arrow(batch.slice(start, batch_rows.min(batch.num_rows() - start)))))
                };
                Box::new((0..batch.num_rows()).step_by(batch_rows).zip(std::iter::repeat(batch)).map(slice))
                    as RowBlocks
            };
            return Ok(Box::new(
                ipc::open(file, range.start)?.1.take(range.len()).map(move |batch| Ok(sliced(batch?))),
            ));
        }
        _ => return Err(Error::internal("a piece does not suit its file's format")),
    };
    Ok(Box::new(cuts.into_iter().map(move |Records { bytes, line }| {
        let mut records = vec![0; (bytes.end - bytes.start) as usize];
        let gap = bytes.start - std::mem::replace(&mut position, bytes.end);
        io::copy(&mut (&mut text).take(gap), &mut io::sink())
            .and_then(|_| text.read_exact(&mut records))
            .map_err(Error::invalid)?;
        decode(&layout, records.into(), line, &wanted, batch_rows)
    })))
}
