//! Tables whose joins are as lopsided as one likes, with the same amount of work however lopsided they are.
//!
//! `purchases` has a foreign key to `customers`. Its keys are skewed, which loads one node with rows. `offers` and
//! `visits` join many to many on `topic`. One topic can yield most of the pairs, which loads one node with matches.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use evenkeel_common::{Error, Result};
use rand::Rng;
use rand::rngs::StdRng;
use rand_distr::Zipf;

use super::Destination;

const BATCH_ROWS: u64 = 8192;
/// The pairs in the join of `offers` and `visits`, for each row of `purchases`.
pub(crate) const PAIRS_PER_ROW: f64 = 25.0;

/// The join that skewed keys slow down.
pub const KEY_QUERY: &str = "select segment, count(*) as purchases, sum(amount) as amount
from purchases join customers using (customer)
group by segment
order by segment";

/// The join that product skew slows down.
pub const PRODUCT_QUERY: &str = "select count(*) as pairs, sum(price * score % 7) as checksum
from offers join visits using (topic)";

/// What to generate.
#[derive(Clone, Copy, Debug)]
pub struct Skew {
    /// The rows of `purchases`. The other tables are in proportion.
    pub rows: u64,
    /// The Zipf factor of the purchases' customers: 0 is uniform.
    pub zipf: f64,
    /// The share of purchases that one customer makes besides.
    pub hot_share: f64,
    /// The share of the pairs of an offer and a visit that one topic yields.
    pub product_skew: f64,
    /// The same seed gives the same rows.
    pub seed: u64,
}

impl Default for Skew {
    fn default() -> Self {
        Self { rows: 8_000_000, zipf: 0.0, hot_share: 0.8, product_skew: 0.9, seed: 1 }
    }
}

/// Writes the four tables.
pub fn generate(skew: Skew, to: &Destination) -> Result<()> {
    let shares = [skew.hot_share, skew.product_skew];
    if skew.rows < 10_000
        || !(0.0..=10.0).contains(&skew.zipf)
        || !shares.iter().all(|share| (0.0..=1.0).contains(share))
    {
        return Err(Error::invalid("it takes at least 10000 rows, a Zipf factor from 0 to 10, and shares from 0 to 1"));
    }
    to.prepare(&["customers", "purchases", "offers", "visits"])?;
    let (customers, offers, visits) = (skew.rows / 8, skew.rows / 8, skew.rows / 4);
    let table = |name, columns, rows, key: &(dyn Fn(u64, &mut StdRng) -> u64 + Sync)| {
        write(skew.seed, to, name, columns, rows, key)
    };

    table("customers", ("customer", "segment", 10), customers, &|row, _| row + 1)?;
    let zipf = Zipf::new(customers as f64, skew.zipf).map_err(Error::invalid)?;
    table("purchases", ("customer", "amount", 1000), skew.rows, &|_, random| {
        if random.random_bool(skew.hot_share) { 1 } else { random.sample(zipf) as u64 }
    })?;

    // The hot topic has the same share of both tables, and the others are as many as it takes to yield the rest.
    let (pairs, all_pairs) = (skew.rows as f64 * PAIRS_PER_ROW, offers as f64 * visits as f64);
    let hot = (skew.product_skew * pairs / all_pairs).sqrt();
    let topics = ((1.0 - hot).powi(2) * all_pairs / ((1.0 - skew.product_skew) * pairs)).clamp(1.0, 1e18) as u64;
    let topic = |_, random: &mut StdRng| if random.random_bool(hot) { 0 } else { random.random_range(1..=topics) };
    table("offers", ("topic", "price", 1000), offers, &topic)?;
    table("visits", ("topic", "score", 1000), visits, &topic)?;
    to.write_queries([("keys".into(), KEY_QUERY), ("product".into(), PRODUCT_QUERY)].into_iter())
}

/// Writes a table of a key and a uniform value.
fn write(
    seed: u64,
    to: &Destination,
    name: &str,
    (key_name, value_name, values): (&str, &str, i64),
    rows: u64,
    key: &(dyn Fn(u64, &mut StdRng) -> u64 + Sync),
) -> Result<()> {
    let schema =
        Arc::new(Schema::new([key_name, value_name].map(|name| Field::new(name, DataType::Int64, false)).to_vec()));
    let batch = |number: u64| {
        let mut random = super::write::batch_generator(seed, name, number);
        let rows = number * BATCH_ROWS..rows.min((number + 1) * BATCH_ROWS);
        let keys = Int64Array::from_iter_values(rows.clone().map(|row| key(row, &mut random) as i64));
        let values = Int64Array::from_iter_values(rows.map(|_| random.random_range(0..values)));
        Ok(RecordBatch::try_new(schema.clone(), vec![Arc::new(keys) as ArrayRef, Arc::new(values)])?)
    };
    to.write(name, &schema, to.files, |file| (file as u64..rows.div_ceil(BATCH_ROWS)).step_by(to.files).map(batch))
}
