//! Simulated workers, and the time that their activations take.

use std::rc::Rc;

use evenkeel_common::OpId;
use evenkeel_common::policy::pairing::{Machine, Pair, Task};
use evenkeel_common::settings::Strategy;
use rand::Rng;

use super::exchange::HOT;
use super::{RunnableOperator, SimulatedFragment, Work, WorkKind};
use crate::simulation::{Kind, SimulatedNode, World};

/// The batches that one activation emits at most, as in the engine.
const PIECE_BATCHES: f64 = 4.0;
/// Shares are worked out again after about this many batches' time.
const PAIRING_BATCHES: f64 = 8.0;

impl World {
    /// Has a node's idle workers take what they can, and then lets it ask for more.
    pub fn dispatch(&mut self, node: usize) {
        let is_uniform = self.nodes[node].shares.values().all(|share| share.workload.settings.strategy == Strategy::Dp);
        let mut at = self.nodes[node].idle.len();
        while at > 0 {
            at -= 1;
            let SimulatedNode { list, cursors, idle, .. } = &mut self.nodes[node];
            match list.select(&mut cursors[idle[at]], &[]).map(|(_, listed, work)| (listed.clone(), work)) {
                Some((RunnableOperator(share, op), work)) => {
                    let worker = idle.remove(at);
                    let ns = self.run(&share, op, worker, work);
                    self.nodes[node].cursors[worker].charge(ns);
                    // Taking it may have made room for a worker that has been passed over.
                    at = self.nodes[node].idle.len();
                }
                None if is_uniform => break,
                None => {}
            }
        }
        let sharing = self.nodes[node].shares.values().filter(|share| share.stealer.is_some());
        sharing.cloned().collect::<Vec<_>>().iter().for_each(|share| self.poll_stealing(share));
    }

    fn run(&mut self, share: &Rc<SimulatedFragment>, op: OpId, worker: usize, mut work: Work) -> u64 {
        self.repay(share, &mut work);
        let (profile, spec, state) = (self.profile.clone(), share.spec(op), share.state(op));
        let is_hot = work.bucket == HOT && spec.skew.hot_rows > 0.0;
        let ((row_ns, pair_ns), on_disk) = (spec.costs(&profile, is_hot), profile.disks.is_some());
        let suspend = |work: Work| {
            state.pending.update(|pending| pending + 1);
            state.queues.suspend(worker, Work { queue: worker, is_packed: false, ..work });
        };
        // What is left of a stream is queued only when its batch is done.
        let (mut rows, mut rest) = (0.0, None);
        match work.stage {
            WorkKind::Part if on_disk => self.read(share, op, worker, work),
            WorkKind::Part | WorkKind::Read | WorkKind::Stream => {
                rows = work.rows.min(profile.batch_rows);
                rest = (work.rows > rows).then_some(Work { stage: WorkKind::Stream, rows: work.rows - rows, ..work });
            }
            WorkKind::Rows => rows = work.rows,
            WorkKind::Setup | WorkKind::Pairs | WorkKind::Lump => {}
        }
        let mut figures = state.figures.borrow_mut();
        if rows > 0.0 {
            (work.stage, work.pairs) = (WorkKind::Pairs, rows * spec.fanout(is_hot));
            // The one row comes when the first node is somewhere in its share of the input.
            let left = spec.rows_in / spec.home.len() as f64 * 0.9 - figures.rows_in;
            let has_lump = spec.skew.scalar > 0.0 && share.me == spec.home[0] && !state.has_lumped.get();
            if has_lump && self.random.random_bool((rows / left.max(rows)).min(1.0)) {
                state.has_lumped.set(true);
                suspend(Work { stage: WorkKind::Lump, rows: 0.0, pairs: spec.skew.scalar * spec.rows_out, ..work });
            }
        }
        let pairs = work.pairs.min(PIECE_BATCHES * profile.batch_rows);
        if work.pairs > pairs {
            suspend(Work { rows: work.rows * (1.0 - pairs / work.pairs), pairs: work.pairs - pairs, ..work });
        }
        let is_shared = match share.workload.settings.strategy {
            Strategy::Dp | Strategy::Fp => true,
            Strategy::Ps | Strategy::Sp => work.queue % self.numa.len() != worker,
        };
        let here = figures.on_numa_node.entry(self.numa[worker]).or_default();
        *here += 1.0;
        let remoteness = 1.0 - *here / (figures.activations + 1) as f64;
        let moved_rows = if work.is_packed { rows } else { 0.0 } + pairs * self.leaving(share, op);
        let ns = (rows * row_ns + pairs * pair_ns) * (1.0 + profile.remote_penalty * remoteness)
            + moved_rows * profile.row_bytes * profile.byte_ns
            + if work.stage == WorkKind::Setup { profile.operator_ns } else { 0.0 }
            + if is_shared { profile.shared_queue_ns } else { 0.0 };
        (figures.rows_in, figures.rows_out) = (figures.rows_in + rows, figures.rows_out + pairs);
        (figures.activations, figures.busy_ns) = (figures.activations + 1, figures.busy_ns + ns);
        state.favour_ns.update(|favour_ns| favour_ns - ns);
        self.nodes[share.me.index()].busy_ns += ns;
        if let Some(recorder) = &share.recorder {
            recorder.activation(worker, op, self.now_ns, ns as u64);
            recorder.sample_queues(self.now_ns, share.states.iter().map(|state| state.queues.len()));
        }
        let share = share.clone();
        self.at(self.now_ns + ns as u64, move |world| {
            world.emit(&share, op, worker, pairs);
            world.nodes[share.me.index()].idle.push(worker);
            world.retire(&share, op, worker, rest);
        });
        ns as u64
    }

