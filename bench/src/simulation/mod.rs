//! A seeded discrete-event simulator.
//!
//! The engine's own code decides what a worker runs next, when a node asks for work and what it is given, when an
//! operator has ended, and which chains are paired. What is modelled is the time that operators, the network and the
//! disks take, with numbers of rows in place of rows.

mod coordinator;
mod disks;
mod fragment;
mod generated;
mod profile;
mod workload;

use std::collections::BTreeMap;
use std::rc::Rc;

use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::policy::homes::NodeLoad;
use evenkeel_node::scheduling::topology::neighbours;
use evenkeel_node::scheduling::{CircularList, Cursor};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use self::coordinator::QueryRun;
pub use self::disks::Access;
use self::disks::DiskArray;
use self::fragment::{RunnableOperator, SimulatedFragment};
pub use self::profile::{Array, Disks, Profile};
pub use self::workload::{Kind, OneJoin, Operator, Route, Skew, Workload, nodes};

/// What every output of the simulator says of itself.
pub const LABEL: &str = "SIMULATED, not measured";
const LOAD_PERIOD_NS: u64 = 1_000_000_000;

/// A simulated cluster.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "the names say it")]
pub struct Machines {
    pub profile: Profile,
    pub nodes: usize,
    /// Of each node.
    pub cores: usize,
    pub seed: u64,
}

/// How a simulation went.
#[derive(Debug, Default)]
pub struct Outcome {
    /// Until the last query ended.
    pub seconds: f64,
    /// Each query's, in the order that they ended.
    pub latencies: Vec<f64>,
    /// The share of that time that workers worked.
    pub utilization: f64,
    /// The same for the coordinator.
    pub coordinator_utilization: f64,
    /// The steals between nodes.
    pub steals: u64,
    /// Their rows and tables.
    pub shared_bytes: f64,
    /// The last query's, if it was asked for.
    pub trace: Option<QueryTrace>,
}

impl Machines {
    /// Runs one query.
    pub fn run(&self, workload: &Workload, is_traced: bool) -> Outcome {
        World::new(self, is_traced).serve(1, 1, &mut |_| workload.clone())
    }

    /// Runs `queries` queries for `clients` clients, each of which starts its next when its last has ended. `plan` makes
    /// one from the load that the nodes have reported.
    pub fn serve(&self, clients: usize, queries: usize, plan: &mut dyn FnMut(&[NodeLoad]) -> Workload) -> Outcome {
        World::new(self, false).serve(clients, queries, plan)
    }
}

type Event = Box<dyn FnOnce(&mut World)>;

struct SimulatedNode {
    list: CircularList<RunnableOperator>,
    cursors: Vec<Cursor>,
    idle: Vec<usize>,
    shares: BTreeMap<u64, Rc<SimulatedFragment>>,
    disks: Option<DiskArray>,
    link_free_ns: u64,
    busy_ns: f64,
    /// Its workers' and its disks' busy time at its last report.
    reported_ns: [f64; 2],
}

struct World {
    profile: Rc<Profile>,
    /// Each core's NUMA node.
    numa: Vec<usize>,
    is_traced: bool,
    now_ns: u64,
    /// By time, and then in the order that they were made.
    events: BTreeMap<(u64, u64), Event>,
    made: u64,
    random: SmallRng,
    nodes: Vec<SimulatedNode>,
    loads: Vec<NodeLoad>,
    runs: BTreeMap<u64, QueryRun>,
    network_free_ns: u64,
    coordinator_free_ns: u64,
    coordinator_busy_ns: f64,
    outcome: Outcome,
}

impl World {
    fn new(machines: &Machines, is_traced: bool) -> Self {
        let Machines { profile, nodes, cores, seed } = machines.clone();
        let numa = Vec::from_iter((0..cores).map(|core| core / profile.numa_cores.unwrap_or(cores)));
        let node = |_| SimulatedNode {
            list: CircularList::default(),
            cursors: (0..cores).map(|worker| Cursor::new(worker, neighbours(worker, &numa))).collect(),
            idle: (0..cores).rev().collect(),
            shares: BTreeMap::new(),
            disks: profile.disks.map(|disks| DiskArray::new(disks, cores)),
            link_free_ns: 0,
            busy_ns: 0.0,
            reported_ns: [0.0; 2],
        };
        Self {
            nodes: (0..nodes).map(node).collect(),
            profile: Rc::new(profile),
            numa,
            is_traced,
            now_ns: 0,
            events: BTreeMap::new(),
            made: 0,
            random: SmallRng::seed_from_u64(seed),
            loads: vec![NodeLoad::default(); nodes],
            runs: BTreeMap::new(),
            network_free_ns: 0,
            coordinator_free_ns: 0,
            coordinator_busy_ns: 0.0,
            outcome: Outcome::default(),
        }
    }

    fn at(&mut self, time_ns: u64, event: impl FnOnce(&mut Self) + 'static) {
        self.made += 1;
        self.events.insert((time_ns, self.made), Box::new(event));
    }

