//! A fragment's side of waves: holding parts back until a wave has ended, and backing up what its pipelines emit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use arrow::array::RecordBatch;
use evenkeel_common::plan::{Kind, Plan, Target};
use evenkeel_common::{BackupId, NodeId, OpId, Result, SegmentId, catch_panic};
use evenkeel_protocol::codec::batch::PackedBatch;
use evenkeel_protocol::messages::{BatchPayload, NodeEvent, PeerMessage, Start};
use evenkeel_protocol::termination::Tracker;
use evenkeel_protocol::waves::{OperatorWave, Settle, Settled};
use parking_lot::Mutex;

use super::Fragment;
use crate::backup::{OpenSegment, Segment};
use crate::exchange::pack;
use crate::kernels::batches::{compact, joined};
use crate::operators::join::Probe;
use crate::task::Activation;

/// Small batches are copied this many at a time.
const JOINED_BATCHES_MAX: usize = 64;
/// Rows that are made faster than this are not worth their new pages. It is checked each time a segment has grown by the second figure.
const WORK_NS_PER_BYTE_MIN: u64 = 4;
const CHECKED_BYTES: usize = 2 << 20;
/// Idle workers are usual at the end of a wave, so the node asks for no work until that has lasted this long.
const USUAL_ENDING_NS: u64 = 25_000_000;

#[derive(Default)]
pub struct Waves {
    pub backup: Option<BackupId>,
    /// For each operator whose output is backed up, the breaker that it goes to.
    breakers: BTreeMap<OpId, OpId>,
    /// By breaker, the rows since the last report.
    open: Mutex<BTreeMap<OpId, OpenSegment>>,
    /// Copies that are arriving from other nodes.
    incoming: Mutex<BTreeMap<SegmentId, OpenSegment>>,
    /// The bytes of the segments that it has made and kept.
    sealed_bytes: AtomicUsize,
    is_report_due: AtomicBool,
    state: Mutex<WaveState>,
}

#[derive(Default)]
struct WaveState {
    /// The latest round, while a wave is ending.
    ending: Option<Settle>,
    /// The time of that wave's first round, and the fragment's busy time then.
    began_ns: u64,
    busy_ns: u64,
    /// The parts that wait for the next wave, each with its worker.
    held: Vec<(OpId, usize, u32)>,
    /// The parts that have been begun since the last report.
    begun: BTreeMap<OpId, Vec<u32>>,
}

impl Waves {
    pub fn new(start: &Start, plan: &Plan) -> Self {
        let Some((backup, ops)) = &start.backup else { return Self::default() };
        let breaker = |op: &OpId| match plan[*op].output.as_ref()?.to {
            Target::Operator(breaker) => Some((*op, breaker)),
            Target::Client => None,
        };
        Self { backup: Some(*backup), breakers: ops.iter().filter_map(breaker).collect(), ..Self::default() }
    }
}

impl Fragment {
    /// Returns whether a part may begin. If not, it is held until the next wave, and stays pending.
    pub(super) fn admit_part(&self, op: OpId, worker: usize, part: u32) -> bool {
        if self.waves.backup.is_none() {
            return true;
        }
        let mut state = self.waves.state.lock();
        let is_held = state.ending.as_ref().is_some_and(|round| round.ops.contains(&op));
        if is_held {
            state.held.push((op, worker, part));
            self.state(op).held.fetch_add(1, SeqCst);
        } else {
            state.begun.entry(op).or_default().push(part);
        }
        !is_held
    }

    /// Keeps an operator's output, if it goes to a breaker. Returns the rows to send.
    pub(super) fn back_up(&self, op: OpId, rows: &RecordBatch) -> Result<RecordBatch> {
        let is_dropped = |breaker| self.waves.open.lock().get(breaker).is_some_and(OpenSegment::is_dropped);
        let Some(breaker) = self.waves.breakers.get(&op).filter(|it| !is_dropped(*it)) else { return Ok(rows.clone()) };
        // The breaker would do this anyway, and can then share the copy.
        let rows = compact(rows)?;
        let mut open = self.waves.open.lock();
        let segment = open.entry(*breaker).or_insert_with(|| OpenSegment::new(&self.memory_pool));
        let before = segment.bytes();
        segment.add(BatchPayload::Plain(rows.clone()), &self.budget);
        let all_bytes = (self.waves.sealed_bytes.load(Relaxed) + segment.bytes()) as u64;
        if segment.bytes() / CHECKED_BYTES > before / CHECKED_BYTES
            && WORK_NS_PER_BYTE_MIN * all_bytes > self.metrics.busy_ns()
        {
            segment.drop_rows();
        }
        Ok(rows)
    }

    pub fn on_settle(&self, round: Settle) {
        let mut state = self.waves.state.lock();
        if state.ending.replace(round).is_none() {
            (state.began_ns, state.busy_ns) = (self.env.now_ns(), self.metrics.busy_ns());
        }
        self.waves.is_report_due.store(true, SeqCst);
        drop(state);
        self.settle();
    }

    /// Until when its idle workers are no sign that it starves, because a wave is ending.
    pub fn settles_until_ns(&self) -> Option<u64> {
        let state = self.waves.state.lock();
        Some(state.began_ns + USUAL_ENDING_NS).filter(|ns| !state.held.is_empty() && *ns > self.env.now_ns())
    }

    pub fn on_next_wave(&self) {
        let mut state = self.waves.state.lock();
        state.ending = None;
        // From the last, so that each worker's parts are in their old order.
        for (op, worker, part) in std::mem::take(&mut state.held).into_iter().rev() {
            self.state(op).held.fetch_sub(1, SeqCst);
            self.state(op).queues.suspend(worker, Activation::Trigger(part));
        }
        drop(state);
        self.wake_many();
    }

