//! What a provider gives: its best queue by benefit over cost, and how much of it.
//!
//! The paper's conditions: (i) the work fits in the requester's memory; (ii) it is enough work to pay for the transfer;
//! (iii) it is not so much that the requester becomes the loaded one; (iv) it is probe work, to which we add unstarted
//! scans and buckets; (v) the operator is unblocked; (vi) the requester is in its home. Only queues that meet (iv) and (v) are
//! candidates, and a request wants only operators that meet (v) and (vi). The rest is decided here.

use evenkeel_common::metrics::trace::Refusal;
use evenkeel_common::{BucketId, OpId};

use super::Request;

/// A node gives away none of an operator's work for this long after it stole some, so that work does not bounce.
pub const HOLD_NS: u64 = 10_000_000;
/// What the messages of one steal cost, whatever it moves.
const STEAL_NS: f64 = 200_000.0;
/// A link with less than this to send counts as free.
const LINK_SLACK_NS: u64 = 1_000_000;
/// Keeps a steal within one message, and its packing short. One large table may come on top, since it goes in pieces.
const STEAL_BYTES_MAX: f64 = (64 << 20) as f64;

/// Work that moves together: a bucket's rows, or all of a queue that needs no table.
#[derive(Clone, Debug, Default)]
pub struct Candidate {
    /// The bucket, in a partitioned join.
    pub bucket: Option<BucketId>,
    /// The work that is queued for it.
    pub queued_ns: f64,
    /// The size of that work on the wire.
    pub queued_bytes: f64,
    /// The future work that would be re-routed to a copy of the table.
    pub coming_ns: f64,
    /// The size of its table, or zero if the requester has it.
    pub table_bytes: f64,
    /// The copies of that table which the provider has given, and which take some of its future work already.
    pub copies_given: u32,
}

/// An operator's queued work, estimated with costs that were measured in the running query.
#[derive(Clone, Debug)]
pub struct CandidateQueue {
    /// The operator.
    pub op: OpId,
    /// When this node last stole work of it.
    pub stolen_at_ns: Option<u64>,
    /// What is in them.
    pub candidates: Vec<Candidate>,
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
    /// How long its link still needs for the steals that it has granted.
    pub link_busy_ns: u64,
    /// Whether to give even at a loss.
    pub eager: bool,
}

/// What to give.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StealPlan {
    /// The operator.
    pub op: OpId,
    /// Positions in the queue's candidates.
    pub candidates: Vec<usize>,
    /// How much of those candidates' queued work to hand over. Zero moves only tables, and leaves the rest to re-routing.
    pub work_ns: f64,
    /// The work that the provider is rid of, now and later.
    pub benefit_ns: f64,
    /// The time that the transfer takes.
    pub cost_ns: f64,
}

/// The best steal that `provider` can give, or why there are none.
pub fn choose(provider: Provider, candidates: &[CandidateQueue], request: &Request) -> Result<StealPlan, Refusal> {
    let wanted = candidates.iter().filter(|queue| request.wants.iter().any(|want| want.op == queue.op));
    let (mut best, mut refusal) = (None::<StealPlan>, Refusal::NoWork);
    for queue in wanted {
        let ratio = |steal: &StealPlan| steal.benefit_ns / steal.cost_ns;
        match plan_steal(provider, queue, request) {
            Ok(steal) if best.as_ref().is_none_or(|best| ratio(&steal) > ratio(best)) => best = Some(steal),
            Ok(_) => {}
            Err(reason) => refusal = refusal.max(reason),
        }
    }
    best.ok_or(refusal)
}

