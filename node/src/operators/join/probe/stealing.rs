//! The probe's part in work stealing: estimating queued work by bucket, taking rows out of it, and copying buckets.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{filter_record_batch, not};
use evenkeel_common::plan::Side;
use evenkeel_common::{BucketId, NodeId, Result};
use evenkeel_protocol::codec::batch::PackedBatch;
use evenkeel_protocol::codec::malformed;
use evenkeel_protocol::messages::ShippedBucket;

use super::matches::Matches;
use crate::kernels::batches::take_rows;
use crate::kernels::hash;
use crate::operators::join::bucket::Bucket;
use crate::operators::join::run::{MatchRun, RowProgress};
use crate::operators::join::{IncomingPieces, Probe, TablePiece};

const INDEX_BYTES_MAX: usize = 64 << 20;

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

    /// The time for one unit. It starts at 10 ns, with so little weight that the first batch replaces that.
    fn ns(&self) -> f64 {
        (self.ns.load(Relaxed) + 1000) as f64 / (self.units.load(Relaxed) + 100) as f64
    }
}

/// For each bucket, the queued rows and their estimated nanoseconds.
pub struct QueuedWork(pub Vec<(f64, f64)>);

impl Probe {
    pub fn queued_work(&self) -> QueuedWork {
        QueuedWork(vec![(0.0, 0.0); 1 << self.join.spec.build_keys.bucket_bits])
    }

    /// Each row's bucket, and the time that it will take. The table tells its matches without visiting them.
    fn weigh(&self, batch: &RecordBatch) -> Result<Vec<(BucketId, f64)>> {
        let hashed = self.hash(batch)?;
        let (hashes, runs) = (&hashed.hashes, self.look_up(&self.join.table(), batch, &hashed)?);
        let (bits, row_ns, pair_ns) = (self.join.spec.build_keys.bucket_bits, self.per_row.ns(), self.per_pair.ns());
        let mut rows: Vec<_> = hashes.iter().map(|hash| (hash::bucket_of(*hash, bits), row_ns)).collect();
        for run in runs.iter().filter(|_| self.visits_pairs()) {
            rows[run.row as usize].1 += f64::from(run.len) * pair_ns;
        }
        Ok(rows)
    }

    /// Adds a sample of rows, each of which stands for `scale`.
    pub fn add_queued_rows(&self, queued_work: &mut QueuedWork, sample: &RecordBatch, scale: f64) -> Result<()> {
        for (bucket, ns) in self.weigh(sample)? {
            let total = &mut queued_work.0[bucket.index()];
            *total = (total.0 + scale, total.1 + ns * scale);
        }
        Ok(())
    }

    /// Adds the rows of a suspended batch whose pairs have not been begun.
    pub fn add_queued_matches(&self, queued_work: &mut QueuedWork, matches: &Matches) {
        let pair_ns = self.per_pair.ns();
        for run in matches.runs.iter().filter(|run| run.progress == RowProgress::Untouched) {
            let total = &mut queued_work.0[run.bucket.index()];
            *total = (total.0 + 1.0, total.1 + f64::from(run.len) * pair_ns);
        }
    }

    /// Cuts rows of the `chosen` buckets out of a batch until `work_ns` is used up. Returns them, and the others.
    pub fn cut_rows(&self, batch: &RecordBatch, chosen: &[bool], work_ns: &mut f64) -> Result<[RecordBatch; 2]> {
        let goes = self.weigh(batch)?.into_iter().map(|(bucket, ns)| chosen[bucket.index()] && spend(work_ns, ns));
        let goes = BooleanArray::from(goes.collect::<Vec<_>>());
        Ok([filter_record_batch(batch, &goes)?, filter_record_batch(batch, &not(&goes)?)?])
    }

    /// Like [`Probe::cut_rows`], for a suspended batch. Only rows that have not been begun go, so the requester simply
    /// probes them afresh.
    pub fn cut_matches(&self, matches: &mut Matches, chosen: &[bool], work_ns: &mut f64) -> Result<RecordBatch> {
        let pair_ns = self.per_pair.ns();
        let may_go = |run: &MatchRun| run.progress == RowProgress::Untouched && chosen[run.bucket.index()];
        let mut rows = Vec::new();
        matches.runs.retain(|run| {
            let goes = may_go(run) && spend(work_ns, f64::from(run.len) * pair_ns);
            rows.extend(goes.then_some(run.row));
            !goes
        });
        take_rows(&matches.batch, &UInt32Array::from(rows))
    }

    /// The size of a bucket's table. It is infinite for one that is on disk, or whose index does not fit a message,
    /// so that it is never chosen.
    pub fn table_bytes(&self, id: BucketId) -> f64 {
        let table = self.join.table();
        let bucket = &table.buckets[id.index()];
        if table.is_on_disk(id.index()) || bucket.index.bytes() + 4 * bucket.starts.len() > INDEX_BYTES_MAX {
            f64::INFINITY
        } else {
            bucket.bytes as f64
        }
    }

    /// A bucket's table as messages, or none if the bucket has just been spilled.
    pub fn ship(&self, id: BucketId, rows_max: usize) -> Result<Option<(ShippedBucket, Vec<TablePiece>)>> {
        let table = self.join.table();
        (!table.is_on_disk(id.index())).then(|| table.buckets[id.index()].ship(id, rows_max)).transpose()
    }

    /// Whether some partition is on disk, so that stolen rows might only be spilled here.
    pub fn has_spilled(&self) -> bool {
        !self.join.table().on_disk.is_empty()
    }

    pub fn unpack_piece(&self, rows: &PackedBatch) -> Result<RecordBatch> {
        rows.unpack(&self.join.stored_schema)
    }

    /// Adds copies of other nodes' buckets to the table.
    pub fn install(&self, shipped: Vec<ShippedBucket>, mut pieces: IncomingPieces) -> Result<()> {
        let (table, mut copies) = (self.join.table(), Vec::new());
        for shipped in shipped {
            if table.buckets.get(shipped.id.index()).is_none_or(|held| !held.is_empty()) {
                return Err(malformed("a shipped bucket is not one that was missing"));
            }
            let (id, bucket) = (
                shipped.id,
                Bucket::receive(shipped, &mut pieces, &self.join.spec.build_keys, &self.join.stored_schema)?,
            );
            let bucket = self.join.bounds.index(bucket)?;
            self.join.copies_memory.grow(bucket.bytes);
            copies.push((id, bucket));
        }
        let _no_other_change = self.join.partition_state.lock();
        let table = Arc::new(self.join.table().with(copies, true));
        *self.join.table.write() = table;
        self.join.spill.memory_pool.make_room();
        Ok(())
    }

    pub fn owner(&self, bucket: BucketId) -> NodeId {
        self.join.owners.read()[bucket.index()]
    }

    pub fn copies(&self) -> Vec<BucketId> {
        self.join.table().copies.clone()
    }

    /// The marks in this node's copies, which their owners need for the unmatched-rows scan.
    pub fn marks_in_copies(&self) -> Vec<(BucketId, Vec<u64>)> {
        let table = self.join.table();
        let copies = table.copies.iter().filter(|_| self.join.spec.kind.tracks_matches_of(Side::Build));
        copies.map(|id| (*id, table.buckets[id.index()].mark_words())).collect()
    }
}

fn spend(budget_ns: &mut f64, ns: f64) -> bool {
    let has_some = *budget_ns > 0.0;
    *budget_ns -= if has_some { ns } else { 0.0 };
    has_some
}
