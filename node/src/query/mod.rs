//! One query on one node: its operators with their queues, and their life from blocked to ended.

mod chains;
mod context;
mod lending;
mod outlet;
mod post;
mod recorder;
mod seating;
mod sharer;
mod stages;
mod station;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use evenkeel_common::plan::{Distribution, Kind, Plan, Target, owner};
use evenkeel_common::report::NodeReport;
use evenkeel_common::settings::{Settings, Sharing, Strategy};
use evenkeel_common::trace::{Happening, now_ns};
use evenkeel_common::{Error, NodeId, OpId, QueryId, Result, catch_panic};
use evenkeel_protocol::end::{self, Host, Sent, Tracker, Vertex};
use evenkeel_protocol::message::{Notice, Order, Parcel, Payload, Start};
use parking_lot::Mutex;

pub use self::context::{Context, Listed};
pub use self::post::Post;
pub use self::recorder::Recorder;
use self::sharer::Sharer;
use self::station::Station;
use crate::activation::Activation;
use crate::ledger::Ledger;
use crate::memory::{Account, Budget};
use crate::operators::join::{Probe, Sweep};
use crate::operators::{self, Footers, KeyFilters, Setup};
use crate::scheduling::Tactics;
use crate::spill::Disks;
use crate::worker::Pool;

/// What a node's queries share.
pub struct Resources {
    pub pool: Arc<Pool>,
    pub budget: Arc<Budget>,
    pub disks: Disks,
    pub footers: Arc<Footers>,
}

pub struct Query {
    id: QueryId,
    me: NodeId,
    name: String,
    plan: Arc<Plan>,
    settings: Settings,
    pool: Arc<Pool>,
    budget: Arc<Budget>,
    account: Arc<Account>,
    runtime: tokio::runtime::Handle,
    post: Post,
    stations: Vec<Station>,
    key_filters: KeyFilters,
    tracker: Mutex<Tracker>,
    tactics: Mutex<Tactics>,
    sharer: Option<Mutex<Sharer>>,
    recorder: Option<Recorder>,
    began_ns: u64,
    is_over: AtomicBool,
}

impl Query {
    /// Sets the query up and starts the operators that nothing blocks.
    pub fn start(start: Start, post: Post, resources: &Resources) -> Result<Arc<Self>> {
        let began_ns = now_ns();
        let Resources { pool, budget, disks, footers } = resources;
        let account = Account::new(budget, &start.settings, Ledger::new(post.clone(), start.traced));
        let plan = start.plan.open()?;
        let key_filters = operators::key_filters(&plan, &account);
        let setup = Setup {
            plan: &plan,
            me: start.me,
            workers: pool.workers,
            account: &account,
            settings: &start.settings,
            files: disks.files(),
            meter: &disks.meter,
            footers,
            key_filters: &key_filters,
        };
        let stations = operators::create(&setup)?.into_iter().enumerate();
        let stations = stations.map(|(at, operator)| Station::new(&plan, OpId::at(at), operator, &start, &account));
        let query = Arc::new(Self {
            id: start.query,
            me: start.me,
            name: start.members[start.me.index()].name.clone(),
            stations: stations.collect::<Result<_>>()?,
            tracker: Mutex::new(Tracker::new(&Vertex::all(&plan), start.me)),
            tactics: Mutex::new(Tactics::new(&start.settings, seating::outlines(&plan), &pool.numa, start.query.0)),
            sharer: Sharer::new(&start).map(Mutex::new),
            recorder: start.traced.then(|| Recorder::new(pool.workers)),
            plan,
            key_filters,
            settings: start.settings,
            pool: pool.clone(),
            budget: budget.clone(),
            account,
            runtime: tokio::runtime::Handle::current(),
            post,
            began_ns,
            is_over: AtomicBool::new(false),
        });
        pool.sharing_queries.fetch_add(query.sharer.is_some().into(), SeqCst);
        query.unblock();
        Ok(query)
    }

    fn station(&self, op: OpId) -> &Station {
        &self.stations[op.index()]
    }

