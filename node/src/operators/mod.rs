//! The operators. Each is shared by all the workers of a node, and does not know where its rows go.

mod aggregate;
mod delegate;
pub mod join;
mod relay;
mod scan;
mod sort;

use std::collections::BTreeMap;
use std::sync::Arc;

use evenkeel_common::plan::{Kind, Plan};
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, NodeId, OpId, Result};
use evenkeel_storage::io::Storage;

pub use self::scan::{Footers, Scan};
use crate::memory::Account;
use crate::spill::{Files, Hoard, Meter, Spill};
use crate::task::{Operator, downcast};

/// By build. A node has them all, since its scans may feed a join that has its home elsewhere.
pub type KeyFilters = BTreeMap<OpId, Arc<join::KeyFilter>>;

pub fn key_filters(plan: &Plan, account: &Arc<Account>) -> KeyFilters {
    let scans = plan.operators.iter().filter_map(|op| if let Kind::Scan(scan) = &op.kind { Some(scan) } else { None });
    let builds = scans.flat_map(|scan| &scan.key_filters).map(|(build, _)| *build);
    builds
        .filter_map(|build| Some((build, Arc::new(join::KeyFilter::new(&plan.join_of(build)?.build_keys, account)))))
        .collect()
}

/// What operators are made from.
pub struct Setup<'a> {
    pub plan: &'a Arc<Plan>,
    pub me: NodeId,
    pub workers: usize,
    pub account: &'a Arc<Account>,
    pub settings: &'a Settings,
    pub files: Arc<Files>,
    pub meter: &'a Arc<Meter>,
    pub storage: &'a Storage,
    pub footers: &'a Arc<Footers>,
    pub key_filters: &'a KeyFilters,
}

impl Setup<'_> {
    fn spill(&self, op: OpId) -> Spill {
        Spill { account: self.account.clone(), files: self.files.clone(), op, batch_rows: self.settings.batch_rows }
    }
}

/// The operators of a plan, or none for those that have their home elsewhere.
pub fn create(setup: &Setup) -> Result<Vec<Option<Arc<dyn Operator>>>> {
    let mut operators = Vec::new();
    for (id, op) in setup.plan.iter() {
        let operator = op.home.contains(&setup.me).then(|| create_one(setup, id, &operators)).transpose()?;
        operators.push(operator);
    }
    Ok(operators)
}

fn create_one(setup: &Setup, id: OpId, earlier: &[Option<Arc<dyn Operator>>]) -> Result<Arc<dyn Operator>> {
    fn partner<T: Operator>(earlier: &[Option<Arc<dyn Operator>>], op: OpId) -> Result<Arc<T>> {
        earlier[op.index()].clone().and_then(downcast).ok_or_else(|| Error::internal("partners have different homes"))
    }
    let op = &setup.plan[id];
    Ok(match &op.kind {
        Kind::Scan(spec) => Arc::new(scan::Scan::new(setup, id, spec)?),
        Kind::Values(rows) => Arc::new(relay::Values(rows.0.clone())),
        Kind::Build(spec) => Arc::new(join::Build::new(setup, id, spec)),
        Kind::Probe { build } => Arc::new(join::Probe::new(setup, id, &*partner(earlier, *build)?)?),
        Kind::Sweep { probe } => Arc::new(join::Sweep::new(setup, id, partner(earlier, *probe)?)),
        Kind::Aggregate(spec) => Arc::new(aggregate::Aggregate::new(setup, op, spec)?),
        Kind::Combine(spec) => aggregate::Combine::new(setup, id, spec)?,
        Kind::Sort { keys, fetch } => sort::Sort::new(setup, id, keys, *fetch)?,
        Kind::Union => Arc::new(relay::Union),
        Kind::Store => Arc::new(relay::Store(Hoard::new(setup.spill(id)))),
        Kind::Replay { store } => Arc::new(relay::Replay(partner(earlier, *store)?)),
        Kind::Delegate(spec) => {
            let stores = spec.stores.iter().map(|store| partner(earlier, *store)).collect::<Result<_>>()?;
            Arc::new(delegate::Delegate::new(setup, id, spec, stores))
        }
    })
}
