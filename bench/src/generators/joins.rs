//! Random acyclic multi-join queries, as in Bouganim et al. (1996, section 5.1.2; 1997, section 6.1.2): as tables and SQL,
//! or as plans to simulate.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use evenkeel_common::{Error, Result};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rand_distr::Zipf;

use super::Destination;

const BATCH_ROWS: u64 = 8192;
/// The papers' plans had 4 GB of intermediate results for 1.3 GB of tables. Queries far from that are drawn again.
const RESULTS_PER_ROW: std::ops::Range<f64> = 1.0..6.0;
const DRAWS_MAX: usize = 2000;

/// What to generate.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    /// The tables of each query.
    pub relations: usize,
    /// At scale 1, a table has from 10 thousand to 2 million rows.
    pub scale: f64,
    /// The Zipf factor of the keys on the larger side of each join.
    pub zipf: f64,
    /// The share of those that are one and the same key besides.
    pub scalar: f64,
    /// The same seed gives the same queries and rows.
    pub seed: u64,
}

impl Default for Recipe {
    fn default() -> Self {
        Self { relations: 12, scale: 1.0, zipf: 0.0, scalar: 0.0, seed: 1 }
    }
}

/// A join tree, with the rows at each vertex.
pub(crate) enum JoinTree {
    Table(f64),
    Join(f64, Box<[JoinTree; 2]>),
}

impl JoinTree {
    pub(crate) fn rows(&self) -> f64 {
        let (Self::Table(rows) | Self::Join(rows, _)) = self;
        *rows
    }

    fn results(&self) -> f64 {
        if let Self::Join(rows, inputs) = self { rows + inputs[0].results() + inputs[1].results() } else { 0.0 }
    }
}

/// One query.
pub struct Graph {
    rows: Vec<f64>,
    /// Each table but the first joins an earlier one, on keys drawn from so many values: one over the selectivity.
    edges: Vec<([usize; 2], f64)>,
}

impl Graph {
    /// The query with this number.
    pub fn new(recipe: Recipe, number: u64) -> Self {
        let mut random = StdRng::seed_from_u64(recipe.seed.rotate_left(32) ^ number);
        let mut draw = || {
            let size = |_| 10f64.powi(random.random_range(4..=6)) * random.random_range(1.0..2.0) * recipe.scale;
            let rows: Vec<f64> = (0..recipe.relations).map(size).map(f64::ceil).collect();
            let edge = |to: usize| {
                let from = random.random_range(0..to);
                let result = random.random_range(0.5 * rows[from].min(rows[to])..1.5 * rows[from].max(rows[to]));
                ([from, to], (rows[from] * rows[to] / result).round().max(1.0))
            };
            Self { edges: (1..rows.len()).map(edge).collect(), rows }
        };
        let ratio = |graph: &Self| graph.tree().results() / graph.rows.iter().sum::<f64>();
        let mut best = draw();
        for _ in 0..DRAWS_MAX {
            if RESULTS_PER_ROW.contains(&ratio(&best)) {
                break;
            }
            best =
                [best, draw()].into_iter().min_by_key(|graph| (ratio(graph) / 3.0).ln().abs().to_bits()).expect("two");
        }
        best
    }

    /// Joins the two trees with the smallest result, again and again, and builds on the smaller.
    pub(crate) fn tree(&self) -> JoinTree {
        let mut trees: Vec<Option<JoinTree>> = self.rows.iter().map(|rows| Some(JoinTree::Table(*rows))).collect();
        let mut edges = self.edges.clone();
        while !edges.is_empty() {
            let result = |(ends, values): &([usize; 2], f64)| {
                ends.iter().flat_map(|end| &trees[*end]).map(JoinTree::rows).product::<f64>() / values
            };
            let results = edges.iter().map(result).zip(0..).min_by(|a, b| a.0.total_cmp(&b.0));
            let (rows, at) = results.expect("there is an edge");
            let ([kept, gone], _) = edges.swap_remove(at);
            let mut inputs = [kept, gone].map(|end| trees[end].take().expect("the graph has no cycle"));
            inputs.sort_by(|a, b| a.rows().total_cmp(&b.rows()));
            trees[kept] = Some(JoinTree::Join(rows, Box::new(inputs)));
            edges.iter_mut().flat_map(|(ends, _)| ends).filter(|end| **end == gone).for_each(|end| *end = kept);
        }
        trees.into_iter().flatten().next().expect("one tree is left")
    }