fn plan_steal(provider: Provider, queue: &CandidateQueue, request: &Request) -> Result<StealPlan, Refusal> {
    let Provider { eager, ns_per_byte, .. } = provider;
    if queue.candidates.is_empty() {
        return Err(Refusal::NoWork);
    }
    if queue.stolen_at_ns.is_some_and(|at_ns| provider.now_ns < at_ns + HOLD_NS) {
        return Err(Refusal::JustStolen);
    }
    let all_workers = request.workers.saturating_mul(1 + request.rivals) + provider.workers;
    let fair_share = if eager { 1.0 } else { request.workers as f64 / all_workers as f64 };
    let queued_ns: f64 = queue.candidates.iter().map(|candidate| candidate.queued_ns).sum();
    let coming_ns: f64 = queue.candidates.iter().map(|candidate| candidate.coming_ns).sum();
    if !eager && (queued_ns + coming_ns) * fair_share < STEAL_NS {
        return Err(Refusal::TooLittle);
    }

    // Work that waits long for the link would be done sooner here, and its operator cannot end until it has arrived.
    let is_link_busy = provider.link_busy_ns > LINK_SLACK_NS;
    if !eager && is_link_busy && (provider.link_busy_ns * provider.workers as u64) as f64 > queued_ns / 4.0 {
        return Err(Refusal::NotWorthIt);
    }

    // Rows that are cheaper to probe than to send stay, and only their table may go. On a busy link, rows would also delay
    // the other requesters' tables, which stop more rows from coming here.
    let rows_move = |candidate: &Candidate| {
        let delays_tables = is_link_busy && candidate.coming_ns > 0.0;
        eager || (candidate.queued_ns > candidate.queued_bytes * ns_per_byte && !delays_tables)
    };
    let worth = |candidate: &Candidate| {
        let coming_ns = candidate.coming_ns / f64::from(1 + candidate.copies_given);
        (candidate.queued_ns + coming_ns) / (1.0 + candidate.table_bytes + candidate.queued_bytes)
    };
    let mut order: Vec<usize> = (0..queue.candidates.len()).collect();
    order.sort_by(|a, b| worth(&queue.candidates[*b]).total_cmp(&worth(&queue.candidates[*a])));

    let mut steal = StealPlan { op: queue.op, cost_ns: STEAL_NS, ..StealPlan::default() };
    let free_bytes = request.free_bytes as f64 / 2.0;
    let mut bytes_left = free_bytes.min(STEAL_BYTES_MAX);
    let mut stake_ns = request.starved_ns as f64;
    let mut unrouted_ns = coming_ns * fair_share;
    let mut refusal = Refusal::NotWorthIt;
    for position in order {
        let candidate = &queue.candidates[position];
        let work_ns =
            if rows_move(candidate) { candidate.queued_ns.min(queued_ns * fair_share - steal.work_ns) } else { 0.0 };
        let row_bytes = candidate.queued_bytes * work_ns / candidate.queued_ns.max(f64::MIN_POSITIVE);
        // A hot bucket may have more rows than one steal holds. Then only some of them go.
        let is_in_pieces = steal.candidates.is_empty() && candidate.table_bytes > STEAL_BYTES_MAX / 2.0;
        let bytes_max = if is_in_pieces { free_bytes.min(candidate.table_bytes + STEAL_BYTES_MAX) } else { bytes_left };
        let room = bytes_max - candidate.table_bytes;
        let (work_ns, bytes) = match room > 0.0 && row_bytes > room {
            true => (work_ns * room / row_bytes, bytes_max),
            false => (work_ns, candidate.table_bytes + row_bytes),
        };
        // A copy takes at least half of its bucket's later rows, however many nodes share the rest of the work.
        let rerouted_ns = (candidate.coming_ns * fair_share.max(0.5)).min(unrouted_ns);
        let (benefit_ns, cost_ns) = (work_ns + rerouted_ns, bytes * ns_per_byte);
        // A cost that the queued rows do not repay is speculative: only later rows can. Limiting it to the time that
        // the requester has already been idle keeps the loss on a balanced query small, and still moves a hot bucket
        // quickly.
        let bet_ns = (cost_ns - work_ns).max(0.0);
        if !eager && (benefit_ns <= cost_ns || bet_ns > stake_ns) {
            continue;
        }
        if bytes > bytes_max {
            refusal = Refusal::NoMemory;
            continue;
        }
        (bytes_left, stake_ns) = (bytes_max - bytes, stake_ns - bet_ns);
        steal.candidates.push(position);
        steal.work_ns += work_ns;
        unrouted_ns -= rerouted_ns;
        steal.benefit_ns += benefit_ns;
        steal.cost_ns += cost_ns;
        let moved_ns: f64 = steal.candidates.iter().map(|at| queue.candidates[*at].queued_ns).sum();
        if moved_ns >= queued_ns * fair_share {
            break;
        }
    }
    if steal.candidates.is_empty() || (!eager && steal.benefit_ns <= steal.cost_ns) { Err(refusal) } else { Ok(steal) }
}

#[cfg(test)]
mod tests {
    use evenkeel_common::NodeId;

    use super::*;
    use crate::stealing::Want;

    const PROVIDER: Provider =
        Provider { now_ns: 1_000_000_000, workers: 1, ns_per_byte: 2.0, link_busy_ns: 0, eager: false };

    fn request() -> Request {
        let wants = [0, 1].map(|op| Want { op: OpId(op), copies: vec![] }).to_vec();
        Request { node: NodeId(1), workers: 1, free_bytes: 1 << 30, starved_ns: 0, rivals: 0, wants }
    }

