//! Timing joins on machines that are not there.
//!
//! The engine runs them: its scheduling, exchange, hash join, spilling, stealing and end detection. What is modelled is the rows
//! that scans give, and the time that rows, messages and disks take.

mod cluster;
mod costs;
mod generated;
mod keys;
mod layout;
mod profile;
mod workload;

use std::sync::{Arc, mpsc};

use evenkeel_common::env::Executor;
use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::policy::homes::NodeLoad;
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, Result, units};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use self::cluster::Cluster;
use self::layout::{Layout, Layouter, Sampling};
pub use self::profile::Profile;
pub use self::workload::{Kind, OneJoin, Operator, Route, Skew, Workload, nodes};
use super::{LABEL, World};

/// A simulation has about this many real rows, unless its batches would then have too few.
const REAL_ROWS: f64 = 2e6;
const BATCH_ROWS_MIN: f64 = 16.0;
/// Beyond this many, an activation stands for more rows than the profile says.
const REAL_ROWS_MAX: f64 = 3e7;
/// In a smaller budget, the engine's fixed costs would count for more than its rows.
const REAL_MEMORY_MIN: f64 = 4e6;
/// What the simulation takes for each pair of nodes, if all send to all.
const PAIR_BYTES: u64 = 8 << 10;

/// A simulated cluster.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "the names say it")]
pub struct Machines {
    pub profile: Profile,
    pub nodes: usize,
    /// Of each node.
    pub cores: usize,
    /// Of each node. Without it, nothing spills.
    pub memory_bytes: Option<u64>,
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
    /// The same for the busiest network thread.
    pub network_utilization: f64,
    /// The same for the coordinator.
    pub coordinator_utilization: f64,
    /// The steals between nodes.
    pub steals: u64,
    /// Their rows and tables.
    pub shared_bytes: f64,
    /// What went to spill files.
    pub spilled_bytes: f64,
    /// The modelled rows that a real one usually stood for.
    pub weight: f64,
    /// The last query's, if it was asked for.
    pub trace: Option<QueryTrace>,
}

/// Makes a query from the load that the nodes have reported.
type Planner<'a> = &'a mut dyn FnMut(&[NodeLoad]) -> Workload;

impl Machines {
    /// Nodes with all the memory that they want.
    pub fn new(profile: Profile, nodes: usize, cores: usize, seed: u64) -> Self {
        Self { profile, nodes, cores, memory_bytes: None, seed }
    }

    /// Runs one query.
    pub fn run(&self, workload: &Workload, is_traced: bool) -> Result<Outcome> {
        self.simulate([1, 1], &mut |_| workload.clone(), is_traced)
    }

    /// Runs `queries` queries for `clients` clients, each of which starts its next when its last has ended.
    pub fn serve(&self, clients: usize, queries: usize, plan: Planner) -> Result<Outcome> {
        self.simulate([clients, queries], plan, false)
    }

    fn sampling(&self, rows: f64) -> Sampling {
        let for_memory =
            self.memory_bytes.map_or(f64::MAX, |bytes| bytes as f64 / self.memory_weight(1.0) / REAL_MEMORY_MIN);
        let weight = (rows / REAL_ROWS).min(self.profile.batch_rows / BATCH_ROWS_MIN).min(for_memory).max(1.0);
        let batch_rows = (self.profile.batch_rows / weight).round().clamp(1.0, 65_536.0);
        Sampling {
            weight: (self.profile.batch_rows / batch_rows).max(rows / REAL_ROWS_MAX),
            batch_rows: batch_rows as usize,
        }
    }

    fn simulate(&self, counts: [usize; 2], plan: Planner, is_traced: bool) -> Result<Outcome> {
        let needed = (self.nodes * self.nodes) as u64 * PAIR_BYTES;
        if needed > evenkeel_node::machine_memory_bytes() {
            let needed = units::bytes(needed);
            return Err(Error::invalid(format!(
                "simulating {} nodes may take {needed} of memory; give fewer",
                self.nodes
            )));
        }
        let first = plan(&vec![NodeLoad::default(); self.nodes]);
        let sampling = self.sampling(first.rows() * counts[1] as f64);
        let mut first = Some(first);
        World::with(self.seed, 0, |world| {
            let cluster = self.start(world, sampling.weight)?;
            let mut next = || first.take().unwrap_or_else(|| plan(&cluster.coordinator.loads()));
            self.run_on(world, &cluster, sampling, counts, &mut next, is_traced)
        })
    }

