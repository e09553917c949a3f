//! The keys of a modelled join, chosen so that the real join has the fan-out and the skew that are asked for.

use evenkeel_common::plan::{KeyRange, Keys};

use super::Operator;

/// The hot key and the one row's key each have a bucket of the first node, before its ordinary keys.
const SPECIAL_KEYS: u64 = 2;
/// A small table gets this many keys for each bucket if it has the rows, so that few keys do not make skew of their own.
const KEYS_PER_BUCKET: f64 = 4.0;

/// Where the rows of a build come from.
#[derive(Clone, Copy)]
pub enum BuildRows {
    /// A scan of this many modelled rows, which can have as many real ones as suit the join.
    Scanned(f64),
    /// Another join, which gives this many real rows.
    Joined(f64),
}

/// A key that is in the table is even, and the odd one after it is in the same bucket and matches nothing.
pub struct JoinKeys {
    bucket_bits: u8,
    range: KeyRange,
    ordinary: Vec<i64>,
    pub hot: i64,
    /// The hot key is in this many times its share of the probe rows, and in as many times fewer build rows.
    pub boost: f64,
    scalar: i64,
    /// The real build rows with ordinary keys, with the hot key, and with the key of the one row.
    rows: [u64; 3],
    /// The share of probe rows that have the hot key.
    hot_share: f64,
    /// The share of them that match, of those with an ordinary key and of those with the hot one.
    hits: [f64; 2],
}

/// The rank of `count` at which the Zipf distribution reaches `share`, by its continuous form.
fn zipf_rank(share: f64, count: usize, factor: f64) -> usize {
    let (end, exponent) = ((count + 1) as f64, 1.0 - factor);
    let rank = match exponent.abs() < 1e-6 {
        true => end.powf(share),
        false => (1.0 + share * (end.powf(exponent) - 1.0)).powf(1.0 / exponent),
    };
    (rank as usize).clamp(1, count) - 1
}

impl JoinKeys {
    /// `owners` has each bucket's node, counted from the one that skew favours. A real row usually stands for `weight`.
    pub fn new(probe: &Operator, build: BuildRows, owners: &[usize], weight: f64) -> Self {
        let (copies, skew) = (probe.fanout(false).max(1.0), probe.skew);
        let ordinary_rows = match build {
            BuildRows::Scanned(rows) => (rows / weight).max(rows.min(KEYS_PER_BUCKET * owners.len() as f64 * copies)),
            BuildRows::Joined(rows) => rows,
        };
        let count = (ordinary_rows / copies).round().max(1.0);
        // The hot key's pairs are sampled on both sides, or else its table would stand for far too many rows.
        let (hot_fanout, most) =
            (if skew.hot_rows > 0.0 { probe.fanout(true) } else { 0.0 }, 1.0 / 64.0 / skew.hot_rows);
        let boost = weight.sqrt().min(hot_fanout).min(most).max(1.0);
        let hot_copies = (hot_fanout / boost).ceil();

        let mut ranked = Vec::from_iter(0..owners.len());
        ranked.sort_by_key(|bucket| owners[*bucket]);
        let mut filled = vec![0; owners.len()];
        filled[ranked[0]] = SPECIAL_KEYS;
        let places = Vec::from_iter((0..count as usize).map(|key| {
            let bucket = ranked[zipf_rank((key as f64 + 0.5) / count, ranked.len(), skew.zipf)];
            filled[bucket] += 1;
            (bucket, filled[bucket] - 1)
        }));
        let (bucket_bits, fullest) = (owners.len().ilog2() as u8, filled.into_iter().fold(1, u64::max));
        let range = KeyRange { least: 0, bits: bucket_bits + (2 * fullest).next_power_of_two().ilog2().max(5) as u8 };
        let block_bits = range.block_bits(bucket_bits);
        let key = |(bucket, index): (usize, u64)| {
            let (block, within) = ((2 * index) >> block_bits, (2 * index) & ((1 << block_bits) - 1));
            ((block << bucket_bits | bucket as u64) << block_bits | within) as i64
        };
        Self {
            bucket_bits,
            range,
            ordinary: places.into_iter().map(key).collect(),
            hot: key((ranked[0], 0)),
            boost,
            scalar: key((ranked[0], 1)),
            rows: [count * copies, hot_copies, skew.scalar * probe.rows_out / weight].map(|rows| rows.round() as u64),
            hot_share: skew.hot_rows * boost,
            hits: [probe.fanout(false) / copies, hot_fanout / boost / hot_copies.max(1.0)],
        }
    }

    pub fn in_column(&self, column: usize) -> Keys {
        Keys { columns: vec![column], nulls_match: false, bucket_bits: self.bucket_bits, range: Some(self.range) }
    }

    /// The real rows that a scan must give the build.
    pub fn build_rows(&self) -> u64 {
        self.rows.iter().sum()
    }

    /// `draw` is from 0 to 1.
    pub fn ordinary(&self, draw: f64) -> i64 {
        self.ordinary[(draw * self.ordinary.len() as f64) as usize]
    }

    pub fn of_scanned_row(&self, row: u64, draw: f64) -> i64 {
        match row.checked_sub(self.rows[0]) {
            None => self.ordinary(draw),
            Some(special) if special < self.rows[1] => self.hot,
            Some(_) => self.scalar,
        }
    }

    pub fn of_probe_row(&self, is_the_one: bool, [key, hotness, hit]: [f64; 3]) -> i64 {
        match hotness < self.hot_share {
            _ if is_the_one && self.rows[2] > 0 => self.scalar,
            true => self.hot + i64::from(hit >= self.hits[1]),
            false => self.ordinary(key) + i64::from(hit >= self.hits[0]),
        }
    }
}
