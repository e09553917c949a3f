//! Sharing where it is not forced: the measured costs must lead to it. Nothing here depends on how long it takes.

use evenkeel_bench::generators::skew::PRODUCT_QUERY;

use crate::harness::{GENERATED, TestCluster};

const FULL_JOIN: &str = "select count(*), count(price), count(score)
    from offers full join visits on offers.topic = visits.topic and (price + score) % 900 = 0";

#[test]
fn a_hot_key_is_shared_by_either_broker_and_its_table_is_shipped_once() {
    let cluster = TestCluster::start(2, 1, "join_distribution=partitioned placement=fixed");
    let mut client = cluster.client(&GENERATED);
    client.session.traced = true;
    for sql in [PRODUCT_QUERY, FULL_JOIN] {
        client.rows("set sharing = off");
        let expected = client.text(sql);
        assert_eq!(client.take_total(|node| node.steals), 0);
        for broker in ["coordinator", "random"] {
            client.rows("set sharing = 'on'");
            client.rows(&format!("set broker = '{broker}'"));
            assert_eq!(client.text(sql), expected);
            // A second copy of a bucket is refused by its receiver, and would have failed the query.
            assert!(client.reports.iter().any(|node| node.table_bytes_shipped > 0), "{broker}: {sql}");
            assert!(client.take_total(|node| node.steals) > 0);
        }
    }
}

#[test]
fn scans_move_only_under_shared_placement() {
    let cluster = TestCluster::start(3, 1, "sharing=always");
    let mut client = cluster.client(&GENERATED);
    for (placement, moves) in [("shared", true), ("fixed", false)] {
        client.rows(&format!("set placement = {placement}"));
        for _ in 0..10 {
            assert_eq!(client.text("select sum(l_quantity) from lineitem"), "1536127.00");
        }
        assert_eq!(client.take_total(|node| node.steals) > 0, moves);
    }
}
