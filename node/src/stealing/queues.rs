//! The provider's work on its queues: appraising them, and cutting a loan out of them.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use evenkeel_common::metrics::trace::{Moved, MovedBucket};
use evenkeel_common::plan::{Distribution, owner};
use evenkeel_common::{BucketId, NodeId, OpId, Result};
use evenkeel_protocol::codec::batch::Packed;
use evenkeel_protocol::messages::{Loan, Payload};
use evenkeel_protocol::stealing::{Candidate, Lot, Terms, Want};

use super::Stealer;
use crate::exchange::pack;
use crate::kernels::batches::footprint;
use crate::operators::join::{Matches, Probe};
use crate::task::Activation;

/// An appraisal looks up this many rows, from as many batches as it takes.
const SAMPLE_ROWS: usize = 4096;
/// What a part of a scan is taken to cost before one has been read.
const FIRST_GUESS_PART_NS: f64 = 2e6;
/// A loan stops growing here, whatever its terms, which rest on a sample.
const LENT_ROW_BYTES_MAX: usize = 64 << 20;

impl Stealer {
    /// What is in an operator's queues that `requester` could take.
    pub(super) fn appraise(&self, want: &Want, requester: NodeId) -> Result<Vec<Lot>> {
        let station = self.fragment.station(want.op);
        if let Some(probe) = station.operator_as::<Probe>() {
            return self.appraise_probe(&probe, want, requester);
        }
        let mut parts = 0;
        station.queues.inspect(|activation| parts += u32::from(matches!(activation, Activation::Trigger(_))));
        let lot = Lot { queued_ns: f64::from(parts) * self.part_ns(want.op), ..Lot::default() };
        Ok(Vec::from_iter((parts > 0).then_some(lot)))
    }

    /// The time that one part of a scan takes.
    fn part_ns(&self, op: OpId) -> f64 {
        let metrics = &self.fragment.metrics[op];
        (metrics.busy_ns.load(Relaxed) as f64 + FIRST_GUESS_PART_NS) / (metrics.triggers.load(Relaxed) + 1) as f64
    }

    fn appraise_probe(&self, probe: &Probe, want: &Want, requester: NodeId) -> Result<Vec<Lot>> {
        let (op, station) = (&self.fragment.plan[want.op], self.fragment.station(want.op));
        let mut survey = probe.survey();
        let (mut payloads, mut queued_rows, mut row_bytes) = (Vec::new(), 0, 0.0);
        station.queues.inspect(|activation| match activation {
            Activation::Data { payload, .. } => {
                payloads.extend((queued_rows < SAMPLE_ROWS).then(|| payload.clone()));
                queued_rows += payload.rows();
            }
            Activation::Remainder(remainder) => {
                let matches: &Matches = remainder.downcast_ref().expect("a probe suspends only matches");
                probe.survey_matches(&mut survey, matches);
                row_bytes = footprint(&matches.batch) as f64 / matches.batch.num_rows() as f64;
            }
            _ => {}
        });
        if queued_rows > 0 {
            let batches = payloads.into_iter().map(|payload| payload.open(&op.input)).collect::<Result<Vec<_>>>()?;
            let sample = concat_batches(&op.input, &batches)?.slice(0, queued_rows.min(SAMPLE_ROWS));
            probe.survey_rows(&mut survey, &sample, queued_rows as f64 / sample.num_rows() as f64)?;
            row_bytes = Packed::new(&sample)?.bytes() as f64 / sample.num_rows() as f64;
        }
        let (rows, queued_ns) = survey.0.iter().fold((0.0, 0.0), |sum, bucket| (sum.0 + bucket.0, sum.1 + bucket.1));
        if rows == 0.0 {
            return Ok(Vec::new());
        }
        if self.fragment.plan.join_of(want.op).is_some_and(|join| join.distribution == Distribution::Replicated) {
            return Ok(vec![Lot { queued_ns, queued_bytes: rows * row_bytes, ..Lot::default() }]);
        }

        // While its producers run, an operator is taken to have as much work ahead of it as behind it.
        let coming_ns = if station.is_closing.load(SeqCst) {
            0.0
        } else {
            self.fragment.metrics[want.op].busy_ns.load(Relaxed) as f64
        };
        let copies = probe.copies();
        let holds =
            |node: NodeId, copies: &[BucketId], bucket| owner(bucket, &op.home) == node || copies.contains(&bucket);
        let buckets = survey.0.into_iter().enumerate().map(|(at, load)| (BucketId::at(at), load));
        // Rows with a NULL key stay where they are produced, so their "bucket" may not be here to copy.
        let buckets = buckets.filter(|(bucket, (rows, _))| *rows > 0.0 && holds(self.fragment.me, &copies, *bucket));
        let lots = buckets.map(|(bucket, (rows, ns))| {
            let lot = Lot { bucket: Some(bucket), queued_ns: ns, queued_bytes: rows * row_bytes, ..Lot::default() };
            if holds(requester, &want.copies, bucket) {
                return lot;
            }
            Lot { coming_ns: coming_ns * ns / queued_ns, table_bytes: probe.table_bytes(bucket), ..lot }
        });
        Ok(lots.collect())
    }

