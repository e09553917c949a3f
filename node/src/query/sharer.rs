//! A query's side of the sharing protocol: asking for work, answering those who ask, and taking in a loan.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use evenkeel_common::plan::Target;
use evenkeel_common::settings::Strategy;
use evenkeel_common::trace::{Happening, Refusal, now_ns};
use evenkeel_common::{BucketId, NodeId, OpId, Result};
use evenkeel_protocol::message::{Loan, Notice, Parcel, Payload, Start};
use evenkeel_protocol::sharing::{Ask, Candidate, Offer, Provider, Request, Requester, Terms, Want, choose};

use super::Query;
use super::station::is_movable;
use crate::activation::Activation;
use crate::operators::join::Probe;
use crate::topology::thread_cpu_ns;

/// How long an operator waits for a thief under `sharing=always`.
const THIEF_PATIENCE_NS: u64 = 10_000_000;
/// The cost of a byte is taken to be this until enough have been sent to outweigh it.
const FIRST_GUESS_NS_PER_BYTE: f64 = 2.0;
const FIRST_GUESS_BYTES: f64 = 4e6;

/// Only the scheduler thread uses this.
pub struct Sharer {
    pub requester: Requester,
    /// By node.
    pub loans_from: Vec<u64>,
    loans_to: Vec<u64>,
    pub table_bytes_shipped: u64,
    /// The starving time that tables have been copied on the strength of.
    staked_ns: u64,
    stolen_at_ns: Vec<(OpId, u64)>,
    awaited_since_ns: Option<u64>,
    /// The scheduler's CPU time before this query, and in working out loans.
    other_cpu_ns: u64,
}

impl Sharer {
    pub fn new(start: &Start) -> Option<Self> {
        let nodes = start.members.len();
        Some(Self {
            requester: Requester::new(start.me, nodes, &start.settings, start.query.0)?,
            loans_from: vec![0; nodes],
            loans_to: vec![0; nodes],
            table_bytes_shipped: 0,
            staked_ns: 0,
            stolen_at_ns: Vec::new(),
            awaited_since_ns: None,
            other_cpu_ns: thread_cpu_ns(),
        })
    }
}

