//! One plan's operators on one node, each with its queues, and their life from blocked to ended.

mod assignment;
mod chains;
mod engine;
mod iteration;
mod operator_state;
mod run;
mod stages;
mod waves;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use evenkeel_common::env::Env;
use evenkeel_common::metrics::trace::EventKind;
use evenkeel_common::plan::{Distribution, Kind, Plan, Target};
use evenkeel_common::settings::{Settings, Sharing, Strategy};
use evenkeel_common::{BucketId, NodeId, OpId, Result, catch_panic};
use evenkeel_protocol::messages::{NodeEvent, PeerMessage, Start};
use evenkeel_protocol::termination::{self, Host, Sent, Tracker, Vertex};
use evenkeel_storage::io::Storage;
use parking_lot::Mutex;

pub use self::operator_state::{OperatorState, has_buckets, is_movable};
pub use self::run::RunnableOperator;
use self::waves::Waves;
use crate::backup::Backups;
use crate::exchange::Messenger;
use crate::memory::{Budget, QueryMemoryPool};
use crate::metrics::{QueryMetrics, Recorder};
use crate::operators;
use crate::operators::join::{Build, Probe};
use crate::operators::{Choose, Footers, KeptResults, OperatorSetup, RuntimeFilters};
use crate::scheduling::{WorkerAssigner, WorkerPool};
use crate::spill::{DiskMeter, SpillDisks, SpillFiles};
use crate::task::Activation;
use crate::uplink::Uplink;

/// What a node's queries share.
pub struct Resources {
    pub env: Env,
    pub pool: Arc<WorkerPool<RunnableOperator>>,
    pub budget: Arc<Budget>,
    pub disks: SpillDisks,
    pub storage: Storage,
    pub footers: Arc<Footers>,
    pub results: Arc<KeptResults>,
    pub backups: Arc<Backups>,
}

pub struct Fragment {
    pub me: NodeId,
    pub plan: Arc<Plan>,
    pub settings: Settings,
    pub env: Env,
    pub pool: Arc<WorkerPool<RunnableOperator>>,
    pub budget: Arc<Budget>,
    pub memory_pool: Arc<QueryMemoryPool>,
    pub metrics: Arc<QueryMetrics>,
    pub uplink: Arc<Uplink>,
    pub messenger: Arc<Messenger>,
    pub runtime_filters: RuntimeFilters,
    /// This node's side of end detection.
    pub tracker: Mutex<Tracker>,
    pub began_ns: u64,
    files: Arc<SpillFiles>,
    meter: Arc<DiskMeter>,
    storage: Storage,
    footers: Arc<Footers>,
    results: Arc<KeptResults>,
    backups: Arc<Backups>,
    least_worker_bytes: usize,
    waves: Waves,
    states: Vec<OperatorState>,
    assigner: Mutex<WorkerAssigner>,
    is_over: AtomicBool,
}

impl Fragment {
    /// Creates the operators. None runs before [`Fragment::unblock`] is called.
    pub fn new(
        start: &Start,
        messenger: Arc<Messenger>,
        resources: &Resources,
        earlier: Option<&Choose>,
    ) -> Result<Arc<Self>> {
        let Resources { env, pool, budget, disks, storage, footers, results, backups } = resources;
        let (began_ns, plan, uplink) = (env.now_ns(), start.plan.open()?, messenger.uplink.clone());
        let recorder = start.traced.then(|| Recorder::new(pool.workers()));
        let metrics = QueryMetrics::new([plan.operators.len(), pool.workers()], recorder, env.clock.clone());
        let memory_pool =
            QueryMemoryPool::new(budget, pool.workers(), &start.settings, uplink.clone(), metrics.clone());
        let states = plan.iter().map(|(op, _)| OperatorState::new(&plan, op, start, &memory_pool, &messenger));
        start.backup.iter().for_each(|(backup, _)| backups.begin(*backup));
        let worker_bytes = start.members.iter().map(|member| member.memory_bytes as usize / member.workers);
        let fragment = Arc::new(Self {
            me: start.me,
            least_worker_bytes: worker_bytes.min().expect("it is a member"),
            waves: Waves::new(start, &plan),
            backups: backups.clone(),
            states: states.collect::<Result<_>>()?,
            runtime_filters: RuntimeFilters::new(&plan, &memory_pool),
            tracker: Mutex::new(Tracker::new(&Vertex::all(&plan), start.me)),
            assigner: Mutex::new(WorkerAssigner::new(
                &start.settings,
                assignment::summaries(&plan),
                &pool.numa,
                start.seed,
            )),
            plan,
            settings: start.settings.clone(),
            env: env.clone(),
            pool: pool.clone(),
            budget: budget.clone(),
            memory_pool,
            metrics,
            uplink,
            messenger,
            began_ns,
            files: disks.files(),
            meter: disks.meter.clone(),
            storage: storage.clone(),
            footers: footers.clone(),
            results: results.clone(),
            is_over: AtomicBool::new(false),
        });
        fragment.create_operators(fragment.plan.iter().map(|(op, _)| op), earlier)?;
        Ok(fragment)
    }

