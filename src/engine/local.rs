//! A cluster that lasts as long as one command: a node inside this process, or node processes on loopback.

use std::io::{BufRead, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::{Cluster, Coordinator, Session, TableSources, Warehouse};
use evenkeel_node::topology;
use evenkeel_node::{Membership, Node, NodeConfig, TaskThread, machine_memory_bytes};
use evenkeel_protocol::transport::quic::{Credentials, QuicEndpoint};
use evenkeel_protocol::transport::{Endpoint, Link};
use evenkeel_storage::formats::ReadOptions;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::resident;

const LOOPBACK: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const START_TIME_MAX: Duration = Duration::from_secs(30);

/// The size of a local cluster. What is not given is the machine's, divided among the nodes.
#[derive(Clone, Default)]
pub struct ClusterSize {
    /// Without this, one node runs inside the process.
    pub nodes: Option<usize>,
    pub threads: Option<usize>,
    pub memory_bytes: Option<u64>,
    pub spill: Vec<PathBuf>,
    /// Whether nodes are threads of this process, since its program is not ours.
    pub is_embedded: bool,
}

impl ClusterSize {
    pub fn node(&self) -> NodeConfig {
        NodeConfig {
            workers: self.threads(),
            memory_bytes: self.memory_bytes(),
            spill: self.spill.clone(),
            ..NodeConfig::default()
        }
    }

    pub fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.threads.unwrap_or((cores / self.nodes.unwrap_or(1)).max(1))
    }

    /// A fifth of the machine is left for what the budget does not count.
    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes.unwrap_or_else(|| machine_memory_bytes() / 5 * 4 / self.nodes.unwrap_or(1) as u64)
    }
}

/// What a node process is told on its standard input, where no other process can read the key.
#[derive(Serialize, Deserialize)]
struct NodeArguments {
    name: String,
    coordinator: SocketAddr,
    credentials: Credentials,
    threads: usize,
    memory_bytes: u64,
    spill: Vec<PathBuf>,
    /// The cores that are its alone, if there are enough for that.
    cpus: Option<Vec<usize>>,
}

pub struct LocalCluster {
    pub coordinator: Arc<Coordinator>,
    pub runtime: TaskThread,
    /// The folder of the sessions' temporary tables, which is made when the first is.
    temporary: PathBuf,
    stop: watch::Sender<bool>,
    processes: JoinSet<Error>,
}

/// A runtime that runs on the thread that drives it.
pub fn scheduler_runtime() -> Result<Runtime> {
    Builder::new_current_thread().enable_all().build().map_err(|cause| Error::cluster(format!("cannot start: {cause}")))
}

/// Starts the thread that does this process's messaging.
pub fn start_scheduler() -> Result<TaskThread> {
    TaskThread::start("scheduler")
}

impl LocalCluster {
    pub fn start(size: ClusterSize) -> Result<Self> {
        let scheduler = start_scheduler()?;
        let (runtime, env, stop) = (scheduler.clone(), Env::real(scheduler.clone()), watch::Sender::new(false));
        let temporary = std::path::absolute(size.spill.first().cloned().unwrap_or_else(std::env::temp_dir));
        let temporary = temporary.map_err(Error::invalid)?.join(format!("evenkeel-tables-{:016x}", env.entropy.seed()));
        crate::process::remove_at_exit(&temporary);
        let mut local = Self {
            coordinator: Coordinator::new(&env),
            runtime: scheduler,
            temporary,
            stop,
            processes: JoinSet::new(),
        };
        match size.nodes {
            Some(nodes) => runtime.block_on(local.start_processes(nodes, size))?,
            None => {
                let start = if size.is_embedded { Node::start } else { resident::start_node };
                let (node, (near, far)) = (start(&env, size.node())?, Link::pair());
                local.coordinator.cluster.attach(node.member("node-1", &[]), near);
                runtime.spawn(async move { node.serve(far, None).await });
            }
        }
        Ok(local)
    }

