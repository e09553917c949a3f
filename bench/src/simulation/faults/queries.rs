//! Random queries, each with the rows that it must give. Those come from the plainest code that says what the SQL means.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::tables::{Row, Table};

/// An operator is left out if it would try more pairs than this, or give more rows.
const PAIRS_MAX: usize = 400_000;
const ROWS_MAX: usize = 2500;
/// The order of [`Row`].
const ORDER: &str = "v, k nulls first, s";

/// Some SQL, and its rows for each version of the files.
#[derive(Clone)]
struct Relation {
    sql: String,
    versions: Vec<Vec<Row>>,
}

impl Relation {
    fn map(&self, sql: String, rows: impl Fn(&[Row]) -> Vec<Row>) -> Self {
        Self { sql, versions: self.versions.iter().map(|own| rows(own)).collect() }
    }

    fn zip(&self, other: &Self, sql: String, rows: impl Fn(&[Row], &[Row]) -> Vec<Row>) -> Self {
        Self { sql, versions: self.versions.iter().zip(&other.versions).map(|(x, y)| rows(x, y)).collect() }
    }

    fn size(&self) -> usize {
        self.versions.iter().map(Vec::len).fold(0, usize::max)
    }
}

#[derive(Clone, Copy)]
enum Ending {
    AnyOrder,
    Ordered,
    AnyRows(usize),
}

pub struct Query {
    pub sql: String,
    versions: Vec<Vec<Row>>,
    ending: Ending,
}

impl Query {
    /// With `may_change`, the first table's first file has two versions.
    pub fn random(tables: &[Table], may_change: bool, random: &mut SmallRng) -> Self {
        let depth = random.random_range(1..=3);
        let Relation { sql, mut versions } =
            Generator { tables, versions: 1 + usize::from(may_change), random }.relation(depth);
        versions.iter_mut().for_each(|rows| rows.sort());
        let (ending, clause) = match random.random_range(0..10) {
            0 | 1 => (Ending::Ordered, format!(" order by {ORDER}")),
            2 => (Ending::AnyRows(7), " limit 7".into()),
            _ => (Ending::AnyOrder, String::new()),
        };
        Self { sql: format!("select k, v, s from ({sql}) x{clause}"), versions, ending }
    }

    /// Like [`Query::accepts`], for rows that a table has kept.
    pub fn accepts_in_any_order(&self, mut rows: Vec<Row>, version: usize) -> bool {
        rows.sort();
        self.accepts(rows, version)
    }

    /// Whether `rows` are its result on one version of the files.
    pub fn accepts(&self, mut rows: Vec<Row>, version: usize) -> bool {
        let expected = &self.versions[version];
        if !matches!(self.ending, Ending::Ordered) {
            rows.sort();
        }
        let Ending::AnyRows(limit) = self.ending else { return rows == *expected };
        let mut rest = expected.iter();
        rows.len() == limit.min(expected.len()) && rows.iter().all(|row| rest.any(|other| other == row))
    }

    /// Whether it has several right results.
    pub fn may_vary(&self) -> bool {
        matches!(self.ending, Ending::AnyRows(_))
    }

    pub fn rows(&self, version: usize) -> usize {
        self.versions[version].len()
    }
}

struct Generator<'a> {
    tables: &'a [Table],
    versions: usize,
    random: &'a mut SmallRng,
}

type Condition = fn(&Row, &Row) -> bool;
/// Of a partition's or a group's rows in order, and the position of one.
type Function = fn(&[Row], usize) -> i64;

fn keys_match(x: &Row, y: &Row) -> bool {
    x.k.is_some() && x.k == y.k
}

const KEYS: [(&str, Condition); 6] = [
    ("x.k = y.k", keys_match),
    ("x.k * 1000003 = y.k * 1000003", keys_match),
    ("'a key that is text: ' || x.k = 'a key that is text: ' || y.k", keys_match),
    ("(x.k is not distinct from y.k)", |x, y| x.k == y.k),
    ("x.v = y.v", |x, y| x.v == y.v),
    ("x.v between y.v and y.v + 2", |x, y| (y.v..=y.v + 2).contains(&x.v)),
];
const RESIDUALS: [(&str, Condition); 4] = [
    ("", |_, _| true),
    ("", |_, _| true),
    (" and x.v < y.v", |x, y| x.v < y.v),
    (" and (x.v + y.v) % 3 = 0", |x, y| (x.v + y.v) % 3 == 0),
];
const AGGREGATES: [(&str, Function); 4] = [
    ("sum(v)", |rows, _| rows.iter().map(|row| row.v).sum()),
    ("count(*)", |rows, _| rows.len() as i64),
    ("count(distinct v)", |rows, _| BTreeSet::from_iter(rows.iter().map(|row| row.v)).len() as i64),
    ("min(v)", |rows, _| rows[0].v),
];
const WINDOWS: [(&str, &str, Function); 4] = [
    ("rank()", "v", |rows, at| 1 + rows.partition_point(|row| row.v < rows[at].v) as i64),
    ("sum(v)", "v", |rows, at| rows.iter().map(|row| row.v).take_while(|v| *v <= rows[at].v).sum()),
    ("row_number()", ORDER, |_, at| at as i64 + 1),
    ("lag(v, 1, 0)", ORDER, |rows, at| at.checked_sub(1).map_or(0, |before| rows[before].v)),
];

