//! A simulated node's side of the sharing protocol.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use evenkeel_common::metrics::trace::{EventKind, Moved, MovedBucket, Refusal};
use evenkeel_common::settings::{Placement, Strategy};
use evenkeel_common::{BucketId, NodeId, OpId};
use evenkeel_protocol::stealing::{
    Ask, Candidate, CandidateQueue, Offer, Provider, Request, Requester, StealPlan, Want, choose,
};

use super::exchange::owner;
use super::exchange::{HOT, buckets_per_node};
use super::{SimulatedFragment, Work, WorkKind};
use crate::simulation::{Kind, Route, World};

const INDEX_ROW_BYTES: f64 = 16.0;

pub struct Stealer {
    pub requester: Requester,
    pub steals: u64,
    pub table_bytes_shipped: u64,
    began_ns: u64,
    staked_ns: f64,
    alarm_ns: Option<u64>,
    stolen_at_ns: BTreeMap<OpId, u64>,
    copies: BTreeMap<OpId, BTreeSet<BucketId>>,
    steals_by: BTreeMap<NodeId, u64>,
}

impl Stealer {
    pub fn new(requester: Requester, began_ns: u64) -> Self {
        let (stolen_at_ns, copies, steals_by) = Default::default();
        Self {
            requester,
            steals: 0,
            table_bytes_shipped: 0,
            began_ns,
            staked_ns: 0.0,
            alarm_ns: None,
            stolen_at_ns,
            copies,
            steals_by,
        }
    }
}

impl SimulatedFragment {
    fn stealer(&self) -> std::cell::RefMut<'_, Stealer> {
        self.stealer.as_ref().expect("sharing messages come only when sharing is on").borrow_mut()
    }

    fn is_movable(&self, op: OpId) -> bool {
        let by_kind = match self.spec(op).kind {
            Kind::Scan(_) => self.workload.settings.placement == Placement::Shared,
            Kind::Build => false,
            Kind::Probe(_) => true,
        };
        by_kind && self.state(op).is_unblocked.get() && !self.tracker.borrow().has_ended(op)
    }

    fn copies(&self, op: OpId) -> Vec<BucketId> {
        self.stealer().copies.get(&op).into_iter().flatten().copied().collect()
    }
}

impl World {
    pub fn poll_stealing(&mut self, share: &Rc<SimulatedFragment>) {
        let (now_ns, query, cores) = (self.now_ns, share.query, self.numa.len());
        let is_fixed = share.workload.settings.strategy == Strategy::Fp;
        let is_tied_and_idle =
            |op| !share.assigner.borrow().worker_group(op).is_empty() && share.state(op).queues.is_empty();
        let is_short = |op: &OpId| share.is_movable(*op) && share.has_room(*op) && (!is_fixed || is_tied_and_idle(*op));
        let is_starving = !self.nodes[share.me.index()].idle.is_empty();
        let wanted: Vec<OpId> = share.ops().filter(|op| is_starving && is_short(op)).collect();
        let ask = share.stealer().requester.poll(now_ns, !wanted.is_empty());
        if let Some(ask) = ask {
            let busy_ns: f64 = share.states.iter().map(|state| state.figures.borrow().busy_ns).sum();
            let wants = wanted.into_iter().map(|op| Want { op, copies: share.copies(op) }).collect();
            let Stealer { began_ns, staked_ns, .. } = *share.stealer();
            let starved_ns = (((now_ns - began_ns) * cores as u64) as f64 - busy_ns - staked_ns) as u64;
            let request = Request {
                node: share.me,
                workers: if is_fixed { 1 } else { cores },
                free_bytes: u64::MAX,
                starved_ns,
                wants,
            };
            share.record(now_ns, || EventKind::Starving);
            match ask {
                Ask::Peer(peer) => {
                    self.send(share, peer.index(), 0.0, move |world, share| world.on_grant(share, &request))
                }
                Ask::Coordinator => self.tell(query, 1.0, move |world| {
                    world
                        .run_of(query)
                        .broker
                        .on_starving(request)
                        .into_iter()
                        .for_each(|step| world.take_step(query, step));
                }),
            }
        }
        let (mut stealer, node) = (share.stealer(), share.me.index());
        let is_sooner =
            |deadline_ns: &u64| stealer.alarm_ns.is_none_or(|set_ns| set_ns <= now_ns || *deadline_ns < set_ns);
        if let Some(deadline_ns) = stealer.requester.deadline_ns().filter(is_sooner) {
            stealer.alarm_ns = Some(deadline_ns);
            self.at(deadline_ns, move |world| world.dispatch(node));
        }
    }

