//! Seeded random joins of every kind, against nested loops.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::harness::{TestCluster, write_parquet};

const KEY_TYPES: [DataType; 5] =
    [DataType::Int64, DataType::Int32, DataType::Utf8, DataType::Float64, DataType::Decimal128(20, 2)];

#[derive(Clone, Copy)]
pub struct Row {
    pub id: i64,
    pub k: Option<i64>,
    pub j: Option<i64>,
    pub v: Option<i64>,
}

/// SQL's three-valued logic.
type Truth = Option<bool>;

fn equal(a: Option<i64>, b: Option<i64>) -> Truth {
    Some(a? == b?)
}

fn less(a: Option<i64>, b: Option<i64>) -> bool {
    a.zip(b).is_some_and(|(a, b)| a < b)
}

type Condition = (&'static str, fn(&Row, &Row) -> bool);

const CONDITIONS: [Condition; 11] = [
    ("a.k = b.k", |a, b| equal(a.k, b.k) == Some(true)),
    ("a.k = b.k and a.j = b.j", |a, b| equal(a.k, b.k) == Some(true) && equal(a.j, b.j) == Some(true)),
    ("a.k = b.k and a.v < b.v", |a, b| equal(a.k, b.k) == Some(true) && less(a.v, b.v)),
    ("a.k = b.k and a.id + b.id = 41", |a, b| equal(a.k, b.k) == Some(true) && a.id + b.id == 41),
    ("(a.k is not distinct from b.k)", |a, b| a.k == b.k),
    ("a.v + 6 < b.v", |a, b| less(a.v.map(|v| v + 6), b.v)),
    ("a.v < b.v and b.v < a.id", |a, b| less(a.v, b.v) && less(b.v, Some(a.id))),
    ("a.j < b.v and b.id < a.v + 9", |a, b| less(a.j, b.v) && less(Some(b.id), a.v.map(|v| v + 9))),
    ("a.j = b.j and a.k >= b.k and a.v < b.id", |a, b| {
        equal(a.j, b.j) == Some(true) && a.k.zip(b.k).is_some_and(|(a, b)| a >= b) && less(a.v, Some(b.id))
    }),
    ("(a.k = b.k or a.id = b.v)", |a, b| equal(a.k, b.k) == Some(true) || Some(a.id) == b.v),
    ("(a.id = b.id + 1 or a.v = b.v and a.j < b.j) and a.id > b.v", |a, b| {
        (a.id == b.id + 1 || equal(a.v, b.v) == Some(true) && less(a.j, b.j)) && less(b.v, Some(a.id))
    }),
];

pub fn table(random: &mut SmallRng, folder: &Path, key_type: &DataType) -> Vec<Row> {
    let count = *[0, 1, 6, 25, 25, 60, 60].choose(random).unwrap();
    let (keys, nulls, hot) =
        (random.random_range(1..30), *[0.0, 0.2].choose(random).unwrap(), *[0.0, 0.6].choose(random).unwrap());
    let mut value = |below| {
        (!random.random_bool(nulls)).then(|| if random.random_bool(hot) { 0 } else { random.random_range(0..below) })
    };
    let rows: Vec<Row> = (0..count).map(|id| Row { id, k: value(keys), j: value(3), v: value(10) }).collect();
    for file in 0..3 {
        let column = |get: fn(&Row) -> Option<i64>| {
            Arc::new(rows.iter().skip(file).step_by(3).map(get).collect::<Int64Array>()) as ArrayRef
        };
        // The offset makes a string key too long to be held in its view.
        let key = column(if *key_type == DataType::Utf8 { |row| row.k.map(|k| k + (1 << 50)) } else { |row| row.k });
        let columns = [
            ("id", column(|row| Some(row.id))),
            ("k", cast(&key, key_type).unwrap()),
            ("j", column(|row| row.j)),
            ("v", column(|row| row.v)),
        ];
        let batch =
            RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true))).unwrap();
        write_parquet(&folder.join(format!("{file}.parquet")), &batch, 7);
    }
    rows
}

pub fn text<T: ToString>(value: Option<T>) -> String {
    value.map_or("NULL".into(), |value| value.to_string())
}

