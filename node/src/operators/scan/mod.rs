//! Scans. A trigger reads one part's bytes, and becomes a stream that decodes and filters them batch by batch.

mod hybrid;
mod pages;
mod parquet;
mod sieve;
mod slabs;
mod window;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use ::parquet::arrow::arrow_reader::ArrowReaderMetadata;
use bytes::Bytes;
use evenkeel_common::plan::{self, Format, Kind, Part, Piece, Plan, ScanFile};
use evenkeel_common::{Error, NodeId, OpId, Result, catch_panic};
use evenkeel_storage::formats;
use evenkeel_storage::io::{FileCache, Object, Storage, is_url};

use self::sieve::{Sieve, Sifting};
use super::Setup;
use crate::memory::{Account, Reservation, Use};
use crate::spill::Meter;
use crate::task::{Activation, Context, Operator, Stream};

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
    storage: Storage,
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
            storage: setup.storage.clone(),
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

    fn trigger(self: Arc<Self>, part: u32, cx: &Context) -> Result<()> {
        let (part, batch_rows) = (self.spec().parts[part as usize].clone(), cx.batch_rows());
        let source = self.spec().files[part.file].clone();
        if matches!(part.piece, Piece::Sequence(_) | Piece::Batches(_)) {
            slabs::pull(self.storage.clone(), self.sieve.clone(), source, part.piece, cx);
        } else if is_url(&source.path) {
            // Even its footer is a request away.
            cx.off_worker(move || self.wait_for(self.open(&part, batch_rows)?));
        } else {
            let opened = self.open(&part, batch_rows)?;
            match opened.file.read_if_cached(&opened.reading.ranges) {
                Some(bytes) => cx.stream(opened.decode(bytes)?)?,
                None => cx.off_worker(move || self.wait_for(opened)),
            }
        }
        Ok(())
    }
}

impl Scan {
    fn open(&self, part: &Part, batch_rows: usize) -> Result<Opened> {
        let source @ ScanFile { path, stamp, format, columns, .. } = &self.spec().files[part.file];
        let (file, sifting) = (Object::open_planned(&self.storage, source)?, Sifting::new(self.sieve.clone(), source));
        let reading = match (format, &part.piece) {
            (Format::Parquet, Piece::RowGroup(group)) => {
                let footer = self.footers.get(path, file.stamp, || formats::read_footer(&file))?;
                parquet::reading(footer, *group, columns.clone(), sifting, batch_rows)
                    .map_err(|cause| cause.in_file(path))?
            }
            (Format::Text(layout), Piece::Records(records)) => {
                slabs::reading(layout.clone(), records, columns.clone(), sifting, batch_rows)
            }
            _ => return Err(Error::internal("a part does not suit its file's format")),
        };
        if reading.ranges.iter().any(|range| range.start > range.end || range.end > stamp.bytes) {
            return Err(Error::file(path, "it is damaged: its footer points outside it"));
        }
        let length = reading.ranges.iter().map(|range| (range.end - range.start) as usize).sum();
        Ok(Opened { file, reading, memory: self.account.reserve(Use::Transit, length) })
    }

    fn wait_for(&self, opened: Opened) -> Result<Activation> {
        self.disk_bytes.fetch_add(opened.memory.bytes() as u64, Relaxed);
        let bytes = self.meter.time(opened.memory.bytes(), || opened.file.read(&opened.reading.ranges));
        let bytes = bytes.map_err(|cause| opened.file.fault(Error::invalid(cause)))?;
        Ok(Activation::step(move |cx| cx.stream(opened.decode(bytes)?)))
    }
}

/// A part whose bytes are yet to be read.
struct Opened {
    file: Object,
    reading: Reading,
    memory: Reservation,
}

impl Opened {
    fn decode(self, bytes: Vec<Bytes>) -> Result<Stream> {
        let Self { file, reading, memory } = self;
        let batches = catch_panic(|| (reading.decode)(bytes)).map_err(|cause| file.fault(cause))?;
        Ok(Box::new(naming(file, batches).inspect(move |_| _ = &memory)))
    }
}

/// Libraries' decoders can panic on a damaged page, and then too the file must be named.
fn naming<T>(file: Object, mut items: impl Iterator<Item = Result<T>>) -> impl Iterator<Item = Result<T>> {
    std::iter::from_fn(move || catch_panic(|| items.next().transpose()).map_err(|cause| file.fault(cause)).transpose())
}