    fn record(&self, what: impl FnOnce() -> Happening) {
        if let Some(recorder) = &self.recorder {
            recorder.event(now_ns(), what());
        }
    }

    /// Acts on a message from the coordinator. Returns whether the query goes on.
    pub fn on_order(self: &Arc<Self>, order: Order) -> Result<bool> {
        match order {
            Order::End(order @ end::Order::Confirm { op, .. }) => {
                self.tracker.lock().on_order(order);
                self.advance(op);
            }
            Order::End(order @ end::Order::Ended { op, .. }) => {
                self.tracker.lock().on_order(order);
                self.unblock();
                self.station(op).release();
                self.sharer.iter().for_each(|sharer| sharer.lock().requester.on_operator_end(now_ns()));
            }
            Order::Stop(ops) => {
                ops.iter().for_each(|op| self.station(*op).is_stopped.store(true, SeqCst));
                self.pool.wake_all();
            }
            Order::Credit { op, bytes } => self.on_credit(op, NodeId(0), bytes),
            Order::Solicit(request) => self.on_solicit(&request)?,
            Order::Grant(request) => self.on_grant(&request)?,
            Order::Refused => self.on_refusal(),
            Order::Reroute { op, holder, buckets } => self.on_reroute(op, holder, &buckets),
            Order::Ping => self.post.tell(Notice::Pong { now_ns: now_ns() })?,
            Order::Finish => {
                let mut trace = self.recorder.as_ref().map(Recorder::take);
                trace.iter_mut().for_each(|trace| self.account.ledger.merge_into(&mut trace.events));
                self.post.tell(Notice::Finished(Box::new((self.report(), trace))))?;
                return Ok(false);
            }
            Order::Cancel => return Ok(false),
        }
        Ok(true)
    }

    /// Acts on a message from another node.
    pub fn on_parcel(self: &Arc<Self>, from: NodeId, parcel: Parcel) -> Result<()> {
        match parcel {
            Parcel::Rows { op, rows } => {
                let Some(Target::Operator(consumer)) = self.plan[op].output.as_ref().map(|edge| edge.to) else {
                    return Err(Error::internal("rows came from an operator without a consumer"));
                };
                self.post.bytes_received.fetch_add(rows.bytes() as u64, SeqCst);
                self.push(consumer, None, self.data(Payload::Packed(rows), Some((op, from))));
                self.on_arrival(consumer);
            }
            Parcel::Marks { sweep, buckets } => {
                self.station(sweep).operator_as::<Sweep>().inspect(|sweep| sweep.merge_marks(&buckets));
                self.on_arrival(sweep);
            }
            Parcel::KeyFilter { build, pieces } => {
                pieces.iter().try_for_each(|(bucket, words)| self.key_filters[&build].receive(*bucket, words))?;
            }
            Parcel::Credit { op, bytes } => self.on_credit(op, from, bytes),
            Parcel::Starving(request) => self.on_grant(&request)?,
            Parcel::Refused => self.on_refusal(),
            Parcel::Loan(loan) => self.on_loan(from, loan)?,
        }
        Ok(())
    }

    fn on_arrival(self: &Arc<Self>, op: OpId) {
        self.tracker.lock().on_batch(op);
        self.advance(op);
    }

    fn on_credit(&self, op: OpId, from: NodeId, bytes: usize) {
        if self.station(op).outlet.as_ref().is_some_and(|outlet| outlet.on_credit(from, bytes)) {
            self.pool.wake_all();
        }
    }

    /// Queues an activation, for `worker` or else for each worker in turn.
    fn push(&self, op: OpId, worker: Option<usize>, activation: Activation) {
        self.station(op).push(worker, activation);
        self.wake();
    }

    /// One more activation may be runnable. Only under DP can just any worker run it.
    fn wake(&self) {
        if self.settings.strategy == Strategy::Dp { self.pool.wake_one() } else { self.pool.wake_all() }
    }