    /// The time that an activation has left in it, if it could be given.
    fn worth_ns(&self, share: &SimulatedFragment, op: OpId, work: &Work) -> Option<f64> {
        let (spec, is_hot) = (share.spec(op), work.bucket == HOT && share.spec(op).skew.hot_rows > 0.0);
        let (row_ns, pair_ns) = spec.costs(&self.profile, is_hot);
        match work.stage {
            WorkKind::Part | WorkKind::Rows => Some(work.rows * (row_ns + spec.fanout(is_hot) * pair_ns)),
            WorkKind::Pairs if matches!(spec.kind, Kind::Probe(_)) => Some(work.pairs * pair_ns),
            _ => None,
        }
    }

    fn table_bytes(&self, share: &SimulatedFragment, op: OpId, bucket: BucketId) -> f64 {
        let (spec, Kind::Probe(build)) = (share.spec(op), share.spec(op).kind) else { return 0.0 };
        let buckets = spec.home.len() * buckets_per_node(spec.home.len(), self.numa.len());
        let hot_rows = if bucket == HOT { spec.fanout(true) } else { 0.0 };
        (share.spec(build).rows_in / buckets as f64 + hot_rows) * (self.profile.row_bytes + INDEX_ROW_BYTES)
    }

    fn appraise(&self, share: &SimulatedFragment, want: &Want, requester: NodeId) -> Vec<Candidate> {
        let (spec, state, mut candidates) =
            (share.spec(want.op), share.state(want.op), BTreeMap::<_, Candidate>::new());
        state.queues.inspect(|work| {
            if let Some(ns) = self.worth_ns(share, want.op, work) {
                let bucket = (spec.route_in == Route::Hash).then_some(work.bucket);
                let candidate = candidates.entry(bucket).or_insert(Candidate { bucket, ..Candidate::default() });
                candidate.queued_ns += ns;
                candidate.queued_bytes +=
                    if work.stage == WorkKind::Part { 0.0 } else { work.rows * self.profile.row_bytes };
            }
        });
        let queued_ns: f64 = candidates.values().map(|candidate| candidate.queued_ns).sum();
        let coming_ns = if share.tracker.borrow().is_closing(want.op) { 0.0 } else { state.figures.borrow().busy_ns };
        let lacks = |bucket: &BucketId| owner(*bucket, &spec.home) != requester && !want.copies.contains(bucket);
        let with_table = |candidate: Candidate| match candidate.bucket.filter(lacks) {
            Some(bucket) => Candidate {
                coming_ns: coming_ns * candidate.queued_ns / queued_ns,
                table_bytes: self.table_bytes(share, want.op, bucket),
                ..candidate
            },
            None => candidate,
        };
        candidates.into_values().filter(|candidate| candidate.queued_ns > 0.0).map(with_table).collect()
    }

    fn best_steal(
        &self,
        share: &SimulatedFragment,
        request: &Request,
    ) -> Result<(StealPlan, CandidateQueue, Offer), Refusal> {
        let queue = |want: &Want| {
            let stolen_at_ns = share.stealer().stolen_at_ns.get(&want.op).copied();
            CandidateQueue { op: want.op, stolen_at_ns, candidates: self.appraise(share, want, request.node) }
        };
        let candidates: Vec<_> = request.wants.iter().filter(|want| share.is_movable(want.op)).map(queue).collect();
        let provider =
            Provider { now_ns: self.now_ns, workers: self.numa.len(), ns_per_byte: self.ns_per_byte(), eager: false };
        let queued_ns: f64 =
            candidates.iter().flat_map(|queue| &queue.candidates).map(|candidate| candidate.queued_ns).sum();
        let refuse =
            |reason: &Refusal| share.record(self.now_ns, || EventKind::Refused { to: request.node, reason: *reason });
        let steal = choose(provider, &candidates, request).inspect_err(refuse)?;
        let chosen = candidates.into_iter().find(|queue| queue.op == steal.op).expect("one was chosen");
        Ok((steal, chosen, Offer { load_ns: queued_ns as u64 / self.numa.len() as u64 }))
    }

    fn ns_per_byte(&self) -> f64 {
        self.profile.wire_byte_ns.into_iter().fold(2.0 * self.profile.byte_ns, f64::max)
    }

    pub fn on_solicit(&mut self, share: &Rc<SimulatedFragment>, request: &Request) {
        let offer = self.best_steal(share, request).ok().map(|(.., offer)| offer);
        let (query, provider, requester) = (share.query, share.me, request.node);
        self.tell(query, 1.0, move |world| {
            let step = world.run_of(query).broker.on_offer(provider, requester, offer);
            step.into_iter().for_each(|step| world.take_step(query, step));
        });
    }

