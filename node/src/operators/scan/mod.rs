//! Scans. A trigger reads one part's bytes, and becomes a stream that decodes and filters them batch by batch.

mod csv;
mod hybrid;
mod pages;
mod parquet;
mod sieve;
mod window;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ::parquet::arrow::arrow_reader::ArrowReaderMetadata;
use bytes::Bytes;
use evenkeel_common::files::{self, FileCache, read};
use evenkeel_common::plan::{self, Format, Kind, Piece, Plan};
use evenkeel_common::{Error, NodeId, OpId, Result, catch_panic};

use self::sieve::{Sieve, Sifting};
use super::{Context, Operator, Setup};
use crate::activation::{Activation, Stream};
use crate::memory::{Account, Use};
use crate::spill::Meter;

/// The Parquet footers that a node has read.
pub type Footers = FileCache<ArrowReaderMetadata>;

/// What a format makes of a part: the bytes to read, and how to decode them.
struct Reading {
    ranges: Vec<Range<u64>>,
    decode: Box<dyn FnOnce(Vec<Bytes>) -> Result<Stream> + Send>,
}

pub struct Scan {
    plan: Arc<Plan>,
    op: OpId,
    me: NodeId,
    footers: Arc<Footers>,
    sieve: Arc<Sieve>,
    account: Arc<Account>,
    meter: Arc<Meter>,
    /// What was not in the page cache.
    pub disk_bytes: AtomicU64,
}

impl Scan {
    pub fn new(setup: &Setup, op: OpId, spec: &plan::Scan) -> Result<Self> {
        let sieve = Sieve::new(setup, &setup.plan[op], spec)?;
        Ok(Self {
            plan: setup.plan.clone(),
            op,
            me: setup.me,
            footers: setup.footers.clone(),
            sieve,
            account: setup.account.clone(),
            meter: setup.meter.clone(),
            disk_bytes: 0.into(),
        })
    }

    fn spec(&self) -> &plan::Scan {
        let Kind::Scan(spec) = &self.plan[self.op].kind else { unreachable!("a scan is made for a scan") };
        spec
    }
}

impl Operator for Scan {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        let own = self.spec().parts.iter().zip(0..).filter(|(part, _)| round == 0 && part.node == self.me);
        Ok(own.map(|(_, number)| Activation::Trigger(number)).collect())
    }
}

impl Scan {
    /// Begins on one part.
    pub fn trigger(&self, part: u32, cx: &Context) -> Result<()> {
        let part = &self.spec().parts[part as usize];
        let source = self.spec().files[part.file].clone();
        let (file, stamp) = files::open(&source.path)?;
        if stamp.bytes != source.stamp.bytes {
            return Err(Error::file(&source.path, "it has changed since the statement began"));
        }
        let (columns, sifting) = (source.columns.clone(), Sifting::new(self.sieve.clone()));
        let Reading { ranges, decode } = match (&source.format, &part.piece) {
            (Format::Parquet, Piece::RowGroup(group)) => {
                let footer = self.footers.get(&source.path, stamp, || files::read_footer(&source.path, &file))?;
                parquet::reading(footer, *group, columns, sifting, cx.batch_rows())
            }
            (Format::Csv(layout), Piece::Records { bytes, line }) => {
                Ok(csv::reading(layout, bytes.clone(), *line, columns, sifting, cx.batch_rows()))
            }
            _ => Err(Error::internal("a part does not suit its file's format")),
        }
        .map_err(|cause| Error::file(&source.path, cause))?;
        if ranges.iter().any(|range| range.start > range.end || range.end > stamp.bytes) {
            return Err(Error::file(&source.path, "it is damaged: its footer points outside it"));
        }

        let length = ranges.iter().map(|range| (range.end - range.start) as usize).sum();
        let (memory, meter) = (self.account.reserve(Use::Transit, length), self.meter.clone());
        let cached: Option<Vec<Bytes>> = ranges.iter().map(|range| read::if_cached(&file, range)).collect();
        let is_cached = cached.is_some();
        self.disk_bytes.fetch_add(if is_cached { 0 } else { length as u64 }, Relaxed);
        let open = move || -> Result<Stream> {
            let wait = || ranges.iter().map(|range| read::waiting(&file, range)).collect();
            let bytes = cached.map_or_else(|| meter.time(length, wait), Ok);
            let bytes = bytes.map_err(|cause| Error::file(&source.path, cause))?;
            let mut batches = decode(bytes).map_err(|cause| Error::file(&source.path, cause))?;
            // Libraries' decoders can panic on a damaged page, and then too the file must be named.
            let mut next =
                move || catch_panic(|| batches.next().transpose()).map_err(|cause| Error::file(&source.path, cause));
            Ok(Box::new(std::iter::from_fn(move || next().transpose()).inspect(move |_| _ = &memory)))
        };
        if is_cached {
            return cx.stream(open()?);
        }
        cx.off_worker(move || open().map(Activation::Stream));
        Ok(())
    }
}
