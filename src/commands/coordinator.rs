//! `evenkeel coordinator`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use evenkeel_common::env::Env;
use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::server::{self, ServerOptions};
use evenkeel_coordinator::{Cluster, Coordinator, OwnedTables, TableSources, Warehouse};
use evenkeel_protocol::transport::quic::QuicEndpoint;
use evenkeel_storage::io::is_url;
use evenkeel_storage::lake::RestCatalog;
use evenkeel_storage::listing::Roots;
use evenkeel_storage::table::Folder;

use crate::config::{ClusterFile, ClusterFlag, Data, DataOptions, IcebergCatalog};
use crate::engine::local::start_scheduler;
use crate::trace::{TraceFile, html};

/// Results are encoded on these threads, which leaves the scheduler free for the nodes.
const CLIENT_THREADS: usize = 4;

pub fn run(flag: ClusterFlag) -> Result<()> {
    let ClusterFile { coordinator, data, keys, settings, catalogs, .. } = ClusterFile::read(&flag.path)?;
    let (credentials, scheduler) = (keys.credentials()?, start_scheduler()?);
    let engine = Coordinator::new(&Env::real(scheduler.clone()));
    let options = ServerOptions {
        flight: coordinator.socket(coordinator.flight_port),
        http: coordinator.socket(coordinator.http_port),
        token: keys.token()?,
        tls: coordinator.tls.then(|| credentials.clone()),
        storage: storage(data, catalogs, &engine.cluster)?,
        settings: settings.0,
        drain_time_max: coordinator.drain_time_max(),
        render,
    };
    let endpoint =
        scheduler.block_on(async { QuicEndpoint::bind(coordinator.socket(coordinator.address.port), &credentials) })?;
    engine.cluster.listen(endpoint.clone());

    let mut clients = tokio::runtime::Builder::new_multi_thread();
    clients
        .worker_threads(CLIENT_THREADS)
        .thread_name("client")
        .thread_stack_size(evenkeel_common::env::STACK_BYTES)
        .enable_all();
    let clients = clients.build().map_err(Error::internal)?;
    let served = clients.block_on(async { server::serve(engine, options, super::asked_to_stop()?).await });
    clients.shutdown_background();
    scheduler.block_on(endpoint.close());
    served
}

fn storage(data: Data, catalogs: BTreeMap<String, IcebergCatalog>, cluster: &Arc<Cluster>) -> Result<TableSources> {
    let Data { folder, roots, writable, warehouse, owners, options: DataOptions(options) } = data;
    for folder in warehouse.iter().filter(|folder| !is_url(folder)) {
        std::fs::create_dir_all(folder).map_err(|cause| Error::file(folder, cause))?;
    }
    let folder = folder.filter(|_| owners.is_empty());
    let roots = Roots::only(folder.iter().chain(&roots).chain(&writable).chain(&warehouse))?;
    let real = |folder: &PathBuf| {
        Roots::only([folder])?.admit_for_writing(&if is_url(folder) { folder.clone() } else { ".".into() })
    };
    let owners = Vec::from_iter(owners.into_iter().map(|name| name.0));
    let catalog = |(name, IcebergCatalog { endpoint, warehouse }): (String, _)| {
        (name.clone(), RestCatalog { endpoint, warehouse, ..RestCatalog::default() }.with_secrets_of(&name))
    };
    Ok(TableSources {
        folder: folder.map(|folder| Folder::new(&folder, roots.clone(), options).map(Arc::new)).transpose()?,
        disks: (!owners.is_empty()).then(|| Arc::new(OwnedTables::new(cluster.clone(), owners))),
        temporary: warehouse.iter().chain(&writable).next().map(real).transpose()?.map(|it| it.join("_temporary")),
        warehouse: warehouse.as_ref().map(real).transpose()?.map(|it| Warehouse::new(it, roots.storage.clone())),
        catalogs: catalogs.into_iter().map(catalog).collect(),
        writable: Roots::only(&writable)?,
        roots,
        options,
        ..TableSources::default()
    })
}

fn render(query: QueryTrace) -> Result<String> {
    let mut trace = TraceFile::default();
    trace.extend([query]);
    html::render(&trace)
}
