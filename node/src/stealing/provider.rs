//! The provider's side: answering a starving node with an offer, with work, or with a refusal.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use evenkeel_common::metrics::trace::{EventKind, Refusal};
use evenkeel_common::{NodeId, Result};
use evenkeel_protocol::messages::{NodeEvent, PeerMessage};
use evenkeel_protocol::stealing::{CandidateQueue, Offer, Provider, Request, StealPlan, choose};

use super::Stealer;

impl Stealer {
    /// Keeps the CPU time of `work` out of the cost of a byte.
    fn unmetered<R>(&self, work: impl FnOnce() -> R) -> R {
        let (began_ns, result) = (self.fragment.env.clock.thread_cpu_ns(), work());
        self.state.lock().other_cpu_ns += self.fragment.env.clock.thread_cpu_ns() - began_ns;
        result
    }

    /// The best steal that this node could offer, the queue that it is from, and this node's load.
    fn best_steal(&self, request: &Request) -> Result<Result<(StealPlan, CandidateQueue, u64), Refusal>> {
        let mut candidates = Vec::new();
        for want in request.wants.iter().filter(|want| self.movable().any(|op| op == want.op)) {
            let stolen_at_ns = self.state.lock().stolen_at_ns.iter().find(|(op, _)| *op == want.op).map(|(_, at)| *at);
            candidates.push(CandidateQueue {
                op: want.op,
                stolen_at_ns,
                candidates: self.unmetered(|| self.estimate_queued_work(want, request.node))?,
            });
        }
        let provider = Provider {
            now_ns: self.fragment.env.now_ns(),
            workers: self.fragment.pool.workers(),
            ns_per_byte: self.ns_per_byte(request.node),
            link_busy_ns: self.state.lock().link_free_at_ns.saturating_sub(self.fragment.env.now_ns()),
            eager: self.is_eager(),
        };
        let queued_ns: f64 =
            candidates.iter().flat_map(|queue| &queue.candidates).map(|candidate| candidate.queued_ns).sum();
        let steal = choose(provider, &candidates, request);
        steal
            .as_ref()
            .inspect_err(|reason| {
                self.fragment.metrics.record(|| EventKind::Refused { to: request.node, reason: **reason })
            })
            .ok();
        Ok(steal.map(|steal| {
            let chosen = candidates.into_iter().find(|queue| queue.op == steal.op).expect("one was chosen");
            (steal, chosen, queued_ns as u64 / self.fragment.pool.workers() as u64)
        }))
    }

    pub fn on_solicit(&self, request: &Request) -> Result<()> {
        let offer = self.best_steal(request)?.map(|(StealPlan { op, benefit_ns, cost_ns, .. }, _, load_ns)| {
            let (benefit_ns, cost_ns) = (benefit_ns as u64, cost_ns as u64);
            self.fragment.metrics.record(|| EventKind::Offered { to: request.node, op, load_ns, benefit_ns, cost_ns });
            Offer { load_ns }
        });
        self.fragment.uplink.send(NodeEvent::Offer { requester: request.node, offer })
    }

    /// Sends work to a starving node, or a refusal. The queues have changed since any offer, so the steal is planned
    /// afresh.
    pub fn on_grant(self: &Arc<Self>, request: &Request) -> Result<()> {
        let to = request.node;
        let Ok((steal, queue, _)) = self.best_steal(request)? else {
            return self.fragment.messenger.send(to, PeerMessage::Refused).map(drop);
        };
        let (op, operator) = (steal.op, self.fragment.state(steal.op));
        // The steal counts as a pending activation, so that the operator is not reported idle before end detection
        // knows of it.
        let held = operator.pending.fetch_update(SeqCst, SeqCst, |pending| (pending > 0).then_some(pending + 1));
        if held.is_err() {
            return self.refuse(to);
        }
        let (bytes, request) = ((steal.cost_ns / self.ns_per_byte(to)) as usize, request.clone());
        let mut state = self.state.lock();
        let shipped = steal.candidates.iter().map(|at| &queue.candidates[*at]).filter(|it| it.table_bytes > 0.0);
        shipped.filter_map(|it| it.bucket).for_each(|bucket| *state.copies_given.entry((op, bucket)).or_default() += 1);
        let sending_ns = (bytes as f64 * self.fragment.messenger.path_ns_per_byte(to)) as u64;
        state.link_free_at_ns = state.link_free_at_ns.max(self.fragment.env.now_ns()) + sending_ns;
        drop(state);
        self.unmetered(|| {
            self.handle(bytes, move |this| this.give(&steal, &queue, &request).map(|()| this.fragment.retire(op)))
        })
    }

    fn refuse(&self, to: NodeId) -> Result<()> {
        self.fragment.metrics.record(|| EventKind::Refused { to, reason: Refusal::NoWork });
        self.fragment.messenger.send(to, PeerMessage::Refused).map(drop)
    }

    fn give(&self, steal: &StealPlan, queue: &CandidateQueue, request: &Request) -> Result<()> {
        let (op, to, taken) = (steal.op, request.node, self.take_stolen_work(steal, queue, request)?);
        let given = taken.map(|(shipment, moved)| {
            self.fragment.tracker.lock().on_work_given(op, to);
            let mut state = self.state.lock();
            state.steals_by[to.index()] += 1;
            self.fragment.metrics.record(|| EventKind::Lent { to, loan: state.steals_by[to.index()], op, moved });
            self.fragment.state(op).awaits_thief.store(false, SeqCst);
            shipment
        });
        // The activations that stayed were out of their queues for a while, so workers may have gone idle.
        self.fragment.wake_many();
        given.map_or_else(|| self.refuse(to), |shipment| self.ship(to, shipment))
    }
}
