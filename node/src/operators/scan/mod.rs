//! Scans. A trigger reads one part's bytes, and becomes a stream that decodes and filters them batch by batch.

mod blocks;
mod filter;
mod lazy_column;
mod parquet;
mod part;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ::parquet::arrow::arrow_reader::ArrowReaderMetadata;
use evenkeel_common::plan::{self, Format, Kind, Part, Piece, Plan, ScanFile};
use evenkeel_common::{Error, NodeId, OpId, Result};
use evenkeel_storage::formats;
use evenkeel_storage::io::{FileCache, Object, Storage, is_url};

use self::filter::{PartFilter, ScanFilter};
use self::parquet::GroupRead;
use self::part::{OpenPart, Step};
use super::OperatorSetup;
use crate::memory::{MemoryUse, QueryMemoryPool};
use crate::spill::DiskMeter;
use crate::task::{Activation, Context, Operator};

/// However little memory there is, a part of this size is read at once.
const READ_BYTES_MIN: usize = 16 << 20;

/// The Parquet footers that a node has read.
pub type Footers = FileCache<ArrowReaderMetadata>;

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
    pub disk_bytes: Arc<AtomicU64>,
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
            disk_bytes: Arc::default(),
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
            cx.in_background(move || self.open(&part, batch_rows).map(|(part, step)| part.later(|| Ok(step))));
        } else {
            let (part, step) = self.open(&part, batch_rows)?;
            part.take(step, cx)?;
        }
        Ok(())
    }
}

impl Scan {
    fn open(&self, part: &Part, batch_rows: usize) -> Result<(OpenPart, Step)> {
        let source @ ScanFile { path, format, columns, .. } = &self.spec().files[part.file];
        let (file, filter) =
            (Object::open_planned(&self.storage, source)?, PartFilter::new(self.filter.clone(), source));
        let memory = self.memory_pool.reserve(MemoryUse::Transit, 0);
        let open = OpenPart { file, memory, meter: self.meter.clone(), disk_bytes: self.disk_bytes.clone() };
        let step = match (format, &part.piece) {
            (Format::Parquet, Piece::RowGroup(group)) => {
                let footer = self.footers.get(path, open.file.version, || formats::read_footer(&open.file))?;
                open.run(|| {
                    GroupRead::begin(&open.file, (&footer, *group), columns, filter, batch_rows, self.read_bytes_max)
                })?
            }
            (Format::Text(layout), Piece::Records(records)) => {
                blocks::reading(layout.clone(), records, columns.clone(), filter, batch_rows)
            }
            (Format::Integers, Piece::Records(records)) => {
                blocks::integers(records, self.plan[self.op].made.0.clone(), batch_rows)
            }
            _ => return Err(Error::internal("a part does not suit its file's format")),
        };
        Ok((open, step))
    }
}
