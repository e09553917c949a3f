//! Seeded random windows, sorts and as-of joins, against their definitions. Batches are tiny, so partitions and peer
//! groups span many buckets.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::harness::TestCluster;
use crate::random_joins::{Row, table, text};

/// A statement, and its rows in order.
type Case = (String, Vec<Vec<String>>);

/// An order by `k`, and then by `id` if it `is_total`.
#[derive(Clone, Copy)]
struct Order {
    descending: bool,
    nulls_first: bool,
    is_total: bool,
}

impl Order {
    fn random(random: &mut SmallRng, is_total: bool) -> Self {
        Self { descending: random.random(), nulls_first: random.random(), is_total }
    }

    fn sql(self) -> String {
        let (direction, nulls) =
            (["asc", "desc"][usize::from(self.descending)], ["last", "first"][usize::from(self.nulls_first)]);
        format!("order by k {direction} nulls {nulls}{}", if self.is_total { ", id" } else { "" })
    }

    /// Where a row is along the order. NULL is out of any offset's reach.
    fn place(self, row: &Row) -> i64 {
        row.k.map_or(if self.nulls_first { -1000 } else { 1000 }, |k| if self.descending { -k } else { k })
    }

    fn compare(self, a: &Row, b: &Row) -> Ordering {
        self.place(a).cmp(&self.place(b)).then(if self.is_total { a.id.cmp(&b.id) } else { Ordering::Equal })
    }

    fn sorted(self, rows: impl Iterator<Item = Row>) -> Vec<Row> {
        let mut rows = Vec::from_iter(rows);
        rows.sort_by(|a, b| self.compare(a, b));
        rows
    }
}

/// One row, its partition in order, and its frame.
struct View {
    row: Row,
    at: usize,
    partition: Vec<Row>,
    order: Order,
    frame: Vec<Row>,
}

impl View {
    fn values(&self) -> impl DoubleEndedIterator<Item = i64> {
        self.frame.iter().filter_map(|row| row.v)
    }

    fn rows_that_are(&self, is: fn(Ordering) -> bool) -> impl Iterator<Item = &Row> {
        self.partition.iter().filter(move |other| is(self.order.compare(other, &self.row)))
    }

    fn group(&self, of: &Row) -> i64 {
        let places =
            self.partition.iter().map(|row| (self.order.place(row), if self.order.is_total { row.id } else { 0 }));
        let own = (self.order.place(of), if self.order.is_total { of.id } else { 0 });
        BTreeSet::from_iter(places.filter(|place| *place < own)).len() as i64
    }
}

