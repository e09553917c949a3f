//! Running one activation: whether it may start, and where its output goes.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arrow::array::RecordBatch;
use evenkeel_common::plan::Kind;
use evenkeel_common::{Error, NodeId, OpId, Result, catch_panic};
use evenkeel_protocol::messages::{Notice, Payload};

use super::Fragment;
use crate::exchange::LocalQueues;
use crate::kernels::batches::rough_footprint;
use crate::memory::Use;
use crate::scheduling::{Entry, Queues, Runnable};
use crate::task::{Activation, BlockingRead, Context, Engine};

/// The parts that a scan may have on their way from disk, for each worker.
const READS_PER_WORKER: usize = 2;

/// An operator in the circular list.
#[derive(Clone)]
pub struct Listed {
    fragment: Arc<Fragment>,
    op: OpId,
}

impl Entry for Listed {
    type Activation = Activation;

    fn queues(&self) -> &Queues<Activation> {
        &self.fragment.station(self.op).queues
    }

    fn may_run(&self) -> bool {
        let station = self.fragment.station(self.op);
        station.is_stopped.load(SeqCst)
            || (self.fragment.has_room_for_output(self.op)
                && !self.fragment.account.is_held()
                && !station.awaits_thief.load(SeqCst)
                && station.reading.load(SeqCst) < READS_PER_WORKER * self.fragment.pool.workers())
    }

    fn is_trigger(activation: &Activation) -> bool {
        matches!(activation, Activation::Trigger(_) | Activation::Step(_))
    }

    fn is_favoured(&self) -> bool {
        self.fragment.station(self.op).favour_ns.load(Relaxed) > 0
    }
}

impl Listed {
    pub(super) fn new(fragment: &Arc<Fragment>, op: OpId) -> Self {
        Self { fragment: fragment.clone(), op }
    }
}

impl Runnable for Listed {
    fn run(&self, worker: usize, activation: Activation) -> u64 {
        let (fragment, op) = (&self.fragment, self.op);
        let (station, metrics, began_ns) = (fragment.station(op), &fragment.metrics[op], fragment.env.now_ns());
        if station.queues.has_just_made_room() || fragment.budget.is_tight() {
            fragment.pool.parking.wake_all();
        }
        fragment.check(catch_panic(|| fragment.run(activation, &Context { engine: fragment, op, worker })));

        let ns = fragment.env.now_ns() - began_ns;
        metrics.activations.fetch_add(1, Relaxed);
        let busy_before_ns = metrics.busy_ns.fetch_add(ns, Relaxed);
        if fragment.plan[op].busy_ns_max.is_some_and(|most| (busy_before_ns..busy_before_ns + ns).contains(&most)) {
            fragment.check(fragment.uplink.send(Notice::NotSmall));
        }
        if self.is_favoured() {
            station.favour_ns.fetch_sub(ns as i64, Relaxed);
        }
        if let Some(recorder) = &fragment.metrics.recorder {
            recorder.activation(worker, op, began_ns, ns);
            recorder.sample_queues(began_ns, fragment.stations.iter().map(|station| station.queues.len()));
        }
        fragment.retire(op);
        ns
    }
}

impl Fragment {
    /// Whether there is room for the output of one more activation. If not, the operator is not run.
    pub fn has_room_for_output(&self, op: OpId) -> bool {
        let station = self.station(op);
        // A blocking operator emits nothing until its input ends, and under `fp` no worker drains its consumer yet.
        let is_gathering = self.plan[op].kind.keeps_rows() && !station.is_closing.load(SeqCst);
        is_gathering || station.outlet.as_ref().is_none_or(|outlet| outlet.has_room(self))
    }

