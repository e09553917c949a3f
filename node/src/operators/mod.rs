//! The operators. Each is shared by all the workers of a node, and does not know where its rows go.

mod aggregate;
mod choose;
pub mod join;
mod passthrough;
mod recursion;
mod restore;
mod scan;
mod series;
mod sink;
mod sort;
mod unnest;
mod window;

use std::collections::BTreeMap;
use std::sync::Arc;

use evenkeel_common::plan::{self, Kind, Plan};
use evenkeel_common::settings::Settings;
use evenkeel_common::{BackupId, Error, NodeId, OpId, Result};
use evenkeel_storage::io::Storage;

pub use self::choose::Choose;
pub use self::scan::{Footers, Scan};
pub use self::sink::KeptResults;
use crate::backup::Backups;
use crate::memory::QueryMemoryPool;
use crate::spill::{Buckets, DiskMeter, Spill, SpillFiles};
use crate::task::{Operator, downcast};

/// What a node's scans apply beside their predicates, by the operator that it comes from. A node has them all, since its
/// scans may feed a join that has its home elsewhere.
#[derive(Default)]
pub struct RuntimeFilters {
    pub keys: BTreeMap<OpId, Arc<join::RuntimeFilter>>,
    top_bounds: BTreeMap<OpId, Arc<sort::TopBound>>,
}

impl RuntimeFilters {
    pub fn new(plan: &Plan, memory_pool: &Arc<QueryMemoryPool>) -> Self {
        let mut filters = Self::default();
        for op in &plan.operators {
            let Kind::Scan(scan) = &op.kind else { continue };
            for (build, _) in &scan.runtime_filters {
                let filter = |join: &plan::Join| Arc::new(join::RuntimeFilter::new(&join.build_keys, memory_pool));
                filters.keys.extend(plan.join_of(*build).map(|join| (*build, filter(join))));
            }
            if let Some((top, _)) = scan.top_n
                && let Kind::TopN(spec) = &plan[top].kind
            {
                filters.top_bounds.extend(sort::TopBound::new(spec).map(|bound| (top, bound)));
            }
        }
        filters
    }
}

/// What operators are made from.
pub struct OperatorSetup<'a> {
    pub plan: &'a Arc<Plan>,
    pub me: NodeId,
    pub workers: usize,
    /// The least memory that a worker has on any of the query's nodes.
    pub least_worker_bytes: usize,
    pub memory_pool: &'a Arc<QueryMemoryPool>,
    pub settings: &'a Settings,
    pub files: Arc<SpillFiles>,
    pub meter: &'a Arc<DiskMeter>,
    pub storage: &'a Storage,
    pub footers: &'a Arc<Footers>,
    pub results: &'a Arc<KeptResults>,
    pub runtime_filters: &'a RuntimeFilters,
    pub backups: &'a Backups,
    /// Which of those is its statement's.
    pub backup: Option<BackupId>,
    /// The choose node that the plan goes on from.
    pub earlier: Option<&'a Choose>,
}

impl OperatorSetup<'_> {
    fn spill(&self, op: OpId) -> Spill {
        Spill {
            memory_pool: self.memory_pool.clone(),
            files: self.files.clone(),
            op,
            batch_rows: self.settings.batch_rows,
        }
    }
}

/// Makes one operator. `existing` gives those that have been made before it.
pub fn create(setup: &OperatorSetup, id: OpId, existing: Existing) -> Result<Arc<dyn Operator>> {
    fn partner<T: Operator>(existing: Existing, op: OpId) -> Result<Arc<T>> {
        existing(op).and_then(downcast).ok_or_else(|| Error::internal("partners have different homes"))
    }
    let op = &setup.plan[id];
    Ok(match &op.kind {
        Kind::Scan(spec) => Arc::new(scan::Scan::new(setup, id, spec)?),
        Kind::Values(rows) => Arc::new(passthrough::Values(rows.0.clone())),
        Kind::Series(spec) => Arc::new(series::Series::new(setup, id, *spec)),
        Kind::Build(spec) => Arc::new(join::Build::new(setup, id, spec)?),
        Kind::Probe { build } => Arc::new(join::Probe::new(setup, id, &*partner(existing, *build)?)?),
        Kind::UnmatchedScan { probe } => Arc::new(join::UnmatchedScan::new(setup, id, partner(existing, *probe)?)),
        Kind::Aggregate(spec) => Arc::new(aggregate::Aggregate::new(setup, op, spec)?),
        Kind::Combine(spec) if spec.keys.is_empty() => Arc::new(aggregate::CombineAll::new(setup, id, spec)?),
        Kind::Combine(spec) => Arc::new(aggregate::Combine::new(setup, id, spec)?),
        Kind::TopN(spec) => Arc::new(sort::TopN::new(setup, id, spec)),
        Kind::Sample { order, rows } => Arc::new(sort::Sample::new(setup, id, order, *rows)),
        &Kind::Distribute { sample, buckets_max } => {
            Arc::new(sort::Distribute::new(setup, id, partner(existing, sample)?, buckets_max))
        }
        Kind::RangeBuckets(spec) => {
            let distribute = spec.distribute.map(|first| partner(existing, first)).transpose()?;
            let functions = (!spec.calls.is_empty()).then(|| window::Functions::new(setup, id)).transpose()?;
            let summarize = functions.map(|it| Box::new(move |id, rows: &_| it.summarize(id, rows)) as _);
            Arc::new(sort::RangeBuckets::new(setup, id, spec, distribute, summarize))
        }
        &Kind::Sort { buckets, skip, fetch } => {
            Arc::new(sort::Sort::new(setup, id, partner(existing, buckets)?, skip, fetch))
        }
        Kind::Concatenate => Arc::new(sort::Concatenate(Buckets::new(setup.spill(id)))),
        &Kind::Neighbours { buckets } => {
            let functions = window::Functions::new(setup, buckets)?;
            Arc::new(window::Neighbours::new(setup, id, partner(existing, buckets)?, functions))
        }
        Kind::Window { neighbours, kept } => {
            Arc::new(window::Window::new(setup, id, partner(existing, *neighbours)?, kept))
        }
        Kind::Unnest { lists, keeps_empty } => {
            Arc::new(unnest::Unnest { lists: lists.clone(), keeps_empty: *keeps_empty, made: op.made.0.clone() })
        }
        Kind::Sink(plan::Sink::Files(spec)) => Arc::new(sink::Write::new(setup, id, spec)?),
        Kind::Sink(plan::Sink::Nodes(shape)) => Arc::new(sink::Keep::new(setup, shape)),
        Kind::Union => Arc::new(passthrough::Union),
        Kind::Store => Arc::new(passthrough::Store(Buckets::new(setup.spill(id)))),
        Kind::Inherit { store } => Arc::new(Choose::bequeath(setup.earlier, *store, setup.spill(id))?),
        Kind::Choose { stores } => {
            let stores = stores.iter().map(|store| (*store, existing(*store).and_then(downcast))).collect();
            Arc::new(Choose { stores, uplink: setup.memory_pool.uplink.clone() })
        }
        Kind::Replay { store } => {
            Arc::new(passthrough::Replay { store: partner(existing, *store)?, is_last: setup.plan.is_last_reader(id) })
        }
        Kind::Restore(segments) => Arc::new(restore::Restore::new(setup, id, segments)),
        &Kind::Recursion { store, is_distinct } => {
            Arc::new(recursion::Recursion::new(setup, id, partner(existing, store)?, is_distinct)?)
        }
    })
}

type Existing<'a> = &'a dyn Fn(OpId) -> Option<Arc<dyn Operator>>;
