//! A scan's files on one node, and what it takes to read them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use evenkeel_common::plan::{self, Kind, Part, Plan, ScanFile};
use evenkeel_common::{NodeId, OpId, Result};
use evenkeel_storage::formats;
use evenkeel_storage::io::{FileCache, Object, Storage};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;

use super::filter::{PartFilter, ScanFilter};
use crate::memory::QueryMemoryPool;
use crate::operators::OperatorSetup;
use crate::spill::DiskMeter;

/// However little memory there is, a part of this size is read at once.
const READ_BYTES_MIN: usize = 16 << 20;

/// The Parquet footers that a node has read.
pub type Footers = FileCache<ArrowReaderMetadata>;

pub struct Source {
    plan: Arc<Plan>,
    op: OpId,
    pub me: NodeId,
    pub storage: Storage,
    footers: Arc<Footers>,
    pub filter: Arc<ScanFilter>,
    pub memory_pool: Arc<QueryMemoryPool>,
    pub meter: Arc<DiskMeter>,
    /// The most that is read of one part at once.
    pub read_bytes_max: usize,
    /// The bytes that it had to wait for, since they were not in the page cache.
    pub disk_bytes: Arc<AtomicU64>,
}

impl Source {
    pub fn new(setup: &OperatorSetup, op: OpId, spec: &plan::Scan) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            plan: setup.plan.clone(),
            op,
            me: setup.me,
            storage: setup.storage.clone(),
            footers: setup.footers.clone(),
            filter: ScanFilter::new(setup, &setup.plan[op], spec)?,
            memory_pool: setup.memory_pool.clone(),
            meter: setup.meter.clone(),
            read_bytes_max: setup.memory_pool.portion(4 * setup.workers).max(READ_BYTES_MIN),
            disk_bytes: Arc::default(),
        }))
    }

    /// The parts that this node reads, unless they are stolen.
    pub fn own_parts(&self) -> impl Iterator<Item = u32> {
        self.operator().open_parts().filter(|part| self.spec().parts[*part as usize].node == self.me)
    }

    pub fn operator(&self) -> &plan::Operator {
        &self.plan[self.op]
    }

    pub fn spec(&self) -> &plan::Scan {
        let Kind::Scan(spec) = &self.operator().kind else { unreachable!("a scan is made for a scan") };
        spec
    }

    pub fn part(&self, number: u32) -> (&Part, &ScanFile) {
        let part = &self.spec().parts[number as usize];
        (part, &self.spec().files[part.file])
    }

    pub fn open(&self, file: &ScanFile) -> Result<Object> {
        Object::open_planned(&self.storage, file)
    }

    pub fn footer(&self, file: &Object) -> Result<ArrowReaderMetadata> {
        self.footers.get(&file.path, file.version, || formats::read_footer(file))
    }

    pub fn filter_for(&self, file: &ScanFile) -> PartFilter {
        PartFilter::new(self.filter.clone(), file)
    }
}