    pub fn on_grant(&mut self, share: &Rc<SimulatedFragment>, request: &Request) {
        let (from, to) = (share.me, request.node);
        let Ok((steal, CandidateQueue { op, candidates, .. }, _)) = self.best_steal(share, request) else {
            return self.send(share, to.index(), 0.0, Self::on_refusal);
        };
        let (chosen, all_ns) = (
            Vec::from_iter(steal.candidates.iter().map(|at| &candidates[*at])),
            candidates.iter().map(|candidate| candidate.queued_ns).sum::<f64>(),
        );
        let given = self.cut(share, &steal, |work| {
            chosen.iter().any(|candidate| candidate.bucket.is_none_or(|bucket| bucket == work.bucket))
        });
        let rows: f64 = given.iter().filter(|work| work.stage != WorkKind::Part).map(|work| work.rows).sum();
        let (row_bytes, table_bytes) =
            (rows * self.profile.row_bytes, chosen.iter().map(|candidate| candidate.table_bytes).sum::<f64>());
        let about = |candidate: &&Candidate| {
            Some(MovedBucket {
                bucket: candidate.bucket?,
                share: (candidate.queued_ns / all_ns) as f32,
                shipped: candidate.table_bytes > 0.0,
            })
        };
        let moved = Moved {
            parts: given.iter().filter(|work| work.stage == WorkKind::Part).count() as u64,
            rows: rows as u64,
            row_bytes: row_bytes as u64,
            table_bytes: table_bytes as u64,
            benefit_ns: steal.benefit_ns as u64,
            cost_ns: steal.cost_ns as u64,
            buckets: chosen.iter().filter_map(about).collect(),
        };
        let shipped: Vec<BucketId> = moved.buckets.iter().filter(|it| it.shipped).map(|it| it.bucket).collect();
        let loan = *share.stealer().steals_by.entry(to).and_modify(|loans| *loans += 1).or_insert(1);
        share.stealer().table_bytes_shipped += moved.table_bytes;
        share.record(self.now_ns, || EventKind::Lent { to, loan, op, moved });
        share.tracker.borrow_mut().on_work_given(op, to);
        (self.outcome.steals, self.outcome.shared_bytes) =
            (self.outcome.steals + 1, self.outcome.shared_bytes + row_bytes + table_bytes);
        self.send(share, to.index(), row_bytes + table_bytes, move |world, share| {
            share.record(world.now_ns, || EventKind::Stole { from, loan, op });
            share.stealer().staked_ns += table_bytes * world.ns_per_byte();
            world.on_stolen_work(share, op, given, shipped);
        });
        self.advance(share, op);
    }

    /// Takes the stolen work out of the queues.
    fn cut(&mut self, share: &SimulatedFragment, steal: &StealPlan, is_chosen: impl Fn(&Work) -> bool) -> Vec<Work> {
        let (op, state, mut left_ns, mut given) = (steal.op, share.state(steal.op), steal.work_ns, Vec::new());
        while left_ns > 1.0
            && let Some(mut work) =
                state.queues.take_last(|work| is_chosen(work) && self.worth_ns(share, op, work).is_some())
        {
            self.repay(share, &mut work);
            state.pending.update(|pending| pending - 1);
            let ns = self.worth_ns(share, op, &work).unwrap_or(0.0);
            let part = |share: f64| Work { rows: work.rows * share, pairs: work.pairs * share, ..work };
            let going = if work.stage == WorkKind::Part { 1.0 } else { (left_ns / ns).min(1.0) };
            if going < 1.0 {
                share.push(op, work.queue, part(1.0 - going));
            }
            given.push(Work { is_packed: work.stage != WorkKind::Part, ..part(going) });
            left_ns -= ns;
        }
        given
    }

    fn on_stolen_work(&mut self, share: &Rc<SimulatedFragment>, op: OpId, given: Vec<Work>, shipped: Vec<BucketId>) {
        let (mut stealer, query, holder) = (share.stealer(), share.query, share.me);
        stealer.requester.on_stolen_work(self.now_ns, !given.is_empty());
        stealer.steals += 1;
        stealer.stolen_at_ns.insert(op, self.now_ns);
        stealer.copies.entry(op).or_default().extend(&shipped);
        drop(stealer);
        given.into_iter().enumerate().for_each(|(worker, work)| share.push(op, worker, work));
        share.tracker.borrow_mut().on_stolen_work(op);
        self.advance(share, op);
        if shipped.is_empty() {
            return;
        }
        let buckets: Rc<[BucketId]> = shipped.into();
        self.tell(query, 1.0, move |world| {
            for node in world.run_of(query).broker.to_tell_of(holder) {
                let buckets = buckets.clone();
                world.order(query, node, move |world, share| {
                    share.record(world.now_ns, || EventKind::Rerouted { op, holder, buckets: buckets.len() });
                    for producer in share.ops().filter(|producer| share.spec(*producer).consumer == Some(op)) {
                        let copies = &mut share.state(producer).sender.borrow_mut().copies;
                        buckets.iter().for_each(|bucket| copies.entry(*bucket).or_default().push(holder));
                    }
                });
            }
        });
    }

    pub fn on_refusal(&mut self, share: &Rc<SimulatedFragment>) {
        share.stealer().requester.on_refusal(self.now_ns);
    }
}
