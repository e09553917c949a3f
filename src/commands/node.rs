//! `evenkeel node`

use std::sync::Arc;

use evenkeel_common::env::Env;
use evenkeel_common::{Result, units};
use evenkeel_node::Membership;
use evenkeel_node::topology;
use evenkeel_storage::listing::Roots;
use evenkeel_storage::table::Folder;

use crate::config::{ClusterFile, ClusterFlag};
use crate::engine::local::{ClusterSize, scheduler_runtime};
use crate::engine::resident;

pub fn run(flag: ClusterFlag) -> Result<()> {
    let ClusterFile { coordinator, node: spec, data, keys, .. } = ClusterFile::read(&flag.path)?;
    let size = ClusterSize {
        nodes: None,
        threads: spec.threads.as_ref().map(|it| it.0),
        memory_bytes: spec.memory.as_ref().map(|it| it.0),
        spill: spec.spill.clone(),
        is_embedded: false,
    };
    let membership = Membership {
        name: spec.name(),
        coordinator: coordinator.address.to_string(),
        listen: (spec.listen, spec.port).into(),
        ports: spec.ports.get(),
        announce: spec.announce.map(|host| host.0),
        credentials: keys.credentials()?,
        drain_time_max: coordinator.drain_time_max(),
    };
    let mut config = size.node();
    if let Some(folder) = data.folder.as_ref().filter(|_| data.owners.iter().any(|owner| owner.0 == membership.name)) {
        config.own_tables =
            Some(Arc::new(Folder::new(folder, Roots::only([folder].into_iter().chain(&data.roots))?, data.options.0)?));
    }
    tracing::info!(
        "{} has {} workers and {} of memory",
        membership.name,
        size.threads(),
        units::bytes(size.memory_bytes())
    );
    let runtime = scheduler_runtime()?;
    let node = resident::start_node(&Env::real(runtime.handle().clone()), config)?;
    topology::favour_latency();
    runtime.block_on(async { membership.run(&node, super::asked_to_stop()?).await })
}
