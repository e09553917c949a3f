//! Plans that depend on sizes: from samples, from the running query, and rewrites that keep results small.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use evenkeel_bench::generators::tpch;

use crate::harness::{GENERATED, TPCH_SCALE, TestCluster, write_parquet};

/// The estimate in the lines that follow the first `operator` of a plan.
fn estimate<'a>(plan: &'a str, operator: &str) -> &'a str {
    plan.split_once(operator).and_then(|(_, rest)| rest.split_once('~')?.1.split_once(' ')).unwrap().0
}

/// The name of a column, and its value in each row.
type Column = (&'static str, fn(i64) -> i64);

fn write_table(folder: &std::path::Path, name: &str, rows: i64, columns: &[Column]) {
    let columns = columns
        .iter()
        .map(|(name, value)| (name, Arc::new(Int64Array::from_iter_values((0..rows).map(value))) as ArrayRef));
    write_parquet(&folder.join(format!("{name}.parquet")), &RecordBatch::try_from_iter(columns).unwrap(), 100_000);
}

#[test]
fn a_sample_sees_correlated_filters_hot_keys_and_a_long_calendar() {
    let (folder, cluster) = (tempfile::tempdir().unwrap(), TestCluster::start(1, 1, ""));
    let hot = |row| if row % 2 == 0 { 0 } else { row };
    write_table(
        folder.path(),
        "t",
        4000,
        &[("a", |row| row % 10), ("b", |row| row % 10), ("hot", hot), ("day", |row| 5000 + row % 100)],
    );
    write_table(folder.path(), "days", 8000, &[("day", |row| row), ("year", |row| row / 50)]);
    let mut client = cluster.client(folder.path());
    for (sql, operator, rows) in [
        ("select * from t where a = 1 and b = 1", "scan", "400"),
        ("select 1 from t x join t y using (hot)", "probe", "4.0M"),
        ("select 1 from t join days using (day) where year = 100", "probe", "2000"),
    ] {
        let plan = client.text(&format!("explain {sql}"));
        assert_eq!(estimate(&plan, operator), rows, "{plan}");
    }
}

#[test]
fn a_choose_node_turns_a_join_round_and_keeps_what_was_computed() {
    // The filter is taken to keep little of the series.
    let sql = "select count(value + customer) from purchases
        left join (select * from range(700000) where value / 2000000 = 0) on customer = value";
    for (nodes, settings) in [(1, ""), (3, ""), (2, "sharing=always spilling=always")] {
        let cluster = TestCluster::start(nodes, 2, settings);
        let mut client = cluster.client(&GENERATED);
        assert!(client.text(&format!("explain {sql}")).contains("keeping probe rows"));
        let plan = client.text(&format!("explain analyze {sql}"));
        let (last, first) = plan.split_once("The plan before").unwrap();
        assert!(last.contains("keeping build rows") && last.contains("inherit") && !last.contains("series"), "{plan}");
        assert!(first.contains("series, 700000 rows"), "{plan}");
        assert_eq!(client.text(sql), "160000");
        client.rows("set choose_nodes = off");
        assert!(!client.text(&format!("explain analyze {sql}")).contains("choose"));
    }
}

#[test]
fn the_trace_of_a_query_with_two_plans_has_both() {
    let sql = "select count(value + customer) from purchases
        left join (select * from range(700000) where value / 2000000 = 0) on customer = value";
    let cluster = TestCluster::start(2, 1, "");
    let mut client = cluster.client(&GENERATED);
    client.session.traced = true;
    client.rows(sql);
    let trace = client.traces.pop().unwrap();
    let series = trace.operators.iter().position(|it| it.contains("earlier plan: series")).unwrap();
    let spans = Vec::from_iter(trace.nodes.iter().flat_map(|node| node.workers.concat()));
    assert!(spans.iter().any(|span| span.op.index() == series));
    assert!(spans.iter().all(|span| span.op.index() < trace.operators.len()));
    assert!(trace.reports.iter().all(|node| node.operators.len() == trace.operators.len()));
}

/// With small batches, these tables are large enough for every rewrite and for choose nodes.
#[test]
fn tpch_has_one_answer_in_any_order_of_joins() {
    let (plain, small) = (TestCluster::start(1, 1, "choose_nodes=off"), TestCluster::start(2, 2, "batch_rows=200"));
    let (mut plain, mut small) = (plain.client(&GENERATED), small.client(&GENERATED));
    for (number, sql) in (1..).zip(tpch::queries(TPCH_SCALE)) {
        let expected = plain.text(&sql);
        for seed in [0, number].into_iter().take(if [2, 5, 7, 8, 9, 21].contains(&number) { 2 } else { 1 }) {
            small.session.settings.random_join_order = seed;
            assert_eq!(small.text(&sql), expected, "seed {seed}: {sql}");
        }
    }
    let plans = [1, 2, 3].map(|seed| {
        small.session.settings.random_join_order = seed;
        small.text(&format!("explain {}", tpch::queries(TPCH_SCALE)[7]))
    });
    assert!(plans[0] != plans[1] && plans[1] != plans[2]);
}

#[test]
fn groups_are_formed_below_joins_where_that_shrinks_them() {
    let (late, early) = (TestCluster::start(1, 1, "batch_rows=65536"), TestCluster::start(2, 1, "batch_rows=500"));
    let (mut late, mut early) = (late.client(&GENERATED), early.client(&GENERATED));
    for (sql, early_key) in [
        (
            "select s_name, sum(l_quantity), avg(l_tax), count(*), min(l_shipdate), max(s_acctbal), count(s_phone) from lineitem join supplier on l_suppkey = s_suppkey group by 1 order by 1",
            "l_suppkey",
        ),
        (
            "select c_name, count(o_orderkey), sum(o_totalprice) from customer left join orders on c_custkey = o_custkey group by 1 order by 1",
            "o_custkey",
        ),
        (
            "select count(*), sum(l_orderkey) from lineitem join partsupp on l_suppkey = ps_suppkey and ps_availqty < 900",
            "l_suppkey",
        ),
    ] {
        let marker = format!("combine by [{early_key}]");
        assert!(early.text(&format!("explain {sql}")).contains(&marker), "{sql}");
        assert!(!late.text(&format!("explain {sql}")).contains(&marker), "{sql}");
        assert_eq!(early.text(sql), late.text(sql), "{sql}");
    }
    // A row that the join drops must not fail, and one that an outer join makes up must be counted.
    let guarded = "select sum(10 / (l_suppkey - 1)) from lineitem join supplier on l_suppkey = s_suppkey and s_name <> 'Supplier#000000001'";
    let counted =
        "select c_name, count(*) from customer left join orders on c_custkey = o_custkey group by 1 order by 1";
    let empty = "select count(*), sum(l_tax) from lineitem join partsupp on l_suppkey = ps_suppkey * 1000";
    [guarded, counted, empty].into_iter().for_each(|sql| assert_eq!(early.text(sql), late.text(sql), "{sql}"));
    // Four billion pairs.
    assert_eq!(early.text("select count(*) > 1e9 from lineitem a join lineitem b using (l_linestatus)"), "true");
}

#[test]
fn triangles_around_a_hub_are_found_without_its_pairs() {
    let (folder, cluster) = (tempfile::tempdir().unwrap(), TestCluster::start(2, 1, ""));
    // The hub has 40,000 edges in and as many out. Each of its neighbours with an even number has one to the next.
    let source = |row| [0, 1 + row / 3, 2 + row / 3 * 2][row as usize % 3];
    let target = |row| [1 + row / 3, 0, 3 + row / 3 * 2][row as usize % 3];
    write_table(folder.path(), "e", 120_000, &[("s", source), ("t", target)]);
    let sql = "select count(*) from e a join e b on a.t = b.s join e c on b.t = c.s and c.t = a.s";
    let mut client = cluster.client(folder.path());
    assert_eq!(client.text(sql), (3 * 19_999).to_string());
    assert!(client.take_total(|node| node.rows_probed) < 2_000_000);
}

#[test]
fn rows_that_have_met_are_not_sent_again() {
    let cluster = TestCluster::start(3, 1, "join_distribution=partitioned sharing=off batch_rows=65536");
    let mut client = cluster.client(&GENERATED);
    for (sql, operator) in [
        (
            "select l_orderkey, o_clerk, max(l_tax) from lineitem join orders on l_orderkey = o_orderkey group by 1, 2",
            "aggregate [",
        ),
        (
            "select * from orders join (select l_orderkey, max(l_tax) from lineitem group by 1) on l_orderkey = o_orderkey",
            "combine by",
        ),
    ] {
        let plan = client.text(&format!("explain analyze {sql}"));
        let figures = plan.split_once(operator).unwrap().1.lines().filter(|line| line.contains(" sent")).take(3);
        assert_eq!(figures.filter(|line| line.ends_with(" 0 B sent")).count(), 3, "{plan}");
    }
    let groups = "select count(*), count(k), sum(n) from (select k, count(*) n from (select nullif(l_orderkey, 1) k from lineitem) group by k) left join orders on k = o_orderkey";
    assert_eq!(client.text(groups), "15000 14999 60175");
}

#[test]
fn a_stored_query_is_computed_only_for_the_rows_that_some_reader_wants() {
    let cluster = TestCluster::start(1, 1, "");
    let mut client = cluster.client(&GENERATED);
    let sql = "with n as materialized (select l_linenumber as line, count(*) as n from lineitem group by 1)
        select a.n - b.n from n a, n b where a.line = 1 and b.line = 7";
    let counts = |line| format!("(select count(*) from lineitem where l_linenumber = {line})");
    assert_eq!(client.text(sql), client.text(&format!("select {} - {}", counts(1), counts(7))));
    let mut is_scan_filtered = |sql: &str| {
        let plan = client.text(&format!("explain {sql}"));
        plan.split_once("scan lineitem").unwrap().1.lines().nth(1).unwrap().contains("filter l_linenumber")
    };
    assert!(is_scan_filtered(sql));
    assert!(!is_scan_filtered(&format!("{sql} or b.n = 3")));
}
