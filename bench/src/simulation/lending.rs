//! A simulated node's side of the sharing protocol.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use evenkeel_common::metrics::trace::{Happening, Moved, MovedBucket, Refusal};
use evenkeel_common::plan::owner;
use evenkeel_common::settings::{Placement, Strategy};
use evenkeel_common::{BucketId, NodeId, OpId};
use evenkeel_protocol::stealing::{Ask, Candidate, Lot, Offer, Provider, Request, Requester, Terms, Want, choose};

use super::outlet::{HOT, buckets_per_node};
use super::share::Share;
use super::work::{Stage, Work};
use super::{Kind, Route, World};

const INDEX_ROW_BYTES: f64 = 16.0;

pub struct Sharer {
    pub requester: Requester,
    pub steals: u64,
    pub table_bytes_shipped: u64,
    began_ns: u64,
    staked_ns: f64,
    alarm_ns: Option<u64>,
    stolen_at_ns: BTreeMap<OpId, u64>,
    copies: BTreeMap<OpId, BTreeSet<BucketId>>,
    loans_to: BTreeMap<NodeId, u64>,
}

impl Sharer {
    pub fn new(requester: Requester, began_ns: u64) -> Self {
        let (stolen_at_ns, copies, loans_to) = Default::default();
        Self {
            requester,
            steals: 0,
            table_bytes_shipped: 0,
            began_ns,
            staked_ns: 0.0,
            alarm_ns: None,
            stolen_at_ns,
            copies,
            loans_to,
        }
    }
}

impl Share {
    fn sharer(&self) -> std::cell::RefMut<'_, Sharer> {
        self.sharer.as_ref().expect("sharing messages come only when sharing is on").borrow_mut()
    }

    fn is_movable(&self, op: OpId) -> bool {
        let by_kind = match self.spec(op).kind {
            Kind::Scan(_) => self.workload.settings.placement == Placement::Shared,
            Kind::Build => false,
            Kind::Probe(_) => true,
        };
        by_kind && self.station(op).is_unblocked.get() && !self.tracker.borrow().has_ended(op)
    }

    fn copies(&self, op: OpId) -> Vec<BucketId> {
        self.sharer().copies.get(&op).into_iter().flatten().copied().collect()
    }
}