    async fn start_processes(&mut self, nodes: usize, size: ClusterSize) -> Result<()> {
        let credentials = Credentials::for_members_only()?;
        let endpoint = QuicEndpoint::bind(LOOPBACK, &credentials)?;
        let (coordinator, threads, cores) = (endpoint.address()?, size.threads(), topology::cores());
        self.coordinator.cluster.listen(endpoint);
        for node in 0..nodes {
            let own_cores = (nodes * threads <= cores.len()).then(|| &cores[node * threads..][..threads]);
            let arguments = NodeArguments {
                name: format!("node-{}", node + 1),
                coordinator,
                credentials: credentials.clone(),
                threads,
                memory_bytes: size.memory_bytes(),
                spill: size.spill.clone(),
                cpus: own_cores.map(|cores| cores.iter().map(|core| core.cpu).collect()),
            };
            match size.is_embedded {
                true => self.processes.spawn(host(arguments, self.stop.subscribe())),
                false => {
                    self.processes.spawn(supervise(arguments, self.coordinator.cluster.clone(), self.stop.subscribe()))
                }
            };
        }
        tokio::select! {
            () = self.coordinator.cluster.wait_for_nodes(nodes) => Ok(()),
            Some(ending) = self.processes.join_next() => Err(ending.unwrap_or_else(Error::internal)),
            () = tokio::time::sleep(START_TIME_MAX) => Err(Error::cluster("the nodes did not start in time")),
        }
    }

    /// A session in which each entry of `folder` is a table.
    pub fn session(&self, folder: Option<&Path>, warehouse: Option<&Path>, options: ReadOptions) -> Result<Session> {
        let mut sources =
            TableSources { temporary: Some(self.temporary.clone()), ..TableSources::local(folder, options)? };
        if let Some(folder) = warehouse {
            sources.warehouse =
                Some(Warehouse::new(sources.writable.admit_for_writing(folder)?, sources.roots.storage.clone()));
        }
        Ok(Session::new(self.coordinator.clone(), sources))
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        self.stop.send_replace(true);
        self.runtime.block_on(std::mem::take(&mut self.processes).join_all());
        std::fs::remove_dir_all(&self.temporary).ok();
    }
}

/// Runs a node process until it dies or is stopped, and tells which.
async fn supervise(arguments: NodeArguments, cluster: Arc<Cluster>, mut stop: watch::Receiver<bool>) -> Error {
    let run = async {
        let mut command = tokio::process::Command::new(std::env::current_exe()?);
        // In a group of its own it does not get the terminal's Ctrl-C. It ends when its standard input does.
        let mut child =
            command.arg("local-node").stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0).spawn()?;
        let mut stdin = child.stdin.take().expect("it was piped");
        stdin.write_all(format!("{}\n", serde_json::to_string(&arguments)?).as_bytes()).await?;
        tokio::select! {
            status = child.wait() => Ok(format!("its process ended ({})", status?)),
            _ = stop.changed() => child.kill().await.map(|()| "it was stopped".to_owned()),
        }
    };
    let cause = run.await.unwrap_or_else(|cause: std::io::Error| format!("its process failed: {cause}"));
    cluster.lose(&arguments.name, &cause);
    Error::cluster(format!("lost {}: {cause}", arguments.name))
}

/// Runs a node process until its parent ends.
pub fn run_node() -> Result<()> {
    let mut line = String::new();
    std::io::stdin().lock().take(1 << 20).read_line(&mut line).map_err(Error::cluster)?;
    let arguments: NodeArguments =
        serde_json::from_str(&line).map_err(|_| Error::invalid("this command is for evenkeel's own use"))?;
    arguments.cpus.iter().for_each(|cpus| topology::confine(cpus));
    // However the parent ends, even by SIGKILL, the system closes its end of the pipe.
    std::thread::spawn(|| {
        std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok();
        crate::process::exit_now(0);
    });

    topology::favour_latency();
    scheduler_runtime()?.block_on(arguments.serve(resident::start_node))
}

/// Runs a node on a thread of its own until it is stopped.
async fn host(arguments: NodeArguments, mut stop: watch::Receiver<bool>) -> Error {
    let run = async {
        let scheduler = start_scheduler()?;
        tokio::select! {
            ending = scheduler.spawn(arguments.serve(Node::start)) => ending.map_err(Error::internal)?,
            _ = stop.changed() => Ok(()),
        }
    };
    run.await.err().unwrap_or_else(|| Error::cluster("a node was stopped"))
}

impl NodeArguments {
    async fn serve(self, start: fn(&Env, NodeConfig) -> Result<Node>) -> Result<()> {
        let Self { name, coordinator, credentials, threads: workers, memory_bytes, spill, cpus: _ } = self;
        let config = NodeConfig { workers, memory_bytes, spill, ..NodeConfig::default() };
        let (node, coordinator) = (start(&Env::real(Handle::current()), config)?, coordinator.to_string());
        let membership = Membership {
            ports: 1,
            name,
            coordinator,
            listen: LOOPBACK,
            announce: None,
            credentials,
            drain_time_max: Duration::ZERO,
        };
        membership.run(&node, std::future::pending()).await
    }
}