    /// Makes those of some operators that have their home here. Each must come after its partner.
    fn create_operators(&self, ops: impl Iterator<Item = OpId>, earlier: Option<&Choose>) -> Result<()> {
        let setup = OperatorSetup {
            plan: &self.plan,
            me: self.me,
            workers: self.pool.workers(),
            memory_pool: &self.memory_pool,
            settings: &self.settings,
            files: self.files.clone(),
            meter: &self.meter,
            storage: &self.storage,
            footers: &self.footers,
            results: &self.results,
            runtime_filters: &self.runtime_filters,
            least_worker_bytes: self.least_worker_bytes,
            backups: &self.backups,
            backup: self.waves.backup,
            earlier,
        };
        for op in ops.filter(|op| self.plan[*op].home.contains(&self.me)) {
            self.state(op).set_operator(operators::create(&setup, op, &|partner| self.state(partner).operator())?);
        }
        Ok(())
    }

    pub fn state(&self, op: OpId) -> &OperatorState {
        &self.states[op.index()]
    }

    /// Queues rows, for `worker` or else for each worker in turn.
    pub fn push(&self, op: OpId, worker: Option<usize>, rows: Activation) {
        self.state(op).push(worker, rows);
        self.wake(op, worker, false);
    }

    /// Wakes one worker that may run a new activation in the queue of `worker`.
    fn wake(&self, op: OpId, worker: Option<usize>, is_trigger: bool) {
        let parking = &self.pool.parking;
        match (self.settings.strategy, worker) {
            (Strategy::Fp, _) => {
                let group = self.assigner.lock().worker_group(op);
                parking.wake_one_of(|idle| group.contains(&idle));
            }
            (Strategy::Sp, Some(worker)) if !is_trigger => parking.wake_one_of(|idle| idle == worker),
            (Strategy::Sp, None) => parking.wake_all(),
            _ => parking.wake_one(),
        }
    }

    /// Wakes as many workers as find work, after a change that may have made any number of its activations runnable.
    pub fn wake_many(&self) {
        match self.settings.strategy {
            Strategy::Dp | Strategy::Ps => self.pool.parking.wake_in_turn(),
            // A worker that finds nothing says nothing of the others.
            Strategy::Fp | Strategy::Sp => self.pool.parking.wake_all(),
        }
    }

    /// Puts the unblocked operators in the circular list, and starts closing those whose predecessors have all ended.
    pub fn unblock(self: &Arc<Self>) {
        let tracker = self.tracker.lock();
        let is_live =
            |op: &OpId| self.plan[*op].home.contains(&self.me) && !tracker.is_blocked(*op) && !tracker.has_ended(*op);
        let live: Vec<OpId> = self.plan.iter().rev().map(|(op, _)| op).filter(is_live).collect();
        let closing: Vec<OpId> = live.iter().copied().filter(|op| tracker.is_closing(*op)).collect();
        if !self.is_over.load(SeqCst) {
            let first = self.plan.iter().map(|(op, _)| op).find(|op| !tracker.has_ended(*op));
            self.pool.set_operators(self.uplink.query, first.map(|first| self.assign(&live, first)));
        }
        drop(tracker);
        for op in live.into_iter().filter(|op| !self.state(*op).is_unblocked.swap(true, SeqCst)) {
            if self.state(op).operator_as::<Probe>().is_some_and(|probe| probe.needs_no_input()) {
                self.check(self.uplink.send(NodeEvent::NeedsNoInput(op)));
            }
        }
        for op in closing.into_iter().filter(|op| !self.state(*op).is_closing.swap(true, SeqCst)) {
            self.advance(op);
        }
    }

    /// Counts an activation as finished, whether it was run, stolen or dropped.
    pub fn retire(self: &Arc<Self>, op: OpId) {
        let state = self.state(op);
        let left = state.pending.fetch_sub(1, SeqCst) - 1;
        if left == 0 && state.is_closing.load(SeqCst) {
            self.advance(op);
        } else if left <= state.held.load(SeqCst) {
            self.settle();
        }
    }

    /// Sends the reports on the operator's end and on its wave's, if they are due.
    pub fn advance(self: &Arc<Self>, op: OpId) {
        let mut tracker = self.tracker.lock();
        if let Some(report) = tracker.poll(op, &mut &**self) {
            self.metrics.record(|| match report {
                termination::EndReport::Drained { .. } => EventKind::Drained { op },
                termination::EndReport::Confirmed { .. } => EventKind::Confirmed { op },
            });
            self.check(self.uplink.send(NodeEvent::End(report)));
        }
        drop(tracker);
        self.settle();
    }

    /// Fails the query if `result` is an error.
    pub fn check<T>(&self, result: Result<T>) -> Option<T> {
        self.uplink.check(result)
    }

