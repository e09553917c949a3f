//! The provider's work on its queues: estimating what is in them, and taking the stolen activations out.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use evenkeel_common::metrics::trace::{Moved, MovedBucket};
use evenkeel_common::plan::Distribution;
use evenkeel_common::{BucketId, NodeId, OpId, Result};
use evenkeel_protocol::codec::batch::PackedBatch;
use evenkeel_protocol::messages::{BatchPayload, StolenWork};
use evenkeel_protocol::stealing::{Candidate, CandidateQueue, Request, StealPlan, Want};

use super::{Shipment, Stealer};
use crate::exchange::pack;
use crate::fragment::has_buckets;
use crate::kernels::batches::footprint;
use crate::operators::join::{Matches, Probe};
use crate::task::Activation;

/// An estimate looks up this many rows, from as many batches as that takes.
const SAMPLE_ROWS: usize = 2048;
/// What a part of a scan is taken to cost before one has been read.
const FIRST_GUESS_PART_NS: f64 = 2e6;
/// The most rows in one message of a shipped table.
const PIECE_BATCHES_MAX: usize = 64;
/// A steal takes at most this many bytes of rows, whatever was planned, since the plan rests on a sample.
const STOLEN_ROW_BYTES_MAX: usize = 64 << 20;

impl Stealer {
    /// What is in an operator's queues that `requester` could take.
    pub(super) fn estimate_queued_work(&self, want: &Want, requester: NodeId) -> Result<Vec<Candidate>> {
        let state = self.fragment.state(want.op);
        if let Some(probe) = state.operator_as::<Probe>() {
            return self.estimate_queued_probes(&probe, want, requester);
        }
        if has_buckets(&self.fragment.plan[want.op].kind) {
            return self.estimate_queued_buckets(want.op);
        }
        let mut parts = 0;
        state.queues.inspect(|activation| parts += u32::from(matches!(activation, Activation::Trigger(_))));
        let candidate = Candidate { queued_ns: f64::from(parts) * self.part_ns(want.op), ..Candidate::default() };
        Ok(Vec::from_iter((parts > 0).then_some(candidate)))
    }

    /// The time that one part of a scan takes.
    fn part_ns(&self, op: OpId) -> f64 {
        let metrics = &self.fragment.metrics[op];
        (metrics.busy_ns() as f64 + FIRST_GUESS_PART_NS) / (metrics.triggers.load(Relaxed) + 1) as f64
    }

    fn estimate_queued_probes(&self, probe: &Probe, want: &Want, requester: NodeId) -> Result<Vec<Candidate>> {
        let (op, state) = (&self.fragment.plan[want.op], self.fragment.state(want.op));
        let mut queued_work = probe.queued_work();
        let (mut payloads, mut queued_rows, mut row_bytes) = (Vec::new(), 0, 0.0);
        state.queues.inspect(|activation| match activation {
            Activation::Data { payload, .. } => {
                payloads.extend((queued_rows < SAMPLE_ROWS).then(|| payload.clone()));
                queued_rows += payload.rows();
            }
            Activation::Remainder(remainder) => {
                let matches: &Matches = remainder.downcast_ref().expect("a probe suspends only matches");
                probe.add_queued_matches(&mut queued_work, matches);
                row_bytes = footprint(&matches.batch) as f64 / matches.batch.num_rows() as f64;
            }
            _ => {}
        });
        if queued_rows > 0 {
            let batches = payloads.into_iter().map(|payload| payload.open(&op.input)).collect::<Result<Vec<_>>>()?;
            let sample = concat_batches(&op.input, &batches)?.slice(0, queued_rows.min(SAMPLE_ROWS));
            probe.add_queued_rows(&mut queued_work, &sample, queued_rows as f64 / sample.num_rows() as f64)?;
            row_bytes = PackedBatch::new(&sample)?.bytes() as f64 / sample.num_rows() as f64;
        }
        let (rows, queued_ns) =
            queued_work.0.iter().fold((0.0, 0.0), |sum, bucket| (sum.0 + bucket.0, sum.1 + bucket.1));
        if rows == 0.0 {
            return Ok(Vec::new());
        }
        if self.fragment.plan.join_of(want.op).is_some_and(|join| join.distribution == Distribution::Replicated) {
            return Ok(vec![Candidate { queued_ns, queued_bytes: rows * row_bytes, ..Candidate::default() }]);
        }

        // While its producers run, an operator is taken to have as much work ahead of it as behind it.
        let coming_ns =
            if state.is_closing.load(SeqCst) { 0.0 } else { self.fragment.metrics[want.op].busy_ns() as f64 };
        let copies = probe.copies();
        let holds = |node: NodeId, copies: &[BucketId], bucket| probe.owner(bucket) == node || copies.contains(&bucket);
        let buckets = queued_work.0.into_iter().enumerate().map(|(at, load)| (BucketId::at(at), load));
        // Rows with a NULL key stay where they are produced, so their "bucket" may not be here to copy.
        let buckets = buckets.filter(|(bucket, (rows, _))| *rows > 0.0 && holds(self.fragment.me, &copies, *bucket));
        let candidates = buckets.map(|(bucket, (rows, ns))| {
            let candidate = Candidate {
                bucket: Some(bucket),
                queued_ns: ns,
                queued_bytes: rows * row_bytes,
                ..Candidate::default()
            };
            if holds(requester, &want.copies, bucket) {
                return candidate;
            }
            let copies_given = self.state.lock().copies_given.get(&(want.op, bucket)).copied().unwrap_or(0);
            Candidate {
                coming_ns: coming_ns * ns / queued_ns,
                table_bytes: probe.table_bytes(bucket),
                copies_given,
                ..candidate
            }
        });
        Ok(candidates.collect())
    }

