//! What a provider gives: its best queue by benefit over cost, and how much of it.
//!
//! The paper's conditions: (i) the loan fits in the requester's memory; (ii) it is enough work to pay for the transfer;
//! (iii) it is not so much that the requester becomes the loaded one; (iv) it is probe work, to which we add unstarted
//! scans; (v) the operator is unblocked; (vi) the requester is in its home. Only queues that meet (iv) and (v) are
//! candidates, and a request wants only operators that meet (v) and (vi). The rest is decided here.

use evenkeel_common::metrics::trace::Refusal;
use evenkeel_common::{BucketId, OpId};

use super::Request;

/// A node lends none of an operator's work for this long after it stole some, so that work does not bounce.
pub const HOLD_NS: u64 = 10_000_000;
/// What the messages of one steal cost, whatever it moves.
const STEAL_NS: f64 = 200_000.0;
/// Keeps a loan within one message, and its packing short.
const LOAN_BYTES_MAX: f64 = (64 << 20) as f64;

/// Work that moves together: a bucket's rows, or all of a queue that needs no table.
#[derive(Clone, Debug, Default)]
pub struct Lot {
    /// The bucket, in a partitioned join.
    pub bucket: Option<BucketId>,
    /// The work that is queued for it.
    pub queued_ns: f64,
    /// The size of that work on the wire.
    pub queued_bytes: f64,
    /// The later work that a copy of the table would draw away.
    pub coming_ns: f64,
    /// The size of its table, or zero if the requester has it.
    pub table_bytes: f64,
}

/// An operator's queues, appraised with costs that were measured in the running query.
#[derive(Clone, Debug)]
pub struct Candidate {
    /// The operator.
    pub op: OpId,
    /// When this node last stole work of it.
    pub stolen_at_ns: Option<u64>,
    /// What is in them.
    pub lots: Vec<Lot>,
}

/// The state of the node that is asked.
#[derive(Clone, Copy, Debug)]
pub struct Provider {
    /// Its time.
    pub now_ns: u64,
    /// Its number of workers.
    pub workers: usize,
    /// The measured cost of sending.
    pub ns_per_byte: f64,
    /// Whether to give even at a loss.
    pub eager: bool,
}

/// What to give.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    /// The operator.
    pub op: OpId,
    /// Positions in the candidate's lots.
    pub lots: Vec<usize>,
    /// How much of those lots' queued work to hand over. Zero moves only tables, and leaves the rest to re-routing.
    pub work_ns: f64,
    /// The work that the provider is rid of, now and later.
    pub benefit_ns: f64,
    /// The time that the transfer takes.
    pub cost_ns: f64,
}

/// The best terms that `provider` can give, or why there are none.
pub fn choose(provider: Provider, candidates: &[Candidate], request: &Request) -> Result<Terms, Refusal> {
    let wanted = candidates.iter().filter(|candidate| request.wants.iter().any(|want| want.op == candidate.op));
    let (mut best, mut refusal) = (None::<Terms>, Refusal::NoWork);
    for candidate in wanted {
        let ratio = |terms: &Terms| terms.benefit_ns / terms.cost_ns;
        match terms_for(provider, candidate, request) {
            Ok(terms) if best.as_ref().is_none_or(|best| ratio(&terms) > ratio(best)) => best = Some(terms),
            Ok(_) => {}
            Err(reason) => refusal = refusal.max(reason),
        }
    }
    best.ok_or(refusal)
}

