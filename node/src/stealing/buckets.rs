//! Stealing whole buckets, in the same way for every operator that has them.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use evenkeel_common::plan::Shape;
use evenkeel_common::{Error, OpId, Result};
use evenkeel_protocol::codec::batch::PackedBatch;
use evenkeel_protocol::codec::malformed;
use evenkeel_protocol::messages::StolenBucket;
use evenkeel_protocol::stealing::{Candidate, Request, StealPlan};

use super::Stealer;
use crate::exchange::pack;
use crate::kernels::batches::footprint;
use crate::memory::MemoryUse;
use crate::spill::{Bucket, SpillBlock};
use crate::task::Activation;

/// Finishing a row is taken to cost this until enough have been finished to outweigh it.
const FIRST_GUESS_ROW_NS: f64 = 50.0;
const FIRST_GUESS_ROWS: f64 = 4096.0;
/// The size of queued rows on the wire is told from this many.
const PACKED_SAMPLE_ROWS: usize = 512;
const STOLEN_BYTES_MAX: usize = 64 << 20;

impl Stealer {
    fn finishing_row_ns(&self, op: OpId) -> f64 {
        let state = self.fragment.state(op);
        let ns = state.finishing_ns(self.fragment.chain_ns(op)) + FIRST_GUESS_ROW_NS * FIRST_GUESS_ROWS;
        ns / (state.finished_rows.load(Relaxed) as f64 + FIRST_GUESS_ROWS)
    }

    pub(super) fn estimate_queued_buckets(&self, op: OpId) -> Result<Vec<Candidate>> {
        let (mut rows, mut last) = (0, None);
        self.fragment.state(op).queues.inspect(|activation| {
            if let Activation::Bucket(bucket) = activation {
                (rows, last) = (rows + bucket.rows(), bucket.blocks.first().cloned());
            }
        });
        let Some(sample) = last.map(|block| block.try_read()).transpose()?.flatten() else { return Ok(Vec::new()) };
        let sample = sample.slice(0, sample.num_rows().min(PACKED_SAMPLE_ROWS));
        let row_bytes = PackedBatch::new(&sample)?.bytes() as f64 / sample.num_rows() as f64;
        let [queued_ns, queued_bytes] = [self.finishing_row_ns(op), row_bytes].map(|each| each * rows as f64);
        Ok(vec![Candidate { queued_ns, queued_bytes, ..Candidate::default() }])
    }

    /// Takes the buckets that would have been finished last. One that would have to be read from a disk stays.
    pub(super) fn take_buckets(&self, steal: &StealPlan, request: &Request) -> Result<Vec<StolenBucket>> {
        let (state, mut stolen) = (self.fragment.state(steal.op), Vec::new());
        // Buckets are sized for this node's memory. Finishing them takes several times their size, in the requester's.
        let mut bytes_left = STOLEN_BYTES_MAX.min(request.free_bytes as usize / 4);
        let mut rows_left = steal.work_ns / self.finishing_row_ns(steal.op);
        loop {
            let fits = |bucket: &Bucket| bucket.bytes() <= bytes_left && 0.4 * bucket.rows() as f64 <= rows_left;
            let taken = state.queues.take_last(|activation| matches!(activation, Activation::Bucket(it) if fits(it)));
            let Some(Activation::Bucket(bucket)) = taken else { return Ok(stolen) };
            let Some(batches) = bucket.blocks.iter().map(SpillBlock::try_read).collect::<Result<Option<Vec<_>>>>()?
            else {
                state.queues.push(0, Activation::Bucket(bucket));
                return Ok(stolen);
            };
            state.pending.fetch_sub(1, SeqCst);
            (rows_left, bytes_left) = (rows_left - bucket.rows() as f64, bytes_left - bucket.bytes());
            let rows = batches.iter().map(pack).collect::<Result<Vec<_>>>()?.concat();
            stolen.push(StolenBucket { id: bucket.id, shape: Shape(bucket.blocks[0].schema.clone()), rows });
        }
    }

    /// The activation that unpacks a stolen bucket and finishes it. It cannot be stolen again.
    pub(super) fn finishing(&self, op: OpId, StolenBucket { id, shape, rows }: StolenBucket) -> Result<Activation> {
        let operator =
            self.fragment.state(op).operator().ok_or_else(|| Error::internal("a bucket came after the end"))?;
        if rows.is_empty() {
            return Err(malformed("a stolen bucket has no rows"));
        }
        self.fragment.state(op).finished_rows.fetch_add(rows.iter().map(PackedBatch::rows).sum(), Relaxed);
        let memory = self.fragment.memory_pool.reserve(MemoryUse::Transit, rows.iter().map(PackedBatch::bytes).sum());
        Ok(Activation::step(move |cx| {
            let block = |packed: PackedBatch| {
                packed.unpack(&shape).map(|rows| SpillBlock::new(vec![rows.clone()], footprint(&rows)))
            };
            let blocks = rows.into_iter().map(block).collect::<Result<_>>()?;
            drop(memory);
            operator.finish(Bucket { id, blocks }, cx)
        }))
    }
}