    /// The share of an operator's rows that are sent. The hot key's stay, once this node has a copy of its bucket.
    fn leaving(&self, share: &SimulatedFragment, op: OpId) -> f64 {
        let sender = share.state(op).sender.borrow();
        let Some(consumer) = share.spec(op).consumer.map(|consumer| share.spec(consumer)) else { return 0.0 };
        let hot_leaving = f64::from(
            consumer.route_in == super::Route::Hash && sender.holder(HOT, &consumer.home, share.me) != share.me,
        );
        sender.leaving * (1.0 - consumer.skew.hot_rows) + hot_leaving * consumer.skew.hot_rows
    }

    fn retire(&mut self, share: &Rc<SimulatedFragment>, op: OpId, worker: usize, rest: Option<Work>) {
        match rest {
            Some(rest) => share.state(op).queues.suspend(worker, Work { queue: worker, ..rest }),
            None => share.state(op).pending.update(|pending| pending - 1),
        }
        self.advance(share, op);
        self.dispatch(share.me.index());
    }

    fn read(&mut self, share: &Rc<SimulatedFragment>, op: OpId, worker: usize, part: Work) {
        let (state, share) = (share.state(op), share.clone());
        let (Kind::Scan(access), Some(disks)) = (share.spec(op).kind, &mut self.nodes[share.me.index()].disks) else {
            return;
        };
        let done_ns = disks.request(self.now_ns, part.rows * self.profile.row_bytes, access);
        [&state.pending, &state.reading].iter().for_each(|count| count.update(|count| count + 1));
        state.figures.borrow_mut().parts_read += 1.0;
        self.at(done_ns, move |world| {
            share.state(op).reading.update(|reading| reading - 1);
            world.retire(&share, op, worker, Some(Work { stage: WorkKind::Read, ..part }));
        });
    }

    /// Gives the node's most I/O-bound scan its share, now and for as long as this query runs there.
    pub fn pair_again(&mut self, share: &Rc<SimulatedFragment>) {
        let (node, profile) = (&self.nodes[share.me.index()], self.profile.clone());
        let Some(disks) = node.disks.as_ref().filter(|_| share.workload.settings.pairing) else { return };
        let period_ns = PAIRING_BATCHES * profile.batch_rows * profile.scan_row_ns;
        let (mut scans, mut tasks) = (Vec::new(), Vec::new());
        for (share, op) in node.shares.values().flat_map(|share| share.ops().map(move |op| (share, op))) {
            let (state, figures) = (share.state(op), share.state(op).figures.borrow());
            let is_running = matches!(share.spec(op).kind, Kind::Scan(_)) && !state.queues.is_empty();
            state.favour_ns.set(f64::from(is_running && figures.rows_in == 0.0));
            if is_running && figures.rows_in > 0.0 {
                let chain = std::iter::successors(Some(op), |op| share.spec(*op).consumer);
                let seconds = chain.map(|op| share.state(op).figures.borrow().busy_ns).sum::<f64>() / 1e9;
                let left = state.queues.len() as f64 / figures.parts_read;
                tasks.push(Task { rate: figures.rows_in * profile.row_bytes / seconds, seconds: seconds * left });
                scans.push(state);
            }
        }
        let machine =
            Machine { processors: self.numa.len() as f64, bandwidth: disks.bytes * 1e9 / disks.busy_ns.max(1.0) };
        if let Some(Pair { io: (io, workers), .. }) = machine.pair(&tasks) {
            scans[io].favour_ns.set(workers * period_ns);
        }
        let sent_ns = self.now_ns + period_ns as u64;
        self.deliver(sent_ns, share.query, share.me.index(), Self::pair_again);
    }
}
