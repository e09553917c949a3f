//! A whole cluster in the test's own thread, on the simulator's virtual time.

mod balance;
mod policies;
mod recovery;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use evenkeel_bench::simulation::{Disk, Disks, Files, Links, Network, Process, World};
use evenkeel_common::env::Work;
use evenkeel_coordinator::{Coordinator, Outcome, Session, TableSources};
use evenkeel_node::{Node, NodeConfig};
use evenkeel_protocol::messages::ToCoordinator;
use evenkeel_protocol::transport::Link;
use evenkeel_storage::listing::Roots;

use crate::harness::texts;

const ROW_NS: f64 = 1000.0;
const SLOWDOWN: u64 = 100;
const DISK_BYTE_NS: f64 = 200.0;
const COORDINATOR: u16 = 100;
const DEADLINE_NS: u64 = 600_000_000_000;

/// A table of CSV files, with the columns `k` and `v`.
struct Table {
    name: &'static str,
    files: u64,
    rows: u64,
    row: fn(u64) -> String,
}

impl Table {
    fn files(&self) -> impl Iterator<Item = (PathBuf, String)> {
        (0..self.files).map(|part| {
            let rows = (part..self.rows).step_by(self.files as usize).map(|n| (self.row)(n) + "\n");
            (format!("/{}/{part}.csv", self.name).into(), format!("k,v\n{}", String::from_iter(rows)))
        })
    }
}

/// Nodes of two workers each, and their tables.
struct Scenario {
    nodes: usize,
    memory_bytes: u64,
    tables: Vec<Table>,
}

/// What is wrong with the last node.
#[derive(Clone, Copy, PartialEq)]
enum Handicap {
    None,
    /// It says that its workers get this share of a core.
    CpuShare(f64),
    /// Its workers do nothing until this time.
    FrozenUntil(u64),
    /// It has only this budget.
    MemoryBytes(u64),
    KilledAt(u64),
    LeavesAt(u64),
    JoinsAt(u64),
    /// From this time on, its work takes a million times as long.
    NearlyStoppedAt(u64),
    /// All nodes but the first take turns: at this interval the oldest of three is killed, and another joins. All work
    /// takes `SLOWDOWN` times as long, so that a query outlasts the timeout of a link.
    ReplacedEvery(u64),
}

impl Scenario {
    /// Runs one statement. `settings` are pairs such as `sharing=off`, with spaces between them.
    fn run(&self, seed: u64, settings: &str, sql: &str) -> (Vec<Vec<String>>, Outcome) {
        self.run_with(Handicap::None, seed, settings, sql)
    }

    fn run_with(&self, handicap: Handicap, seed: u64, settings: &str, sql: &str) -> (Vec<Vec<String>>, Outcome) {
        World::with(seed, 1000, |world| self.run_in(world, handicap, settings, sql))
    }

    fn run_in(&self, world: &Arc<World>, handicap: Handicap, settings: &str, sql: &str) -> (Vec<Vec<String>>, Outcome) {
        let (files, network) = (Arc::<Files>::default(), Network::new(world, Links::default(), |_, _| 0.0));
        self.tables.iter().flat_map(Table::files).for_each(|(path, text)| files.add(path, text.into_bytes().into()));
        let start = |byte_ns| {
            let process = Process::start(world, |_, _, _, work| match work {
                Work::Activation => 0.0,
                Work::Input(rows) | Work::Lookup(rows) | Work::Output(rows) => rows.num_rows() as f64 * ROW_NS,
                Work::Finish(rows) => rows as f64 * ROW_NS,
            });
            if let Handicap::ReplacedEvery(_) = handicap {
                process.slow_down(SLOWDOWN as f64, u64::MAX);
            }
            // Nothing is cached, so that every read is a background job.
            (Disk::new(&process, &files, Disks::single(0.0, byte_ns), 0.0, 1.0).storage(), process)
        };
        let (storage, process) = start(0.0);
        let coordinator = Coordinator::new(&process.env());
        coordinator.cluster.listen(network.bind(COORDINATOR, &process, 0).control.endpoint);
        for number in 1..=self.nodes {
            let is_handicapped = number == self.nodes || (number > 1 && matches!(handicap, Handicap::ReplacedEvery(_)));
            let handicap = if is_handicapped { handicap } else { Handicap::None };
            let memory_bytes = if let Handicap::MemoryBytes(bytes) = handicap { bytes } else { self.memory_bytes };
            let (storage, process) = start(DISK_BYTE_NS);
            let (env, endpoints) = (process.env(), network.bind(number as u16, &process, 0));
            let config = NodeConfig { workers: 2, memory_bytes, storage, ..NodeConfig::default() };
            let (node, workers) = Node::unthreaded(&env, config, 2).unwrap();
            let own = process.clone();
            match handicap {
                Handicap::KilledAt(ns) => world.at(ns, move || own.kill()),
                Handicap::ReplacedEvery(ns) => world.at(ns * (number as u64 - 1), move || own.kill()),
                Handicap::NearlyStoppedAt(ns) => world.at(ns, move || own.slow_down(1e6, u64::MAX)),
                _ => {}
            }
            let [thaw, join, leave] = match handicap {
                Handicap::FrozenUntil(ns) => [ns, 0, DEADLINE_NS],
                Handicap::JoinsAt(ns) => [0, ns, DEADLINE_NS],
                Handicap::ReplacedEvery(ns) => [0, ns * (number as u64).saturating_sub(4) + 1_000_000, DEADLINE_NS],
                Handicap::LeavesAt(ns) => [0, 0, ns],
                _ => [0, 0, DEADLINE_NS],
            }
            .map(|ns| env.clock.sleep(Duration::from_nanos(ns)));
            env.spawn(async move {
                thaw.await;
                process.spawn_workers(workers);
            });
            env.clone().spawn(async move {
                join.await;
                let member = node.member(&format!("node-{number}"), &endpoints.addresses().unwrap());
                let join = async || {
                    let link =
                        Link::join(&env, &*endpoints.control.endpoint, Network::address(COORDINATOR), &member).await?;
                    let cpu_share = if let Handicap::CpuShare(share) = handicap { share } else { 1.0 };
                    link.outbox.send(ToCoordinator::CpuShare(cpu_share)).map(|()| link)
                };
                node.stay_in_cluster(&member.name, &endpoints, join, leave, Duration::from_secs(25)).await.unwrap();
            });
        }
        let sources = TableSources { roots: Roots::anywhere_in(storage), ..Default::default() };
        let mut session = Session::new(coordinator, sources);
        session.traced = true;
        for pair in format!("home_size=maximum batch_rows=256 {settings}").split_whitespace() {
            pair.split_once('=').map(|(name, value)| session.settings.set(name, value)).unwrap().unwrap();
        }
        self.tables.iter().for_each(|table| session.add_table(table.name, &Path::new("/").join(table.name)).unwrap());
        let (all_have_spoken, sql) = (process.env().clock.sleep(Duration::from_millis(5)), sql.to_owned());
        let statement = async move {
            all_have_spoken.await;
            let (mut answer, mut rows) = (session.execute(&sql).await.unwrap(), Vec::new());
            while let Some(batch) = answer.next().await.unwrap() {
                rows.extend(texts(&batch));
            }
            (rows, answer.finish().await.unwrap())
        };
        process.block_on(DEADLINE_NS, statement).expect("the cluster hangs")
    }
}