    fn run(&self, activation: Activation, cx: &Context) -> Result<()> {
        self.return_credit(&activation)?;
        let (station, metrics) = (self.station(cx.op), &self.metrics[cx.op]);
        if station.is_stopped.load(SeqCst) || self.uplink.has_failed() {
            return Ok(());
        }
        let operator = || station.operator().ok_or_else(|| Error::internal("an operator has work after its end"));
        match activation {
            Activation::Trigger(part) => {
                metrics.triggers.fetch_add(1, Relaxed);
                operator()?.trigger(part, cx)
            }
            Activation::Data { payload, .. } => {
                let batch = payload.open(&self.plan[cx.op].input)?;
                self.env.clock.charge(batch.num_rows());
                let before = metrics.rows_in.fetch_add(batch.num_rows() as u64, Relaxed);
                if let Kind::Build(join) = &self.plan[cx.op].kind
                    && join
                        .build_rows_max
                        .is_some_and(|most| (before..before + batch.num_rows() as u64).contains(&most))
                {
                    self.uplink.send(Notice::Overgrown(cx.op))?;
                }
                operator()?.consume(batch, cx)
            }
            Activation::Step(step) => step(cx),
            Activation::Stream(stream) => cx.stream(stream),
            Activation::Remainder(remainder) => operator()?.resume(remainder, cx),
        }
    }

    /// Rows as an activation. `owed` is the producer and the node that get credit when it leaves its queue.
    pub fn data(&self, payload: Payload, owed: Option<(OpId, NodeId)>) -> Activation {
        let bytes = match &payload {
            Payload::Packed(packed) => packed.bytes(),
            Payload::Plain(batch) => rough_footprint(batch),
        };
        Activation::Data { payload, owed, _memory: self.account.reserve(Use::Transit, bytes) }
    }

    /// Call it for each activation that leaves a queue.
    pub fn return_credit(&self, activation: &Activation) -> Result<()> {
        let Activation::Data { payload, owed: Some((op, node)), .. } = activation else { return Ok(()) };
        self.station(*op).outlet.as_ref().expect("a producer has a sender").return_credit(*node, payload.credit_bytes())
    }
}

impl LocalQueues for Fragment {
    fn has_room(&self, consumer: OpId) -> bool {
        let queues = &self.station(consumer).queues;
        if self.budget.is_tight() { queues.len() < self.pool.workers() } else { queues.has_room() }
    }

    fn push_rows(&self, consumer: OpId, worker: Option<usize>, batch: RecordBatch) {
        self.push(consumer, worker, self.data(Payload::Plain(batch), None));
    }
}

impl Engine for Arc<Fragment> {
    fn batch_rows(&self) -> usize {
        self.settings.batch_rows
    }

    fn now_ns(&self) -> u64 {
        self.env.now_ns()
    }

    fn emit(&self, op: OpId, worker: usize, batch: RecordBatch) -> Result<()> {
        let station = self.station(op);
        let Some(outlet) = station.outlet.as_ref().filter(|_| batch.num_rows() > 0) else { return Ok(()) };
        self.env.clock.charge(batch.num_rows());
        let (batch, is_sated) = station.stages.apply(batch)?;
        if let Some(batch) = batch {
            self.metrics[op].rows_out.fetch_add(batch.num_rows() as u64, Relaxed);
            outlet.send(&**self, batch, worker)?;
        }
        if is_sated {
            outlet.flush(&**self, Some(worker))?;
            self.uplink.send(Notice::Sated(op))?;
        }
        Ok(())
    }

    fn suspend(&self, op: OpId, worker: usize, remainder: Activation) {
        self.station(op).pending.fetch_add(1, SeqCst);
        self.station(op).queues.suspend(worker, remainder);
        self.wake();
    }

    fn in_background(&self, op: OpId, worker: usize, read: BlockingRead) {
        self.station(op).pending.fetch_add(1, SeqCst);
        self.station(op).reading.fetch_add(1, SeqCst);
        let fragment = self.clone();
        self.env.executor.run_job(Box::new(move || {
            if let Some(activation) = fragment.check(catch_panic(read)) {
                fragment.suspend(op, worker, activation);
            }
            fragment.station(op).reading.fetch_sub(1, SeqCst);
            fragment.pool.parking.wake_all();
            fragment.retire(op);
        }));
    }
}