    /// Takes the planned work out of the queues. There may be nothing left to take.
    pub(super) fn take_stolen_work(
        &self,
        steal: &StealPlan,
        queue: &CandidateQueue,
        request: &Request,
    ) -> Result<Option<(Shipment, Moved)>> {
        let (mut stolen, mut pieces) = (StolenWork { op: steal.op, ..StolenWork::default() }, VecDeque::new());
        let mut moved =
            Moved { benefit_ns: steal.benefit_ns as u64, cost_ns: steal.cost_ns as u64, ..Moved::default() };
        let state = self.fragment.state(steal.op);
        if let Some(probe) = state.operator_as::<Probe>() {
            let candidates = || steal.candidates.iter().map(|at| &queue.candidates[*at]);
            let total_ns: f64 = queue.candidates.iter().map(|candidate| candidate.queued_ns).sum();
            let mut chosen =
                vec![candidates().any(|candidate| candidate.bucket.is_none()); probe.queued_work().0.len()];
            for (bucket, candidate) in candidates().filter_map(|candidate| Some((candidate.bucket?, candidate))) {
                let shipped = candidate.table_bytes > 0.0;
                if shipped {
                    let piece_rows = PIECE_BATCHES_MAX * self.fragment.settings.batch_rows;
                    let Some((table, first)) = probe.ship(bucket, piece_rows)? else { continue };
                    stolen.tables.push(table);
                    pieces.extend(first);
                }
                chosen[bucket.index()] = true;
                moved.buckets.push(MovedBucket { bucket, share: (candidate.queued_ns / total_ns) as f32, shipped });
            }
            stolen.rows = self.cut_rows(&probe, steal, &chosen)?;
        } else if has_buckets(&self.fragment.plan[steal.op].kind) {
            stolen.buckets = self.take_buckets(steal, request)?;
        } else {
            let is_part = |activation: &Activation| matches!(activation, Activation::Trigger(_));
            for _ in 0..(steal.work_ns / self.part_ns(steal.op)).round().max(1.0) as usize {
                let Some(Activation::Trigger(part)) = state.queues.take_last(is_part) else { break };
                state.pending.fetch_sub(1, SeqCst);
                stolen.parts.push(part);
            }
        }
        moved.parts = stolen.parts.len() as u64;
        let batches = || stolen.rows.iter().chain(stolen.buckets.iter().flat_map(|bucket| &bucket.rows));
        moved.rows = batches().map(|rows| rows.rows() as u64).sum();
        moved.row_bytes = batches().map(|rows| rows.bytes() as u64).sum();
        moved.table_bytes = stolen.tables.iter().map(|table| table.bytes() as u64).sum();
        moved.table_bytes += pieces.iter().map(|piece| footprint(&piece.rows) as u64).sum::<u64>();
        Ok((moved.parts + moved.rows + moved.table_bytes > 0).then_some((Shipment { pieces, work: stolen }, moved)))
    }

    fn cut_rows(&self, probe: &Probe, steal: &StealPlan, chosen: &[bool]) -> Result<Vec<PackedBatch>> {
        let (state, schema) = (self.fragment.state(steal.op), &self.fragment.plan[steal.op].input);
        let (mut work_ns, mut bytes) = (steal.work_ns, 0);
        let (mut stolen, mut kept) = (Vec::<RecordBatch>::new(), Vec::new());
        while work_ns > 0.0
            && bytes < STOLEN_ROW_BYTES_MAX
            && let Some(activation) = state
                .queues
                .take_last(|activation| matches!(activation, Activation::Data { .. } | Activation::Remainder(_)))
        {
            self.fragment.return_credit(&activation)?;
            let rows = match activation {
                Activation::Data { payload, .. } => {
                    let [rows, rest] = probe.cut_rows(&payload.open(schema)?, chosen, &mut work_ns)?;
                    kept.extend((rest.num_rows() > 0).then(|| self.fragment.data(BatchPayload::Plain(rest), None)));
                    rows
                }
                Activation::Remainder(remainder) => {
                    let mut matches = remainder.downcast::<Matches>().expect("a probe suspends only matches");
                    let rows = probe.cut_matches(&mut matches, chosen, &mut work_ns)?;
                    kept.extend((!matches.runs.is_empty()).then_some(Activation::Remainder(matches)));
                    rows
                }
                _ => unreachable!("no other kind was taken"),
            };
            state.pending.fetch_sub(1, SeqCst);
            bytes += footprint(&rows);
            stolen.extend((rows.num_rows() > 0).then_some(rows));
        }
        kept.into_iter().for_each(|activation| state.push(None, activation));
        Ok(stolen.iter().map(pack).collect::<Result<Vec<_>>>()?.concat())
    }
}