    /// As SQL over the tables `NAME_r0`, `NAME_r1` and so on.
    pub fn sql(&self, name: &str) -> String {
        let join =
            |([from, to], _): &([usize; 2], f64)| format!("\njoin {name}_r{to} r{to} on r{to}.k{to} = r{from}.k{to}");
        let values: Vec<String> = (0..self.rows.len()).map(|table| format!("r{table}.v")).collect();
        let joins: String = self.edges.iter().map(join).collect();
        format!("select count(*) as matches, sum({}) as checksum\nfrom {name}_r0 r0{joins}", values.join(" + "))
    }

    fn write(&self, name: &str, table: usize, recipe: Recipe, to: &Destination) -> Result<()> {
        let own = || self.edges.iter().filter(|(ends, _)| ends.contains(&table));
        let names = own().map(|([_, to], _)| format!("k{to}")).chain(["v".to_owned()]);
        let schema = Arc::new(Schema::new(Vec::from_iter(names.map(|name| Field::new(name, DataType::Int64, false)))));
        let (name, rows) = (format!("{name}_r{table}"), self.rows[table] as u64);
        let batch = |number: u64| {
            let mut random = super::write::batch_generator(recipe.seed, &name, number);
            let (count, mut columns) = (BATCH_ROWS.min(rows - number * BATCH_ROWS), Vec::<ArrayRef>::new());
            for (ends, values) in own() {
                // With one side uniform, skew on the other leaves the expected result as it is.
                let is_larger = ends.iter().max_by_key(|end| self.rows[**end] as u64) == Some(&table);
                let (zipf, scalar) = if is_larger { (recipe.zipf, recipe.scalar) } else { (0.0, 0.0) };
                let zipf = Zipf::new(*values, zipf).map_err(Error::invalid)?;
                let key = |_| if random.random_bool(scalar) { 1 } else { random.sample(zipf) as i64 };
                columns.push(Arc::new(Int64Array::from_iter_values((0..count).map(key))));
            }
            columns.push(Arc::new(Int64Array::from_iter_values((0..count).map(|_| random.random_range(0..100)))));
            Ok(RecordBatch::try_new(schema.clone(), columns)?)
        };
        let batches = rows.div_ceil(BATCH_ROWS);
        let files = to.files.min(batches as usize);
        to.write(&name, &schema, files, |file| (file as u64..batches).step_by(files).map(batch))
    }
}

/// Writes `queries` queries, each with tables of its own. Returns their names and texts.
pub fn generate(recipe: Recipe, queries: u64, to: &Destination) -> Result<Vec<(String, String)>> {
    let Recipe { relations, scale, zipf, scalar, .. } = recipe;
    if !((2..=32).contains(&relations)
        && (1e-4..=1e4).contains(&scale)
        && (0.0..=10.0).contains(&zipf)
        && (0.0..=1.0).contains(&scalar))
    {
        return Err(Error::invalid(
            "it takes 2 to 32 relations, a scale from 0.0001 to 10000, a Zipf factor from 0 to 10, and a share from 0 to 1",
        ));
    }
    to.prepare(&["q01_r0"])?;
    let mut texts = Vec::new();
    for number in 1..=queries {
        let (graph, name) = (Graph::new(recipe, number), format!("q{number:02}"));
        (0..relations).try_for_each(|table| graph.write(&name, table, recipe, to))?;
        texts.push((name.clone(), graph.sql(&name)));
    }
    to.write_queries(texts.iter().map(|(name, sql)| (name.clone(), sql.as_str())))?;
    Ok(texts)
}
