//! A whole cluster in the test's own thread, with a simulated side for each of the engine's six seams.

mod balance;
mod disk;
mod policies;
mod world;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use evenkeel_common::env::Env;
use evenkeel_coordinator::{Coordinator, Outcome, Session, TableSources};
use evenkeel_node::{Node, NodeConfig};
use evenkeel_protocol::messages::ToCoordinator;
use evenkeel_protocol::transport::Link;
use evenkeel_protocol::transport::memory::Network;
use evenkeel_storage::io::Storage;
use evenkeel_storage::listing::Roots;
use tokio::sync::oneshot;

use self::disk::MemoryDisk;
use self::world::World;
use crate::harness::texts;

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
}

impl Scenario {
    /// Runs one statement. `settings` are pairs such as `sharing=off`, with spaces between them.
    fn run(&self, seed: u64, settings: &str, sql: &str) -> (Vec<Vec<String>>, Outcome) {
        self.run_with(Handicap::None, seed, settings, sql)
    }

    fn run_with(&self, handicap: Handicap, seed: u64, settings: &str, sql: &str) -> (Vec<Vec<String>>, Outcome) {
        let world = World::new(seed);
        let env = Env { clock: world.clone(), executor: world.clone(), entropy: world.clone() };
        let disk = MemoryDisk::new(&world, self.tables.iter().flat_map(Table::files));
        let storage = Storage { disk: Arc::new(disk), ..Storage::default() };
        let (coordinator, network) = (Coordinator::new(&env), Arc::<Network>::default());
        let listener = network.bind();
        let (address, mut workers) = (listener.address().unwrap(), Vec::new());
        coordinator.cluster.listen(listener);
        for number in 1..=self.nodes {
            let (memory_bytes, storage) = (self.memory_bytes, storage.clone());
            let config = NodeConfig { workers: 2, memory_bytes, storage, ..NodeConfig::default() };
            let (node, own_workers) = Node::unthreaded(&env, config).unwrap();
            let (endpoint, node_env) = (network.bind(), env.clone());
            let handicap = if number == self.nodes { handicap } else { Handicap::None };
            let from_ns = if let Handicap::FrozenUntil(ns) = handicap { ns } else { 0 };
            workers.extend(own_workers.into_iter().map(|worker| (worker, env.clone(), from_ns)));
            env.spawn(async move {
                let member = node.member(&format!("node-{number}"), endpoint.address().ok());
                let link = Link::join(&node_env, &*endpoint, address, &member).await.unwrap();
                let cpu_share = if let Handicap::CpuShare(share) = handicap { share } else { 1.0 };
                link.outbox.send(ToCoordinator::CpuShare(cpu_share)).unwrap();
                panic!("{}", node.serve(link, Some(&endpoint)).await);
            });
        }
        let sources = TableSources { roots: Roots::anywhere_in(storage), ..Default::default() };
        let mut session = Session::new(coordinator.clone(), sources);
        session.traced = true;
        for pair in format!("home_size=maximum batch_rows=256 {settings}").split_whitespace() {
            pair.split_once('=').map(|(name, value)| session.settings.set(name, value)).unwrap().unwrap();
        }
        self.tables.iter().for_each(|table| session.add_table(table.name, &Path::new("/").join(table.name)).unwrap());
        let ((done, result), nodes, sql) = (oneshot::channel(), self.nodes, sql.to_owned());
        let all_have_spoken = env.clock.sleep(Duration::from_millis(1));
        env.spawn(async move {
            coordinator.cluster.wait_for_nodes(nodes).await;
            all_have_spoken.await;
            let (mut answer, mut rows) = (session.execute(&sql).await.unwrap(), Vec::new());
            while let Some(batch) = answer.next().await.unwrap() {
                rows.extend(texts(&batch));
            }
            done.send((rows, answer.finish().await.unwrap())).ok();
        });
        world.run(&mut workers, |(worker, env, from_ns)| env.now_ns() >= *from_ns && worker.step(), result)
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