    /// Brings the circular list up to date, and moves on the operators whose predecessors have all ended.
    fn unblock(self: &Arc<Self>) {
        let tracker = self.tracker.lock();
        let is_live =
            |op: &OpId| self.plan[*op].home.contains(&self.me) && !tracker.is_blocked(*op) && !tracker.has_ended(*op);
        let live: Vec<OpId> = self.plan.iter().rev().map(|(op, _)| op).filter(is_live).collect();
        let closing: Vec<OpId> = live.iter().copied().filter(|op| tracker.is_closing(*op)).collect();
        if !self.is_over.load(SeqCst) {
            let first = self.plan.iter().map(|(op, _)| op).find(|op| !tracker.has_ended(*op));
            self.pool.set_listed(self.id, first.map(|first| self.seat(&live, first)));
        }
        drop(tracker);
        for op in live.into_iter().filter(|op| !self.station(*op).is_unblocked.swap(true, SeqCst)) {
            if self.station(op).operator_as::<Probe>().is_some_and(|probe| probe.is_futile()) {
                self.check(self.post.tell(Notice::Sated(op)));
            }
        }
        for op in closing.into_iter().filter(|op| !self.station(*op).is_closing.swap(true, SeqCst)) {
            self.advance(op);
        }
    }

    /// An activation has been run, lent or dropped.
    fn retire(self: &Arc<Self>, op: OpId) {
        let station = self.station(op);
        if station.pending.fetch_sub(1, SeqCst) == 1 && station.is_closing.load(SeqCst) {
            self.advance(op);
        }
    }

    /// Takes an operator's next step toward its end, if it can take one.
    fn advance(self: &Arc<Self>, op: OpId) {
        let mut tracker = self.tracker.lock();
        if let Some(report) = tracker.poll(op, &mut &**self) {
            self.record(|| match report {
                end::Report::Drained { .. } => Happening::Drained { op },
                end::Report::Confirmed { .. } => Happening::Confirmed { op },
            });
            self.check(self.post.tell(Notice::End(report)));
        }
    }

    /// Fails the query if `result` is an error.
    pub fn check<T>(&self, result: Result<T>) -> Option<T> {
        self.account.ledger.check(result)
    }

    /// Takes the query off the node. Its memory is freed when the last running activation has finished.
    pub fn close(&self) {
        let _no_relisting = self.tracker.lock();
        self.is_over.store(true, SeqCst);
        self.pool.set_listed(self.id, None);
        self.pool.sharing_queries.fetch_sub(self.sharer.is_some().into(), SeqCst);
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
            self.station(build)
                .figures
                .bytes_sent
                .fetch_add(self.post.send(node, Parcel::KeyFilter { build, pieces })?, SeqCst);
        }
        Ok(())
    }

    fn is_eager(&self) -> bool {
        self.settings.sharing == Sharing::Always
    }

    fn report(&self) -> NodeReport {
        let mut operators: Vec<_> = self.stations.iter().map(|station| station.figures.report()).collect();
        self.account.ledger.complete(&mut operators);
        let probes = self.plan.iter().filter(|(_, op)| matches!(op.kind, Kind::Probe { .. }));
        let sharer = self.sharer.as_ref().map(|sharer| sharer.lock());
        NodeReport {
            name: self.name.clone(),
            workers: self.pool.workers,
            elapsed_ns: now_ns() - self.began_ns,
            rows_probed: probes.map(|(op, _)| operators[op.index()].rows_in).sum(),
            steals: sharer.as_ref().map_or(0, |sharer| sharer.loans_from.iter().sum()),
            table_bytes_shipped: sharer.as_ref().map_or(0, |sharer| sharer.table_bytes_shipped),
            peak_memory_bytes: self.account.peak_bytes(),
            bytes_to: self.post.bytes_to(),
            operators,
        }
    }
}

impl Host for &Query {
    fn is_idle(&self, op: OpId) -> bool {
        self.station(op).pending.load(SeqCst) == 0 && !self.post.has_failed()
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
        self.pool.wake_all();
        true
    }

    fn flush(&mut self, op: OpId) -> Sent {
        let station = self.station(op);
        self.check(catch_panic(|| {
            station.outlet.iter().try_for_each(|outlet| outlet.flush(self, None))?;
            self.return_marks(op)
        }));
        station.sent.lock().clone()
    }
}