    fn run_on(
        &self,
        world: &Arc<World>,
        Cluster { coordinator, coordinator_process, nodes, files, costs }: &Cluster,
        sampling: Sampling,
        [clients, queries]: [usize; 2],
        next: &mut dyn FnMut() -> Workload,
        is_traced: bool,
    ) -> Result<Outcome> {
        let (random, weight) = (SmallRng::seed_from_u64(self.seed), sampling.weight);
        let mut layouter =
            Layouter { profile: &self.profile, cores: self.cores, sampling, files, random, tables_made: 0 };
        let (mut outcome, (done, ended), mut began_ns) =
            (Outcome { weight, ..Outcome::default() }, mpsc::channel(), Vec::new());
        while outcome.latencies.len() < queries {
            while began_ns.len() < queries.min(outcome.latencies.len() + clients) {
                let (workload, done, number) = (next(), done.clone(), began_ns.len());
                let Layout { plan, nodes, meanings } = layouter.lay_out(&workload);
                let settings = Settings { batch_rows: sampling.batch_rows, ..workload.settings.clone() };
                let (query, ending) = coordinator.run_plan(plan, &nodes, &settings, is_traced)?;
                costs.lock().queries.insert(query, (workload, meanings));
                coordinator_process.spawn(Box::pin(async move { _ = done.send((number, ending.await)) }));
                began_ns.push(world.now_ns());
            }
            let mut last = None;
            world.run_until(u64::MAX, || {
                last = ended.try_recv().ok();
                last.is_some()
            });
            let (number, result) = last.ok_or_else(|| Error::internal("the simulated cluster has stopped"))?;
            let (elapsed_ns, query) = result?;
            outcome.latencies.push(elapsed_ns as f64 / 1e9);
            outcome.seconds = outcome.seconds.max((began_ns[number] + elapsed_ns) as f64 / 1e9);
            outcome.steals += query.nodes.iter().map(|node| node.steals).sum::<u64>();
            let spilled_bytes: u64 = query.nodes.iter().map(|node| node.spilled_bytes()).sum();
            outcome.spilled_bytes += spilled_bytes as f64 * self.memory_weight(weight);
            outcome.trace = query.trace.map(|trace| self.labelled(trace, weight));
        }
        let share = |ns: u64| (ns as f64 / 1e9 / outcome.seconds).min(1.0);
        let cpu_ns = Vec::from_iter(nodes.iter().map(|node| node.cpu_ns()));
        Ok(Outcome {
            utilization: share(
                cpu_ns.iter().map(|[workers, _]| workers).sum::<u64>() / (self.nodes * self.cores) as u64,
            ),
            network_utilization: share(cpu_ns.iter().map(|[_, network]| *network).fold(0, u64::max)),
            coordinator_utilization: share(coordinator_process.cpu_ns()[1]),
            shared_bytes: costs.lock().shared_bytes,
            ..outcome
        })
    }

    fn labelled(&self, mut trace: QueryTrace, weight: f64) -> QueryTrace {
        let Self { nodes, cores, profile, .. } = self;
        let about = format!(
            "{LABEL}: {nodes} nodes of {cores} cores, with {}; a row here stands for about {weight:.0}",
            profile.name
        );
        trace.sql = format!("-- {about}");
        trace.plan.insert(0, about);
        trace
    }
}

#[cfg(test)]
mod tests {
    use evenkeel_common::settings::{Broker, Sharing, Strategy};

    use super::*;

    const HOT: OneJoin = OneJoin {
        build_rows: 1e5,
        probe_rows: 1e6,
        result_rows: 4e7,
        skew: Skew { zipf: 0.0, hot_rows: 0.02, hot_pairs: 0.9, scalar: 0.0 },
        is_replicated: false,
    };

    fn machines(nodes: usize, cores: usize) -> Machines {
        Machines::new(Profile::today(), nodes, cores, 7)
    }

    #[test]
    fn one_core_takes_the_sum_of_the_costs_under_every_strategy() {
        let seconds = (1.1e6 * 10.0 + 1e5 * 25.0 + 1e6 * 10.0 + 4e7 * 6.0) / 1e9;
        for strategy in [Strategy::Dp, Strategy::Ps, Strategy::Sp, Strategy::Fp] {
            let workload =
                OneJoin { skew: Skew::default(), ..HOT }.on(1, &Settings { strategy, ..Settings::default() });
            let outcome = machines(1, 1).run(&workload, false).unwrap();
            assert!((outcome.seconds / seconds - 1.0).abs() < 0.02, "{strategy:?}: {outcome:?}");
        }
    }

    #[test]
    fn sharing_moves_a_hot_key_by_every_broker_and_loses_no_rows() {
        let run = |sharing, broker| {
            let outcome =
                machines(4, 2).run(&HOT.on(4, &Settings { sharing, broker, ..Settings::default() }), true).unwrap();
            let pairs: u64 = outcome.trace.unwrap().reports.iter().map(|node| node.operators[3].rows_out).sum();
            assert!((pairs as f64 * outcome.weight / HOT.result_rows - 1.0).abs() < 0.02, "{pairs}");
            (outcome.seconds, outcome.steals, pairs)
        };
        let (alone, _, pairs_alone) = run(Sharing::Off, Broker::Coordinator);
        for broker in [Broker::Coordinator, Broker::Random, Broker::Sequential] {
            let (seconds, steals, pairs) = run(Sharing::On, broker);
            assert!(steals > 0 && seconds < alone / 2.0 && pairs == pairs_alone, "{broker:?}: {seconds} of {alone}");
        }
    }

    #[test]
    fn a_table_that_does_not_fit_spills_and_takes_longer() {
        let join = OneJoin { build_rows: 1e6, probe_rows: 1e6, result_rows: 1e6, skew: Skew::default(), ..HOT };
        let [roomy, tight] = [None, Some(12 << 20)].map(|memory_bytes| {
            Machines { memory_bytes, ..machines(1, 2) }.run(&join.on(1, &Settings::default()), false).unwrap()
        });
        assert!(roomy.spilled_bytes == 0.0 && tight.spilled_bytes > 1e6 && tight.seconds > roomy.seconds, "{tight:?}");
    }
}
