//! What becomes of a query and its node processes when one of them is interrupted or killed.
#![cfg(target_os = "linux")]

use std::fs;
use std::process::Child;

use tempfile::TempDir;

use crate::harness::{GENERATED, assert_failed, evenkeel, eventually, succeeds};

pub const ENDLESS: &str = "select max(a.l_tax + b.l_tax + c.l_tax) from lineitem a, lineitem b, lineitem c";

/// Long enough to be interrupted.
pub const LONG: &str = if cfg!(debug_assertions) {
    "select count(*) / 60175.0 / 800 n, max(l_linenumber + c_custkey) - 800 m from lineitem, customer where c_custkey <= 800"
} else {
    "select count(*) / 60175.0 / 15000 n, max(l_linenumber + o_orderkey) - 60000 m from lineitem, orders"
};
pub const LONG_ANSWER: &str = "n,m\n1.0,7\n";

pub fn signal(process: u32, signal: i32) {
    // SAFETY: `kill` takes no pointers.
    assert_eq!(unsafe { libc::kill(process as i32, signal) }, 0);
}

fn threads(process: u32) -> impl Iterator<Item = std::path::PathBuf> {
    fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten().map(|thread| thread.path())
}

/// The processes that `parent` has started, oldest first.
pub fn children(parent: u32) -> Vec<u32> {
    let lists = threads(parent).filter_map(|thread| fs::read_to_string(thread.join("children")).ok());
    let mut children: Vec<u32> = lists.collect::<String>().split_whitespace().map(|id| id.parse().unwrap()).collect();
    children.sort_unstable();
    children
}

/// Whether one of a process's workers has used a twentieth of a second.
pub fn is_working(process: u32) -> bool {
    let stats = threads(process).filter_map(|thread| fs::read_to_string(thread.join("stat")).ok());
    stats
        .filter(|stat| stat.contains("(worker-"))
        .any(|stat| stat.split(' ').nth(13).unwrap().parse::<u64>().unwrap() >= 5)
}

fn has_ended(process: u32) -> bool {
    fs::read_to_string(format!("/proc/{process}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

/// A command in the middle of a query, and its two nodes.
fn busy_cluster(sql: &str) -> (TempDir, Child, Vec<u32>) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = evenkeel(folder.path(), "sql --nodes 2 --threads 1 --output out.csv --data");
    let child = command.arg(&*GENERATED).args(["-c", sql]).spawn().unwrap();
    let nodes = eventually("both nodes work", || {
        Some(children(child.id())).filter(|nodes| nodes.len() == 2 && nodes.iter().all(|node| is_working(*node)))
    });
    (folder, child, nodes)
}

fn assert_nothing_is_left(folder: &TempDir, nodes: &[u32]) {
    eventually("the nodes have ended", || nodes.iter().all(|node| has_ended(*node)).then_some(()));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn ctrl_c_stops_the_query_and_the_nodes() {
    let (folder, child, nodes) = busy_cluster(ENDLESS);
    signal(child.id(), libc::SIGINT);
    assert_eq!(child.wait_with_output().unwrap().status.code(), Some(130));
    assert_nothing_is_left(&folder, &nodes);
}

#[test]
fn no_node_outlives_a_killed_command() {
    let (folder, mut child, nodes) = busy_cluster(ENDLESS);
    child.kill().unwrap();
    child.wait().unwrap();
    assert_nothing_is_left(&folder, &nodes);
}

#[test]
fn losing_every_node_fails_the_statement_by_name() {
    let (folder, child, nodes) = busy_cluster(ENDLESS);
    nodes.iter().for_each(|node| signal(*node, libc::SIGKILL));
    assert_failed(child.wait_with_output().unwrap(), 1, "node-");
    assert_nothing_is_left(&folder, &nodes);
}

#[test]
fn the_statement_runs_again_on_the_node_that_is_left() {
    let (folder, child, nodes) = busy_cluster(LONG);
    signal(nodes[0], libc::SIGKILL);
    assert!(child.wait_with_output().unwrap().status.success());
    assert_eq!(fs::read_to_string(folder.path().join("out.csv")).unwrap(), LONG_ANSWER);
}

#[test]
fn nodes_with_network_threads_give_the_same_answer() {
    let answer = |flags| succeeds(&mut evenkeel(&GENERATED, &format!("sql --data . {flags} -f _queries/q09.sql")));
    let shuffled =
        "--nodes 3 --threads 8 --set home_size=maximum --set join_distribution=partitioned --set sharing=always";
    assert_eq!(answer(shuffled), answer("--threads 1"));
}