impl World {
    pub(super) fn poll_sharing(&mut self, share: &Rc<Share>) {
        let (now_ns, query, cores) = (self.now_ns, share.query, self.numa.len());
        let is_fixed = share.workload.settings.strategy == Strategy::Fp;
        let is_tied_and_idle = |op| !share.tactics.borrow().crew(op).is_empty() && share.station(op).queues.is_empty();
        let is_short = |op: &OpId| share.is_movable(*op) && share.has_room(*op) && (!is_fixed || is_tied_and_idle(*op));
        let is_starving = !self.nodes[share.me.index()].idle.is_empty();
        let wanted: Vec<OpId> = share.ops().filter(|op| is_starving && is_short(op)).collect();
        let ask = share.sharer().requester.poll(now_ns, !wanted.is_empty());
        if let Some(ask) = ask {
            let busy_ns: f64 = share.stations.iter().map(|station| station.figures.borrow().busy_ns).sum();
            let wants = wanted.into_iter().map(|op| Want { op, copies: share.copies(op) }).collect();
            let Sharer { began_ns, staked_ns, .. } = *share.sharer();
            let starved_ns = (((now_ns - began_ns) * cores as u64) as f64 - busy_ns - staked_ns) as u64;
            let request = Request {
                node: share.me,
                workers: if is_fixed { 1 } else { cores },
                free_bytes: u64::MAX,
                starved_ns,
                wants,
            };
            share.record(now_ns, || Happening::Starving);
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
        let (mut sharer, node) = (share.sharer(), share.me.index());
        let is_sooner =
            |deadline_ns: &u64| sharer.alarm_ns.is_none_or(|set_ns| set_ns <= now_ns || *deadline_ns < set_ns);
        if let Some(deadline_ns) = sharer.requester.deadline_ns().filter(is_sooner) {
            sharer.alarm_ns = Some(deadline_ns);
            self.at(deadline_ns, move |world| world.dispatch(node));
        }
    }

    /// The time that an activation has left in it, if it could be lent.
    fn worth_ns(&self, share: &Share, op: OpId, work: &Work) -> Option<f64> {
        let (spec, is_hot) = (share.spec(op), work.bucket == HOT && share.spec(op).skew.hot_rows > 0.0);
        let (row_ns, pair_ns) = spec.costs(&self.profile, is_hot);
        match work.stage {
            Stage::Part | Stage::Rows => Some(work.rows * (row_ns + spec.fanout(is_hot) * pair_ns)),
            Stage::Pairs if matches!(spec.kind, Kind::Probe(_)) => Some(work.pairs * pair_ns),
            _ => None,
        }
    }

    fn table_bytes(&self, share: &Share, op: OpId, bucket: BucketId) -> f64 {
        let (spec, Kind::Probe(build)) = (share.spec(op), share.spec(op).kind) else { return 0.0 };
        let buckets = spec.home.len() * buckets_per_node(spec.home.len(), self.numa.len());
        let hot_rows = if bucket == HOT { spec.fanout(true) } else { 0.0 };
        (share.spec(build).rows_in / buckets as f64 + hot_rows) * (self.profile.row_bytes + INDEX_ROW_BYTES)
    }

    fn appraise(&self, share: &Share, want: &Want, requester: NodeId) -> Vec<Lot> {
        let (spec, station, mut lots) = (share.spec(want.op), share.station(want.op), BTreeMap::<_, Lot>::new());
        station.queues.inspect(|work| {
            if let Some(ns) = self.worth_ns(share, want.op, work) {
                let bucket = (spec.route_in == Route::Hash).then_some(work.bucket);
                let lot = lots.entry(bucket).or_insert(Lot { bucket, ..Lot::default() });
                lot.queued_ns += ns;
                lot.queued_bytes += if work.stage == Stage::Part { 0.0 } else { work.rows * self.profile.row_bytes };
            }
        });
        let queued_ns: f64 = lots.values().map(|lot| lot.queued_ns).sum();
        let coming_ns = if share.tracker.borrow().is_closing(want.op) { 0.0 } else { station.figures.borrow().busy_ns };
        let lacks = |bucket: &BucketId| owner(*bucket, &spec.home) != requester && !want.copies.contains(bucket);
        let with_table = |lot: Lot| match lot.bucket.filter(lacks) {
            Some(bucket) => Lot {
                coming_ns: coming_ns * lot.queued_ns / queued_ns,
                table_bytes: self.table_bytes(share, want.op, bucket),
                ..lot
            },
            None => lot,
        };
        lots.into_values().filter(|lot| lot.queued_ns > 0.0).map(with_table).collect()
    }

    fn best_terms(&self, share: &Share, request: &Request) -> Result<(Terms, Candidate, Offer), Refusal> {
        let candidate = |want: &Want| {
            let stolen_at_ns = share.sharer().stolen_at_ns.get(&want.op).copied();
            Candidate { op: want.op, stolen_at_ns, lots: self.appraise(share, want, request.node) }
        };
        let candidates: Vec<_> = request.wants.iter().filter(|want| share.is_movable(want.op)).map(candidate).collect();
        let provider =
            Provider { now_ns: self.now_ns, workers: self.numa.len(), ns_per_byte: self.ns_per_byte(), eager: false };
        let queued_ns: f64 = candidates.iter().flat_map(|candidate| &candidate.lots).map(|lot| lot.queued_ns).sum();
        let refuse =
            |reason: &Refusal| share.record(self.now_ns, || Happening::Refused { to: request.node, reason: *reason });
        let terms = choose(provider, &candidates, request).inspect_err(refuse)?;
        let chosen = candidates.into_iter().find(|candidate| candidate.op == terms.op).expect("one was chosen");
        Ok((terms, chosen, Offer { load_ns: queued_ns as u64 / self.numa.len() as u64 }))
    }

    fn ns_per_byte(&self) -> f64 {
        self.profile.wire_byte_ns.into_iter().fold(2.0 * self.profile.byte_ns, f64::max)
    }

    pub(super) fn on_solicit(&mut self, share: &Rc<Share>, request: &Request) {
        let offer = self.best_terms(share, request).ok().map(|(.., offer)| offer);
        let (query, provider, requester) = (share.query, share.me, request.node);
        self.tell(query, 1.0, move |world| {
            let step = world.run_of(query).broker.on_offer(provider, requester, offer);
            step.into_iter().for_each(|step| world.take_step(query, step));
        });
    }

    pub(super) fn on_grant(&mut self, share: &Rc<Share>, request: &Request) {
        let (from, to) = (share.me, request.node);
        let Ok((terms, Candidate { op, lots, .. }, _)) = self.best_terms(share, request) else {
            return self.send(share, to.index(), 0.0, Self::on_refusal);
        };
        let (chosen, all_ns) =
            (Vec::from_iter(terms.lots.iter().map(|at| &lots[*at])), lots.iter().map(|lot| lot.queued_ns).sum::<f64>());
        let lent = self
            .cut(share, &terms, |work| chosen.iter().any(|lot| lot.bucket.is_none_or(|bucket| bucket == work.bucket)));
        let rows: f64 = lent.iter().filter(|work| work.stage != Stage::Part).map(|work| work.rows).sum();
        let (row_bytes, table_bytes) =
            (rows * self.profile.row_bytes, chosen.iter().map(|lot| lot.table_bytes).sum::<f64>());
        let about = |lot: &&Lot| {
            Some(MovedBucket {
                bucket: lot.bucket?,
                share: (lot.queued_ns / all_ns) as f32,
                shipped: lot.table_bytes > 0.0,
            })
        };
        let moved = Moved {
            parts: lent.iter().filter(|work| work.stage == Stage::Part).count() as u64,
            rows: rows as u64,
            row_bytes: row_bytes as u64,
            table_bytes: table_bytes as u64,
            benefit_ns: terms.benefit_ns as u64,
            cost_ns: terms.cost_ns as u64,
            buckets: chosen.iter().filter_map(about).collect(),
        };
        let shipped: Vec<BucketId> = moved.buckets.iter().filter(|it| it.shipped).map(|it| it.bucket).collect();
        let loan = *share.sharer().loans_to.entry(to).and_modify(|loans| *loans += 1).or_insert(1);
        share.sharer().table_bytes_shipped += moved.table_bytes;
        share.record(self.now_ns, || Happening::Lent { to, loan, op, moved });
        share.tracker.borrow_mut().on_lend(op, to);
        (self.outcome.steals, self.outcome.shared_bytes) =
            (self.outcome.steals + 1, self.outcome.shared_bytes + row_bytes + table_bytes);
        self.send(share, to.index(), row_bytes + table_bytes, move |world, share| {
            share.record(world.now_ns, || Happening::Stole { from, loan, op });
            share.sharer().staked_ns += table_bytes * world.ns_per_byte();
            world.on_loan(share, op, lent, shipped);
        });
        self.advance(share, op);
    }

    /// Takes the work that `terms` give out of the queues.
    fn cut(&mut self, share: &Share, terms: &Terms, is_chosen: impl Fn(&Work) -> bool) -> Vec<Work> {
        let (op, station, mut left_ns, mut lent) = (terms.op, share.station(terms.op), terms.work_ns, Vec::new());
        while left_ns > 1.0
            && let Some(mut work) =
                station.queues.take_last(|work| is_chosen(work) && self.worth_ns(share, op, work).is_some())
        {
            self.repay(share, &mut work);
            station.pending.update(|pending| pending - 1);
            let ns = self.worth_ns(share, op, &work).unwrap_or(0.0);
            let part = |share: f64| Work { rows: work.rows * share, pairs: work.pairs * share, ..work };
            let going = if work.stage == Stage::Part { 1.0 } else { (left_ns / ns).min(1.0) };
            if going < 1.0 {
                share.push(op, work.queue, part(1.0 - going));
            }
            lent.push(Work { is_packed: work.stage != Stage::Part, ..part(going) });
            left_ns -= ns;
        }
        lent
    }

    fn on_loan(&mut self, share: &Rc<Share>, op: OpId, lent: Vec<Work>, shipped: Vec<BucketId>) {
        let (mut sharer, query, holder) = (share.sharer(), share.query, share.me);
        sharer.requester.on_loan(self.now_ns, !lent.is_empty());
        sharer.steals += 1;
        sharer.stolen_at_ns.insert(op, self.now_ns);
        sharer.copies.entry(op).or_default().extend(&shipped);
        drop(sharer);
        lent.into_iter().enumerate().for_each(|(worker, work)| share.push(op, worker, work));
        share.tracker.borrow_mut().on_loan(op);
        self.advance(share, op);
        if shipped.is_empty() {
            return;
        }
        let buckets: Rc<[BucketId]> = shipped.into();
        self.tell(query, 1.0, move |world| {
            for node in world.run_of(query).broker.to_tell_of(holder) {
                let buckets = buckets.clone();
                world.order(query, node, move |world, share| {
                    share.record(world.now_ns, || Happening::Rerouted { op, holder, buckets: buckets.len() });
                    for producer in share.ops().filter(|producer| share.spec(*producer).consumer == Some(op)) {
                        let copies = &mut share.station(producer).outlet.borrow_mut().copies;
                        buckets.iter().for_each(|bucket| copies.entry(*bucket).or_default().push(holder));
                    }
                });
            }
        });
    }

    pub(super) fn on_refusal(&mut self, share: &Rc<Share>) {
        share.sharer().requester.on_refusal(self.now_ns);
    }
}
