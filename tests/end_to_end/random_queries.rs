//! Seeded random queries with subqueries in every clause, against an evaluator that runs each subquery for each row.

use std::rc::Rc;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::harness::{TestCluster, write_parquet};

type Value = Option<i64>;
type Truth = Option<bool>;
/// Every relation has the columns `x` and `y`.
type Row = [Value; 2];

/// What a piece of SQL gives for the current rows of the queries around it, which are named `t0`, `t1` and so on.
type Meaning<T> = Rc<dyn Fn(&[Row]) -> T>;

fn piece<T>(sql: String, meaning: impl Fn(&[Row]) -> T + 'static) -> (String, Meaning<T>) {
    (sql, Rc::new(meaning))
}

fn within(around: &[Row], row: Row) -> Vec<Row> {
    [around, &[row]].concat()
}

fn any(truths: impl IntoIterator<Item = Truth>) -> Truth {
    let truths = Vec::from_iter(truths);
    if truths.contains(&Some(true)) { Some(true) } else { (!truths.contains(&None)).then_some(false) }
}

fn all(truths: impl IntoIterator<Item = Truth>) -> Truth {
    any(truths.into_iter().map(|truth| truth.map(|it| !it))).map(|it| !it)
}

fn distinct<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items.dedup();
    items
}

