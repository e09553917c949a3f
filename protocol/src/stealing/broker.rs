//! The coordinator's part in work stealing: it collects offers, and picks the most loaded provider.

use std::collections::BTreeMap;

use evenkeel_common::{BucketId, NodeId, OpId};

use super::{Offer, Request, longer_backoff_ns};

/// Asking everyone would take a number of messages that grows with the square of the cluster. The larger that is, the
/// more requests there are, and the fewer nodes are asked for each.
fn solicited_max(nodes: usize) -> usize {
    (256 / nodes).clamp(3, 8)
}

/// All nodes are told of a bucket's first so many copies. Of each later one, at most the second figure are.
const COPIES_TOLD_TO_ALL: usize = 4;
const TOLD_MAX: usize = 16;

/// A node counts as starving for this long after it has asked, unless it has got work.
const STARVING_NS: u64 = 20_000_000;

/// What the broker has last heard of a node.
#[derive(Clone, Copy, Debug, Default)]
struct Heard {
    starving_until_ns: u64,
    /// It has had nothing to offer, and is not asked again before this time.
    quiet_until_ns: u64,
    backoff_ns: u64,
    /// The rivals of the last node that it gave to, and until when they are waited for.
    rivals: (usize, u64),
}

/// A message from the broker.
#[derive(Clone, Debug)]
pub enum BrokerAction {
    /// Ask this node for an offer.
    Solicit(NodeId, Request),
    /// Tell this node to give.
    Grant(NodeId, Request),
    /// Tell this requester that nobody can.
    Refuse(NodeId),
}

#[derive(Debug)]
struct Auction {
    request: Request,
    answers_due: usize,
    best: Option<(u64, NodeId)>,
}

/// Brokers the requests of one query.
#[derive(Debug)]
pub struct Broker {
    nodes: usize,
    /// Whether nodes give at every chance, and so are always asked.
    is_eager: bool,
    began_ns: u64,
    heard: Vec<Heard>,
    auctions: BTreeMap<NodeId, Auction>,
    /// The nodes that made the latest offers. They are asked first, so a loaded node among hundreds need be found only
    /// once.
    providers: Vec<NodeId>,
    /// The node at which the next round-robin choice of further nodes begins.
    next: usize,
    /// How many copies there are of each bucket.
    copies: BTreeMap<(OpId, BucketId), usize>,
}

impl Broker {
    /// The broker of a query on `nodes` nodes.
    pub fn new(nodes: usize, is_eager: bool, began_ns: u64) -> Self {
        let heard = vec![Heard::default(); nodes];
        Self {
            nodes,
            is_eager,
            began_ns,
            heard,
            auctions: BTreeMap::new(),
            providers: Vec::new(),
            next: 0,
            copies: BTreeMap::new(),
        }
    }

    /// An operator has ended, so a node that had nothing to offer may have now.
    pub fn on_operator_end(&mut self) {
        self.heard.iter_mut().for_each(|node| (node.quiet_until_ns, node.backoff_ns) = (0, 0));
    }

    /// A node is starving.
    pub fn on_starving(&mut self, now_ns: u64, request: Request) -> Vec<BrokerAction> {
        self.heard[request.node.index()].starving_until_ns = now_ns + STARVING_NS;
        // A node that is itself waiting for work has none to offer.
        let may_have = |node: &NodeId| {
            *node != request.node
                && !self.auctions.contains_key(node)
                && self.heard[node.index()].quiet_until_ns <= now_ns
        };
        let others = (self.next..self.next + self.nodes).map(|at| NodeId::at(at % self.nodes));
        let asked = self.providers.iter().copied().chain(others.filter(|node| !self.providers.contains(node)));
        let asked: Vec<NodeId> = asked.filter(may_have).take(solicited_max(self.nodes)).collect();
        self.next = asked.last().map_or(self.next, |last| last.index() + 1);
        let steps: Vec<BrokerAction> =
            asked.into_iter().map(|node| BrokerAction::Solicit(node, request.clone())).collect();
        if steps.is_empty() {
            return vec![BrokerAction::Refuse(request.node)];
        }
        self.auctions.insert(request.node, Auction { request, answers_due: steps.len(), best: None });
        steps
    }

    /// `holder` has got copies of `buckets`. Returns the nodes to tell: itself, and those after it. In a large cluster, the
    /// others learn of nearer copies of a hot bucket instead.
    pub fn on_holding(&mut self, holder: NodeId, op: OpId, buckets: &[BucketId]) -> Vec<NodeId> {
        buckets.iter().for_each(|bucket| *self.copies.entry((op, *bucket)).or_default() += 1);
        let is_rare = buckets.iter().any(|bucket| self.copies[&(op, *bucket)] <= COPIES_TOLD_TO_ALL);
        (0..if is_rare { self.nodes } else { self.nodes.min(TOLD_MAX) })
            .map(|step| NodeId::at((holder.index() + step) % self.nodes))
            .collect()
    }