    /// Sends the report on a wave, if one is due and its pipelines have come to rest. Call it whenever they may have.
    pub(super) fn settle(&self) {
        if !self.waves.is_report_due.load(SeqCst) {
            return;
        }
        let (tracker, state) = (self.tracker.lock(), &mut *self.waves.state.lock());
        let Some(round) = state.ending.as_ref().filter(|_| self.waves.is_report_due.load(SeqCst)) else { return };
        if self.check(catch_panic(|| self.flush_wave(round, &tracker))) != Some(true) {
            return;
        }
        let about = |op: &OpId| {
            let (at, is_probe) = (self.state(*op), matches!(self.plan[*op].kind, Kind::Probe { .. }));
            let has_deferred = at.operator_as::<Probe>().is_some_and(|probe| probe.has_deferred.load(Relaxed));
            let wave = OperatorWave {
                parts: state.begun.remove(op).unwrap_or_default(),
                sent: at.sender.iter().flat_map(|sender| sender.sent()).collect(),
                given: if is_probe { tracker.given(*op).clone() } else { BTreeMap::new() },
                defers_rows: has_deferred,
            };
            (*op, wave)
        };
        let seal = |breaker: &OpId| {
            let id = SegmentId { round: round.round, breaker: *breaker, node: self.me };
            let segment = self.waves.open.lock().remove(breaker)?;
            self.waves.sealed_bytes.fetch_add(segment.bytes(), Relaxed);
            Some((*breaker, self.backups.insert(self.waves.backup?, id, segment).map(|bytes| bytes as u64)))
        };
        let busy_ns = Vec::from_iter(self.plan.iter().map(|(op, _)| self.metrics[op].busy_ns()));
        let report = Settled {
            ops: round.ops.iter().map(about).collect(),
            segments: round.ops.iter().filter_map(|op| self.waves.breakers.get(op)).filter_map(seal).collect(),
            settling_ns: busy_ns.iter().sum::<u64>() - state.busy_ns,
            busy_ns,
        };
        self.waves.is_report_due.store(false, SeqCst);
        self.check(self.uplink.send(NodeEvent::Settled(report)));
    }

    /// Pushes the rows that wait in the pipelines one operator further. Returns whether none are left.
    fn flush_wave(&self, Settle { ops, due, .. }: &Settle, tracker: &Tracker) -> Result<bool> {
        if !due.iter().all(|(op, due)| tracker.has_received(*op, due.batches, due.steals)) {
            return Ok(false);
        }
        for op in ops {
            let state = self.state(*op);
            if state.pending.load(SeqCst) > state.held.load(SeqCst) {
                return Ok(false);
            }
            // These emit what their workers have gathered, and can take more input afterwards.
            let gathers = matches!(self.plan[*op].kind, Kind::Aggregate(_) | Kind::TopN(_));
            if let Some(operator) = state.operator().filter(|_| gathers && !state.is_stopped.load(SeqCst))
                && let steps = operator.closing(0)?
                && !steps.is_empty()
            {
                steps.into_iter().for_each(|step| state.push(None, step));
                self.wake_many();
                return Ok(false);
            }
            state.sender.iter().try_for_each(|sender| sender.flush(self, None))?;
        }
        Ok(true)
    }

    /// Sends copies of segments, in the background.
    pub fn copy_segments(self: &Arc<Self>, ids: Vec<SegmentId>, to: NodeId) {
        let this = self.clone();
        let copy = move |id| match this.waves.backup.and_then(|backup| this.backups.get(backup, id)) {
            Some(segment) => this.copy_segment(id, &segment, to),
            None => this.uplink.send(NodeEvent::Copied { segment: id, is_held: false }),
        };
        let uplink = self.uplink.clone();
        self.env
            .executor
            .run_job(Box::new(move || _ = uplink.check(catch_panic(|| ids.into_iter().try_for_each(copy)))));
    }

    fn copy_segment(&self, id: SegmentId, segment: &Segment, to: NodeId) -> Result<()> {
        let (mut packed, mut small) = (Vec::new(), Vec::new());
        for (at, batch) in segment.batches.iter().enumerate() {
            match batch {
                BatchPayload::Packed(rows) => packed.push(rows.clone()),
                BatchPayload::Plain(rows) => small.push(rows.clone()),
            }
            let rows: usize = small.iter().map(RecordBatch::num_rows).sum();
            let is_enough = rows >= self.settings.batch_rows / 2 || small.len() == JOINED_BATCHES_MAX;
            if is_enough || (rows > 0 && at + 1 == segment.batches.len()) {
                packed.extend(pack(&joined(&std::mem::take(&mut small))?)?);
            }
        }
        let count = packed.len();
        packed.into_iter().zip(1..).try_for_each(|(rows, number)| {
            self.messenger.send(to, PeerMessage::Segment { id, rows, is_last: number == count }).map(drop)
        })
    }

    /// Takes in some rows of a copy.
    pub fn on_segment(&self, id: SegmentId, rows: PackedBatch, is_last: bool) -> Result<()> {
        let mut incoming = self.waves.incoming.lock();
        let segment = incoming.entry(id).or_insert_with(|| OpenSegment::new(&self.memory_pool));
        segment.add(BatchPayload::Packed(rows), &self.budget);
        if !is_last {
            return Ok(());
        }
        let held = incoming.remove(&id).and_then(|segment| self.backups.insert(self.waves.backup?, id, segment));
        self.uplink.send(NodeEvent::Copied { segment: id, is_held: held.is_some() })
    }
}
