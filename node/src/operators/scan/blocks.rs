//! Scanning the formats other than Parquet.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array};
use arrow::datatypes::SchemaRef;
use evenkeel_common::Result;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::text::TextLayout;
use evenkeel_common::plan::{Piece, Records, ScanFile};
use evenkeel_storage::formats::{self, RowBlocks};
use evenkeel_storage::io::{Object, Storage};

use super::filter::{PartFilter, ScanFilter};
use super::lazy_column::{Absent, ColumnReader};
use super::part::{Step, naming};
use crate::kernels::batches::slices;
use crate::task::{Activation, Context, Stream};

fn filtered(blocks: RowBlocks, columns: Vec<Option<usize>>, mut filter: PartFilter) -> Stream {
    Box::new(blocks.map(move |block| {
        let block = block?;
        filter.apply(block.rows(), block.rows(), |at| {
            columns[at].map_or_else(|| Absent.read(0, block.rows()), |at| Ok(Box::new(block.column(at)?) as _))
        })
    }))
}

pub fn reading(
    layout: Arc<TextLayout>,
    records: &Records,
    columns: Vec<Option<usize>>,
    filter: PartFilter,
    batch_rows: usize,
) -> Step {
    let (line, wanted) = (records.line, Vec::from_iter(columns.iter().flatten().copied()));
    Step::read(vec![records.bytes.clone()], move |mut bytes| {
        Ok(Step::Decode(filtered(
            formats::decode(&layout, bytes.remove(0), line, &wanted, batch_rows)?,
            columns,
            filter,
        )))
    })
}

/// Reads all the columns of a modelled table.
pub fn integers(records: &Records, schema: SchemaRef, batch_rows: usize) -> Step {
    Step::read(vec![records.bytes.clone()], move |bytes| {
        let (words, width) = (bytes[0].as_chunks().0, schema.fields().len());
        let values = |column| words.iter().skip(column).step_by(width).map(|word| i64::from_le_bytes(*word));
        let columns = (0..width).map(|column| Arc::new(Int64Array::from_iter_values(values(column))) as ArrayRef);
        Ok(Step::Decode(slices(batch_of(&schema, columns.collect(), words.len() / width)?, batch_rows)))
    })
}

/// Reads a piece from end to end in the background, a few megabytes ahead of the workers that decode it.
pub fn pull(storage: Storage, filter: Arc<ScanFilter>, source: ScanFile, piece: Piece, cx: &Context) {
    let batch_rows = cx.batch_rows();
    cx.in_background(move || {
        let (file, wanted) =
            (Object::open_planned(&storage, &source)?, source.columns.iter().flatten().copied().collect());
        let pulled =
            formats::pull(&file, &source.format, &piece, wanted, batch_rows).map_err(|cause| file.fault(cause))?;
        let streams = naming(file.clone(), pulled).map(move |blocks| {
            let batches = filtered(blocks?, source.columns.clone(), PartFilter::new(filter.clone(), &source));
            Ok(Box::new(naming(file.clone(), batches)) as Stream)
        });
        next(Box::new(streams))
    });
}

fn next(mut streams: Box<dyn Iterator<Item = Result<Stream>> + Send>) -> Result<Activation> {
    let stream = streams.next().transpose()?;
    Ok(Activation::step(move |cx| {
        let Some(stream) = stream else { return Ok(()) };
        // It is queued behind the stream, so more is read only when some worker has nothing of this left to decode.
        cx.suspend(Activation::step(move |cx| {
            cx.in_background(move || next(streams));
            Ok(())
        }));
        cx.stream(stream)
    }))
}
