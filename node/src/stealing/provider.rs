//! The provider's side: answering a starving node with an offer, with work, or with a refusal.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use evenkeel_common::Result;
use evenkeel_common::metrics::trace::{Happening, Refusal};
use evenkeel_protocol::messages::{Notice, Parcel};
use evenkeel_protocol::stealing::{Candidate, Offer, Provider, Request, Terms, choose};

use super::Stealer;

impl Stealer {
    /// Keeps the CPU time of `work` out of the cost of a byte.
    fn unmetered<R>(&self, work: impl FnOnce() -> R) -> R {
        let (began_ns, result) = (self.fragment.env.clock.thread_cpu_ns(), work());
        self.state.lock().other_cpu_ns += self.fragment.env.clock.thread_cpu_ns() - began_ns;
        result
    }

    /// What this node would give, with the queue that it is from, and this node's load.
    fn best_terms(&self, request: &Request) -> Result<Result<(Terms, Candidate, u64), Refusal>> {
        let mut candidates = Vec::new();
        for want in request.wants.iter().filter(|want| self.movable().any(|op| op == want.op)) {
            let stolen_at_ns = self.state.lock().stolen_at_ns.iter().find(|(op, _)| *op == want.op).map(|(_, at)| *at);
            candidates.push(Candidate {
                op: want.op,
                stolen_at_ns,
                lots: self.unmetered(|| self.appraise(want, request.node))?,
            });
        }
        let provider = Provider {
            now_ns: self.fragment.env.now_ns(),
            workers: self.fragment.pool.workers(),
            ns_per_byte: self.ns_per_byte(request.node),
            eager: self.is_eager(),
        };
        let queued_ns: f64 = candidates.iter().flat_map(|candidate| &candidate.lots).map(|lot| lot.queued_ns).sum();
        let terms = choose(provider, &candidates, request);
        terms
            .as_ref()
            .inspect_err(|reason| {
                self.fragment.metrics.record(|| Happening::Refused { to: request.node, reason: **reason })
            })
            .ok();
        Ok(terms.map(|terms| {
            let chosen = candidates.into_iter().find(|candidate| candidate.op == terms.op).expect("one was chosen");
            (terms, chosen, queued_ns as u64 / self.fragment.pool.workers() as u64)
        }))
    }

    pub fn on_solicit(&self, request: &Request) -> Result<()> {
        let offer = self.best_terms(request)?.map(|(Terms { op, benefit_ns, cost_ns, .. }, _, load_ns)| {
            let (benefit_ns, cost_ns) = (benefit_ns as u64, cost_ns as u64);
            self.fragment.metrics.record(|| Happening::Offered { to: request.node, op, load_ns, benefit_ns, cost_ns });
            Offer { load_ns }
        });
        self.fragment.uplink.send(Notice::Offer { requester: request.node, offer })
    }

    /// The queues have moved on since any offer, so the terms are worked out afresh.
    pub fn on_grant(&self, request: &Request) -> Result<()> {
        let to = request.node;
        let Ok((terms, candidate, _)) = self.best_terms(request)? else {
            return self.fragment.post.send(to, Parcel::Refused).map(drop);
        };
        let (op, station) = (terms.op, self.fragment.station(terms.op));
        // Counting as an activation keeps the operator from being reported idle before the loan is counted.
        let held = station.pending.fetch_update(SeqCst, SeqCst, |pending| (pending > 0).then_some(pending + 1));
        let cut = if held.is_ok() { self.unmetered(|| self.cut_loan(&terms, &candidate))? } else { None };
        match cut {
            Some((loan, moved)) => {
                self.fragment.tracker.lock().on_lend(op, to);
                let mut state = self.state.lock();
                state.loans_to[to.index()] += 1;
                state.table_bytes_shipped += moved.table_bytes;
                self.fragment.metrics.record(|| Happening::Lent { to, loan: state.loans_to[to.index()], op, moved });
                self.fragment.metrics[op]
                    .bytes_sent
                    .fetch_add(self.fragment.post.send(to, Parcel::Loan(loan))?, Relaxed);
                station.awaits_thief.store(false, SeqCst);
            }
            None => {
                self.fragment.metrics.record(|| Happening::Refused { to, reason: Refusal::NoWork });
                self.fragment.post.send(to, Parcel::Refused)?;
            }
        }
        if held.is_ok() {
            // What was not lent has been out of its queues for a while.
            self.fragment.pool.parking.wake_all();
            self.fragment.retire(op);
        }
        Ok(())
    }
}
