//! Many queries at once, and how few nodes each of them takes.

use evenkeel_bench::generators::skew::KEY_QUERY;

use crate::harness::{GENERATED, TestCluster, evenkeel, succeeds};

const SMALL: &str = "select count(*) from nation join region on n_regionkey = r_regionkey";

#[test]
fn a_small_query_takes_one_node_and_the_next_takes_another() {
    let cluster = TestCluster::start(4, 1, "home_size=max_dp home_nodes=round_robin");
    let (mut client, mut chosen) = (cluster.client(&GENERATED), Vec::new());
    for _ in 0..4 {
        assert_eq!(client.text(SMALL), "25");
        assert_eq!(client.reports.len(), 4);
        chosen.extend(client.reports.drain(..).filter(|node| node.busy_ns() > 0).map(|node| node.name));
    }
    assert_eq!(chosen, ["node-1", "node-2", "node-3", "node-4"]);
    assert!(client.text(&format!("explain {SMALL}")).contains("runs on 1 of 4 nodes, chosen by round_robin"));
}

#[test]
fn each_policy_sizes_a_joins_home_and_gives_the_same_answer() {
    let cluster = TestCluster::start(4, 1, "join_distribution=partitioned");
    let mut client = cluster.client(&GENERATED);
    let expected = client.text(KEY_QUERY);
    let join = "select count(*) from purchases join nation on customer = n_nationkey";
    for (size, nodes, home) in [("min_dp", "input", 1), ("max_dp", "avail_memory", 4), ("maximum", "disk_util", 4)] {
        client.rows(&format!("set home_size = '{size}'"));
        client.rows(&format!("set home_nodes = '{nodes}'"));
        let plan = client.text(&format!("explain {join}"));
        assert!(plan.contains(&format!("home: {home} of 4 nodes by {size}, chosen by {nodes}")), "{plan}");
        assert_eq!(client.text(KEY_QUERY), expected);
    }
}

#[test]
fn clients_that_must_wait_for_memory_all_get_right_answers() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = "bench tpch --scale 0.01 --only q03,q06,q13,q18 --memory 4MB --clients 6 --seconds 2 --data";
    let table = succeeds(evenkeel(folder.path(), arguments).arg(&*GENERATED));
    assert!(table.contains("p95") && table.contains("queries a second") && !table.contains("failed"), "{table}");
}