    /// `provider` has answered, with an offer or without.
    pub fn on_offer(
        &mut self,
        now_ns: u64,
        provider: NodeId,
        requester: NodeId,
        offer: Option<Offer>,
    ) -> Option<BrokerAction> {
        let heard = &mut self.heard[provider.index()];
        if offer.is_some() || self.is_eager {
            (heard.quiet_until_ns, heard.backoff_ns) = (0, 0);
        } else if heard.quiet_until_ns <= now_ns {
            heard.backoff_ns = longer_backoff_ns(heard.backoff_ns, now_ns - self.began_ns);
            heard.quiet_until_ns = now_ns + heard.backoff_ns;
        }
        self.providers.retain(|other| *other != provider);
        self.providers.extend(offer.map(|_| provider));
        self.providers.drain(..self.providers.len().saturating_sub(solicited_max(self.nodes).div_ceil(2)));
        let auction = self.auctions.get_mut(&requester)?;
        auction.best = auction.best.max(offer.map(|offer| (offer.load_ns, provider)));
        auction.answers_due -= 1;
        if auction.answers_due > 0 {
            return None;
        }
        let Auction { request, best, .. } = self.auctions.remove(&requester)?;
        let Some((_, provider)) = best else { return Some(BrokerAction::Refuse(requester)) };
        Some(BrokerAction::Grant(provider, Request { rivals: self.rivals(now_ns, provider, requester), ..request }))
    }

    /// Where many nodes starve and few have work, each gets an equal share at once. If the first got half, the work would
    /// have to be stolen again and again.
    fn rivals(&mut self, now_ns: u64, provider: NodeId, requester: NodeId) -> usize {
        self.heard[provider.index()].starving_until_ns = 0;
        let starving = self.heard.iter().filter(|node| node.starving_until_ns > now_ns).count();
        self.heard[requester.index()].starving_until_ns = 0;
        let (last, until_ns) = &mut self.heard[provider.index()].rivals;
        let unserved = if *until_ns > now_ns { (*last).min(starving) } else { 0 };
        (*last, *until_ns) =
            ((starving / (self.nodes - starving)).max(unserved).saturating_sub(1), now_ns + STARVING_NS);
        *last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_large_cluster_few_are_asked_and_a_provider_is_asked_again() {
        let mut broker = Broker::new(1000, false, 0);
        let asked = |broker: &mut Broker, node| {
            let request =
                Request { node: NodeId(node), workers: 1, free_bytes: 0, starved_ns: 0, rivals: 0, wants: vec![] };
            let solicited = |step| if let BrokerAction::Solicit(node, _) = step { node.0 } else { panic!("{step:?}") };
            broker.on_starving(0, request).into_iter().map(solicited).collect::<Vec<_>>()
        };
        assert_eq!(asked(&mut broker, 500), [0, 1, 2]);
        broker.on_offer(0, NodeId(1), NodeId(500), Some(Offer { load_ns: 9 }));
        assert_eq!(asked(&mut broker, 501), [1, 3, 4]);
    }

    #[test]
    fn a_node_without_work_is_left_alone_for_a_while() {
        let mut broker = Broker::new(2, false, 0);
        let request = Request { node: NodeId(0), workers: 1, free_bytes: 0, starved_ns: 0, rivals: 0, wants: vec![] };
        let mut is_solicited = |now_ns| {
            let steps = broker.on_starving(now_ns, request.clone());
            matches!(steps[..], [BrokerAction::Solicit(..)])
                && broker.on_offer(now_ns, NodeId(1), NodeId(0), None).is_some()
        };
        assert_eq!(Vec::from_iter((0..20).filter(|ms| is_solicited(ms * 1_000_000))), [0, 1, 3, 7, 15]);
    }

    #[test]
    fn the_most_loaded_provider_is_chosen() {
        let mut broker = Broker::new(4, false, 0);
        let request = Request { node: NodeId(0), workers: 1, free_bytes: 0, starved_ns: 0, rivals: 0, wants: vec![] };
        assert_eq!(broker.on_starving(0, request).len(), 3);
        assert!(broker.on_offer(0, NodeId(2), NodeId(0), Some(Offer { load_ns: 9 })).is_none());
        assert!(broker.on_offer(0, NodeId(3), NodeId(0), None).is_none());
        let step = broker.on_offer(0, NodeId(1), NodeId(0), Some(Offer { load_ns: 5 }));
        assert!(matches!(step, Some(BrokerAction::Grant(NodeId(2), _))), "{step:?}");
    }
}