type Function = (&'static str, fn(&View) -> Option<i64>);

/// The order of peers does not matter to these.
const OF_SETS: [Function; 12] = [
    ("sum(v) over w", |it| it.values().reduce(|a, b| a + b)),
    ("count(*) filter (where v > 3) over w", |it| Some(it.values().filter(|v| *v > 3).count() as i64)),
    ("min(v) over w", |it| it.values().min()),
    ("cast(max(cast(v as varchar)) over w as bigint)", |it| it.values().max()),
    ("cast(round(avg(v) over w * count(v) over w) as bigint)", |it| it.values().reduce(|a, b| a + b)),
    ("bit_or(v) over w", |it| it.values().reduce(|a, b| a | b)),
    ("count(distinct v) over w", |it| Some(BTreeSet::from_iter(it.values()).len() as i64)),
    ("last_value(k) ignore nulls over w", |it| it.frame.iter().rev().find_map(|row| row.k)),
    ("first_value(k) over w", |it| it.frame.first()?.k),
    ("rank() over w", |it| Some(it.rows_that_are(Ordering::is_lt).count() as i64 + 1)),
    ("dense_rank() over w", |it| Some(it.group(&it.row) + 1)),
    ("cast(round(cume_dist() over w * 997) as bigint)", |it| {
        Some((it.rows_that_are(Ordering::is_le).count() as f64 / it.partition.len() as f64 * 997.0).round() as i64)
    }),
];

const OF_SEQUENCES: [Function; 8] = [
    ("row_number() over w", |it| Some(it.at as i64 + 1)),
    ("ntile(2) over w", |it| Some(1 + i64::from(it.at >= it.partition.len().div_ceil(2)))),
    ("lag(v) over w", |it| it.partition[it.at.checked_sub(1)?].v),
    ("lead(v, 7, id) over w", |it| it.partition.get(it.at + 7).map_or(Some(it.row.id), |row| row.v)),
    ("lag(v) ignore nulls over w", |it| it.partition[..it.at].iter().rev().find_map(|row| row.v)),
    ("lead(v, 2) ignore nulls over w", |it| it.partition[it.at + 1..].iter().filter_map(|row| row.v).nth(1)),
    ("nth_value(v, 3) over w", |it| it.frame.get(2)?.v),
    ("(array_agg(id) over w)[2]", |it| Some(it.frame.get(1)?.id)),
];

fn window(random: &mut SmallRng, rows: &[Row]) -> Case {
    let (units, is_partitioned) = (*["rows", "range", "groups"].choose(random).unwrap(), random.random_bool(0.6));
    let order = Order::random(random, units == "rows");
    let mut offsets = [(); 2].map(|()| *[-99, -99, -9, -2, -1, 0, 0, 1, 3, 99, 99].choose(random).unwrap());
    offsets.sort();
    let [start, end] = [offsets[0].min(3), offsets[1].max(-9)];
    let bound = |offset: i64| match offset {
        0 => "current row".to_owned(),
        -99 => "unbounded preceding".into(),
        99 => "unbounded following".into(),
        _ => format!("{} {}", offset.abs(), if offset < 0 { "preceding" } else { "following" }),
    };
    let excluded = *["no others", "no others", "no others", "current row", "group", "ties"].choose(random).unwrap();
    let known = OF_SETS.iter().chain(OF_SEQUENCES.iter().filter(|_| order.is_total));
    let functions = Vec::from_iter(Vec::from_iter(known).choose_multiple(random, 3).copied());

    let values = |row: &Row| {
        let partition = order.sorted(rows.iter().copied().filter(|other| !is_partitioned || other.j == row.j));
        let at = partition.iter().position(|other| other.id == row.id).unwrap();
        let mut view = View { row: *row, at, partition, order, frame: Vec::new() };
        let is_in_frame = |other: &&Row| {
            let ahead = if units == "range" {
                order.place(other) - order.place(row)
            } else {
                view.group(other) - view.group(row)
            };
            let (is_peer, is_self) = (order.compare(other, row).is_eq(), other.id == row.id);
            let is_excluded = [("current row", is_self), ("group", is_peer), ("ties", is_peer && !is_self)]
                .contains(&(excluded, true));
            // No offset leads away from NULL.
            let [from, to] = if units == "range" && row.k.is_none() { [0, 0] } else { [start, end] };
            (start == -99 || ahead >= from) && (end == 99 || ahead <= to) && !is_excluded
        };
        view.frame = view.partition.iter().filter(is_in_frame).copied().collect();
        [row.id.to_string()].into_iter().chain(functions.iter().map(|(_, value)| text(value(&view)))).collect()
    };
    let calls = Vec::from_iter(functions.iter().map(|(call, _)| *call)).join(", ");
    let (partition, frame) = (
        if is_partitioned { "partition by j" } else { "" },
        format!("{units} between {} and {}", bound(start), bound(end)),
    );
    let sql = format!(
        "select id, {calls} from a window w as ({partition} {} {frame} exclude {excluded}) order by id",
        order.sql()
    );
    (sql, rows.iter().map(values).collect())
}

fn sort(random: &mut SmallRng, rows: &[Row]) -> Case {
    let (order, skip, fetch) =
        (Order::random(random, true), random.random_range(0..30), *[1, 7, 20_000].choose(random).unwrap());
    let sorted = order.sorted(rows.iter().copied()).into_iter().skip(skip).take(fetch);
    (
        format!("select id from a {} limit {fetch} offset {skip}", order.sql()),
        sorted.map(|row| vec![row.id.to_string()]).collect(),
    )
}

fn top_of_each(random: &mut SmallRng, rows: &[Row]) -> Case {
    let (is_total, fetch) = (random.random(), random.random_range(1..5));
    let order = Order::random(random, is_total);
    let before = |row: &Row| rows.iter().filter(|other| other.j == row.j && order.compare(other, row).is_lt()).count();
    let function = if is_total { "row_number" } else { "rank" };
    let sql = format!(
        "select id, {function}() over (partition by j {}) as n from a qualify n <= {fetch} order by id",
        order.sql()
    );
    (
        sql,
        rows.iter()
            .filter(|row| before(row) < fetch)
            .map(|row| vec![row.id.to_string(), (before(row) + 1).to_string()])
            .collect(),
    )
}

fn as_of(random: &mut SmallRng, rows: &[Row]) -> Case {
    let (operator, has_key) = (*["<", "<=", ">", ">="].choose(random).unwrap(), random.random_bool(0.5));
    let nearest = |row: &Row| {
        let (time, others) = (row.k?, rows.iter().filter(|other| !has_key || (other.j == row.j && row.j.is_some())));
        let passes = |other: &i64| {
            (*other == time && operator.ends_with('='))
                || other.cmp(&time) == if operator.starts_with('<') { Ordering::Greater } else { Ordering::Less }
        };
        others.filter_map(|other| other.v).filter(passes).min_by_key(|other| other.abs_diff(time))
    };
    let on = if has_key { "on a.j = b.j" } else { "" };
    let sql = format!("select a.id, b.v from a asof join a b match_condition (a.k {operator} b.v) {on} order by a.id");
    (sql, rows.iter().map(|row| vec![row.id.to_string(), text(nearest(row))]).collect())
}

/// Returns the steals, and the bytes spilled.
fn check(seeds: std::ops::Range<u64>, nodes: usize, settings: &str) -> (u64, u64) {
    let (cluster, mut steals, mut spilled) = (TestCluster::start(nodes, 2, settings), 0, 0);
    for seed in seeds {
        let (mut random, folder) = (SmallRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let rows = table(&mut random, &folder.path().join("a"), &DataType::Int64);
        let mut client = cluster.client(folder.path());
        client.session.settings.batch_rows = *[1, 2, 3, 5, 8192].choose(&mut random).unwrap();
        for case in [window, window, window, window, window, sort, top_of_each, as_of] {
            let (sql, expected) = case(&mut random, &rows);
            assert_eq!(client.try_rows(&sql), Ok(expected), "seed {seed}: {sql}");
        }
        spilled += client.reports.iter().map(|node| node.spilled_bytes()).sum::<u64>();
        steals += client.take_total(|node| node.steals);
    }
    (steals, spilled)
}

#[test]
fn on_one_node() {
    check(0..60, 1, "");
}

#[test]
fn always_sharing_and_spilling() {
    let (steals, spilled) = check(100..125, 3, "sharing=always spilling=always placement=fixed");
    assert!(steals > 100 && spilled > 10_000, "{steals} steals, {spilled} bytes");
}
