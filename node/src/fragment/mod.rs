//! One plan's operators on one node, each with its queues, and their life from blocked to ended.

mod assignment;
mod chains;
mod operator_state;
mod run;
mod stages;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use evenkeel_common::env::Env;
use evenkeel_common::metrics::trace::Happening;
use evenkeel_common::plan::{Distribution, Kind, Plan, Target, owner};
use evenkeel_common::settings::{Settings, Strategy};
use evenkeel_common::{NodeId, OpId, Result, catch_panic};
use evenkeel_protocol::messages::{Notice, Parcel, Start};
use evenkeel_protocol::termination::{self, Host, Sent, Tracker, Vertex};
use evenkeel_storage::io::Storage;
use parking_lot::Mutex;

pub use self::operator_state::{Station, is_movable};
pub use self::run::Listed;
use crate::exchange::Post;
use crate::memory::{Account, Budget};
use crate::metrics::{QueryMetrics, Recorder};
use crate::operators;
use crate::operators::join::Probe;
use crate::operators::{Footers, KeyFilters, Setup};
use crate::scheduling::{Tactics, WorkerPool};
use crate::spill::Disks;
use crate::task::Activation;
use crate::uplink::Uplink;

/// What a node's queries share.
pub struct Resources {
    pub env: Env,
    pub pool: Arc<WorkerPool<Listed>>,
    pub budget: Arc<Budget>,
    pub disks: Disks,
    pub storage: Storage,
    pub footers: Arc<Footers>,
}

pub struct Fragment {
    pub me: NodeId,
    pub plan: Arc<Plan>,
    pub settings: Settings,
    pub env: Env,
    pub pool: Arc<WorkerPool<Listed>>,
    pub budget: Arc<Budget>,
    pub account: Arc<Account>,
    pub metrics: Arc<QueryMetrics>,
    pub uplink: Arc<Uplink>,
    pub post: Arc<Post>,
    pub key_filters: KeyFilters,
    /// This node's side of end detection.
    pub tracker: Mutex<Tracker>,
    pub began_ns: u64,
    stations: Vec<Station>,
    tactics: Mutex<Tactics>,
    is_over: AtomicBool,
}

impl Fragment {
    /// Creates the operators. None runs before [`Fragment::unblock`] is called.
    pub fn new(start: &Start, post: Arc<Post>, resources: &Resources) -> Result<Arc<Self>> {
        let Resources { env, pool, budget, disks, storage, footers } = resources;
        let (began_ns, plan, uplink) = (env.now_ns(), start.plan.open()?, post.uplink.clone());
        let recorder = start.traced.then(|| Recorder::new(pool.workers()));
        let metrics = QueryMetrics::new(plan.operators.len(), recorder, env.clock.clone());
        let account = Account::new(budget, &start.settings, uplink.clone(), metrics.clone());
        let key_filters = operators::key_filters(&plan, &account);
        let setup = Setup {
            plan: &plan,
            me: start.me,
            workers: pool.workers(),
            account: &account,
            settings: &start.settings,
            files: disks.files(),
            meter: &disks.meter,
            storage,
            footers,
            key_filters: &key_filters,
        };
        let stations = operators::create(&setup)?.into_iter().enumerate();
        let stations =
            stations.map(|(at, operator)| Station::new(&plan, OpId::at(at), operator, start, &account, &post));
        Ok(Arc::new(Self {
            me: start.me,
            stations: stations.collect::<Result<_>>()?,
            tracker: Mutex::new(Tracker::new(&Vertex::all(&plan), start.me)),
            tactics: Mutex::new(Tactics::new(&start.settings, assignment::outlines(&plan), &pool.numa, start.seed)),
            plan,
            key_filters,
            settings: start.settings.clone(),
            env: env.clone(),
            pool: pool.clone(),
            budget: budget.clone(),
            account,
            metrics,
            uplink,
            post,
            began_ns,
            is_over: AtomicBool::new(false),
        }))
    }

    pub fn station(&self, op: OpId) -> &Station {
        &self.stations[op.index()]
    }

    /// Queues an activation, for `worker` or else for each worker in turn.
    pub fn push(&self, op: OpId, worker: Option<usize>, activation: Activation) {
        self.station(op).push(worker, activation);
        self.wake();
    }

    /// One more activation may be runnable. Only under DP can just any worker run it.
    pub fn wake(&self) {
        if self.settings.strategy == Strategy::Dp { self.pool.parking.wake_one() } else { self.pool.parking.wake_all() }
    }

