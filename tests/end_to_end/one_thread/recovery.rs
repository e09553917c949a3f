//! What a query keeps when a node is lost, leaves, joins or nearly stops.

use evenkeel_coordinator::Outcome;

use super::{Handicap, SLOWDOWN, Scenario, Table};

const JOIN: &str = "select count(*), sum(facts.v + keys.v) from facts join keys using (k)";
const SETTINGS: &str = "join_distribution=partitioned wave_time=5ms";

fn scenario() -> Scenario {
    let facts = Table { name: "facts", files: 2000, rows: 60_000, row: |n| format!("{},1", n % 500) };
    let keys = Table { name: "keys", files: 2, rows: 500, row: |n| format!("{n},2") };
    Scenario { nodes: 4, memory_bytes: 1 << 30, tables: vec![facts, keys] }
}

fn join(handicap: Handicap, settings: &str) -> Outcome {
    let (rows, outcome) = scenario().run_with(handicap, 1, &format!("{SETTINGS} {settings}"), JOIN);
    assert_eq!(rows, [["60000", "180000"]]);
    outcome
}

fn elapsed_ns(outcome: &Outcome) -> u64 {
    outcome.trace.as_ref().unwrap().elapsed_ns
}

fn busy_ns(outcome: &Outcome) -> u64 {
    outcome.nodes.iter().map(|node| node.busy_ns()).sum()
}

fn redone_ns(outcome: &Outcome) -> u64 {
    outcome.nodes.iter().map(|node| node.redone_ns).sum()
}

fn assert_told(outcome: &Outcome, words: &str) {
    let plan = &outcome.trace.as_ref().unwrap().plan;
    assert!(plan.iter().any(|line| line.starts_with("recovery:") && line.contains(words)), "{plan:#?}");
}

#[test]
fn a_killed_node_costs_the_open_wave_and_without_waves_all_the_work() {
    let usual = join(Handicap::None, "");
    let (late, work_ns) = (Handicap::KilledAt(elapsed_ns(&usual) * 4 / 5), busy_ns(&usual));
    let [with_waves, without] = ["", "wave_time=0"].map(|settings| join(late, settings));
    assert_eq!([usual.retries, with_waves.retries, without.retries], [0, 1, 1]);
    assert_told(&with_waves, "node-4");
    assert_eq!(redone_ns(&usual), 0);
    let percents @ [redone, busy, all] =
        [redone_ns(&with_waves), busy_ns(&with_waves), redone_ns(&without)].map(|ns| 100 * ns / work_ns);
    assert!(
        (50..100).contains(&all) && (1..all / 2).contains(&redone) && busy.abs_diff(100 + redone) < 3,
        "{percents:?}"
    );
}

#[test]
fn a_node_that_leaves_hands_its_work_over() {
    let usual = join(Handicap::None, "");
    let outcome = join(Handicap::LeavesAt(elapsed_ns(&usual) / 2), "");
    assert_told(&outcome, "node-4 is leaving");
    assert!(outcome.retries == 0 && redone_ns(&outcome) < busy_ns(&usual) / 100);
}

#[test]
fn a_node_that_joins_takes_work_from_a_running_query() {
    let without = join(Handicap::JoinsAt(u64::MAX / 2), "");
    let outcome = join(Handicap::JoinsAt(elapsed_ns(&without) / 5), "");
    assert_told(&outcome, "node-4 has joined");
    assert!(outcome.retries == 0 && elapsed_ns(&outcome) < elapsed_ns(&without) * 9 / 10);
}

#[test]
fn a_query_goes_on_without_a_node_that_has_nearly_stopped() {
    let usual = join(Handicap::None, "");
    let outcome = join(Handicap::NearlyStoppedAt(elapsed_ns(&usual) / 2), "");
    assert_told(&outcome, "node-4 has nearly stopped");
}

#[test]
fn a_result_that_streams_has_each_row_once() {
    let (scenario, sql) = (scenario(), "select k from facts");
    let usual_ns = elapsed_ns(&scenario.run(1, SETTINGS, sql).1);
    let (mut rows, outcome) = scenario.run_with(Handicap::KilledAt(usual_ns * 4 / 5), 1, SETTINGS, sql);
    assert_told(&outcome, "node-4");
    rows.sort();
    assert!(rows.len() == 60_000 && rows.chunk_by(|a, b| a == b).all(|equal| equal.len() == 120));
}

#[test]
fn a_window_ends_on_the_oldest_nodes_when_the_others_are_replaced_too_often() {
    let facts = Table { name: "facts", files: 4, rows: 60_000, row: |n| format!("{},1", n % 500) };
    let mut scenario = Scenario { nodes: 4, memory_bytes: 1 << 30, tables: vec![facts] };
    let sql = "select sum(place) from (select row_number() over (partition by k order by v) as place from facts)";
    let usual_ns = elapsed_ns(&scenario.run(1, SETTINGS, sql).1);
    scenario.nodes = 60;
    let (rows, outcome) = scenario.run_with(Handicap::ReplacedEvery(SLOWDOWN * usual_ns / 5), 1, "", sql);
    assert_eq!(rows, [[(500 * 120 * 121 / 2).to_string()]]);
    assert_told(&outcome, "keeps to 1 of");
}