/// Each part's rows in order.
fn parts(rows: &[Row], key: impl Fn(&Row) -> Option<i64>) -> Vec<Vec<Row>> {
    let mut parts = BTreeMap::<_, Vec<Row>>::new();
    rows.iter().for_each(|row| parts.entry(key(row)).or_default().push(row.clone()));
    parts.values_mut().for_each(|part| part.sort());
    parts.into_values().collect()
}

fn kept(rows: &[Row], keeps: impl Fn(&Row) -> bool) -> Vec<Row> {
    rows.iter().filter(|row| keeps(row)).cloned().collect()
}

impl Generator<'_> {
    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(self.random).expect("there are some")
    }

    fn relation(&mut self, depth: usize) -> Relation {
        if depth == 0 {
            return self.leaf();
        }
        let x = self.relation(depth - 1);
        let made = if self.random.random_bool(0.4) {
            self.unary(&x)
        } else {
            let depth = self.random.random_range(0..depth);
            let y = self.relation(depth);
            if x.size() * y.size() > PAIRS_MAX {
                return x;
            }
            self.binary(&x, &y)
        };
        if made.size() > ROWS_MAX { x } else { made }
    }

    fn leaf(&mut self) -> Relation {
        if self.random.random_bool(0.1) {
            let (count, keys, s) = (self.one_of(&[0, 50, 700]), self.one_of(&[2, 90]), Arc::<str>::from("s"));
            let rows = Vec::from_iter((0..count).map(|v| Row { k: Some(v % keys), v, s: s.clone() }));
            let sql = format!("select value % {keys} as k, value as v, 's' as s from range({count})");
            return Relation { sql, versions: vec![rows; self.versions] };
        }
        let at = self.random.random_range(0..self.tables.len());
        let versions = (0..self.versions).map(|version| self.tables[at].rows(at == 0 && version == 1)).collect();
        Relation { sql: format!("select k, v, s from {}", self.tables[at].name), versions }
    }

    fn unary(&mut self, x: &Relation) -> Relation {
        let (sql, number) = (&x.sql, self.one_of(&[2, 3, 40, 500]));
        let (partition, key): (_, fn(&Row) -> _) =
            if self.random.random() { ("partition by k ", |row| row.k) } else { ("", |_| None) };
        match self.random.random_range(0..11) {
            0 => x.map(format!("select k, v, s from ({sql}) x where v < {number}"), |rows| {
                kept(rows, |row| row.v < number)
            }),
            1 => x.map(format!("select v % {number} as k, v, s from ({sql}) x"), |rows| {
                rows.iter().map(|row| Row { k: Some(row.v % number), ..row.clone() }).collect()
            }),
            2 | 3 => {
                let (call, value) = self.one_of(&AGGREGATES);
                x.map(format!("select k, {call} % 1000 as v, max(s) as s from ({sql}) x group by k"), |rows| {
                    let last = |rows: &[Row]| rows.iter().map(|row| row.s.clone()).max().expect("a group has rows");
                    parts(rows, |row| row.k)
                        .iter()
                        .map(|it| Row { k: it[0].k, v: value(it, 0) % 1000, s: last(it) })
                        .collect()
                })
            }
            4 => x.map(format!("select distinct k, v % {number} as v, s from ({sql}) x"), |rows| {
                BTreeSet::from_iter(rows.iter().map(|row| Row { v: row.v % number, ..row.clone() }))
                    .into_iter()
                    .collect()
            }),
            5 | 6 => {
                let (call, order, value) = self.one_of(&WINDOWS);
                let call = format!("cast({call} over ({partition}order by {order}) as bigint)");
                x.map(format!("select k, w % 1000 as v, s from (select k, s, {call} as w from ({sql}) x) x"), |rows| {
                    let of = |part: &Vec<Row>| {
                        Vec::from_iter((0..part.len()).map(|at| Row { v: value(part, at) % 1000, ..part[at].clone() }))
                    };
                    parts(rows, key).iter().flat_map(of).collect()
                })
            }
            7 => x.map(
                format!("select k, v, s from ({sql}) x qualify row_number() over ({partition}order by {ORDER}) <= 3"),
                |rows| parts(rows, key).into_iter().flat_map(|part| part.into_iter().take(3)).collect(),
            ),
            8 => x.map(format!("select k, v, s from ({sql}) x order by {ORDER} limit 60 offset {number}"), |rows| {
                parts(rows, |_| None).concat().into_iter().skip(number as usize).take(60).collect()
            }),
            // Each run may take other rows. The result is wrong if two runs are mixed.
            9 => {
                let rest = format!("select * from ({sql}) x except all select * from t");
                let both = format!(
                    "select * from ({rest}) x union all select * from (select * from t order by v limit 999) x"
                );
                x.map(
                    format!("with t as materialized (select * from ({sql}) x limit {number}) {both}"),
                    <[Row]>::to_vec,
                )
            }
            _ => {
                let twice = "select * from t where v % 2 = 0 union all select * from t where v % 3 = 0";
                x.map(format!("with t as materialized ({sql}) {twice}"), |rows| {
                    [2, 3].map(|divisor| kept(rows, |row| row.v % divisor == 0)).concat()
                })
            }
        }
    }

    fn binary(&mut self, x: &Relation, y: &Relation) -> Relation {
        let ((keys, by_keys), (residual, passes)) = (self.one_of(&KEYS), self.one_of(&RESIDUALS));
        let (left, right, matches) = (&x.sql, &y.sql, |x: &Row, y: &Row| by_keys(x, y) && passes(x, y));
        match self.random.random_range(0..12) {
            0 | 1 => {
                let (word, wanted) = self.one_of(&[("exists", true), ("not exists", false)]);
                let sql = format!(
                    "select k, v, s from ({left}) x where {word} (select 1 from ({right}) y where {keys}{residual})"
                );
                x.zip(y, sql, |xs, ys| kept(xs, |x| ys.iter().any(|y| matches(x, y)) == wanted))
            }
            2 => x.zip(
                y,
                format!("select k, v, s from ({left}) x where k not in (select v from ({right}) y)"),
                |xs, ys| kept(xs, |x| ys.iter().all(|y| x.k.is_some_and(|k| k != y.v))),
            ),
            3 => x.zip(y, format!("select * from ({left}) x union all select * from ({right}) y"), |xs, ys| {
                [xs, ys].concat()
            }),
            4 => {
                let step = format!(
                    "select r.k, (r.v + y.v) % 1000, r.s, n + 1 from r join ({right}) y on r.v = y.v where n < 2"
                );
                let first = format!("select k, v, s, cast(0 as bigint) from ({left}) x");
                x.zip(
                    y,
                    format!("with recursive r(k, v, s, n) as ({first} union all {step}) select k, v, s from r"),
                    |xs, ys| {
                        let next = |rows: &Vec<Row>| {
                            let pairs = rows.iter().flat_map(|x| ys.iter().filter(|y| y.v == x.v).map(move |_| x));
                            Some(pairs.take(ROWS_MAX + 1).map(|x| Row { v: 2 * x.v % 1000, ..x.clone() }).collect())
                        };
                        std::iter::successors(Some(xs.to_vec()), next).take(3).flatten().collect()
                    },
                )
            }
            _ => {
                let (kind, keeps) = self.one_of(&[
                    ("inner", [false; 2]),
                    ("inner", [false; 2]),
                    ("left", [true, false]),
                    ("right", [false, true]),
                    ("full", [true; 2]),
                ]);
                let columns = "coalesce(x.k, y.k) as k, (coalesce(x.v, 1) * 3 + coalesce(y.v, 2)) % 1000 as v, coalesce(y.s, x.s) as s";
                let sql = format!("select {columns} from ({left}) x {kind} join ({right}) y on {keys}{residual}");
                x.zip(y, sql, |xs, ys| joined(xs, ys, keeps, matches))
            }
        }
    }
}

fn joined(xs: &[Row], ys: &[Row], [keeps_x, keeps_y]: [bool; 2], matches: impl Fn(&Row, &Row) -> bool) -> Vec<Row> {
    let pairs = xs.iter().flat_map(|x| ys.iter().map(move |y| (x, y))).filter(|(x, y)| matches(x, y));
    let pairs =
        pairs.take(ROWS_MAX + 1).map(|(x, y)| Row { k: x.k.or(y.k), v: (x.v * 3 + y.v) % 1000, s: y.s.clone() });
    let lone_xs = xs.iter().filter(|x| keeps_x && !ys.iter().any(|y| matches(x, y)));
    let lone_ys = ys.iter().filter(|y| keeps_y && !xs.iter().any(|x| matches(x, y)));
    let lone_xs = lone_xs.map(|x| Row { v: (x.v * 3 + 2) % 1000, ..x.clone() });
    pairs.chain(lone_xs).chain(lone_ys.map(|y| Row { v: (3 + y.v) % 1000, ..y.clone() })).collect()
}