fn terms_for(provider: Provider, candidate: &Candidate, request: &Request) -> Result<Terms, Refusal> {
    let Provider { eager, ns_per_byte, .. } = provider;
    if candidate.lots.is_empty() {
        return Err(Refusal::NoWork);
    }
    if candidate.stolen_at_ns.is_some_and(|at_ns| provider.now_ns < at_ns + HOLD_NS) {
        return Err(Refusal::JustStolen);
    }
    let fair_share = if eager { 1.0 } else { request.workers as f64 / (request.workers + provider.workers) as f64 };
    let queued_ns: f64 = candidate.lots.iter().map(|lot| lot.queued_ns).sum();
    let coming_ns: f64 = candidate.lots.iter().map(|lot| lot.coming_ns).sum();
    if !eager && (queued_ns + coming_ns) * fair_share < STEAL_NS {
        return Err(Refusal::TooLittle);
    }

    // Rows that are cheaper to probe than to send stay, and only their table may go.
    let rows_move = |lot: &Lot| eager || lot.queued_ns > lot.queued_bytes * ns_per_byte;
    let worth = |lot: &Lot| (lot.queued_ns + lot.coming_ns) / (1.0 + lot.table_bytes + lot.queued_bytes);
    let mut order: Vec<usize> = (0..candidate.lots.len()).collect();
    order.sort_by(|a, b| worth(&candidate.lots[*b]).total_cmp(&worth(&candidate.lots[*a])));

    let mut terms = Terms { op: candidate.op, cost_ns: STEAL_NS, ..Terms::default() };
    let mut bytes_left = (request.free_bytes as f64 / 2.0).min(LOAN_BYTES_MAX);
    let mut stake_ns = request.starved_ns as f64;
    let mut refusal = Refusal::NotWorthIt;
    for position in order {
        let lot = &candidate.lots[position];
        let work_ns = if rows_move(lot) { lot.queued_ns.min(queued_ns * fair_share - terms.work_ns) } else { 0.0 };
        let row_bytes = lot.queued_bytes * work_ns / lot.queued_ns.max(f64::MIN_POSITIVE);
        // A hot bucket may have more rows from hundreds of producers than one loan holds. Then some of them go.
        let room = bytes_left - lot.table_bytes;
        let (work_ns, bytes) = match room > 0.0 && row_bytes > room {
            true => (work_ns * room / row_bytes, bytes_left),
            false => (work_ns, lot.table_bytes + row_bytes),
        };
        let (benefit_ns, cost_ns) = (work_ns + lot.coming_ns * fair_share, bytes * ns_per_byte);
        // What the queued rows do not repay is a bet on later ones. Staking no more than starving has already cost
        // keeps the loss on a balanced query small, and still moves a hot bucket within moments.
        let bet_ns = (cost_ns - work_ns).max(0.0);
        if !eager && (benefit_ns <= cost_ns || bet_ns > stake_ns) {
            continue;
        }
        if bytes > bytes_left {
            refusal = Refusal::NoMemory;
            continue;
        }
        (bytes_left, stake_ns) = (bytes_left - bytes, stake_ns - bet_ns);
        terms.lots.push(position);
        terms.work_ns += work_ns;
        terms.benefit_ns += benefit_ns;
        terms.cost_ns += cost_ns;
        let moved_ns: f64 = terms.lots.iter().map(|at| candidate.lots[*at].queued_ns).sum();
        if moved_ns >= queued_ns * fair_share {
            break;
        }
    }
    if terms.lots.is_empty() || (!eager && terms.benefit_ns <= terms.cost_ns) { Err(refusal) } else { Ok(terms) }
}

#[cfg(test)]
mod tests {
    use evenkeel_common::NodeId;

    use super::*;
    use crate::stealing::Want;

    const PROVIDER: Provider = Provider { now_ns: 1_000_000_000, workers: 1, ns_per_byte: 2.0, eager: false };

    fn request() -> Request {
        let wants = [0, 1].map(|op| Want { op: OpId(op), copies: vec![] }).to_vec();
        Request { node: NodeId(1), workers: 1, free_bytes: 1 << 30, starved_ns: 0, wants }
    }

    fn queue(op: u32, lots: &[Lot]) -> Candidate {
        Candidate { op: OpId(op), stolen_at_ns: None, lots: lots.to_vec() }
    }

    fn lot(queued_ms: f64, table_mb: f64) -> Lot {
        Lot { queued_ns: queued_ms * 1e6, queued_bytes: 1e3, table_bytes: table_mb * 1e6, ..Lot::default() }
    }

    #[test]
    fn half_of_the_hot_bucket_of_the_best_queue_is_lent() {
        let queues = [queue(0, &[lot(100.0, 10.0)]), queue(1, &[lot(2.0, 1.0), lot(98.0, 1.0)])];
        let terms = choose(PROVIDER, &queues, &request()).unwrap();
        assert_eq!((terms.op, terms.lots, terms.work_ns), (OpId(1), vec![1], 50e6));
    }

    #[test]
    fn a_bucket_with_more_rows_than_a_loan_holds_is_lent_in_part() {
        let long = [queue(0, &[Lot { queued_bytes: 4.0 * LOAN_BYTES_MAX, ..lot(8000.0, 0.0) }])];
        assert_eq!(choose(PROVIDER, &long, &request()).unwrap().work_ns, 2000e6);
    }

    #[test]
    fn each_condition_has_its_refusal() {
        let refusal = |queue: Candidate, request: Request| choose(PROVIDER, &[queue], &request).unwrap_err();
        let rich = [lot(100.0, 1.0)];
        assert_eq!(refusal(queue(7, &rich), request()), Refusal::NoWork);
        assert_eq!(refusal(queue(0, &[lot(0.1, 0.0)]), request()), Refusal::TooLittle);
        assert_eq!(refusal(queue(0, &[lot(100.0, 40.0)]), request()), Refusal::NotWorthIt);
        assert_eq!(refusal(queue(0, &rich), Request { free_bytes: 1000, ..request() }), Refusal::NoMemory);
        let fresh = Candidate { stolen_at_ns: Some(PROVIDER.now_ns - 1), ..queue(0, &rich) };
        assert_eq!(refusal(fresh, request()), Refusal::JustStolen);
    }

    #[test]
    fn a_table_goes_alone_once_starving_has_cost_as_much() {
        let cheap_rows = [queue(0, &[Lot { queued_bytes: 1e6, coming_ns: 50e6, ..lot(1.0, 1.0) }])];
        assert_eq!(choose(PROVIDER, &cheap_rows, &request()), Err(Refusal::NotWorthIt));
        let terms = choose(PROVIDER, &cheap_rows, &Request { starved_ns: 2_000_000, ..request() }).unwrap();
        assert_eq!((terms.lots, terms.work_ns), (vec![0], 0.0));
    }
}
