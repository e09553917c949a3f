//! Each of XPRS's policies changes what the nodes do. On virtual time, the figures that show it are exact.

use evenkeel_common::metrics::NodeReport;
use evenkeel_coordinator::Outcome;

use super::{Scenario, Table};

fn numbers(name: &'static str, files: u64, rows: u64) -> Table {
    Table { name, files, rows, row: |n| format!("{n},{n}") }
}

fn texts(name: &'static str, files: u64, rows: u64) -> Table {
    Table { name, files, rows, row: |n| format!("{n},{}{n}", "x".repeat(200)) }
}

/// Runs `sql` under two values of a setting, and checks that the answer is the same.
fn under(scenario: &Scenario, settings: [&str; 2], sql: &str) -> [Outcome; 2] {
    let [(rows, outcome), (other_rows, other)] = settings.map(|settings| scenario.run(1, settings, sql));
    assert_eq!(rows, other_rows);
    [outcome, other]
}

fn spilled(outcome: &Outcome) -> u64 {
    outcome.nodes.iter().map(NodeReport::spilled_bytes).sum()
}

#[test]
fn choose_nodes_partitions_a_build_whose_copies_would_spill() {
    let tables = vec![numbers("facts", 3, 300_000), numbers("names", 3, 40_000)];
    let scenario = Scenario { nodes: 3, memory_bytes: 1 << 20, tables };
    let sql = "select count(*), max(names.v + facts.v) from facts left join names on names.k = facts.k % 40000";
    let [on, off] = under(&scenario, ["choose_nodes=on", "choose_nodes=off"], sql);
    assert!(spilled(&on) < spilled(&off), "{} {}", spilled(&on), spilled(&off));
}

#[test]
fn the_join_with_the_larger_memory_coefficient_spills_less() {
    let tables = vec![numbers("facts", 30, 600_000), numbers("small", 6, 64_000), numbers("large", 15, 290_000)];
    let scenario = Scenario { nodes: 1, memory_bytes: 3400 << 10, tables };
    // The same rows probe both tables, so a byte saves more in the smaller one.
    let sql = "select max(small.v), max(large.v)
        from facts left join small on small.k = facts.k % 64000 left join large on large.k = facts.v % 290000";
    let settings = ["memory_division=coefficient batch_rows=2048", "memory_division=equal batch_rows=2048"];
    let [by_coefficient, equal] = under(&scenario, settings, sql);
    let [by_coefficient, equal] = [by_coefficient, equal].map(|outcome| {
        let small_build = outcome.nodes[0].operators.iter().find(|op| op.rows_in == 64_000);
        small_build.unwrap().spilled_bytes
    });
    assert!(2 * by_coefficient < equal, "{by_coefficient} {equal}");
}

#[test]
fn pairing_runs_an_io_bound_chain_beside_a_cpu_bound_one() {
    let hot = Table { name: "hot", files: 20, rows: 1_000, row: |n| format!("0,{n}") };
    let scenario = Scenario { nodes: 1, memory_bytes: 1 << 30, tables: vec![texts("wide", 60, 6_000), hot] };
    let sql =
        "select max(length(v)) from wide union all select max(a.v + b.v) from hot a join hot b using (k) order by 1";
    let [on, off] = under(&scenario, ["pairing=on", "pairing=off"], sql);
    let scan_end_ns = |outcome: &Outcome| {
        let spans = outcome.trace.iter().flat_map(|trace| &trace.nodes[0].workers).flatten();
        spans.filter(|span| span.op.index() == 0).map(|span| span.start_ns).max().unwrap()
    };
    assert!(scan_end_ns(&on) < scan_end_ns(&off));
    let is_paired = |outcome: &Outcome| format!("{:?}", outcome.nodes).contains("I/O-bound");
    assert!(is_paired(&on) && !is_paired(&off));
}