    /// Brings the circular list up to date, and moves on the operators whose predecessors have all ended.
    pub fn unblock(self: &Arc<Self>) {
        let tracker = self.tracker.lock();
        let is_live =
            |op: &OpId| self.plan[*op].home.contains(&self.me) && !tracker.is_blocked(*op) && !tracker.has_ended(*op);
        let live: Vec<OpId> = self.plan.iter().rev().map(|(op, _)| op).filter(is_live).collect();
        let closing: Vec<OpId> = live.iter().copied().filter(|op| tracker.is_closing(*op)).collect();
        if !self.is_over.load(SeqCst) {
            let first = self.plan.iter().map(|(op, _)| op).find(|op| !tracker.has_ended(*op));
            self.pool.set_operators(self.uplink.query, first.map(|first| self.seat(&live, first)));
        }
        drop(tracker);
        for op in live.into_iter().filter(|op| !self.station(*op).is_unblocked.swap(true, SeqCst)) {
            if self.station(op).operator_as::<Probe>().is_some_and(|probe| probe.is_futile()) {
                self.check(self.uplink.send(Notice::Sated(op)));
            }
        }
        for op in closing.into_iter().filter(|op| !self.station(*op).is_closing.swap(true, SeqCst)) {
            self.advance(op);
        }
    }

    /// An activation has been run, lent or dropped.
    pub fn retire(self: &Arc<Self>, op: OpId) {
        let station = self.station(op);
        if station.pending.fetch_sub(1, SeqCst) == 1 && station.is_closing.load(SeqCst) {
            self.advance(op);
        }
    }

    /// Takes an operator's next step toward its end, if it can take one.
    pub fn advance(self: &Arc<Self>, op: OpId) {
        let mut tracker = self.tracker.lock();
        if let Some(report) = tracker.poll(op, &mut &**self) {
            self.metrics.record(|| match report {
                termination::Report::Drained { .. } => Happening::Drained { op },
                termination::Report::Confirmed { .. } => Happening::Confirmed { op },
            });
            self.check(self.uplink.send(Notice::End(report)));
        }
    }

    /// Fails the query if `result` is an error.
    pub fn check<T>(&self, result: Result<T>) -> Option<T> {
        self.uplink.check(result)
    }

    /// Takes the query off the node. Its memory is freed when the last running activation has finished.
    pub fn close(&self) {
        let _no_relisting = self.tracker.lock();
        self.is_over.store(true, SeqCst);
        self.pool.set_operators(self.uplink.query, None);
    }

    /// Sends a finished build's pieces of its filter to the nodes that have not made them themselves.
    fn spread_key_filter(&self, build: OpId) -> Result<()> {
        let (Some(filter), Some(join)) = (self.key_filters.get(&build), self.plan.join_of(build)) else {
            return Ok(());
        };
        let home = &self.plan[build].home;
        let lacks = |node: &NodeId| {
            *node != self.me && (join.distribution == Distribution::Partitioned || !home.contains(node))
        };
        let mut pieces = None;
        for node in (0..self.post.nodes()).map(NodeId::at).filter(lacks) {
            let pieces = pieces.get_or_insert_with(|| filter.pieces(|bucket| owner(bucket, home) == self.me)).clone();
            self.metrics[build]
                .bytes_sent
                .fetch_add(self.post.send(node, Parcel::KeyFilter { build, pieces })?, SeqCst);
        }
        Ok(())
    }

    /// Sends the marks in a probe's copies to the buckets' owners. They count as batches for its sweep.
    fn return_marks(&self, op: OpId) -> Result<()> {
        let station = self.station(op);
        let Some(probe) = station.operator_as::<Probe>() else { return Ok(()) };
        let mut by_owner = BTreeMap::<NodeId, Vec<_>>::new();
        for (bucket, marks) in probe.marks_in_copies() {
            by_owner.entry(owner(bucket, &self.plan[op].home)).or_default().push((bucket, marks));
        }
        for (to, buckets) in by_owner {
            let sweep = self.plan.iter().find(|(_, other)| matches!(other.kind, Kind::Sweep { probe } if probe == op));
            let (sweep, _) = sweep.expect("a join that marks has a sweep");
            *station.marks_sent.lock().entry((Target::Operator(sweep), to)).or_default() += 1;
            self.metrics[op].bytes_sent.fetch_add(self.post.send(to, Parcel::Marks { sweep, buckets })?, SeqCst);
        }
        Ok(())
    }
}

impl Host for &Fragment {
    fn is_idle(&self, op: OpId) -> bool {
        self.station(op).pending.load(SeqCst) == 0 && !self.uplink.has_failed()
    }

    fn trigger(&mut self, op: OpId) -> bool {
        let station = self.station(op);
        let Some(operator) = station.operator().filter(|_| !station.is_stopped.load(SeqCst)) else { return false };
        let round = station.round.fetch_add(1, SeqCst);
        let Some(steps) = self.check(catch_panic(|| operator.closing(round))) else { return true };
        if steps.is_empty() {
            self.check(self.spread_key_filter(op));
            return false;
        }
        let mut crew = self.tactics.lock().crew(op).cycle();
        steps.into_iter().for_each(|step| station.push(crew.next(), step));
        self.pool.parking.wake_all();
        true
    }

    fn flush(&mut self, op: OpId) -> Sent {
        let station = self.station(op);
        self.check(catch_panic(|| {
            station.outlet.iter().try_for_each(|outlet| outlet.flush(*self, None))?;
            self.return_marks(op)
        }));
        station.outlet.iter().flat_map(|outlet| outlet.sent()).chain(station.marks_sent.lock().clone()).collect()
    }
}
