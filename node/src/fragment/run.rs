//! Running one activation: whether it may start, and what it calls.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arrow::array::RecordBatch;
use evenkeel_common::env::Work;
use evenkeel_common::{Error, NodeId, OpId, Result, catch_panic};
use evenkeel_protocol::messages::{BatchPayload, NodeEvent};

use super::Fragment;
use super::engine::ActivationEngine;
use crate::exchange::LocalQueues;
use crate::kernels::batches::rough_footprint;
use crate::memory::MemoryUse;
use crate::scheduling::{Queues, Runnable, Schedulable};
use crate::task::{Activation, Context};

/// For each worker, a scan may have this many parts being read in the background.
const READS_PER_WORKER: usize = 2;

/// An operator in the circular list.
#[derive(Clone)]
pub struct RunnableOperator {
    fragment: Arc<Fragment>,
    op: OpId,
}

impl Schedulable for RunnableOperator {
    type Activation = Activation;

    fn queues(&self) -> &Queues<Activation> {
        &self.fragment.state(self.op).queues
    }

    fn may_run(&self) -> bool {
        let state = self.fragment.state(self.op);
        state.is_stopped.load(SeqCst)
            || (self.fragment.has_room_for_output(self.op)
                && !self.fragment.memory_pool.must_wait_for_memory()
                && !state.awaits_thief.load(SeqCst)
                && state.reading.load(SeqCst) < READS_PER_WORKER * self.fragment.pool.workers())
    }

    fn is_trigger(activation: &Activation) -> bool {
        activation.is_trigger()
    }

    fn has_priority(&self) -> bool {
        self.fragment.state(self.op).priority_ns.load(Relaxed) > 0
    }
}

impl RunnableOperator {
    pub(super) fn new(fragment: &Arc<Fragment>, op: OpId) -> Self {
        Self { fragment: fragment.clone(), op }
    }
}

impl Runnable for RunnableOperator {
    fn run(&self, worker: usize, activation: Activation) -> u64 {
        let (fragment, op) = (&self.fragment, self.op);
        let (state, metrics, began_ns) = (fragment.state(op), &fragment.metrics[op], fragment.env.now_ns());
        // This worker's list may be from the last iteration, and the activation from the next.
        if fragment.plan[op].repeated_by.is_some() && !state.is_unblocked.load(SeqCst) {
            state.queues.suspend(worker, activation);
            fragment.wake(op, None, false);
            return 0;
        }
        if matches!(activation, Activation::Trigger(part) if !fragment.admit_part(op, worker, part)) {
            fragment.settle();
            return 0;
        }
        fragment.backups.make_room(&fragment.budget);
        if fragment.budget.is_tight() {
            fragment.pool.parking.wake_all();
        } else if state.queues.has_just_made_room() {
            fragment.wake_many();
        }
        fragment.check(fragment.memory_pool.limits.apply(|| {
            let engine = ActivationEngine::new(fragment);
            catch_panic(|| fragment.run(activation, &engine, op, worker)).map(|()| engine.finish(op, worker))
        }));

        let ns = fragment.env.now_ns() - began_ns;
        metrics.by_worker[worker].activations.fetch_add(1, Relaxed);
        metrics.by_worker[worker].busy_ns.fetch_add(ns, Relaxed);
        if fragment.plan[op].busy_ns_max.is_some_and(|most| metrics.busy_ns() > most)
            && !state.has_exceeded_estimate.swap(true, Relaxed)
        {
            fragment.check(fragment.uplink.send(NodeEvent::WorkEstimateExceeded));
        }
        if self.has_priority() {
            state.priority_ns.fetch_sub(ns as i64, Relaxed);
        }
        if let Some(recorder) = &fragment.metrics.recorder {
            recorder.activation(worker, op, began_ns, ns);
            recorder.sample_queues(began_ns, fragment.states.iter().map(|state| state.queues.len()));
        }
        fragment.retire(op);
        ns
    }
}

impl Fragment {
    /// Whether there is room for the output of one more activation. If not, the operator is not run.
    pub fn has_room_for_output(&self, op: OpId) -> bool {
        let state = self.state(op);
        // A blocking operator emits nothing until its input ends, and under `fp` no worker drains its consumer yet.
        let is_gathering = self.plan[op].kind.keeps_rows() && !state.is_closing.load(SeqCst);
        is_gathering || state.sender.as_ref().is_none_or(|sender| sender.has_room(self))
    }

    fn run(&self, activation: Activation, engine: &ActivationEngine, op: OpId, worker: usize) -> Result<()> {
        let cx = &Context { engine, op, worker };
        cx.charge(Work::Activation);
        self.return_credit(&activation)?;
        let (state, metrics) = (self.state(cx.op), &self.metrics[cx.op]);
        if state.is_stopped.load(SeqCst) || self.uplink.has_failed() {
            return Ok(());
        }
        let operator = || state.operator().ok_or_else(|| Error::internal("an operator has work after its end"));
        match activation {
            Activation::Trigger(part) => {
                metrics.triggers.fetch_add(1, Relaxed);
                operator()?.trigger(part, cx)
            }
            Activation::Data { payload, .. } => {
                let batch = payload.open(&self.plan[cx.op].input)?;
                cx.charge(Work::Input(&batch));
                metrics.by_worker[worker].rows_in.fetch_add(batch.num_rows() as u64, Relaxed);
                operator()?.consume(batch, cx)
            }
            Activation::Bucket(bucket) => {
                state.finished_rows.fetch_add(bucket.rows(), Relaxed);
                cx.charge(Work::Finish(bucket.rows()));
                operator()?.finish(bucket, cx)
            }
            Activation::Step(step) => step(cx),
            Activation::Stream(stream) => cx.stream(stream),
            Activation::Remainder(remainder) => operator()?.resume(remainder, cx),
            Activation::DeferredOutput(deferred) => engine.resume(op, worker, *deferred),
        }
    }

    /// Rows as an activation. `owed` is the producer and the node that get credit when it leaves its queue.
    pub fn data(&self, payload: BatchPayload, owed: Option<(OpId, NodeId)>) -> Activation {
        let bytes = match &payload {
            BatchPayload::Packed(packed) => packed.bytes(),
            BatchPayload::Plain(batch) => rough_footprint(batch),
        };
        Activation::Data { payload, owed, _memory: self.memory_pool.reserve(MemoryUse::Transit, bytes) }
    }

    /// Returns the credit for a batch that came from another node. Call it for each activation that leaves a queue.
    pub fn return_credit(&self, activation: &Activation) -> Result<()> {
        let Activation::Data { payload, owed: Some((op, node)), .. } = activation else { return Ok(()) };
        self.state(*op).sender.as_ref().expect("a producer has a sender").return_credit(*node, payload.credit_bytes())
    }
}

impl LocalQueues for Fragment {
    fn is_memory_tight(&self) -> bool {
        self.budget.is_tight()
    }

    fn has_idle_worker(&self) -> bool {
        self.pool.parking.has_idle_worker()
    }

    fn has_room(&self, consumer: OpId) -> bool {
        let queues = &self.state(consumer).queues;
        if self.budget.is_tight() { queues.len() < self.pool.workers() } else { queues.has_room() }
    }

    fn push_rows(&self, consumer: OpId, worker: Option<usize>, batch: RecordBatch) {
        self.push(consumer, worker, self.data(BatchPayload::Plain(batch), None));
    }
}