    fn queue(op: u32, candidates: &[Candidate]) -> CandidateQueue {
        CandidateQueue { op: OpId(op), stolen_at_ns: None, candidates: candidates.to_vec() }
    }

    fn candidate(queued_ms: f64, table_mb: f64) -> Candidate {
        Candidate { queued_ns: queued_ms * 1e6, queued_bytes: 1e3, table_bytes: table_mb * 1e6, ..Candidate::default() }
    }

    #[test]
    fn half_of_the_hot_bucket_of_the_best_queue_is_lent() {
        let queues = [queue(0, &[candidate(100.0, 10.0)]), queue(1, &[candidate(2.0, 1.0), candidate(98.0, 1.0)])];
        let steal = choose(PROVIDER, &queues, &request()).unwrap();
        assert_eq!((steal.op, steal.candidates, steal.work_ns), (OpId(1), vec![1], 50e6));
    }

    #[test]
    fn on_a_busy_link_only_tables_go_and_then_nothing() {
        let queues = [queue(0, &[Candidate { coming_ns: 100e6, ..candidate(100.0, 1.0) }])];
        let steal = |link_busy_ns| {
            choose(Provider { link_busy_ns, ..PROVIDER }, &queues, &Request { starved_ns: 1 << 30, ..request() })
        };
        let work = [0, 5_000_000, 30_000_000].map(|busy_ns| steal(busy_ns).map(|steal| steal.work_ns));
        assert_eq!(work, [Ok(50e6), Ok(0.0), Err(Refusal::NotWorthIt)]);
    }

    #[test]
    fn the_next_thief_gets_another_bucket() {
        let bucket = |copies_given| Candidate { coming_ns: 900e6, copies_given, ..candidate(100.0, 1.0) };
        assert_eq!(choose(PROVIDER, &[queue(0, &[bucket(1), bucket(0)])], &request()).unwrap().candidates, [1]);
    }

    #[test]
    fn work_is_kept_for_the_other_starving_nodes() {
        let (queues, request) = ([queue(0, &[candidate(100.0, 1.0)])], Request { rivals: 8, ..request() });
        assert_eq!(choose(PROVIDER, &queues, &request).unwrap().work_ns, 10e6);
    }

    #[test]
    fn a_bucket_with_more_rows_than_a_loan_holds_is_lent_in_part() {
        let long = [queue(0, &[Candidate { queued_bytes: 4.0 * STEAL_BYTES_MAX, ..candidate(8000.0, 0.0) }])];
        assert_eq!(choose(PROVIDER, &long, &request()).unwrap().work_ns, 2000e6);
    }

    #[test]
    fn a_table_of_any_size_goes_if_the_requester_has_room() {
        let large = [queue(0, &[candidate(9000.0, 400.0)])];
        assert_eq!(choose(PROVIDER, &large, &request()).unwrap().work_ns, 4500e6);
        assert_eq!(choose(PROVIDER, &large, &Request { free_bytes: 1 << 29, ..request() }), Err(Refusal::NoMemory));
    }

    #[test]
    fn each_condition_has_its_refusal() {
        let refusal = |queue: CandidateQueue, request: Request| choose(PROVIDER, &[queue], &request).unwrap_err();
        let rich = [candidate(100.0, 1.0)];
        assert_eq!(refusal(queue(7, &rich), request()), Refusal::NoWork);
        assert_eq!(refusal(queue(0, &[candidate(0.1, 0.0)]), request()), Refusal::TooLittle);
        assert_eq!(refusal(queue(0, &[candidate(100.0, 40.0)]), request()), Refusal::NotWorthIt);
        assert_eq!(refusal(queue(0, &rich), Request { free_bytes: 1000, ..request() }), Refusal::NoMemory);
        let fresh = CandidateQueue { stolen_at_ns: Some(PROVIDER.now_ns - 1), ..queue(0, &rich) };
        assert_eq!(refusal(fresh, request()), Refusal::JustStolen);
    }

    #[test]
    fn a_table_goes_alone_once_starving_has_cost_as_much() {
        let cheap_rows = [queue(0, &[Candidate { queued_bytes: 1e6, coming_ns: 50e6, ..candidate(1.0, 1.0) }])];
        assert_eq!(choose(PROVIDER, &cheap_rows, &request()), Err(Refusal::NotWorthIt));
        let steal = choose(PROVIDER, &cheap_rows, &Request { starved_ns: 2_000_000, ..request() }).unwrap();
        assert_eq!((steal.candidates, steal.work_ns), (vec![0], 0.0));
    }
}
