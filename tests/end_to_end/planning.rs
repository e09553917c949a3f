//! What the planner makes of statements, and what the nodes then do not have to do.

use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, Float64Array, Int64Array, RecordBatch, TimestampMicrosecondArray};
use evenkeel_bench::generators::tpch;

use crate::harness::{GENERATED, TPCH_SCALE, TestCluster, corpus_data, write_parquet};

#[test]
fn tpch_has_one_answer_on_every_cluster() {
    let (alone, spread) =
        (TestCluster::start(1, 1, ""), TestCluster::start(3, 2, "join_distribution=partitioned sharing=always"));
    let (mut alone, mut spread) = (alone.client(&GENERATED), spread.client(&GENERATED));
    for sql in tpch::queries(TPCH_SCALE) {
        assert_eq!(alone.text(&sql), spread.text(&sql), "{sql}");
    }
}

#[test]
fn joins_are_ordered_by_cost_and_not_as_written() {
    let cluster = TestCluster::start(1, 1, "");
    let mut client = cluster.client(&GENERATED);
    let count = client.text(
        "select count(*) from lineitem, part, supplier, orders
         where l_partkey = p_partkey and l_suppkey = s_suppkey and l_orderkey = o_orderkey and o_orderkey < 4",
    );
    assert_eq!(count, "13");
    // As written, the 60,175 line items would be probed three times.
    assert!(client.take_total(|node| node.rows_probed) < 70_000);
}

#[test]
fn a_join_too_large_for_exhaustive_search_is_planned() {
    let cluster = TestCluster::start(1, 2, "");
    let joins: String =
        (1..70).map(|at| format!(" join nation n{at} on n{at}.n_nationkey = n{}.n_nationkey", at - 1)).collect();
    let sql = format!("select count(*) from nation n0{joins}");
    let thread = std::thread::Builder::new().stack_size(256 << 20).spawn(move || cluster.client(&GENERATED).text(&sql));
    assert_eq!(thread.unwrap().join().unwrap(), "25");
}

#[test]
fn a_small_side_is_replicated_and_two_large_ones_are_partitioned() {
    let cluster = TestCluster::start(4, 1, "");
    let mut client = cluster.client(&GENERATED);
    let plan = client.text("explain select count(*) from lineitem join supplier on l_suppkey = s_suppkey");
    assert!(
        plan.contains("build replicated") && plan.contains("broadcast to #1") && plan.contains("after #1"),
        "{plan}"
    );
    let plan = client.text("explain select max(a.l_tax + b.l_tax) from lineitem a, lineitem b");
    assert!(plan.contains("broadcast to #1") && !plan.contains("gathered to #3"), "{plan}");
    let plan = client.text("explain select count(*) from lineitem a join lineitem b using (l_orderkey)");
    assert!(
        plan.contains("build partitioned") && plan.contains("hashed on l_orderkey") && plan.contains("on 4 nodes"),
        "{plan}"
    );
}

#[test]
fn explain_analyze_has_each_nodes_rows() {
    let cluster = TestCluster::start(2, 1, "placement=fixed");
    let plan = cluster.client(&GENERATED).text("explain analyze select rank() over (order by n_name) from nation");
    assert!(plan.contains("window [rank]"), "{plan}");
    assert!(plan.contains("node-1: 0 rows in, 25 out") && plan.contains("node-2: 0 rows in, 0 out"), "{plan}");
    assert_eq!(plan.contains("unoptimized"), cfg!(debug_assertions));
}

#[test]
fn row_groups_are_pruned_but_never_one_with_nan() {
    let folder = tempfile::tempdir().unwrap();
    let floats = Float64Array::from_iter_values((0..100).map(|row| if row == 3 { f64::NAN } else { f64::from(row) }));
    let columns: [(&str, ArrayRef); 2] =
        [("k", Arc::new(Int64Array::from_iter_values(0..100))), ("x", Arc::new(floats))];
    write_parquet(&folder.path().join("t.parquet"), &RecordBatch::try_from_iter(columns).unwrap(), 10);
    let cluster = TestCluster::start(1, 1, "");
    let mut client = cluster.client(folder.path());
    assert!(client.text("explain select k from t where k between 15 and 25").contains("scan t [k], 2 of 10 parts"));
    assert_eq!(client.text("select count(*) from t where k between 15 and 25"), "11");
    assert_eq!(client.text("select k from t where x > 98.5 order by k"), "3\n99");
}