    /// Takes the query off the node. Its memory is freed when its running activations have noticed.
    pub fn close(&self) {
        let _no_relisting = self.tracker.lock();
        self.is_over.store(true, SeqCst);
        self.memory_pool.limits.cancel();
        self.pool.set_operators(self.uplink.query, None);
    }

    /// Sends this node's pieces of a finished build's runtime filter to the nodes that lack them.
    fn broadcast_runtime_filter(&self, build: OpId) -> Result<()> {
        let (Some(filter), Some(join)) = (self.runtime_filters.keys.get(&build), self.plan.join_of(build)) else {
            return Ok(());
        };
        let home = &self.plan[build].home;
        let is_partitioned = join.distribution == Distribution::Partitioned;
        let lacks = |node: &NodeId| *node != self.me && (is_partitioned || !home.contains(node));
        let own_pieces = || {
            // Every node of a replicated join has all the pieces, and sends its share.
            let senders = self.plan.owners(home, &join.build_keys);
            filter.take_unsent(|bucket| is_partitioned || senders[bucket.index()] == self.me)
        };
        let mut pieces = None;
        for node in (0..self.messenger.nodes()).map(NodeId::at).filter(lacks) {
            let pieces = pieces.get_or_insert_with(own_pieces).clone();
            if pieces.is_empty() {
                break;
            }
            self.metrics[build].bytes_sent.fetch_add(
                self.messenger.send(node, PeerMessage::RuntimeFilter { build, bounds: filter.bounds(), pieces })?,
                SeqCst,
            );
        }
        Ok(())
    }

    /// Changes the ownership map of a join, because `owner` has built these buckets.
    pub fn set_owner(&self, build: OpId, owner: NodeId, buckets: &[BucketId]) {
        self.state(build).operator_as::<Build>().inspect(|build| build.set_owner(owner, buckets));
        let probes = self.plan.iter().filter(|(op, _)| self.plan.partner(*op) == Some(build));
        for producer in probes.flat_map(|(probe, _)| self.plan.producers(Target::Operator(probe))) {
            self.state(producer).sender.iter().for_each(|sender| sender.set_owner(owner, buckets));
        }
    }

    /// Sends the match bits of copied buckets to the buckets' owners. End detection counts these messages as batches
    /// for the join's unmatched-rows scan.
    fn return_marks(&self, op: OpId) -> Result<()> {
        let state = self.state(op);
        let Some(probe) = state.operator_as::<Probe>() else { return Ok(()) };
        let mut by_owner = BTreeMap::<NodeId, Vec<_>>::new();
        for (bucket, marks) in probe.marks_in_copies() {
            by_owner.entry(probe.owner(bucket)).or_default().push((bucket, marks));
        }
        for (to, buckets) in by_owner {
            let unmatched_scan =
                self.plan.iter().find(|(_, other)| matches!(other.kind, Kind::UnmatchedScan { probe } if probe == op));
            let (unmatched_scan, _) = unmatched_scan.expect("a join that marks has an unmatched-rows scan");
            *state.marks_sent.lock().entry((Target::Operator(unmatched_scan), to)).or_default() += 1;
            self.metrics[op]
                .bytes_sent
                .fetch_add(self.messenger.send(to, PeerMessage::Marks { unmatched_scan, buckets })?, SeqCst);
        }
        Ok(())
    }
}

impl Host for &Fragment {
    fn is_idle(&self, op: OpId) -> bool {
        self.state(op).pending.load(SeqCst) == 0 && !self.uplink.has_failed()
    }

    fn trigger(&mut self, op: OpId) -> bool {
        let state = self.state(op);
        let Some(operator) = state.operator().filter(|_| !state.is_stopped.load(SeqCst)) else { return false };
        let round = state.round.fetch_add(1, SeqCst);
        let Some(steps) = self.check(catch_panic(|| operator.closing(round))) else { return true };
        state.has_triggered.store(true, SeqCst);
        if steps.iter().any(|step| matches!(step, Activation::Bucket(_))) {
            state.begin_finishing(
                self.chain_ns(op),
                self.settings.sharing == Sharing::Always && is_movable(&self.plan, op),
            );
        }
        if steps.is_empty() {
            self.check(self.broadcast_runtime_filter(op));
            return false;
        }
        let mut worker_group = self.assigner.lock().worker_group(op).cycle();
        steps.into_iter().for_each(|step| state.push(worker_group.next(), step));
        self.wake_many();
        true
    }

    fn flush(&mut self, op: OpId) -> Sent {
        let state = self.state(op);
        self.check(catch_panic(|| {
            state.sender.iter().try_for_each(|sender| sender.flush(*self, None))?;
            self.return_marks(op)
        }));
        state.sender.iter().flat_map(|sender| sender.sent()).chain(state.marks_sent.lock().clone()).collect()
    }
}
