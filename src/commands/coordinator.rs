//! `evenkeel coordinator`

use std::sync::Arc;

use evenkeel_common::env::Env;
use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::server::{self, ServerOptions};
use evenkeel_coordinator::{Cluster, Coordinator, OwnedTables, TableSources};
use evenkeel_protocol::transport::quic::QuicEndpoint;
use evenkeel_storage::listing::Roots;
use evenkeel_storage::table::Folder;

use crate::config::{ClusterFile, ClusterFlag, Data};
use crate::engine::local::start_scheduler;
use crate::trace::{TraceFile, html};

/// Results are encoded on these threads, which leaves the scheduler free for the nodes.
const CLIENT_THREADS: usize = 4;

pub fn run(flag: ClusterFlag) -> Result<()> {
    let ClusterFile { coordinator, data, keys, settings, .. } = ClusterFile::read(&flag.path)?;
    let (credentials, scheduler) = (keys.credentials()?, start_scheduler()?);
    let engine = Coordinator::new(&Env::real(scheduler.clone()));
    let options = ServerOptions {
        flight: coordinator.socket(coordinator.flight_port),
        http: coordinator.socket(coordinator.http_port),
        token: keys.token()?,
        tls: coordinator.tls.then(|| credentials.clone()),
        storage: storage(data, &engine.cluster)?,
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

fn storage(data: Data, cluster: &Arc<Cluster>) -> Result<TableSources> {
    let Data { folder, roots, writable, owners, options } = data;
    let (roots, writable) = ([roots, writable.clone()].concat(), Roots::only(&writable)?);
    if !owners.is_empty() {
        let disks = OwnedTables::new(cluster.clone(), owners.into_iter().map(|name| name.0).collect());
        return Ok(TableSources {
            folder: None,
            disks: Some(Arc::new(disks)),
            roots: Roots::only(&roots)?,
            writable,
            options: options.0,
        });
    }
    let roots = Roots::only(folder.iter().chain(&roots))?;
    let folder = folder.map(|folder| Folder::new(&folder, roots.clone(), options.0).map(Arc::new)).transpose()?;
    Ok(TableSources { folder, disks: None, roots, writable, options: options.0 })
}

fn render(query: QueryTrace) -> Result<String> {
    let mut trace = TraceFile::default();
    trace.extend([query]);
    html::render(&trace)
}