#[test]
fn a_limit_or_an_empty_build_side_stops_the_producers() {
    for nodes in [1, 3] {
        let cluster = TestCluster::start(nodes, 2, "");
        let mut client = cluster.client(&GENERATED);
        // Neither would end within the harness's patience if it ran to its end.
        assert_eq!(client.rows("select a.l_tax from lineitem a, lineitem b, lineitem c limit 3").len(), 3);
        let none =
            "select count(*) from range(1000000000000) join nation on value = n_nationkey where n_name like '%?%'";
        assert_eq!(client.text(none), "0");
    }
}

#[test]
fn views_settings_and_external_tables_work() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pipes.txt");
    std::fs::write(&path, "1|007\n2|\"a\nb\"\n").unwrap();
    let cluster = TestCluster::start(2, 1, "");
    let mut client = cluster.client(&corpus_data());
    let options = "options ('format.has_header' 'false', 'delimiter' '|')";
    client.rows(&format!(
        "create external table pipes (n int, code varchar) stored as csv location '{}' {options}",
        path.display()
    ));
    client.rows(&format!("create external table lands stored as parquet location '{}/nation'", GENERATED.display()));
    client.rows("create view named as select code, n_name from pipes join lands on n = n_nationkey");
    assert_eq!(client.text("select * from named order by code"), "007 ARGENTINA\na\nb BRAZIL");
    assert!(client.text("show tables").contains("public named VIEW"));

    for (sql, value) in
        [("set sharing = off", "off"), ("set sharing to on", "on"), ("SET Sharing = 'ALWAYS'", "always")]
    {
        client.rows(sql);
        assert_eq!(client.text("show sharing"), format!("sharing {value}"));
    }
    assert!(client.try_rows("set sharing = 3").unwrap_err().to_string().contains("one of on, off, always"));
    client.rows("drop table pipes");
    assert!(client.try_rows("select * from pipes").unwrap_err().to_string().contains("not found"));
}

#[test]
fn a_view_sees_files_that_came_after_it() {
    let folder = tempfile::tempdir().unwrap();
    let add = |file: &str, text: &str| std::fs::write(folder.path().join("t").join(file), text).unwrap();
    std::fs::create_dir(folder.path().join("t")).unwrap();
    add("a.csv", "n\n1\n");
    let cluster = TestCluster::start(1, 1, "");
    let mut client = cluster.client(folder.path());
    client.rows("create view total as select sum(n) from t");
    add("b.csv", "n\n2\n");
    assert_eq!(client.text("select * from total"), "3");
    add("c.csv", "n\n0.5\n");
    assert!(client.try_rows("select * from total").unwrap_err().to_string().contains("have changed"));
}

#[test]
fn a_repeated_aggregation_is_computed_once() {
    let cluster = TestCluster::start(2, 1, "");
    let plan = cluster.client(&GENERATED).text(&format!("explain {}", tpch::queries(TPCH_SCALE)[14]));
    assert_eq!((plan.matches("scan lineitem").count(), plan.matches("replay").count()), (1, 2), "{plan}");
}

#[test]
fn each_kind_of_query_gets_the_operators_that_are_meant_for_it() {
    let cluster = TestCluster::start(2, 1, "");
    let mut client = cluster.client(&GENERATED);
    let big = "(select value % 3 as k, value as v from range(9000000))";
    for (sql, operator, count) in [
        ("select * from orders order by o_totalprice desc limit 3", "filter o_totalprice by the bound of #1", 1),
        ("select * from orders qualify rank() over (partition by o_clerk order by o_orderdate) < 3", "top 2 by", 1),
        (
            "select lag(o_clerk) over (order by o_custkey), rank() over (order by o_custkey, o_clerk) from orders",
            "window [",
            1,
        ),
        ("select 1 from orders join part on o_totalprice between p_size and p_retailprice", ", sorted by", 1),
        ("select 1 from orders join part on o_custkey = p_size or o_clerk = p_name", "probe inner join", 2),
        ("select count(distinct o_clerk), count(distinct o_custkey) from orders", "replay", 2),
        (&format!("select median(v) from {big} group by k"), "window [row_number, count]", 1),
        (&format!("select v from {big} order by k offset 5"), "distribute into", 1),
        ("select o_clerk, avg(o_totalprice) from orders group by rollup (o_clerk, o_custkey)", "combine by", 2),
    ] {
        let plan = client.text(&format!("explain {sql}"));
        assert_eq!(plan.matches(operator).count(), count, "{plan}");
    }
}

