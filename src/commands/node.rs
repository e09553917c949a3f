//! `evenkeel node`

use std::sync::Arc;

use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result, units};
use evenkeel_coordinator::server::serve_parts;
use evenkeel_node::topology;
use evenkeel_node::{Membership, Node};
use evenkeel_storage::listing::Roots;
use evenkeel_storage::table::Folder;

use crate::config::{ClusterFile, ClusterFlag, Keys};
use crate::engine::local::{ClusterSize, scheduler_runtime};
use crate::engine::resident;

const CLIENT_THREADS: usize = 4;

/// Gives clients the node's parts of results, for as long as the process lasts.
fn serve_results(node: &Node, membership: &Membership, port: u16, has_tls: bool, keys: &Keys) -> Result<()> {
    let (listen, scheme) = (membership.listen.ip(), if has_tls { "grpc+tls" } else { "grpc" });
    let address = match &membership.announce {
        Some(host) => format!("{host}:{port}"),
        None if listen.is_unspecified() => return Err(Error::invalid("node.flight_port needs node.announce here")),
        None => std::net::SocketAddr::new(listen, port).to_string(),
    };
    let (results, tls) =
        (node.offer_results(format!("{scheme}://{address}")), has_tls.then(|| membership.credentials.clone()));
    let mut clients = tokio::runtime::Builder::new_multi_thread();
    let clients =
        clients.worker_threads(CLIENT_THREADS).thread_name("client").enable_all().build().map_err(Error::internal)?;
    let serving =
        clients.block_on(serve_parts((listen, port).into(), keys.token()?, tls, move |ticket| results.take(ticket)))?;
    let serve = move || clients.block_on(serving).unwrap_or_else(|cause| tracing::warn!("{cause}"));
    std::thread::Builder::new().name("client".into()).spawn(serve).map(drop).map_err(Error::internal)
}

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
    spec.flight_port.map_or(Ok(()), |port| serve_results(&node, &membership, port.get(), coordinator.tls, &keys))?;
    topology::favour_latency();
    runtime.block_on(async { membership.run(&node, super::asked_to_stop()?).await })
}
