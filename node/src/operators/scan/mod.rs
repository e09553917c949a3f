//! Scans. A trigger reads one part's bytes, and becomes a stream that decodes them batch by batch.

mod csv;
mod parquet;
mod read;

use std::ops::Range;
use std::sync::Arc;

use ::parquet::arrow::arrow_reader::ArrowReaderMetadata;
use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use evenkeel_common::dialect::batch_of;
use evenkeel_common::files::{self, FileCache};
use evenkeel_common::plan::{self, Format, Kind, Piece, Plan, ScanFile};
use evenkeel_common::{Error, NodeId, OpId, Result};

use super::{Context, Operator, Setup, one_round};
use crate::activation::{Activation, Stream};

/// The Parquet footers that a node has read.
pub type Footers = FileCache<ArrowReaderMetadata>;

/// What a format makes of a part: the bytes to read, and how to decode them.
struct Reading {
    ranges: Vec<Range<u64>>,
    /// Gives batches of the wanted columns, in the file's order and types.
    decode: Box<dyn FnOnce(Vec<Bytes>) -> Result<Stream> + Send>,
}

pub struct Scan {
    plan: Arc<Plan>,
    op: OpId,
    me: NodeId,
    footers: Arc<Footers>,
}

impl Scan {
    pub fn new(setup: &Setup, op: OpId) -> Self {
        Self { plan: setup.plan.clone(), op, me: setup.me, footers: setup.footers.clone() }
    }

    fn spec(&self) -> &plan::Scan {
        let Kind::Scan(spec) = &self.plan[self.op].kind else { unreachable!("a scan is made for a scan") };
        spec
    }
}

impl Operator for Scan {
    fn triggers(&self, round: u32) -> Result<Vec<u32>> {
        let parts = &self.spec().parts;
        one_round(round, (0..parts.len()).filter(|part| parts[*part].node == self.me))
    }

    fn trigger(self: Arc<Self>, part: u32, cx: &Context) -> Result<()> {
        let part = &self.spec().parts[part as usize];
        let source = self.spec().files[part.file].clone();
        let (file, stamp) = files::open(&source.path)?;
        if stamp.bytes != source.stamp.bytes {
            return Err(Error::file(&source.path, "it has changed since the statement began"));
        }
        let mut wanted: Vec<usize> = source.columns.iter().flatten().copied().collect();
        wanted.sort_unstable();
        let Reading { ranges, decode } = match (&source.format, &part.piece) {
            (Format::Parquet, Piece::RowGroup(group)) => {
                let footer = self.footers.get(&source.path, stamp, || files::read_footer(&source.path, &file))?;
                parquet::reading(footer, *group, wanted.clone(), cx.batch_rows())
            }
            (Format::Csv(layout), Piece::Records { bytes, line }) => {
                Ok(csv::reading(layout, bytes.clone(), *line, wanted.clone(), cx.batch_rows()))
            }
            _ => Err(Error::internal("a part does not suit its file's format")),
        }
        .map_err(|cause| Error::file(&source.path, cause))?;
        if ranges.iter().any(|range| range.start > range.end || range.end > stamp.bytes) {
            return Err(Error::file(&source.path, "it is damaged: its footer points outside it"));
        }

        let schema = self.plan[self.op].made.0.clone();
        let cached = read::if_cached(&file, &ranges);
        let is_cached = cached.is_some();
        let open = move || -> Result<Stream> {
            let bytes = cached.map_or_else(|| read::waiting(&file, &ranges), Ok);
            let bytes = bytes.map_err(|cause| Error::file(&source.path, cause))?;
            let batches = decode(bytes).map_err(|cause| Error::file(&source.path, cause))?;
            Ok(Box::new(batches.map(move |batch| {
                let fitted = batch.and_then(|batch| fit(&batch, &source, &wanted, &schema));
                fitted.map_err(|cause| Error::file(&source.path, cause))
            })))
        };
        if is_cached {
            return cx.stream(open()?);
        }
        cx.off_worker(move || open().map(Activation::Stream));
        Ok(())
    }
}

/// Gives a file's batch the table's order and types.
fn fit(batch: &RecordBatch, source: &ScanFile, read: &[usize], schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = source.columns.iter().zip(schema.fields()).map(|(column, field)| match column {
        Some(column) => batch.column(read.partition_point(|other| other < column)).clone(),
        None => new_null_array(field.data_type(), batch.num_rows()),
    });
    batch_of(schema, columns.collect(), batch.num_rows())
}