    /// Takes what `terms` give out of the queues. There may be nothing left to take.
    pub(super) fn cut_loan(&self, terms: &Terms, candidate: &Candidate) -> Result<Option<(Loan, Moved)>> {
        let mut loan = Loan { op: terms.op, ..Loan::default() };
        let mut moved =
            Moved { benefit_ns: terms.benefit_ns as u64, cost_ns: terms.cost_ns as u64, ..Moved::default() };
        let station = self.fragment.station(terms.op);
        if let Some(probe) = station.operator_as::<Probe>() {
            let lots = || terms.lots.iter().map(|at| &candidate.lots[*at]);
            let total_ns: f64 = candidate.lots.iter().map(|lot| lot.queued_ns).sum();
            let mut chosen = vec![lots().any(|lot| lot.bucket.is_none()); probe.survey().0.len()];
            for (bucket, lot) in lots().filter_map(|lot| Some((lot.bucket?, lot))) {
                let shipped = lot.table_bytes > 0.0;
                if shipped {
                    let Some(table) = probe.ship(bucket)? else { continue };
                    loan.tables.push(table);
                }
                chosen[bucket.index()] = true;
                moved.buckets.push(MovedBucket { bucket, share: (lot.queued_ns / total_ns) as f32, shipped });
            }
            loan.rows = self.cut_rows(&probe, terms, &chosen)?;
        } else {
            let is_part = |activation: &Activation| matches!(activation, Activation::Trigger(_));
            for _ in 0..(terms.work_ns / self.part_ns(terms.op)).round().max(1.0) as usize {
                let Some(Activation::Trigger(part)) = station.queues.take_last(is_part) else { break };
                station.pending.fetch_sub(1, SeqCst);
                loan.parts.push(part);
            }
        }
        moved.parts = loan.parts.len() as u64;
        moved.rows = loan.rows.iter().map(|rows| rows.rows() as u64).sum();
        moved.row_bytes = loan.rows.iter().map(|rows| rows.bytes() as u64).sum();
        moved.table_bytes = loan.tables.iter().map(|table| table.bytes() as u64).sum();
        Ok((moved.parts + moved.rows + moved.table_bytes > 0).then_some((loan, moved)))
    }

    fn cut_rows(&self, probe: &Probe, terms: &Terms, chosen: &[bool]) -> Result<Vec<Packed>> {
        let (station, schema) = (self.fragment.station(terms.op), &self.fragment.plan[terms.op].input);
        let (mut work_ns, mut bytes) = (terms.work_ns, 0);
        let (mut lent, mut kept) = (Vec::<RecordBatch>::new(), Vec::new());
        while work_ns > 0.0
            && bytes < LENT_ROW_BYTES_MAX
            && let Some(activation) = station.queues.take_last(|activation| !matches!(activation, Activation::Step(_)))
        {
            self.fragment.return_credit(&activation)?;
            let rows = match activation {
                Activation::Data { payload, .. } => {
                    let [rows, rest] = probe.cut_rows(&payload.open(schema)?, chosen, &mut work_ns)?;
                    kept.extend((rest.num_rows() > 0).then(|| self.fragment.data(Payload::Plain(rest), None)));
                    rows
                }
                Activation::Remainder(remainder) => {
                    let mut matches = remainder.downcast::<Matches>().expect("a probe suspends only matches");
                    let rows = probe.cut_matches(&mut matches, chosen, &mut work_ns)?;
                    kept.extend((!matches.runs.is_empty()).then_some(Activation::Remainder(matches)));
                    rows
                }
                _ => unreachable!("a probe has no triggers"),
            };
            station.pending.fetch_sub(1, SeqCst);
            bytes += footprint(&rows);
            lent.extend((rows.num_rows() > 0).then_some(rows));
        }
        kept.into_iter().for_each(|activation| station.push(None, activation));
        Ok(lent.iter().map(pack).collect::<Result<Vec<_>>>()?.concat())
    }
}
