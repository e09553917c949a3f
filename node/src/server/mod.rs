//! A node as a whole: its workers and memory, and its life in a cluster.

mod membership;
mod own_tables;
mod pairing;
mod running;
mod scheduler;
mod task_thread;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use evenkeel_protocol::messages::{Member, ToCoordinator, ToNode};
use evenkeel_protocol::transport::{Endpoints, Link};
use evenkeel_storage::io::Storage;
use evenkeel_storage::table::Folder;
use futures::future::BoxFuture;

pub use self::membership::Membership;
pub use self::task_thread::TaskThread;
use crate::fragment::{Resources, RunnableOperator};
use crate::memory::Budget;
use crate::operators::KeptResults;
use crate::scheduling::{WorkerPool, topology};
use crate::spill::SpillDisks;

/// On shuffled joins of TPC-H, one thread moves the bytes of about eleven workers. A join that does less for each row needs more.
const WORKERS_PER_NETWORK_THREAD: usize = 4;
/// These fill a link of 100 Gbit/s.
const NETWORK_THREADS_MAX: usize = 16;

/// What a node is given.
#[derive(Clone, Default)]
pub struct NodeConfig {
    /// Its number of workers.
    pub workers: usize,
    /// Its budget of memory.
    pub memory_bytes: u64,
    /// The folders for what does not fit in memory. Without any, the temporary one is used.
    pub spill: Vec<PathBuf>,
    /// Where it reads tables and spills.
    pub storage: Storage,
    /// The folder with this node's own parts of tables, if it has any.
    pub own_tables: Option<Arc<Folder>>,
}

/// A node. Dropping it ends its workers' threads.
pub struct Node {
    resources: Resources,
    own_tables: Option<Arc<Folder>>,
}

impl Drop for Node {
    fn drop(&mut self) {
        self.resources.pool.close();
    }
}

impl Node {
    /// A node with a thread for each worker. The threads are pinned if there is one for each core.
    pub fn start(env: &Env, config: NodeConfig) -> Result<Self> {
        let cores = Some(topology::cores()).filter(|cores| cores.len() == config.workers);
        let cores = Vec::from_iter((0..config.workers).map(|worker| Some(cores.as_ref()?[worker])));
        let (pool, workers) = WorkerPool::new(&cores);
        let node = Self::with_pool(env, config, pool)?;
        node.resources.pool.spawn(workers, &env.clock).map(|()| node)
    }

    /// A node without threads, and a task for each of its workers. A NUMA node has `numa_cores` of them.
    pub fn unthreaded(env: &Env, config: NodeConfig, numa_cores: usize) -> Result<(Self, Vec<BoxFuture<'static, ()>>)> {
        let cores = (0..config.workers).map(|cpu| Some(topology::Core { cpu, numa: cpu / numa_cores }));
        let (pool, workers) = WorkerPool::new(&Vec::from_iter(cores));
        let tasks = workers.into_iter().map(|worker| Box::pin(worker.into_task(env.clock.clone())) as _).collect();
        Ok((Self::with_pool(env, config, pool)?, tasks))
    }

    fn with_pool(env: &Env, config: NodeConfig, pool: Arc<WorkerPool<RunnableOperator>>) -> Result<Self> {
        let NodeConfig { workers, memory_bytes, spill, storage, own_tables } = config;
        let (disks, waiting) = (SpillDisks::start(env, &storage, &spill, workers)?, Arc::downgrade(&pool));
        let wake = move || waiting.upgrade().iter().for_each(|pool| pool.parking.wake_all());
        let budget = Budget::new(memory_bytes, env.executor.clone(), wake);
        let (footers, results, backups) = (Arc::default(), KeptResults::new(env), Arc::default());
        let resources = Resources { env: env.clone(), pool, budget, disks, storage, footers, results, backups };
        Ok(Self { resources, own_tables })
    }

    /// Its budget of memory, for as long as it lasts.
    pub fn budget(&self) -> Weak<Budget> {
        Arc::downgrade(&self.resources.budget)
    }

    /// The parts of results that it keeps, which clients are to fetch from the URL `location`.
    pub fn offer_results(&self, location: String) -> Arc<KeptResults> {
        self.resources.results.location.get_or_init(|| location);
        self.resources.results.clone()
    }

    /// The number of network threads that so many workers keep busy. With none, the scheduler carries the rows.
    pub fn network_threads_for(workers: usize) -> usize {
        (workers / WORKERS_PER_NETWORK_THREAD).min(NETWORK_THREADS_MAX)
    }

    /// How it introduces itself, under `name`, to peers that reach its [`Endpoints`] at `addresses`.
    pub fn member(&self, name: &str, addresses: &[SocketAddr]) -> Member {
        let Resources { pool, budget, .. } = &self.resources;
        Member {
            name: name.to_owned(),
            address: addresses.first().copied(),
            row_addresses: addresses.iter().skip(1).copied().collect(),
            workers: pool.workers(),
            memory_bytes: budget.limit_bytes() as u64,
        }
    }

    /// Works for a coordinator until the link to it ends, and tells why it did. Peers connect to `endpoints`.
    /// It must run as a task of the node's executor, or on the same thread.
    pub async fn serve(&self, link: Link<ToCoordinator, ToNode>, endpoints: Option<&Endpoints>) -> Error {
        scheduler::run(&self.resources, self.own_tables.as_ref(), link, endpoints).await
    }
}