type Comparison = (&'static str, fn(&i64, &i64) -> bool);
const COMPARISONS: [Comparison; 6] =
    [("=", i64::eq), ("=", i64::eq), ("=", i64::eq), ("<>", i64::ne), ("<", i64::lt), (">=", i64::ge)];

/// Each is given the values of `y` that are not NULL.
type Aggregate = (&'static str, fn(Vec<i64>) -> Value);
const AGGREGATES: [Aggregate; 4] = [
    ("count(y)", |values| Some(values.len() as i64)),
    ("count(distinct y)", |values| Some(distinct(values).len() as i64)),
    ("sum(y)", |values| values.into_iter().reduce(|a, b| a + b)),
    ("min(y)", |values| values.into_iter().min()),
];

fn in_group(rows: &[Row], x: Value) -> Vec<i64> {
    rows.iter().filter(|row| row[0] == x).filter_map(|row| row[1]).collect()
}

/// In its methods, `depth` is the number of rows in sight, and `size` bounds how much is nested.
struct Generator {
    random: SmallRng,
    tables: Vec<(&'static str, Vec<Row>)>,
}

impl Generator {
    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items.choose(&mut self.random).unwrap().clone()
    }

    fn value(&mut self, depth: usize, size: u32) -> (String, Meaning<Value>) {
        match self.random.random_range(0..if size == 0 { 5 } else { 10 }) {
            0 => {
                let constant = self.random.random_range(0..4);
                piece(constant.to_string(), move |_| Some(constant))
            }
            1..5 => {
                let (any_level, column) = (self.random.random_range(0..depth), self.random.random_range(0..2));
                let level = self.pick(&[any_level, depth - 1]);
                piece(format!("t{level}.{}", ["x", "y"][column]), move |rows| rows[level][column])
            }
            5 => {
                let ((left, a), (right, b)) = (self.value(depth, size - 1), self.value(depth, 0));
                piece(format!("({left} + {right})"), move |rows| Some(a(rows)? + b(rows)?))
            }
            6 => {
                let ((when, holds), (then, a)) = (self.condition(depth, size - 1), self.value(depth, 0));
                piece(format!("case when {when} then {then} else 1 end"), move |rows| {
                    if holds(rows) == Some(true) { a(rows) } else { Some(1) }
                })
            }
            7 => {
                let (query, inner) = self.query(depth, size - 1);
                piece(format!("(select y from ({query}) s order by y nulls first limit 1 offset 1)"), move |rows| {
                    let mut values = Vec::from_iter(inner(rows).iter().map(|row| row[1]));
                    values.sort();
                    *values.get(1)?
                })
            }
            _ => {
                let ((query, inner), (call, of)) = (self.query(depth, size - 1), self.pick(&AGGREGATES));
                piece(format!("(select {call} from ({query}) s)"), move |rows| {
                    of(inner(rows).iter().filter_map(|row| row[1]).collect())
                })
            }
        }
    }

    fn condition(&mut self, depth: usize, size: u32) -> (String, Meaning<Truth>) {
        let ((operator, compare), (left, a)) = (self.pick(&COMPARISONS), self.value(depth, 0));
        match self.random.random_range(0..if size == 0 { 3 } else { 11 }) {
            0 => {
                let (right, b) = self.value(depth, size);
                piece(format!("({left} is not distinct from {right})"), move |rows| Some(a(rows) == b(rows)))
            }
            1..3 => {
                let (right, b) = self.value(depth, size);
                piece(format!("{left} {operator} {right}"), move |rows| Some(compare(&a(rows)?, &b(rows)?)))
            }
            kind @ 3..5 => {
                let ((left, a), (right, b)) = (self.condition(depth, 0), self.condition(depth, size - 1));
                let (word, join) = if kind == 3 { ("and", all as fn([Truth; 2]) -> Truth) } else { ("or", any as _) };
                piece(format!("({left} {word} {right})"), move |rows| join([a(rows), b(rows)]))
            }
            5 => {
                let (inner, holds) = self.condition(depth, size);
                piece(format!("not ({inner})"), move |rows| holds(rows).map(|it| !it))
            }
            6..8 => {
                let (query, inner) = self.query(depth, size - 1);
                piece(format!("exists ({query})"), move |rows| Some(!inner(rows).is_empty()))
            }
            8 => {
                let ((query, inner), (second, b)) = (self.query(depth, size - 1), self.value(depth, 0));
                piece(format!("({left}, {second}) in ({query})"), move |rows| {
                    let equals = |row: Row| all([a(rows), b(rows)].into_iter().zip(row).map(|(a, b)| Some(a? == b?)));
                    any(inner(rows).into_iter().map(equals))
                })
            }
            kind => {
                let (query, inner) = self.query(depth, size - 1);
                let (word, join) = if kind == 9 { ("all", all as fn(Vec<Truth>) -> Truth) } else { ("any", any as _) };
                piece(format!("{left} {operator} {word} (select y from ({query}) s)"), move |rows| {
                    join(inner(rows).iter().map(|row| Some(compare(&a(rows)?, &row[1]?))).collect())
                })
            }
        }
    }

    fn query(&mut self, depth: usize, size: u32) -> (String, Meaning<Vec<Row>>) {
        let kind = if size == 0 { 0 } else { self.random.random_range(0..11) };
        if kind < 3 {
            return self.select(depth, size);
        }
        let ((query, input), (call, of)) = (self.query(depth, size - 1), self.pick(&AGGREGATES));
        match kind {
            3 => piece(format!("select distinct x, y from ({query}) s"), move |rows| distinct(input(rows))),
            4 => piece(format!("select x, {call} as y from ({query}) s group by x"), move |rows| {
                let rows = input(rows);
                distinct(rows.iter().map(|[x, _]| [*x, of(in_group(&rows, *x))]).collect())
            }),
            5 => piece(format!("select x, {call} over (partition by x) as y from ({query}) s"), move |rows| {
                let rows = input(rows);
                rows.iter().map(|[x, _]| [*x, of(in_group(&rows, *x))]).collect()
            }),
            6 => {
                piece(format!("select * from ({query}) s order by x nulls first, y nulls first limit 2"), move |rows| {
                    let mut rows = input(rows);
                    rows.sort();
                    rows.into_iter().take(2).collect()
                })
            }
            7..9 => {
                let (other, second) = self.query(depth, size - 1);
                let operator = self.pick(&["union all", "union", "intersect", "except all"]);
                piece(format!("({query}) {operator} ({other})"), move |rows| {
                    let (mut left, mut right) = (input(rows), second(rows));
                    match operator {
                        "union all" | "union" => left.append(&mut right),
                        "intersect" => left.retain(|row| right.contains(row)),
                        _ => left
                            .retain(|row| right.iter().position(|it| it == row).map(|at| right.remove(at)).is_none()),
                    }
                    if operator.ends_with("all") { left } else { distinct(left) }
                })
            }
            _ => self.join(depth, size, (query, input)),
        }
    }

    fn select(&mut self, depth: usize, size: u32) -> (String, Meaning<Vec<Row>>) {
        let (table, stored) = self.pick(&self.tables.clone());
        let (filter_size, value_size) = self.pick(&[(size, 0), (0, size)]);
        let ((filter, passes), (y, value)) =
            (self.condition(depth + 1, filter_size), self.value(depth + 1, value_size));
        piece(format!("select t{depth}.x, {y} as y from {table} t{depth} where {filter}"), move |around| {
            let rows = stored.iter().map(|row| within(around, *row)).filter(|rows| passes(rows) == Some(true));
            rows.map(|rows| [rows[depth][0], value(&rows)]).collect()
        })
    }

    fn join(
        &mut self,
        depth: usize,
        size: u32,
        (left, first): (String, Meaning<Vec<Row>>),
    ) -> (String, Meaning<Vec<Row>>) {
        let (kind, next) = (self.pick(&["inner", "left", "full"]), depth + 1);
        let is_lateral = kind != "full" && self.random.random();
        let (right, second) = self.query(depth + usize::from(is_lateral), size - 1);
        let (on, holds) = self.condition(depth + 2, 0);
        let lateral = if is_lateral { "lateral" } else { "" };
        let from = format!("({left}) t{depth} {kind} join {lateral} ({right}) t{next} on {on}");
        piece(format!("select t{depth}.x, t{next}.y from {from}"), move |around| {
            let matches = |a: Row, b: Row| holds(&[around, &[a, b]].concat()) == Some(true);
            let (lefts, mut joined) = (first(around), Vec::new());
            for a in &lefts {
                let rights = second(&within(around, *a)[..depth + usize::from(is_lateral)]);
                let pairs = Vec::from_iter(rights.iter().filter(|b| matches(*a, **b)).map(|b| [a[0], b[1]]));
                joined.extend(if pairs.is_empty() && kind != "inner" { vec![[a[0], None]] } else { pairs });
            }
            if kind == "full" {
                let alone = second(around).into_iter().filter(|b| !lefts.iter().any(|a| matches(*a, *b)));
                joined.extend(alone.map(|b| [None, b[1]]));
            }
            joined
        })
    }
}

fn check(seeds: std::ops::Range<u64>, nodes: usize, settings: &str) {
    let (cluster, mut with_rows) = (TestCluster::start(nodes, 2, settings), 0);
    for seed in seeds.clone() {
        let (mut random, folder) = (SmallRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let tables = [("a", 7), ("b", 6), ("c", 3)].map(|(name, count)| {
            let mut value = || random.random_bool(0.85).then(|| random.random_range(0..4));
            let rows = Vec::from_iter((0..count).map(|_| [value(), value()]));
            let column = |at: usize| Arc::new(Int64Array::from_iter(rows.iter().map(|row| row[at]))) as ArrayRef;
            let batch = RecordBatch::try_from_iter_with_nullable([("x", column(0), true), ("y", column(1), true)]);
            write_parquet(&folder.path().join(format!("{name}.parquet")), &batch.unwrap(), 3);
            (name, rows)
        });
        let (sql, meaning) = Generator { random, tables: tables.into() }.select(0, 2 + seed as u32 % 3);
        let text = |value: Value| value.map_or("NULL".to_owned(), |value| value.to_string());
        let mut expected = Vec::from_iter(meaning(&[]).into_iter().map(|row| row.map(text).to_vec()));
        let mut rows = cluster.client(folder.path()).rows(&sql);
        rows.sort();
        expected.sort();
        assert_eq!(rows, expected, "seed {seed}: {sql}");
        with_rows += usize::from(!rows.is_empty());
    }
    assert!(2 * with_rows > seeds.count());
}

#[test]
fn on_one_node() {
    check(0..400, 1, "");
}

#[test]
fn on_three_nodes_always_sharing_and_spilling() {
    check(1000..1100, 3, "sharing=always spilling=always batch_rows=2");
}