/// Each kind of join as SQL, with the rows that it must give.
fn cases(a: &[Row], b: &[Row], (on, holds): Condition) -> Vec<(String, Vec<Vec<String>>)> {
    let pair = |x: Option<&Row>, y: Option<&Row>| {
        vec![text(x.map(|x| x.id)), text(y.map(|y| y.id)), text(y.and_then(|y| y.v))]
    };
    let has_match = |x: &Row| b.iter().any(|y| holds(x, y));
    let inner: Vec<_> =
        a.iter().flat_map(|x| b.iter().filter(|y| holds(x, y)).map(|y| pair(Some(x), Some(y)))).collect();
    let only_a: Vec<_> = a.iter().filter(|x| !has_match(x)).map(|x| pair(Some(x), None)).collect();
    let only_b: Vec<_> = b.iter().filter(|y| !a.iter().any(|x| holds(x, y))).map(|y| pair(None, Some(y))).collect();
    let join = |kind: &str, parts: &[&[Vec<String>]]| {
        (format!("select a.id, b.id, b.v from a {kind} join b on {on}"), parts.concat())
    };
    let filter = |test: String, keeps: &dyn Fn(&Row) -> bool| {
        (
            format!("select id from a where {test}"),
            a.iter().filter(|x| keeps(x)).map(|x| vec![x.id.to_string()]).collect(),
        )
    };
    let is_in = |x: &Row, in_scope: &dyn Fn(&Row) -> bool| -> Truth {
        let truths: Vec<Truth> = b.iter().filter(|y| in_scope(y)).map(|y| equal(x.v, y.v)).collect();
        if truths.contains(&Some(true)) { Some(true) } else { (!truths.contains(&None)).then_some(false) }
    };
    let exists = format!("exists (select 1 from b where {on})");
    let marks = a.iter().map(|x| vec![x.id.to_string(), text(is_in(x, &|y| equal(x.k, y.k) == Some(true)))]);
    vec![
        join("inner", &[&inner]),
        join("left", &[&inner, &only_a]),
        join("right", &[&inner, &only_b]),
        join("full", &[&inner, &only_a, &only_b]),
        filter(exists.clone(), &has_match),
        filter(format!("not {exists}"), &|x| !has_match(x)),
        filter(format!("id % 4 = 0 or {exists}"), &|x| x.id % 4 == 0 || has_match(x)),
        filter("v not in (select v from b where id < 4)".into(), &|x| is_in(x, &|y| y.id < 4) == Some(false)),
        ("select id, v in (select v from b where a.k = b.k) from a".into(), marks.collect()),
    ]
}

/// Returns the steals, the bytes of tables shipped, and the bytes spilled.
fn check(seeds: std::ops::Range<u64>, nodes: usize, settings: &str) -> (u64, u64, u64) {
    let cluster = TestCluster::start(nodes, 2, settings);
    let (mut steals, mut shipped, mut spilled) = (0, 0, 0);
    for seed in seeds {
        let (mut random, folder) = (SmallRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let key_type = KEY_TYPES.choose(&mut random).unwrap();
        let [a, b] = ["a", "b"].map(|name| table(&mut random, &folder.path().join(name), key_type));
        let mut client = cluster.client(folder.path());
        client.session.settings.batch_rows = *[1, 2, 5, 8192].choose(&mut random).unwrap();
        client.session.settings.queue_batches = *[1, 16].choose(&mut random).unwrap();
        for (sql, mut expected) in cases(&a, &b, CONDITIONS[seed as usize % CONDITIONS.len()]) {
            let mut rows = client.try_rows(&sql).unwrap_or_else(|error| panic!("seed {seed}: {sql}: {error}"));
            rows.sort();
            expected.sort();
            assert_eq!(rows, expected, "seed {seed}: {sql}");
        }
        shipped += client.reports.iter().map(|node| node.table_bytes_shipped).sum::<u64>();
        spilled += client.reports.iter().map(|node| node.spilled_bytes()).sum::<u64>();
        steals += client.take_total(|node| node.steals);
    }
    (steals, shipped, spilled)
}

#[test]
fn on_one_node() {
    check(0..48, 1, "");
}

#[test]
fn partitioned() {
    assert_eq!(check(100..124, 3, "join_distribution=partitioned sharing=off"), (0, 0, 0));
}

#[test]
fn partitioned_and_always_sharing() {
    let (steals, shipped, _) = check(200..248, 3, "join_distribution=partitioned sharing=always placement=fixed");
    assert!(steals > 100 && shipped > 0, "{steals} steals, {shipped} bytes");
}

#[test]
fn replicated_and_always_sharing_by_random_probing() {
    let (steals, ..) = check(300..324, 3, "join_distribution=replicated sharing=always broker=random");
    assert!(steals > 50, "{steals} steals");
}

#[test]
fn always_spilling() {
    let (.., spilled) = check(400..460, 1, "spilling=always");
    assert!(spilled > 100_000, "{spilled} bytes");
}

#[test]
fn always_spilling_and_sharing() {
    for (seeds, distribution) in [(500..536, "partitioned"), (600..618, "replicated")] {
        let (steals, _, spilled) =
            check(seeds, 3, &format!("join_distribution={distribution} sharing=always spilling=always"));
        assert!(steals > 50 && spilled > 10_000, "{steals} steals, {spilled} bytes");
    }
}
