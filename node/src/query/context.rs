//! Running one activation, and what an operator may do meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arrow::array::RecordBatch;
use evenkeel_common::plan::Kind;
use evenkeel_common::trace::now_ns;
use evenkeel_common::{Error, OpId, Result, catch_panic};
use evenkeel_protocol::message::Notice;

use super::Query;
use super::station::Station;
use crate::activation::{Activation, Stream};
use crate::operators::Scan;
use crate::operators::join::Probe;
use crate::scheduling::{Entry, Queues};
use crate::spill::Block;

/// The parts that a scan may have on their way from disk, for each worker.
const READS_PER_WORKER: usize = 2;

/// An operator in the circular list.
#[derive(Clone)]
pub struct Listed {
    query: Arc<Query>,
    op: OpId,
}

impl Entry for Listed {
    type Activation = Activation;

    fn queues(&self) -> &Queues<Activation> {
        &self.query.station(self.op).queues
    }

    fn may_run(&self) -> bool {
        let station = self.query.station(self.op);
        station.is_stopped.load(SeqCst)
            || (self.query.has_room(self.op)
                && !self.query.account.is_held()
                && !station.awaits_thief.load(SeqCst)
                && station.reading.load(SeqCst) < READS_PER_WORKER * self.query.pool.workers)
    }

    fn is_trigger(activation: &Activation) -> bool {
        matches!(activation, Activation::Trigger(_) | Activation::Step(_))
    }

    fn is_favoured(&self) -> bool {
        self.query.station(self.op).favour_ns.load(Relaxed) > 0
    }
}

impl Listed {
    pub(super) fn new(query: &Arc<Query>, op: OpId) -> Self {
        Self { query: query.clone(), op }
    }

    /// Runs an activation that `worker` has taken from this operator's queues. Returns the time that it took.
    pub fn run(&self, worker: usize, activation: Activation) -> u64 {
        let Self { query, op } = self;
        let (station, began_ns) = (query.station(*op), now_ns());
        if station.queues.has_just_made_room() || query.budget.is_tight() {
            query.pool.wake_all();
        }
        let cx = Context { query, op: *op, station, worker };
        query.check(catch_panic(|| cx.run(activation)));

        let ns = now_ns() - began_ns;
        station.figures.activations.fetch_add(1, Relaxed);
        let busy_before_ns = station.figures.busy_ns.fetch_add(ns, Relaxed);
        if query.plan[*op].busy_ns_max.is_some_and(|most| (busy_before_ns..busy_before_ns + ns).contains(&most)) {
            query.check(query.post.tell(Notice::NotSmall));
        }
        if self.is_favoured() {
            station.favour_ns.fetch_sub(ns as i64, Relaxed);
        }
        query.pool.busy_ns.fetch_add(ns, Relaxed);
        if let Some(recorder) = &query.recorder {
            recorder.activation(worker, *op, began_ns, ns);
            recorder.sample_queues(began_ns, query.stations.iter().map(|station| station.queues.len()));
        }
        query.retire(*op);
        ns
    }
}

impl Query {
    /// Whether there is room for the output of one more activation.
    pub(super) fn has_room(&self, op: OpId) -> bool {
        let station = self.station(op);
        // It emits nothing yet, and under `fp` no worker may be draining its consumer.
        let is_gathering = self.plan[op].kind.keeps_rows() && !station.is_closing.load(SeqCst);
        is_gathering || station.outlet.as_ref().is_none_or(|outlet| outlet.has_room(self))
    }
}

/// An operator's view of the node, during one activation.
pub struct Context<'a> {
    query: &'a Arc<Query>,
    op: OpId,
    station: &'a Station,
    pub worker: usize,
}

impl Context<'_> {
    fn run(&self, activation: Activation) -> Result<()> {
        self.query.repay(&activation)?;
        if self.station.is_stopped.load(SeqCst) || self.query.post.has_failed() {
            return Ok(());
        }
        let ended = || Error::internal("an operator has work after its end");
        match activation {
            Activation::Trigger(trigger) => {
                self.station.figures.triggers.fetch_add(1, Relaxed);
                self.station.operator_as::<Scan>().ok_or_else(ended)?.trigger(trigger, self)
            }
            Activation::Data { payload, .. } => {
                let batch = payload.open(&self.query.plan[self.op].input)?;
                let before = self.station.figures.rows_in.fetch_add(batch.num_rows() as u64, Relaxed);
                if let Kind::Build(join) = &self.query.plan[self.op].kind
                    && join
                        .build_rows_max
                        .is_some_and(|most| (before..before + batch.num_rows() as u64).contains(&most))
                {
                    self.query.post.tell(Notice::Overgrown(self.op))?;
                }
                self.station.operator().ok_or_else(ended)?.consume(batch, self)
            }
            Activation::Step(step) => step(self),
            Activation::Stream(stream) => self.stream(stream),
            Activation::Matches(matches) => {
                self.station.operator_as::<Probe>().ok_or_else(ended)?.resume(matches, self)
            }
        }
    }

    pub fn batch_rows(&self) -> usize {
        self.query.settings.batch_rows
    }

    /// Sends a batch through the operator's stages to its consumer. It never waits.
    pub fn emit(&self, batch: RecordBatch) -> Result<()> {
        let Some(outlet) = self.station.outlet.as_ref().filter(|_| batch.num_rows() > 0) else { return Ok(()) };
        let (batch, is_sated) = self.station.stages.apply(batch)?;
        if let Some(batch) = batch {
            self.station.figures.rows_out.fetch_add(batch.num_rows() as u64, Relaxed);
            outlet.send(self.query, batch, self.worker)?;
        }
        if is_sated {
            outlet.flush(self.query, Some(self.worker))?;
            self.query.post.tell(Notice::Sated(self.op))?;
        }
        Ok(())
    }

    /// Emits a stream's next batch and suspends the rest, so its batches leave in order.
    pub fn stream(&self, mut stream: Stream) -> Result<()> {
        if let Some(batch) = stream.next() {
            self.emit(batch?)?;
            if stream.size_hint().1 != Some(0) {
                self.suspend(Activation::Stream(stream));
            }
        }
        Ok(())
    }

    /// Queues what is left of this activation.
    pub fn suspend(&self, remainder: Activation) {
        self.station.pending.fetch_add(1, SeqCst);
        self.station.queues.suspend(self.worker, remainder);
        self.query.wake();
    }

    /// Goes on with a block's rows: at once if they are at hand, and else when another thread has read them.
    pub fn fetch(
        &self,
        block: Block,
        then: impl FnOnce(RecordBatch, &Context) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        if let Some(rows) = block.try_read()? {
            return then(rows, self);
        }
        self.off_worker(move || block.read().map(|rows| Activation::step(move |cx| then(rows, cx))));
        Ok(())
    }

    /// Has another thread do something that waits, and queues what comes of it.
    pub fn off_worker(&self, wait: impl FnOnce() -> Result<Activation> + Send + 'static) {
        self.station.pending.fetch_add(1, SeqCst);
        self.station.reading.fetch_add(1, SeqCst);
        let (query, op, worker) = (self.query.clone(), self.op, self.worker);
        self.query.runtime.spawn_blocking(move || {
            let cx = Context { query: &query, op, station: query.station(op), worker };
            if let Some(activation) = query.check(catch_panic(wait)) {
                cx.suspend(activation);
            }
            cx.station.reading.fetch_sub(1, SeqCst);
            query.pool.wake_all();
            query.retire(op);
        });
    }
}
