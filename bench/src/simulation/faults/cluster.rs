//! A random cluster, and the faults that can befall it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use evenkeel_common::env::{Executor, Work};
use evenkeel_common::units;
use evenkeel_coordinator::Coordinator;
use evenkeel_node::{Budget, Node, NodeConfig};
use evenkeel_protocol::transport::Link;
use futures::channel::oneshot;
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::journal::{COORDINATOR, Journal};
use crate::simulation::disk::DiskFault;
use crate::simulation::{Disk, Disks, Files, Links, Network, Process, World};

const MS: u64 = 1_000_000;
const NODES_MAX: usize = 5;
/// What a node may hold beyond a quarter more than its budget, in its tables and buckets and in all. Batches and a worker's own
/// groups do not shrink with so small a budget.
const EXCESS_BYTES_MAX: [usize; 2] = [1 << 20, 4 << 20];
/// Each end of a link sends on two streams.
const LINK_STREAMS: usize = 4;

/// A node that is meant to be in the cluster.
struct Member {
    number: u16,
    process: Arc<Process>,
    disk: Disk,
    budget: Weak<Budget>,
    leave: oneshot::Sender<()>,
}

pub struct Cluster {
    pub world: Arc<World>,
    pub coordinator: Arc<Coordinator>,
    pub process: Arc<Process>,
    pub disk: Disk,
    pub files: Arc<Files>,
    pub random: SmallRng,
    /// When the faults so far will have ended, and been noticed.
    pub calm_ns: u64,
    journal: Arc<Journal>,
    network: Arc<Network>,
    silence_ns: u64,
    members: Vec<Member>,
    /// A draining node that has not gone yet.
    leaving: Vec<Weak<Budget>>,
    last_number: u16,
}

