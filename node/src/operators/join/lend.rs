//! A probe's part in load sharing: weighing queued work by bucket, cutting rows out of it, and copying buckets.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{filter_record_batch, not};
use evenkeel_common::plan::Side;
use evenkeel_common::{BucketId, Result};
use evenkeel_protocol::codec::batch::ROWS_MAX;
use evenkeel_protocol::codec::malformed;
use evenkeel_protocol::messages::ShippedBucket;

use super::Probe;
use super::bucket::Bucket;
use super::matches::{Matches, Progress, Run};
use crate::kernels::batches::take_rows;
use crate::kernels::hash;

/// A measured time per unit of work.
#[derive(Default)]
pub struct Rate {
    ns: AtomicU64,
    units: AtomicU64,
}

impl Rate {
    pub fn add(&self, ns: u64, units: usize) {
        self.ns.fetch_add(ns, Relaxed);
        self.units.fetch_add(units as u64, Relaxed);
    }

    /// Starts from 10 ns, which the first batch outweighs.
    fn ns(&self) -> f64 {
        (self.ns.load(Relaxed) + 1000) as f64 / (self.units.load(Relaxed) + 100) as f64
    }
}

/// The rows and the work in some activations, by bucket.
pub struct Survey(pub Vec<(f64, f64)>);

impl Probe {
    pub fn survey(&self) -> Survey {
        Survey(vec![(0.0, 0.0); 1 << self.join.spec.build_keys.bucket_bits])
    }

    /// Each row's bucket, and the time that it will take. The table tells its matches without visiting them.
    fn weigh(&self, batch: &RecordBatch) -> Result<Vec<(BucketId, f64)>> {
        let hashed = self.hash(batch)?;
        let (hashes, runs) = (&hashed.hashes, self.look_up(&self.join.table(), &hashed)?);
        let (bits, row_ns, pair_ns) = (self.join.spec.build_keys.bucket_bits, self.per_row.ns(), self.per_pair.ns());
        let mut rows: Vec<_> = hashes.iter().map(|hash| (hash::bucket_of(*hash, bits), row_ns)).collect();
        for run in runs.iter().filter(|_| self.visits_pairs()) {
            rows[run.row as usize].1 += f64::from(run.len) * pair_ns;
        }
        Ok(rows)
    }

    /// Adds a sample of rows, each of which stands for `scale`.
    pub fn survey_rows(&self, survey: &mut Survey, sample: &RecordBatch, scale: f64) -> Result<()> {
        for (bucket, ns) in self.weigh(sample)? {
            let total = &mut survey.0[bucket.index()];
            *total = (total.0 + scale, total.1 + ns * scale);
        }
        Ok(())
    }

    /// Adds the rows of a remainder that have not been begun.
    pub fn survey_matches(&self, survey: &mut Survey, matches: &Matches) {
        let pair_ns = self.per_pair.ns();
        for run in matches.runs.iter().filter(|run| run.progress == Progress::Untouched) {
            let total = &mut survey.0[run.bucket.index()];
            *total = (total.0 + 1.0, total.1 + f64::from(run.len) * pair_ns);
        }
    }

    /// Cuts rows of the `chosen` buckets out of a batch until `work_ns` is used up. Returns them, and the others.
    pub fn cut_rows(&self, batch: &RecordBatch, chosen: &[bool], work_ns: &mut f64) -> Result<[RecordBatch; 2]> {
        let goes = self.weigh(batch)?.into_iter().map(|(bucket, ns)| chosen[bucket.index()] && spend(work_ns, ns));
        let goes = BooleanArray::from(goes.collect::<Vec<_>>());
        Ok([filter_record_batch(batch, &goes)?, filter_record_batch(batch, &not(&goes)?)?])
    }

    /// The same for a remainder. Only rows that have not been begun go, so the borrower simply probes them afresh.
    pub fn cut_matches(&self, matches: &mut Matches, chosen: &[bool], work_ns: &mut f64) -> Result<RecordBatch> {
        let pair_ns = self.per_pair.ns();
        let may_go = |run: &Run| run.progress == Progress::Untouched && chosen[run.bucket.index()];
        let mut rows = Vec::new();
        matches.runs.retain(|run| {
            let goes = may_go(run) && spend(work_ns, f64::from(run.len) * pair_ns);
            rows.extend(goes.then_some(run.row));
            !goes
        });
        take_rows(&matches.batch, &UInt32Array::from(rows))
    }

    /// The size of a bucket's table. One that is on disk, or too long for a message, counts as endless.
    pub fn table_bytes(&self, id: BucketId) -> f64 {
        let table = self.join.table();
        let bucket = &table.buckets[id.index()];
        if table.is_on_disk(id.index()) || bucket.rows.num_rows() > ROWS_MAX {
            f64::INFINITY
        } else {
            bucket.bytes as f64
        }
    }

    /// None if the bucket has just gone to disk.
    pub fn ship(&self, id: BucketId) -> Result<Option<ShippedBucket>> {
        let table = self.join.table();
        (!table.is_on_disk(id.index())).then(|| table.buckets[id.index()].ship(id)).transpose()
    }

    /// Whether rows that it borrowed might only go to disk here.
    pub fn has_spilled(&self) -> bool {
        !self.join.table().on_disk.is_empty()
    }

    /// Adds copies of other nodes' buckets to the table.
    pub fn install(&self, shipped: Vec<ShippedBucket>) -> Result<()> {
        let (table, mut copies) = (self.join.table(), Vec::new());
        for shipped in shipped {
            if table.buckets.get(shipped.id.index()).is_none_or(|held| !held.is_empty()) {
                return Err(malformed("a shipped bucket is not one that was missing"));
            }
            let (id, bucket) =
                (shipped.id, Bucket::receive(shipped, &self.join.spec.build_keys, &self.join.stored_schema)?);
            self.join.copies_memory.grow(bucket.bytes);
            copies.push((id, bucket));
        }
        let _no_other_change = self.join.residence.lock();
        let table = Arc::new(self.join.table().with(copies, true));
        *self.join.table.write() = table;
        self.join.spill.account.make_room();
        Ok(())
    }

    pub fn copies(&self) -> Vec<BucketId> {
        self.join.table().copies.clone()
    }

    /// The marks in this node's copies, which their owners need for the sweep.
    pub fn marks_in_copies(&self) -> Vec<(BucketId, Vec<u64>)> {
        let table = self.join.table();
        let copies = table.copies.iter().filter(|_| self.join.spec.kind.judges(Side::Build));
        copies.map(|id| (*id, table.buckets[id.index()].mark_words())).collect()
    }
}

fn spend(budget_ns: &mut f64, ns: f64) -> bool {
    let has_some = *budget_ns > 0.0;
    *budget_ns -= if has_some { ns } else { 0.0 };
    has_some
}
