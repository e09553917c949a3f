//! Which scans the keys of a join reach.

use crate::harness::{GENERATED, TestCluster};

#[test]
fn a_joins_keys_filter_the_scans_below_it_on_every_node() {
    let cluster = TestCluster::start(3, 1, "join_distribution=partitioned");
    let mut client = cluster.client(&GENERATED);
    let sql = "select n from part join (select l_partkey, count(*) n from lineitem group by 1) on p_partkey = l_partkey where p_partkey % 2000 = 7";
    assert!(client.text(&format!("explain {sql} and p_size = 45")).contains("filter l_partkey by the keys of #1"));
    assert_eq!(
        client.text(&format!("{sql} and p_size = 45")),
        client.text("select count(*) from lineitem where l_partkey = 7")
    );
}

#[test]
fn a_runtime_filter_reaches_scans_through_a_union_and_through_whole_partitions() {
    let cluster = TestCluster::start(2, 1, "");
    let mut client = cluster.client(&GENERATED);
    let numbered =
        |by| format!("select l_partkey k, rank() over (partition by {by} order by l_shipdate) v from lineitem");
    for (rows, scans) in [
        (
            "select l_partkey k, l_linenumber v from lineitem union all select ps_partkey, ps_availqty from partsupp"
                .into(),
            2,
        ),
        (numbered("l_partkey, l_returnflag"), 1),
        (numbered("l_suppkey"), 0),
    ] {
        let sql =
            |key| format!("select count(*), sum(v) from ({rows}) join part on {key} = p_partkey where p_size = 45");
        let plan = client.text(&format!("explain {}", sql("k")));
        assert_eq!(plan.matches("partkey by the keys of").count(), scans, "{plan}");
        assert_eq!(client.text(&sql("k")), client.text(&sql("abs(k)")));
    }
}

#[test]
fn each_of_several_keys_filters_the_scans_that_lack_the_others() {
    let sql = "select count(*), sum(l_quantity) from lineitem
        join (select p_partkey, p_size + 0 as size from part where p_size = 7 and p_partkey < 900) on l_partkey = p_partkey and l_linenumber + 1 = size";
    let expected =
        TestCluster::start(1, 1, "").client(&GENERATED).text(&sql.replace("l_partkey =", "abs(l_partkey) ="));
    for nodes in [1, 3] {
        let cluster = TestCluster::start(nodes, 2, "batch_rows=1000");
        let mut client = cluster.client(&GENERATED);
        let plan = client.text(&format!("explain {sql}"));
        assert!(plan.contains("build a filter") && plan.contains("filter l_partkey by the keys"), "{plan}");
        assert_eq!(client.text(sql), expected);
    }
}

#[test]
fn a_small_table_on_the_probe_side_filters_the_build_side() {
    // The outer join keeps the order as it is written, and its right side is the smaller.
    let sql = "select count(*), count(ps_availqty) from part
        join lineitem on p_partkey = l_partkey and p_size < 11
        left join (select ps_partkey, ps_availqty from partsupp) on ps_partkey = l_partkey";
    let expected = TestCluster::start(1, 1, "").client(&GENERATED).text(sql);
    for nodes in [1, 3] {
        let cluster = TestCluster::start(nodes, 2, "batch_rows=500");
        let mut client = cluster.client(&GENERATED);
        let sql = sql.replace("count(*), count(ps_availqty)", "count(*), count(ps_availqty + 0 * l_linenumber)");
        let plan = client.text(&format!("explain {sql}"));
        assert!(plan.contains("filter ps_partkey by the keys"), "{plan}");
        assert_eq!(client.text(&sql), expected);
    }
}