impl Cluster {
    pub fn start(world: &Arc<World>, journal: &Arc<Journal>, nodes_min: usize, mut random: SmallRng) -> Self {
        let (latency_ns, silence_ns) = (10u64.pow(random.random_range(4..=6)), random.random_range(150 * MS..200 * MS));
        let stall_share = if random.random() { 0.03 } else { 0.0 };
        let links = Links {
            latency_ns: latency_ns / 4..=latency_ns,
            stall_share,
            byte_ns: 1.0,
            silence_ns,
            ..Links::default()
        };
        journal.log(|| format!("{links:?}"));
        let watching = journal.clone();
        let network = Network::new(world, links, move |hosts, frame| {
            watching.note_frame(hosts, frame);
            frame.len() as f64
        });
        let (process, files) = (Process::start(world, |_, _, _, _| 0.0), Arc::default());
        let coordinator = Coordinator::new(&process.env());
        coordinator.cluster.listen(network.bind(COORDINATOR, &process, 0).control.endpoint);
        let disk = Disk::new(&process, &files, Disks::single(1e4, 1.0), 0.0, 1.0);
        let (world, journal, count) = (world.clone(), journal.clone(), random.random_range(nodes_min..NODES_MAX));
        let (members, leaving) = Default::default();
        let mut cluster = Self {
            world,
            coordinator,
            process,
            disk,
            files,
            random,
            calm_ns: 0,
            journal,
            network,
            silence_ns,
            members,
            leaving,
            last_number: 0,
        };
        (0..count).for_each(|_| cluster.add_node());
        cluster
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).expect("there are some")
    }

    fn add_node(&mut self) {
        self.last_number += 1;
        self.start_node(self.last_number);
    }

    fn start_node(&mut self, number: u16) {
        let (workers, memory_bytes) =
            (self.one_of(&[1, 2, 2, 3]), self.one_of(&[256 << 10, 1 << 20, 1 << 30, 1 << 30]));
        let (row_ns, cached_share) = (self.one_of(&[100.0, 3000.0, 3000.0, 40_000.0]), self.one_of(&[0.0, 0.5, 0.9]));
        self.journal.log(|| {
            format!(
                "node-{number} starts, with {workers} workers, {} and {row_ns} ns a row",
                units::bytes(memory_bytes)
            )
        });
        self.journal.excuses.lock().tiny_budget |= memory_bytes < 1 << 20;
        let process = Process::start(&self.world, move |_, _, _, work| match work {
            Work::Activation => 500.0,
            Work::Input(rows) | Work::Lookup(rows) | Work::Output(rows) => rows.num_rows() as f64 * row_ns,
            Work::Finish(rows) => rows as f64 * row_ns,
        });
        let disks = Disks::single(self.one_of(&[1e4, 2e5]), 1.0);
        let disk = Disk::new(&process, &self.files, disks, cached_share, 1.0);
        let spill = vec!["/spill".into(); self.one_of(&[1, 2])];
        let config = NodeConfig { workers, memory_bytes, spill, storage: disk.storage(), own_tables: None };
        let (node, workers) = Node::unthreaded(&process.env(), config, 2).expect("its disk is sound so far");
        let network_threads = self.one_of(&[0, 0, 1, 2]);
        let (budget, (leave, left), endpoints) =
            (node.budget(), oneshot::channel(), self.network.bind(number, &process, network_threads));
        let member = node.member(&format!("node-{number}"), &endpoints.addresses().expect("they are bound"));
        let (own, drain_time_max) = (process.clone(), Duration::from_millis(self.one_of(&[2, 1000])));
        process.spawn_workers(workers);
        process.spawn(Box::pin(async move {
            let join = || {
                Link::join(&endpoints.control.env, &*endpoints.control.endpoint, Network::address(COORDINATOR), &member)
            };
            node.stay_in_cluster(&member.name, &endpoints, join, async { _ = left.await }, drain_time_max).await.ok();
            own.world.clone().at(own.world.now_ns(), move || own.exit());
        }));
        self.members.push(Member { number, process, disk, budget, leave });
    }

    /// Starts a node if none is left.
    pub fn heal(&mut self) {
        if self.members.is_empty() {
            self.add_node();
        }
    }

    /// Whether the faults are over, and the members are those that are meant to be.
    pub fn is_settled(&self) -> bool {
        self.world.now_ns() >= self.calm_ns
            && self.leaving.iter().all(|budget| budget.strong_count() == 0)
            && self.coordinator.loads().len() == self.members.len()
    }

    /// Makes one thing go wrong. If it `concerns_nodes`, it is not about memory or storage.
    pub fn inject(&mut self, concerns_nodes: bool) {
        let (now_ns, is_long) = (self.world.now_ns(), self.random.random_bool(0.4));
        let until_ns = now_ns + if is_long { self.silence_ns + MS } else { self.random.random_range(MS / 10..30 * MS) };
        self.calm_ns = self.calm_ns.max(until_ns + 3 * self.silence_ns);
        self.journal.run().faults += 1;
        if self.members.is_empty() {
            return self.add_node();
        }
        let at = self.random.random_range(0..self.members.len());
        let hosts = Vec::from_iter(self.members.iter().map(|member| member.number).chain([COORDINATOR]));
        let (number, other) = (hosts[at], hosts[(at + self.random.random_range(1..hosts.len())) % hosts.len()]);
        let (journal, network) = (self.journal.clone(), self.network.clone());
        let tell = |what: &str| {
            journal.log(|| format!("FAULT at node-{number}, until {:.3} ms: {what}", until_ns as f64 / 1e6))
        };
        let mut loses_node = false;
        let fault = if concerns_nodes {
            self.one_of(&[0, 1, 4, 5, 6, 6, 6, 8, 8, 9, 9])
        } else {
            self.random.random_range(0..14)
        };
        match fault {
            0 => {
                tell("some connection is reset");
                network.reset_any();
                loses_node = true;
            }
            1..=3 => {
                let ways = self
                    .one_of(&[&[[number, other]][..], &[[other, number]], &[[number, other], [other, number]]])
                    .to_vec();
                tell(&format!("cut {ways:?}"));
                ways.into_iter().for_each(|way| loses_node |= network.cut(way, until_ns));
            }
            4 => {
                tell("it is frozen");
                self.members[at].process.freeze(until_ns);
                let others = (1..=self.last_number).chain([COORDINATOR]).filter(|other| *other != number);
                others
                    .flat_map(|other| [[number, other], [other, number]])
                    .for_each(|way| loses_node |= network.cut(way, until_ns));
            }
            5 => {
                tell("it is slow");
                self.members[at].process.slow_down(30.0, until_ns);
            }
            6 | 7 => {
                tell("it is killed");
                self.members.swap_remove(at).process.kill();
                if self.random.random() {
                    self.start_node(number);
                }
                loses_node = true;
            }
            8 => {
                tell("it is drained");
                let Member { leave, budget, .. } = self.members.swap_remove(at);
                self.leaving.push(budget);
                loses_node = leave.send(()).is_ok();
            }
            9 if self.members.len() < NODES_MAX => self.add_node(),
            9 | 10 => {
                tell("its process holds far more memory than it has counted");
                self.members[at]
                    .budget
                    .upgrade()
                    .inspect(|budget| budget.note_resident(budget.limit_bytes() * 2 + (64 << 20)));
            }
            _ => {
                let fault =
                    self.one_of(&[DiskFault::Slow, DiskFault::Full, DiskFault::Failing, DiskFault::StoreFailing]);
                tell(&format!("its storage is {fault:?}"));
                self.members[at].disk.set_fault(fault, until_ns);
                if self.random.random_bool(0.2) {
                    self.disk.set_fault(fault, until_ns);
                }
                journal.excuses.lock().failed_storage |= fault != DiskFault::Slow;
            }
        }
        journal.excuses.lock().lost_node |= loses_node;
    }

    pub fn check_budgets(&self) -> Result<(), String> {
        for (member, budget) in self.members.iter().filter_map(|member| Some((member, member.budget.upgrade()?))) {
            let mut uses = [budget.spillable_bytes(), budget.used_bytes()].into_iter().zip(EXCESS_BYTES_MAX);
            if let Some((used, _)) = uses.find(|(used, excess)| *used > budget.limit_bytes() / 4 * 5 + excess) {
                let [used, limit] = [used, budget.limit_bytes()].map(|bytes| units::bytes(bytes as u64));
                return Err(format!("node-{} holds {used}, with a budget of {limit}", member.number));
            }
        }
        Ok(())
    }

    /// What is still there of the statements that have ended. Credit is counted as memory.
    pub fn leftovers(&self) -> Option<String> {
        let of_member = |Member { number, disk, budget, .. }: &Member| match budget.upgrade()?.used_bytes() {
            0 if disk.temporary_files() > 0 => Some(format!("a spill file on node-{number}")),
            0 => None,
            bytes => Some(format!("{bytes} bytes of memory on node-{number}")),
        };
        let streams = self.network.open_streams().saturating_sub(LINK_STREAMS * self.members.len());
        let of_cluster = || (streams > 0).then(|| format!("{streams} open streams"));
        self.members
            .iter()
            .find_map(of_member)
            .or_else(of_cluster)
            .or_else(|| (!self.coordinator.is_idle()).then(|| "a query".into()))
    }
}