impl Query {
    fn sharer(&self) -> parking_lot::MutexGuard<'_, Sharer> {
        self.sharer.as_ref().expect("sharing messages come only when sharing is on").lock()
    }

    /// The unblocked operators whose activations could come here or go from here.
    fn movable(&self) -> impl Iterator<Item = OpId> {
        self.plan.iter().map(|(op, _)| op).filter(|op| {
            let station = self.station(*op);
            let is_live = station.is_unblocked.load(SeqCst) && !station.is_stopped.load(SeqCst);
            is_live && is_movable(&self.plan, *op) && station.operator().is_some()
        })
    }

    /// Asks for work if the node is starving and it is time to. Returns when to call again at the latest.
    pub fn poll_sharing(&self) -> Result<Option<u64>> {
        if self.sharer.is_none() {
            return Ok(None);
        }
        let now_ns = now_ns();
        let thief_deadline_ns = self.is_eager().then(|| self.wait_for_thieves(now_ns));
        let is_starving = (self.pool.has_sleeper() && !self.account.is_held()) || self.is_eager();
        let has_spilled = |op| self.station(op).operator_as::<Probe>().is_some_and(|probe| probe.has_spilled());
        let is_wanted = |op: &OpId| is_starving && self.is_short_of(*op) && (self.is_eager() || !has_spilled(*op));
        let wanted: Vec<OpId> = self.movable().filter(is_wanted).collect();

        let mut sharer = self.sharer();
        if let Some(ask) = sharer.requester.poll(now_ns, !wanted.is_empty()) {
            let copies = |op| self.station(op).operator_as::<Probe>().map(|probe| probe.copies()).unwrap_or_default();
            let busy_ns: u64 = self.stations.iter().map(|station| station.figures.busy_ns.load(Relaxed)).sum();
            let request = Request {
                node: self.me,
                workers: if self.settings.strategy == Strategy::Fp { 1 } else { self.pool.workers },
                free_bytes: self.budget.free_bytes() as u64,
                starved_ns: ((now_ns - self.began_ns) * self.pool.workers as u64)
                    .saturating_sub(busy_ns + sharer.staked_ns),
                wants: wanted.into_iter().map(|op| Want { op, copies: copies(op) }).collect(),
            };
            self.record(|| Happening::Starving);
            match ask {
                Ask::Coordinator => self.post.tell(Notice::Starving(request))?,
                Ask::Peer(peer) => drop(self.post.send(peer, Parcel::Starving(request))?),
            }
        }
        Ok(sharer.requester.deadline_ns().into_iter().chain(thief_deadline_ns).min())
    }

    fn wait_for_thieves(&self, now_ns: u64) -> u64 {
        let stations = self.movable().map(|op| self.station(op));
        let waiting: Vec<_> = stations.filter(|at| at.awaits_thief.load(SeqCst) && !at.queues.is_empty()).collect();
        let since_ns = &mut self.sharer().awaited_since_ns;
        *since_ns = (!waiting.is_empty()).then(|| since_ns.unwrap_or(now_ns));
        if since_ns.is_some_and(|since_ns| now_ns > since_ns + THIEF_PATIENCE_NS) {
            waiting.iter().for_each(|station| station.awaits_thief.store(false, SeqCst));
            self.pool.wake_all();
        }
        now_ns + THIEF_PATIENCE_NS / 4
    }

    /// Apart from sharing, the scheduler thread does little but send and receive, so its CPU time is the cost of the
    /// bytes. A byte is paid for at both ends.
    fn ns_per_byte(&self, to: NodeId) -> f64 {
        let cpu_ns = 2.0 * thread_cpu_ns().saturating_sub(self.sharer().other_cpu_ns) as f64;
        let bytes = (self.post.bytes_to().iter().sum::<u64>() + self.post.bytes_received.load(Relaxed)) as f64;
        let measured = (cpu_ns + FIRST_GUESS_NS_PER_BYTE * FIRST_GUESS_BYTES) / (bytes + FIRST_GUESS_BYTES);
        measured.max(self.post.path_ns_per_byte(to))
    }

    /// Keeps the CPU time of `work` out of the cost of a byte.
    fn unmetered<R>(&self, work: impl FnOnce() -> R) -> R {
        let (began_ns, result) = (thread_cpu_ns(), work());
        self.sharer().other_cpu_ns += thread_cpu_ns() - began_ns;
        result
    }

    /// What this node would give, with the queue that it is from, and this node's load.
    fn best_terms(&self, request: &Request) -> Result<Result<(Terms, Candidate, u64), Refusal>> {
        let mut candidates = Vec::new();
        for want in request.wants.iter().filter(|want| self.movable().any(|op| op == want.op)) {
            let stolen_at_ns = self.sharer().stolen_at_ns.iter().find(|(op, _)| *op == want.op).map(|(_, at)| *at);
            candidates.push(Candidate {
                op: want.op,
                stolen_at_ns,
                lots: self.unmetered(|| self.appraise(want, request.node))?,
            });
        }
        let provider = Provider {
            now_ns: now_ns(),
            workers: self.pool.workers,
            ns_per_byte: self.ns_per_byte(request.node),
            eager: self.is_eager(),
        };
        let queued_ns: f64 = candidates.iter().flat_map(|candidate| &candidate.lots).map(|lot| lot.queued_ns).sum();
        let terms = choose(provider, &candidates, request);
        terms
            .as_ref()
            .inspect_err(|reason| self.record(|| Happening::Refused { to: request.node, reason: **reason }))
            .ok();
        Ok(terms.map(|terms| {
            let chosen = candidates.into_iter().find(|candidate| candidate.op == terms.op).expect("one was chosen");
            (terms, chosen, queued_ns as u64 / self.pool.workers as u64)
        }))
    }

    pub(super) fn on_solicit(&self, request: &Request) -> Result<()> {
        let offer = self.best_terms(request)?.map(|(Terms { op, benefit_ns, cost_ns, .. }, _, load_ns)| {
            let (benefit_ns, cost_ns) = (benefit_ns as u64, cost_ns as u64);
            self.record(|| Happening::Offered { to: request.node, op, load_ns, benefit_ns, cost_ns });
            Offer { load_ns }
        });
        self.post.tell(Notice::Offer { requester: request.node, offer })
    }

    /// The queues have moved on since any offer, so the terms are worked out afresh.
    pub(super) fn on_grant(self: &Arc<Self>, request: &Request) -> Result<()> {
        let to = request.node;
        let Ok((terms, candidate, _)) = self.best_terms(request)? else {
            return self.post.send(to, Parcel::Refused).map(drop);
        };
        let (op, station) = (terms.op, self.station(terms.op));
        // Counting as an activation keeps the operator from being reported idle before the loan is counted.
        let held = station.pending.fetch_update(SeqCst, SeqCst, |pending| (pending > 0).then_some(pending + 1));
        let cut = if held.is_ok() { self.unmetered(|| self.cut_loan(&terms, &candidate))? } else { None };
        match cut {
            Some((loan, moved)) => {
                self.tracker.lock().on_lend(op, to);
                let mut sharer = self.sharer();
                sharer.loans_to[to.index()] += 1;
                sharer.table_bytes_shipped += moved.table_bytes;
                self.record(|| Happening::Lent { to, loan: sharer.loans_to[to.index()], op, moved });
                station.figures.bytes_sent.fetch_add(self.post.send(to, Parcel::Loan(loan))?, Relaxed);
                station.awaits_thief.store(false, SeqCst);
            }
            None => {
                self.record(|| Happening::Refused { to, reason: Refusal::NoWork });
                self.post.send(to, Parcel::Refused)?;
            }
        }
        if held.is_ok() {
            // What was not lent has been out of its queues for a while.
            self.pool.wake_all();
            self.retire(op);
        }
        Ok(())
    }

    pub(super) fn on_refusal(&self) {
        self.sharer().requester.on_refusal(now_ns());
    }

    pub(super) fn on_loan(self: &Arc<Self>, from: NodeId, Loan { op, parts, rows, tables }: Loan) -> Result<()> {
        let stake_ns = tables.iter().map(|table| table.bytes()).sum::<usize>() as f64 * self.ns_per_byte(from);
        if let Some(probe) = self.station(op).operator_as::<Probe>().filter(|_| !tables.is_empty()) {
            let buckets = tables.iter().map(|table| table.id).collect();
            probe.install(tables)?;
            self.post.tell(Notice::Holding { op, buckets })?;
        }
        let mut sharer = self.sharer();
        sharer.requester.on_loan(now_ns(), !parts.is_empty() || !rows.is_empty());
        sharer.staked_ns += stake_ns as u64;
        sharer.loans_from[from.index()] += 1;
        sharer.stolen_at_ns.retain(|(other, _)| *other != op);
        sharer.stolen_at_ns.push((op, now_ns()));
        self.record(|| Happening::Stole { from, loan: sharer.loans_from[from.index()], op });
        drop(sharer);

        self.station(op).awaits_thief.store(false, SeqCst);
        let rows = rows.into_iter().map(|rows| self.data(Payload::Packed(rows), None));
        parts.into_iter().map(Activation::Trigger).chain(rows).for_each(|lent| self.station(op).push(None, lent));
        self.pool.wake_all();
        self.tracker.lock().on_loan(op);
        self.advance(op);
        Ok(())
    }

    pub(super) fn on_reroute(&self, op: OpId, holder: NodeId, buckets: &[BucketId]) {
        for producer in self.plan.producers(Target::Operator(op)) {
            self.station(producer).outlet.iter().for_each(|outlet| outlet.reroute(holder, buckets));
        }
        self.record(|| Happening::Rerouted { op, holder, buckets: buckets.len() });
    }
}