#[test]
fn a_recursion_builds_its_constant_side_once_on_any_number_of_nodes() {
    let edges = "(select value / 2 as a, value % 2000 as b from range(4000))";
    let sql =
        format!("with recursive r as (select 1 as n union select b from r join {edges} on a = n) select sum(n) from r");
    for (nodes, settings) in [(1, ""), (3, "join_distribution=partitioned"), (3, "spilling=always")] {
        let cluster = TestCluster::start(nodes, 2, &format!("home_size=maximum {settings}"));
        let mut client = cluster.client(&GENERATED);
        assert_eq!(client.text(&sql), "1999000");
        let plan = client.text(&format!("explain {sql}"));
        let about = |operator| plan.split_once(operator).and_then(|(_, rest)| rest.split_once(" · ")?.1.lines().next());
        assert!(
            about("probe").unwrap().contains("repeated") && !about("build").unwrap().contains("repeated"),
            "{plan}"
        );
    }
}

#[test]
fn exists_with_a_comparison_does_not_try_a_hot_keys_pairs() {
    let cluster = TestCluster::start(2, 1, "");
    let mut client = cluster.client(&GENERATED);
    // Tag 0 has ten billion pairs and one author. The others have six posts each, by NULL, by three authors, or by one.
    client.rows(
        "create view posts as select id, tag, case tag when 0 then 7 when 1 then null when 4 then 1 else id % 3 end as author
         from (select value as id, case when value < 100000 then 0 else value % 5 end as tag from range(100030))",
    );
    for (condition, count) in [
        ("exists (select 1 from posts b where b.tag = a.tag and b.author <> a.author)", "12"),
        ("not exists (select 1 from posts b where b.tag = a.tag and b.author < a.author)", "100022"),
        ("a.id % 10 = 2 and exists (select 1 from posts b where b.tag = a.tag and a.author < b.author)", "2"),
        ("a.id = 3 or exists (select 1 from posts b where b.author > a.author)", "19"),
    ] {
        assert_eq!(client.text(&format!("select count(*) from posts a where {condition}")), count, "{condition}");
    }
}

#[test]
fn row_groups_are_pruned_through_the_casts_that_comparisons_bring() {
    let (folder, cluster) = (tempfile::tempdir().unwrap(), TestCluster::start(1, 1, ""));
    let times = TimestampMicrosecondArray::from_iter_values((0..100).map(|day| day * 86_400_000_000));
    let columns: [(_, ArrayRef); 4] = [
        ("n", Arc::new(Int64Array::from_iter_values(0..100))),
        ("day", Arc::new(Date32Array::from_iter_values(0..100))),
        ("local", Arc::new(times.clone())),
        ("utc", Arc::new(times.with_timezone("UTC"))),
    ];
    write_parquet(&folder.path().join("t.parquet"), &RecordBatch::try_from_iter(columns).unwrap(), 10);
    let mut client = cluster.client(folder.path());
    for condition in [
        "n < 4.5",
        "day < timestamp '1970-01-05 12:00:00'",
        "day < timestamptz '1970-01-05 12:00:00Z'",
        "local < timestamptz '1970-01-05 12:00:00Z'",
        "cast(utc as date) <= date '1970-01-05'",
    ] {
        let sql = format!("select count(*) from t where {condition}");
        assert!(client.text(&format!("explain {sql}")).contains("1 of 10 parts"), "{condition}");
        assert_eq!(client.text(&sql), "5", "{condition}");
    }
}
