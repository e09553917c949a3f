//! Scans. A trigger reads one part's bytes, and becomes a stream that decodes and filters them batch by batch.

mod blocks;
mod filter;
mod lazy_column;
mod pages;
mod parquet;
mod rle;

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

use self::filter::{PartFilter, ScanFilter};
use super::OperatorSetup;
use crate::memory::{MemoryUse, QueryMemoryPool, Reservation};
use crate::spill::DiskMeter;
use crate::task::{Activation, Context, Operator, Stream};

/// However little memory there is, a part of this size is read at once.
const READ_BYTES_MIN: usize = 16 << 20;

/// The Parquet footers that a node has read.
pub type Footers = FileCache<ArrowReaderMetadata>;

/// What a format makes of a part: the bytes to read, and how to decode them.
struct PartRead {
    ranges: Vec<Range<u64>>,
    /// Whether decoding reads from the file as it goes, and so must not be done by a worker.
    is_paged: bool,
    decode: Box<dyn FnOnce(Vec<Bytes>) -> Result<Stream> + Send>,
}

pub struct Scan {
    plan: Arc<Plan>,
    op: OpId,
    me: NodeId,
    storage: Storage,
    footers: Arc<Footers>,
    filter: Arc<ScanFilter>,
    memory_pool: Arc<QueryMemoryPool>,
    meter: Arc<DiskMeter>,
    /// The most that is read of one part at once.
    read_bytes_max: usize,
    /// The bytes that it had to wait for, since they were not in the page cache.
    pub disk_bytes: AtomicU64,
}

impl Scan {
    pub fn new(setup: &OperatorSetup, op: OpId, spec: &plan::Scan) -> Result<Self> {
        let filter = ScanFilter::new(setup, &setup.plan[op], spec)?;
        Ok(Self {
            plan: setup.plan.clone(),
            op,
            me: setup.me,
            storage: setup.storage.clone(),
            footers: setup.footers.clone(),
            filter,
            memory_pool: setup.memory_pool.clone(),
            meter: setup.meter.clone(),
            read_bytes_max: setup.memory_pool.portion(4 * setup.workers).max(READ_BYTES_MIN),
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
            blocks::pull(self.storage.clone(), self.filter.clone(), source, part.piece, cx);
        } else if is_url(&source.path) {
            // Even the footer takes a request, so opening is done in the background too.
            cx.in_background(move || self.wait_for(self.open(&part, batch_rows)?));
        } else {
            let opened = self.open(&part, batch_rows)?;
            match opened.file.read_if_cached(&opened.reading.ranges).filter(|_| !opened.reading.is_paged) {
                Some(bytes) => cx.stream(opened.decode(bytes)?)?,
                None => cx.in_background(move || self.wait_for(opened)),
            }
        }
        Ok(())
    }
}

impl Scan {
    fn open(&self, part: &Part, batch_rows: usize) -> Result<Opened> {
        let source @ ScanFile { path, version, format, columns, .. } = &self.spec().files[part.file];
        let (file, filter) =
            (Object::open_planned(&self.storage, source)?, PartFilter::new(self.filter.clone(), source));
        let reading = match (format, &part.piece) {
            (Format::Parquet, Piece::RowGroup(group)) => {
                let footer = self.footers.get(path, file.version, || formats::read_footer(&file))?;
                parquet::reading(&file, footer, *group, columns.clone(), filter, batch_rows, self.read_bytes_max)
                    .map_err(|cause| cause.in_file(path))?
            }
            (Format::Text(layout), Piece::Records(records)) => {
                blocks::reading(layout.clone(), records, columns.clone(), filter, batch_rows)
            }
            _ => return Err(Error::internal("a part does not suit its file's format")),
        };
        if reading.ranges.iter().any(|range| range.start > range.end || range.end > version.bytes) {
            return Err(Error::file(path, "it is damaged: its footer points outside it"));
        }
        let length = reading.ranges.iter().map(|range| (range.end - range.start) as usize).sum();
        Ok(Opened { file, reading, memory: self.memory_pool.reserve(MemoryUse::Transit, length) })
    }

    fn wait_for(&self, opened: Opened) -> Result<Activation> {
        if opened.reading.is_paged {
            return decode_next(opened.decode(Vec::new())?);
        }
        self.disk_bytes.fetch_add(opened.memory.bytes() as u64, Relaxed);
        let bytes = self.meter.time(opened.memory.bytes(), || opened.file.read(&opened.reading.ranges));
        let bytes = bytes.map_err(|cause| opened.file.fault(Error::invalid(cause)))?;
        Ok(Activation::step(move |cx| cx.stream(opened.decode(bytes)?)))
    }
}

/// Decodes a batch on this thread. The activation emits it, and has the next one decoded when there is room for that.
fn decode_next(mut batches: Stream) -> Result<Activation> {
    let batch = batches.next().transpose()?;
    Ok(Activation::step(move |cx| {
        let Some(batch) = batch else { return Ok(()) };
        cx.emit(batch)?;
        cx.suspend(Activation::step(move |cx| {
            cx.in_background(move || decode_next(batches));
            Ok(())
        }));
        Ok(())
    }))
}

/// A part whose bytes are yet to be read.
struct Opened {
    file: Object,
    reading: PartRead,
    memory: Reservation,
}

impl Opened {
    fn decode(self, bytes: Vec<Bytes>) -> Result<Stream> {
        let Self { file, reading, memory } = self;
        let batches = catch_panic(|| (reading.decode)(bytes)).map_err(|cause| file.fault(cause))?;
        Ok(Box::new(naming(file, batches).inspect(move |_| _ = &memory)))
    }
}

/// Names the file in each error of `items`, and in a panic, which a damaged page can cause in a library's decoder.
fn naming<T>(file: Object, mut items: impl Iterator<Item = Result<T>>) -> impl Iterator<Item = Result<T>> {
    std::iter::from_fn(move || catch_panic(|| items.next().transpose()).map_err(|cause| file.fault(cause)).transpose())
}
