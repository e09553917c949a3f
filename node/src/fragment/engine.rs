//! What an operator calls during one activation: where its rows and the rest of its work go.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arrow::array::RecordBatch;
use evenkeel_common::env::Work;
use evenkeel_common::{OpId, Result, catch_panic};
use evenkeel_protocol::messages::NodeEvent;

use super::Fragment;
use crate::kernels::batches::rough_footprint;
use crate::memory::MemoryUse;
use crate::task::{Activation, BlockingRead, DeferredOutput, Engine, Output};

/// Rows that turn out to be too wide for one batch are split. Only the first part leaves at once. The others are
/// deferred to later activations, which wait for room as any does.
pub struct ActivationEngine<'a> {
    fragment: &'a Arc<Fragment>,
    deferred: RefCell<Option<DeferredOutput>>,
}

impl<'a> ActivationEngine<'a> {
    pub fn new(fragment: &'a Arc<Fragment>) -> Self {
        Self { fragment, deferred: RefCell::new(None) }
    }

    /// Sends the next of some deferred rows.
    pub fn resume(&self, op: OpId, worker: usize, mut deferred: DeferredOutput) -> Result<()> {
        let output = deferred.outputs.pop_front().expect("something was deferred");
        self.deferred.replace(Some(deferred));
        self.send(op, worker, output)
    }

    /// Queues what has been deferred, at the end of the activation.
    pub fn finish(self, op: OpId, worker: usize) {
        let Some(deferred) = self.deferred.into_inner() else { return };
        if deferred.outputs.is_empty() {
            deferred.then.into_iter().for_each(|remainder| self.fragment.suspend(op, worker, remainder));
        } else {
            self.fragment.suspend(op, worker, Activation::DeferredOutput(Box::new(deferred)));
        }
    }

    fn send(&self, op: OpId, worker: usize, mut output: Output) -> Result<()> {
        let (fragment, state) = (&**self.fragment, self.fragment.state(op));
        let sender = state.sender.as_ref().expect("an operator without a sender emits nothing");
        let defer = |second_half: Output| {
            let mut deferred = self.deferred.borrow_mut();
            let deferred = deferred.get_or_insert_with(|| {
                let memory = fragment.memory_pool.reserve(MemoryUse::Transit, 2 * rough_footprint(&second_half.rows));
                DeferredOutput { outputs: Default::default(), then: Vec::new(), memory }
            });
            deferred.outputs.push_front(second_half);
        };
        state.stages.apply(&mut output, |rows| sender.is_too_large(rows), defer)?;
        if output.rows.num_rows() > 0 {
            fragment.metrics[op].by_worker[worker].rows_out.fetch_add(output.rows.num_rows() as u64, Relaxed);
            sender.send(fragment, fragment.back_up(op, &output.rows)?, worker)?;
        }
        if state.stages.finish(&output) {
            sender.flush(fragment, Some(worker))?;
            fragment.uplink.send(NodeEvent::NeedsNoInput(op))?;
        }
        Ok(())
    }
}

impl Fragment {
    fn suspend(&self, op: OpId, worker: usize, remainder: Activation) {
        self.state(op).pending.fetch_add(1, SeqCst);
        let is_trigger = remainder.is_trigger();
        self.state(op).queues.suspend(worker, remainder);
        self.wake(op, Some(worker), is_trigger);
    }
}

impl Engine for ActivationEngine<'_> {
    fn batch_rows(&self) -> usize {
        self.fragment.settings.batch_rows
    }

    fn now_ns(&self) -> u64 {
        self.fragment.env.now_ns()
    }

    fn charge(&self, op: OpId, work: Work) {
        self.fragment.env.clock.charge(self.fragment.uplink.query, op, work);
    }

    fn emit(&self, op: OpId, worker: usize, rows: RecordBatch) -> Result<()> {
        self.charge(op, Work::Output(&rows));
        if self.fragment.state(op).sender.is_none() || rows.num_rows() == 0 {
            self.fragment.metrics[op].by_worker[worker].rows_out.fetch_add(rows.num_rows() as u64, Relaxed);
            return Ok(());
        }
        let output = Output { rows, stage: 0, is_counted_by_limit: false };
        if let Some(deferred) = &mut *self.deferred.borrow_mut() {
            deferred.memory.grow(rough_footprint(&output.rows));
            deferred.outputs.push_back(output);
            return Ok(());
        }
        self.send(op, worker, output)
    }

    fn suspend(&self, op: OpId, worker: usize, remainder: Activation) {
        match &mut *self.deferred.borrow_mut() {
            Some(deferred) => deferred.then.push(remainder),
            None => self.fragment.suspend(op, worker, remainder),
        }
    }

    fn in_background(&self, op: OpId, worker: usize, read: BlockingRead) {
        let fragment = self.fragment.clone();
        fragment.state(op).pending.fetch_add(1, SeqCst);
        fragment.state(op).reading.fetch_add(1, SeqCst);
        self.fragment.env.executor.run_job(Box::new(move || {
            let read = fragment.memory_pool.limits.apply(|| catch_panic(read));
            fragment.env.executor.clone().after_waiting(Box::new(move || {
                fragment.check(read).into_iter().for_each(|activation| fragment.suspend(op, worker, activation));
                fragment.state(op).reading.fetch_sub(1, SeqCst);
                fragment.wake_many();
                fragment.retire(op);
            }));
        }));
    }
}
