//! Finding the key that causes most of a probe's work, from a sample of its batches.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

/// After this many batches, only one in this many is looked at.
const PERIOD: u64 = 16;
/// A batch's matches are sampled at this many evenly spaced points.
const POINTS: u64 = 32;
/// A key is noted if it has at least this many of a batch's points.
const POINTS_MIN: u64 = 4;
const KEYS_MAX: usize = 64;

#[derive(Default)]
pub struct HotKeys {
    batches: AtomicU64,
    pub matches: AtomicU64,
    /// By hash, each key's matches and its text.
    keys: Mutex<BTreeMap<u64, (u64, String)>>,
}

impl HotKeys {
    /// Takes a batch's rows that matched, each with its number of matches. `hashes` and `text` give a row's key.
    pub fn sample(
        &self,
        rows: impl Iterator<Item = (usize, u64)> + Clone,
        hashes: &[u64],
        text: impl Fn(usize) -> String,
    ) {
        let weight = match self.batches.fetch_add(1, Relaxed) {
            ..PERIOD => 1,
            number if number.is_multiple_of(PERIOD) => PERIOD,
            _ => return,
        };
        let total: u64 = rows.clone().map(|(_, matches)| matches).sum();
        self.matches.fetch_add(total * weight, Relaxed);
        let (step, mut seen, mut next_point, mut hits) = (total.div_ceil(POINTS).max(1), 0, 0, BTreeMap::new());
        for (row, matches) in rows {
            seen += matches;
            while next_point < seen {
                hits.entry(hashes[row]).or_insert((0, row)).0 += 1;
                next_point += step;
            }
        }
        let mut keys = self.keys.lock();
        for (hash, (points, row)) in hits.into_iter().filter(|(_, (points, _))| *points >= POINTS_MIN) {
            keys.entry(hash).or_insert_with(|| (0, text(row))).0 += (points * step).min(total) * weight;
        }
        while keys.len() > KEYS_MAX {
            let coldest = keys.iter().min_by_key(|(_, (matches, _))| *matches).map(|(hash, _)| *hash);
            keys.retain(|hash, _| Some(*hash) != coldest);
        }
    }

    pub fn hottest(&self) -> Option<(String, u64)> {
        self.keys.lock().values().max().map(|(matches, text)| (text.clone(), *matches))
    }
}