    fn serve(mut self, clients: usize, queries: usize, plan: &mut dyn FnMut(&[NodeLoad]) -> Workload) -> Outcome {
        let (mut started, mut report_ns) = (0, LOAD_PERIOD_NS);
        while self.outcome.latencies.len() < queries {
            while self.runs.len() < clients && started < queries {
                started += 1;
                let workload = plan(&self.loads);
                self.start(started as u64, workload);
            }
            let ((time_ns, _), event) = self.events.pop_first().expect("a query that has not ended has an event");
            self.now_ns = time_ns;
            if time_ns >= report_ns {
                self.report_load((time_ns - report_ns + LOAD_PERIOD_NS) as f64);
                report_ns = time_ns + LOAD_PERIOD_NS;
            }
            event(&mut self);
        }
        let (elapsed_ns, cores) = (self.now_ns as f64, (self.nodes.len() * self.numa.len()) as f64);
        Outcome {
            seconds: elapsed_ns / 1e9,
            utilization: self.nodes.iter().map(|node| node.busy_ns).sum::<f64>() / cores / elapsed_ns,
            coordinator_utilization: (self.coordinator_busy_ns / elapsed_ns).min(1.0),
            ..self.outcome
        }
    }

    fn report_load(&mut self, period_ns: f64) {
        for (node, load) in self.nodes.iter_mut().zip(&mut self.loads) {
            let busy_ns =
                [node.busy_ns / self.numa.len() as f64, node.disks.as_ref().map_or(0.0, |disks| disks.busy_ns)];
            let before_ns = std::mem::replace(&mut node.reported_ns, busy_ns);
            [load.cpu, load.disk] = [0, 1].map(|at| ((busy_ns[at] - before_ns[at]) / period_ns).min(1.0));
        }
    }

    /// Sends `bytes` from one node to another's share of the same query.
    fn send(
        &mut self,
        from: &SimulatedFragment,
        to: usize,
        bytes: f64,
        arrive: impl FnOnce(&mut Self, &Rc<SimulatedFragment>) + 'static,
    ) {
        let ([link_ns, network_ns], mut sent_ns) =
            (self.profile.wire_byte_ns.map(|ns| (ns * bytes) as u64), self.now_ns);
        from.bytes_to.borrow_mut()[to] += bytes as u64;
        for (free_ns, ns) in
            [(&mut self.nodes[from.me.index()].link_free_ns, link_ns), (&mut self.network_free_ns, network_ns)]
        {
            // Control messages do not wait behind rows.
            if ns > 0 {
                *free_ns = sent_ns.max(*free_ns) + ns;
                sent_ns = *free_ns;
            }
        }
        self.deliver(sent_ns, from.query, to, arrive);
    }

    fn deliver(
        &mut self,
        sent_ns: u64,
        query: u64,
        to: usize,
        arrive: impl FnOnce(&mut Self, &Rc<SimulatedFragment>) + 'static,
    ) {
        self.at(sent_ns + self.profile.latency_ns as u64, move |world| {
            if let Some(share) = world.nodes[to].shares.get(&query).cloned() {
                arrive(world, &share);
                world.dispatch(to);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use evenkeel_common::settings::{Broker, Settings, Sharing, Strategy};

    use super::*;

    const HOT: OneJoin = OneJoin {
        build_rows: 1e5,
        probe_rows: 1e6,
        result_rows: 4e7,
        skew: Skew { zipf: 0.0, hot_rows: 0.02, hot_pairs: 0.9, scalar: 0.0 },
        is_replicated: false,
    };

    fn machines(nodes: usize, cores: usize) -> Machines {
        Machines { profile: Profile::today(), nodes, cores, seed: 7 }
    }

    #[test]
    fn one_core_takes_the_sum_of_the_costs_under_every_strategy() {
        let seconds = (1.1e6 * 10.0 + 1e5 * 25.0 + 1e6 * 10.0 + 4e7 * 6.0) / 1e9;
        for strategy in [Strategy::Dp, Strategy::Ps, Strategy::Sp, Strategy::Fp] {
            let workload =
                OneJoin { skew: Skew::default(), ..HOT }.on(1, &Settings { strategy, ..Settings::default() });
            let outcome = machines(1, 1).run(&workload, false);
            assert!((outcome.seconds / seconds - 1.0).abs() < 0.02, "{strategy:?}: {outcome:?}");
        }
    }

    #[test]
    fn sharing_moves_a_hot_key_by_every_broker_and_loses_no_rows() {
        let run = |sharing, broker| {
            machines(4, 2).run(&HOT.on(4, &Settings { sharing, broker, ..Settings::default() }), true)
        };
        let alone = run(Sharing::Off, Broker::Coordinator);
        for broker in [Broker::Coordinator, Broker::Random, Broker::Sequential] {
            let shared = run(Sharing::On, broker);
            assert!(shared.steals > 0 && shared.seconds < alone.seconds / 2.0, "{broker:?}: {}", shared.seconds);
            let pairs: u64 = shared.trace.unwrap().reports.iter().map(|node| node.operators[3].rows_out).sum();
            assert!(pairs.abs_diff(40_000_000) < 100, "{pairs}");
        }
    }
}
