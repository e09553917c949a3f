//! A slow node and a hot key, on virtual time.

use evenkeel_common::OpId;
use evenkeel_common::metrics::trace::EventKind;

use super::{Handicap, Scenario, Table};

const JOIN: &str = "select count(*), sum(a.v - b.v) from a join b using (k)";

fn even_tables(memory_bytes: u64) -> Scenario {
    let table = |name| Table { name, files: 6, rows: 18_000, row: |n| format!("{},{n}", n * 7919) };
    Scenario { nodes: 3, memory_bytes, tables: vec![table("a"), table("b")] }
}

#[test]
fn a_slow_node_owns_fewer_buckets() {
    let (rows, outcome) =
        even_tables(1 << 30).run_with(Handicap::CpuShare(0.25), 1, "join_distribution=partitioned", JOIN);
    assert_eq!(rows, [["18000", "0"]]);
    let built = Vec::from_iter(outcome.nodes.iter().map(|node| node.operators[1].rows_in));
    assert_eq!(Vec::from_iter(built.iter().map(|rows| (rows + 1000) / 2000)), [4, 4, 1], "{built:?}");
}

#[test]
fn a_straggler_is_left_out_unless_its_memory_is_needed() {
    let sql = "explain select count(*) from (select value * 7 from range(9000000) group by 1)";
    for (share, memory_bytes, is_left_out) in [(0.25, 1 << 30, true), (0.5, 1 << 30, false), (0.25, 32 << 20, false)] {
        let (plan, _) = even_tables(memory_bytes).run_with(Handicap::CpuShare(share), 1, "home_size=rate_match", sql);
        let said = if is_left_out { "speed: node-3 is left out" } else { "speed: node-3 gets less work" };
        assert!(plan.concat().concat().contains(said), "{plan:?}");
    }
}

#[test]
fn a_node_that_takes_no_rows_does_not_stop_the_rows_for_others() {
    const THAW_NS: u64 = 900_000_000;
    let settings = "join_distribution=partitioned sharing=off queue_batches=1 batch_rows=64";
    let (rows, outcome) = even_tables(1 << 30).run_with(Handicap::FrozenUntil(THAW_NS), 1, settings, JOIN);
    assert_eq!(rows, [["18000", "0"]]);
    let last_scans = outcome.trace.unwrap().nodes.into_iter().map(|node| {
        let scans = node.workers.concat().into_iter().filter(|span| span.op == OpId(0));
        scans.map(|span| span.start_ns).max().unwrap()
    });
    assert_eq!(Vec::from_iter(last_scans.map(|ns| ns < THAW_NS / 2)), [true, true, false]);
}

#[test]
fn a_hot_build_key_is_built_and_shipped_in_pieces() {
    // The hot key has 2,400 rows of `a`, and 3 of `b`. The other keys of `a` are odd, and half of them are in `b`.
    let a = Table { name: "a", files: 3, rows: 3000, row: |n| format!("{},{n}", if n < 2400 { 0 } else { 2 * n + 1 }) };
    let b = Table { name: "b", files: 3, rows: 5400, row: |n| format!("{},{n}", if n < 3 { 0 } else { n }) };
    let scenario = Scenario { nodes: 3, memory_bytes: 1 << 30, tables: vec![a, b] };
    for key in ["k", "'a key too long for a view: ' || k"] {
        let sql = format!(
            "select count(*), count(a.v), count(b.v), sum(a.v) from (select {key} as k, v from b) b
             full join (select {key} as k, v from a) a on a.k = b.k and (a.v % 2 = 0 or a.v >= 2400)"
        );
        // Which bucket is stolen first depends on the seed.
        let ships_hot_bucket = |seed| {
            let (rows, outcome) =
                scenario.run(seed, "join_distribution=partitioned sharing=always batch_rows=16", &sql);
            let sum = (0..3000).map(|v| if v < 2400 && v % 2 == 0 { 3 * v } else { v }).sum::<u64>();
            assert_eq!(rows, [[5400 + 5097, 5400, 3600 + 5397, sum].map(|it| it.to_string())]);
            let mut decisions = outcome.nodes.iter().flat_map(|node| &node.operators).flat_map(|op| &op.decisions);
            assert!(decisions.any(|decision| decision.contains("was built in")), "{key}");
            outcome.nodes.iter().any(|node| node.table_bytes_shipped > 2400 * 2)
        };
        assert!((1..=6).any(ships_hot_bucket), "{key}");
    }
}

#[test]
fn a_build_is_stolen_and_its_thief_becomes_the_owner() {
    let sql =
        "select count(*), count(a.v), count(b.v) from a full join (select k + v % 2 as k, v from b) b on a.k = b.k";
    let (rows, outcome) =
        even_tables(1 << 30).run(1, "join_distribution=partitioned choose_nodes=off sharing=always", sql);
    assert_eq!(rows, [["27000", "18000", "18000"]]);
    let mut events = outcome.trace.unwrap().nodes.into_iter().flat_map(|node| node.events.kept);
    assert!(events.any(|event| matches!(event.what, EventKind::Stole { op: OpId(1), .. })));
}
