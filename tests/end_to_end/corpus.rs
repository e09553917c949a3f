//! The SQL files in `tests/sql`, on every shape of cluster.

use std::sync::Mutex;

use evenkeel_common::{Error, Result};
use sqllogictest::{DB, DBOutput, DefaultColumnType, Runner};

use crate::harness::{Client, TestCluster, corpus_data};

struct Connection<'a, 'b>(&'a Mutex<Client<'b>>);

impl DB for Connection<'_, '_> {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        // The runner has an executor of its own, inside which Tokio's cannot be entered.
        let run = || self.0.lock().unwrap().try_rows(sql);
        let thread = std::thread::Builder::new().stack_size(64 << 20);
        let mut rows = std::thread::scope(|scope| thread.spawn_scoped(scope, run).unwrap().join().unwrap())?;
        rows.iter_mut().flatten().filter(|cell| cell.is_empty()).for_each(|cell| *cell = "(empty)".into());
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)], rows })
    }
}

/// Returns the number of steals, and the bytes spilled.
fn run_corpus(nodes: usize, threads: usize, settings: &str) -> (u64, u64) {
    let cluster = TestCluster::start(nodes, threads, settings);
    let mut files: Vec<_> =
        corpus_data().with_file_name("sql").read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    files.sort();
    assert!(files.len() > 5);
    let (mut steals, mut spilled, mut faults) = (0, 0, Vec::new());
    for file in files {
        let client = Mutex::new(cluster.client(&corpus_data()));
        let mut runner = Runner::new(|| async { Ok(Connection(&client)) });
        let records = sqllogictest::parse_file(&file).unwrap().into_iter();
        faults.extend(
            records.filter_map(|record| runner.run(record).err()).map(|fault| fault.display(false).to_string()),
        );
        spilled += client.lock().unwrap().reports.iter().map(|node| node.spilled_bytes()).sum::<u64>();
        steals += client.lock().unwrap().take_total(|node| node.steals);
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    (steals, spilled)
}

const TINY: &str = "batch_rows=3 queue_batches=1";

#[test]
fn one_node() {
    run_corpus(1, 2, "");
}

#[test]
fn one_node_with_tiny_batches() {
    run_corpus(1, 3, TINY);
}

#[test]
fn three_nodes_partitioned() {
    assert_eq!(run_corpus(3, 1, "join_distribution=partitioned placement=fixed sharing=off"), (0, 0));
}

#[test]
fn three_nodes_replicated_with_tiny_batches() {
    run_corpus(3, 2, &format!("join_distribution=replicated compression=always {TINY}"));
}

#[test]
fn three_nodes_partitioned_always_sharing_with_tiny_batches() {
    assert!(run_corpus(3, 2, &format!("join_distribution=partitioned placement=fixed sharing=always {TINY}")).0 > 100);
}

#[test]
fn three_nodes_always_sharing_by_random_probing() {
    assert!(run_corpus(3, 1, "sharing=always broker=random").0 > 100);
}

#[test]
fn one_node_always_spilling_with_tiny_batches() {
    assert!(run_corpus(1, 2, &format!("spilling=always {TINY}")).1 > 10_000);
}

#[test]
fn three_nodes_always_spilling_and_sharing() {
    let (steals, spilled) =
        run_corpus(3, 2, &format!("join_distribution=partitioned sharing=always spilling=always {TINY}"));
    assert!(steals > 100 && spilled > 10_000, "{steals} steals, {spilled} bytes");
}

#[test]
fn three_nodes_with_small_homes() {
    run_corpus(3, 1, "home_size=rate_match home_nodes=random placement=fixed");
}

#[test]
fn synchronous_pipelining() {
    assert_eq!(run_corpus(2, 3, &format!("strategy=sp {TINY}")), (0, 0));
}

#[test]
fn progressive_sharing() {
    run_corpus(2, 3, &format!("strategy=ps join_distribution=partitioned {TINY}"));
}

#[test]
fn fixed_processing() {
    run_corpus(1, 5, "strategy=fp");
    assert!(run_corpus(3, 2, &format!("strategy=fp estimate_error=30 sharing=always {TINY}")).0 > 0);
}
