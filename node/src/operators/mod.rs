//! The operators. Each is shared by all the workers of a node, and does not know where its rows go.

mod aggregate;
mod delegate;
pub mod join;
mod passthrough;
mod scan;
mod sort;
mod unnest;

use std::collections::BTreeMap;
use std::sync::Arc;

use evenkeel_common::plan::{Kind, Plan};
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, NodeId, OpId, Result};
use evenkeel_storage::io::Storage;

pub use self::scan::{Footers, Scan};
use crate::memory::QueryMemoryPool;
use crate::spill::{DiskMeter, Spill, SpillFiles, SpillableBuffer};
use crate::task::{Operator, downcast};

/// The runtime filters, by their build. A node has them all, since its scans may feed a join that has its home
/// elsewhere.
pub type RuntimeFilters = BTreeMap<OpId, Arc<join::RuntimeFilter>>;

pub fn runtime_filters(plan: &Plan, memory_pool: &Arc<QueryMemoryPool>) -> RuntimeFilters {
    let scans = plan.operators.iter().filter_map(|op| if let Kind::Scan(scan) = &op.kind { Some(scan) } else { None });
    let builds = scans.flat_map(|scan| &scan.runtime_filters).map(|(build, _)| *build);
    builds
        .filter_map(|build| {
            Some((build, Arc::new(join::RuntimeFilter::new(&plan.join_of(build)?.build_keys, memory_pool))))
        })
        .collect()
}

/// What operators are made from.
pub struct OperatorSetup<'a> {
    pub plan: &'a Arc<Plan>,
    pub me: NodeId,
    pub workers: usize,
    pub memory_pool: &'a Arc<QueryMemoryPool>,
    pub settings: &'a Settings,
    pub files: Arc<SpillFiles>,
    pub meter: &'a Arc<DiskMeter>,
    pub storage: &'a Storage,
    pub footers: &'a Arc<Footers>,
    pub runtime_filters: &'a RuntimeFilters,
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

/// The operators of a plan, or none for those that have their home elsewhere.
pub fn create(setup: &OperatorSetup) -> Result<Vec<Option<Arc<dyn Operator>>>> {
    let mut operators = Vec::new();
    for (id, op) in setup.plan.iter() {
        let operator = op.home.contains(&setup.me).then(|| create_one(setup, id, &operators)).transpose()?;
        operators.push(operator);
    }
    Ok(operators)
}

fn create_one(setup: &OperatorSetup, id: OpId, earlier: &[Option<Arc<dyn Operator>>]) -> Result<Arc<dyn Operator>> {
    fn partner<T: Operator>(earlier: &[Option<Arc<dyn Operator>>], op: OpId) -> Result<Arc<T>> {
        earlier[op.index()].clone().and_then(downcast).ok_or_else(|| Error::internal("partners have different homes"))
    }
    let op = &setup.plan[id];
    Ok(match &op.kind {
        Kind::Scan(spec) => Arc::new(scan::Scan::new(setup, id, spec)?),
        Kind::Values(rows) => Arc::new(passthrough::Values(rows.0.clone())),
        Kind::Build(spec) => Arc::new(join::Build::new(setup, id, spec)),
        Kind::Probe { build } => Arc::new(join::Probe::new(setup, id, &*partner(earlier, *build)?)?),
        Kind::UnmatchedScan { probe } => Arc::new(join::UnmatchedScan::new(setup, id, partner(earlier, *probe)?)),
        Kind::Aggregate(spec) => Arc::new(aggregate::Aggregate::new(setup, op, spec)?),
        Kind::Combine(spec) => aggregate::Combine::new(setup, id, spec)?,
        Kind::Sort { keys, fetch } => sort::Sort::new(setup, id, keys, *fetch)?,
        Kind::Unnest { lists, keeps_empty } => {
            Arc::new(unnest::Unnest { lists: lists.clone(), keeps_empty: *keeps_empty, made: op.made.0.clone() })
        }
        Kind::Union => Arc::new(passthrough::Union),
        Kind::Store => Arc::new(passthrough::Store(SpillableBuffer::new(setup.spill(id)))),
        Kind::Replay { store } => Arc::new(passthrough::Replay(partner(earlier, *store)?)),
        Kind::Delegate(spec) => {
            let stores = spec.stores.iter().map(|store| partner(earlier, *store)).collect::<Result<_>>()?;
            Arc::new(delegate::Delegate::new(setup, id, spec, stores))
        }
    })
}
