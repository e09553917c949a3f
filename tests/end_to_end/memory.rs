//! Queries that are far larger than their memory.

use std::os::unix::process::CommandExt;

use crate::harness::{GENERATED, TestCluster, assert_failed, evenkeel};

const MEMORY: u64 = 2 << 20;
/// The batches that the workers hold at one moment. They do not shrink with so small a budget.
const IN_FLIGHT_BYTES: u64 = 1 << 20;
const WIDE: &str = "repeat('x', 40) || cast(value as varchar)";

/// Runs each statement in little memory and in plenty. Returns what EXPLAIN ANALYZE says of each in little.
fn compare(nodes: usize, statements: &[String]) -> Vec<String> {
    let (tight, roomy) = (TestCluster::with_memory(nodes, 2, MEMORY, "batch_rows=512"), TestCluster::start(1, 2, ""));
    let (mut tight, mut roomy) = (tight.client(&GENERATED), roomy.client(&GENERATED));
    tight.session.traced = true;
    let check = |sql: &String| {
        assert_eq!(tight.text(sql), roomy.text(sql), "{sql}");
        let operators = tight.reports.iter().flat_map(|node| &node.operators);
        let decisions = operators.flat_map(|op| op.decisions.clone()).collect::<Vec<_>>().join("\n");
        let peak = tight.reports.iter().map(|node| node.peak_memory_bytes).max().unwrap();
        assert!(tight.take_total(|node| node.spilled_bytes()) > 0, "{sql}");
        assert!(peak < MEMORY * 5 / 4 + IN_FLIGHT_BYTES, "{peak} bytes for {sql}");
        assert_eq!(roomy.take_total(|node| node.spilled_bytes()), 0);
        decisions
    };
    statements.iter().map(check).collect()
}

#[test]
fn a_build_side_of_many_times_the_memory_is_cut_again() {
    let side = |rows| format!("(select value * 3 as k, repeat('y', 150) || {WIDE} as text from range({rows}))");
    let join = |kind| {
        let (a, b) = (side(130_000), side(120_000));
        format!("select count(*), count(a.k), max(a.text), min(b.text) from {a} a {kind} join {b} b on a.k = b.k * 2")
    };
    let decisions = compare(1, &[join("full")]);
    assert!(
        decisions[0].contains("partitions on disk") && !decisions[0].contains(" 0 partitions cut"),
        "{decisions:?}"
    );
    compare(2, &[join("left")]);
}

#[test]
fn one_key_larger_than_the_memory_is_joined_in_passes() {
    // The filter is not expected to leave so few rows, so the narrower side is built.
    let probe = format!(
        "(select value as k, {WIDE} as x, 'y' || value as y, 'z' || value as z from range(130000) where value < 40)"
    );
    let build = format!("(select value / 49990 + 7 as k, value as v, {WIDE} as text from range(50000))");
    let on = "a.k = b.k and v % 9 = 1";
    let full =
        format!("select count(*), count(a.k), max(text), max(x || y || z) from {probe} a full join {build} b on {on}");
    let left = format!("select count(*), max(text), max(x || y || z) from {probe} a left join {build} b on a.k = b.k");
    compare(1, &[full, left]);
}

#[test]
fn groups_and_sorts_and_stored_rows_spill() {
    let rows = format!("(select value * 7919 % 50021 as k, {WIDE} as text from range(100000))");
    compare(
        1,
        &[
            format!(
                "select count(*), sum(n), max(last) from (select k, count(*) n, max(text) as last from {rows} group by k)"
            ),
            format!("select k, text from {rows} order by k, text offset 99990"),
            format!("with t as materialized {rows} select max(text) from t union all select max(text) from t"),
            format!("select sum(n) from (select row_number() over (partition by k order by text) n from {rows})"),
        ],
    );
}

#[test]
fn one_partition_and_one_group_of_many_times_the_memory_spill() {
    let rows = format!("(select value * 7919 % 50021 as k, value as v, {WIDE} as text from range(100000))");
    let frames = "rank() over (order by k) a, sum(v) over (order by k) b, lag(text) over (order by k, v) c";
    let statements = [
        format!("select sum(a), sum(b % 1000), min(c) from (select {frames} from {rows})"),
        format!("select count(distinct text), count(distinct k) from {rows}"),
    ];
    compare(1, &statements);
    compare(2, &statements[..1]);
    let median = "select median(value), percentile_cont(0.25) within group (order by value desc) from range(500002)";
    assert_eq!(TestCluster::with_memory(1, 2, 2 * MEMORY, "").client(&GENERATED).text(median), "250000.5 375000.75");
}

#[test]
fn a_full_disk_fails_the_query_with_its_cause_and_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = evenkeel(folder.path(), "sql --memory 2MB --spill a --spill b -c");
    command.arg(format!("select count(*) from range(1000); select {WIDE} as text from range(900000) order by 1"));
    let limit_files = || {
        let limit = libc::rlimit { rlim_cur: 1 << 20, rlim_max: 1 << 20 };
        // SAFETY: the pointer is to a live `rlimit`, and both calls are safe after a fork.
        unsafe { (libc::signal(libc::SIGXFSZ, libc::SIG_IGN), libc::setrlimit(libc::RLIMIT_FSIZE, &limit)) };
        Ok(())
    };
    // SAFETY: as above.
    let output = unsafe { command.pre_exec(limit_files) }.output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("1000"));
    assert_failed(output, 1, "does not fit in memory, and cannot spill here");
    assert!(["a", "b"].iter().all(|spill| folder.path().join(spill).read_dir().unwrap().next().is_none()));
}

#[test]
fn fixed_processing_ends_when_queues_fill_and_memory_is_tight() {
    let union = "select value % 7 as k from range(3000) union all select value % 9 from range(3000) group by 1";
    let matches =
        format!("select count(*) from ({union}) u join (select value % 10 as k from range(2000)) t using (k)");
    let groups = format!("select count(*) from (select distinct value % 5000, {WIDE} > 'x' from range(200000))");
    for (memory, queue_batches) in [(MEMORY / 16, 16), (MEMORY, 1)] {
        let settings = format!("strategy=fp batch_rows=64 queue_batches={queue_batches} statement_timeout=120s");
        let cluster = TestCluster::with_memory(1, 2, memory, &settings);
        assert_eq!([&matches, &groups].map(|sql| cluster.client(&GENERATED).text(sql)), ["601800", "5000"]);
    }
}

#[test]
fn steals_that_come_while_spilled_partitions_are_joined_double_no_rows() {
    let side = |rows| format!("(select value % 30000 as k, {WIDE} as text from range({rows}))");
    let sql =
        format!("select count(*), count(a.text || b.text) from {} a join {} b using (k)", side(90_000), side(30_000));
    for distribution in ["replicated", "partitioned"] {
        let settings = format!("batch_rows=512 sharing=always join_distribution={distribution}");
        let cluster = TestCluster::with_memory(3, 1, MEMORY, &settings);
        assert_eq!(cluster.client(&GENERATED).text(&sql), "90000 90000");
    }
}