#[test]
fn three_nodes_join_steal_and_spill_in_one_thread_and_a_seed_decides_every_figure() {
    // A third of the rows of both tables have the key 0.
    let table = |name| Table { name, files: 3, rows: 3000, row: |n| format!("{},{n}", if n < 1000 { 0 } else { n }) };
    let scenario = Scenario { nodes: 3, memory_bytes: 1 << 30, tables: vec![table("a"), table("b")] };
    let run = |seed, settings| {
        let sql = "select count(*), sum(a.v - b.v) from a join b using (k)";
        let (rows, outcome) = scenario.run(seed, &format!("join_distribution=partitioned {settings}"), sql);
        assert_eq!(rows, [["1002000", "0"]], "seed {seed}");
        outcome
    };
    let [first, again, other] = [1, 1, 2].map(|seed| run(seed, ""));
    assert!(first.nodes.iter().all(|node| node.rows_probed > 0) && first.nodes.iter().any(|node| node.steals > 0));
    assert_eq!(format!("{first:?}"), format!("{again:?}"));
    assert_ne!(format!("{first:?}"), format!("{other:?}"));
    assert!(run(3, "spilling=always").nodes.iter().any(|node| node.spilled_bytes() > 0));
}

#[test]
fn a_recursion_without_first_rows_ends_before_the_table_of_its_step_is_built() {
    let edges = Table { name: "edges", files: 3, rows: 9000, row: |n| format!("{n},{}", n + 1) };
    let sql = "with recursive r(k) as (select value from range(3) where value > 5 union all select v from r join edges using (k))
        select count(*) from r";
    assert_eq!(Scenario { nodes: 2, memory_bytes: 1 << 30, tables: vec![edges] }.run(1, "", sql).0, [["0"]]);
}

#[test]
fn a_small_node_steals_no_bucket_that_only_a_large_one_can_finish() {
    let wide = Table { name: "wide", files: 8, rows: 12_000, row: |n| format!("{},{n:x>1500}", n * 7919 % 12_000) };
    let scenario = Scenario { nodes: 2, memory_bytes: 1 << 30, tables: vec![wide] };
    let (rows, _) =
        scenario.run_with(Handicap::MemoryBytes(1 << 20), 1, "sharing=always", "select * from wide order by k");
    assert!(rows.iter().map(|row| row[0].parse::<u64>().unwrap()).eq(0..12_000));
}

#[test]
fn a_window_copies_no_bucket_to_a_node_that_is_too_small_for_it() {
    let wide = Table { name: "wide", files: 6, rows: 6000, row: |n| format!("{},{n:x>1500}", n * 7919 % 6000) };
    let scenario = Scenario { nodes: 3, memory_bytes: 1 << 30, tables: vec![wide] };
    let sql = "select count(distinct before) from (select lag(v) over (order by k) as before from wide)";
    assert_eq!(scenario.run_with(Handicap::MemoryBytes(1 << 20), 1, "", sql).0, [["5999"]]);
}
