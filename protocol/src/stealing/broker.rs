//! The coordinator's part in work stealing: it collects offers, and picks the most loaded provider.

use std::collections::BTreeMap;

use evenkeel_common::NodeId;

use super::{Offer, Request};

/// Asking everyone would take a number of messages that grows with the square of the cluster. The larger that is, the
/// more requests there are, and the fewer nodes are asked for each.
fn solicited_max(nodes: usize) -> usize {
    (256 / nodes).clamp(3, 8)
}

/// At most this many nodes are told of a new copy of a bucket.
const TOLD_MAX: usize = 16;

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
    auctions: BTreeMap<NodeId, Auction>,
    /// The nodes that made the latest offers. They are asked first, so a loaded node among hundreds need be found only
    /// once.
    providers: Vec<NodeId>,
    /// The node at which the next round-robin choice of further nodes begins.
    next: usize,
}

impl Broker {
    /// The broker of a query on `nodes` nodes.
    pub fn new(nodes: usize) -> Self {
        Self { nodes, auctions: BTreeMap::new(), providers: Vec::new(), next: 0 }
    }

    /// A node is starving.
    pub fn on_starving(&mut self, request: Request) -> Vec<BrokerAction> {
        // A node that is itself waiting for work has none to offer.
        let may_have = |node: &NodeId| *node != request.node && !self.auctions.contains_key(node);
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

    /// The nodes that are told when `holder` has got copies: itself, and those after it. In a large cluster, the others
    /// learn of nearer copies instead.
    pub fn to_tell_of(&self, holder: NodeId) -> Vec<NodeId> {
        (0..self.nodes.min(TOLD_MAX)).map(|step| NodeId::at((holder.index() + step) % self.nodes)).collect()
    }

    /// `provider` has answered, with an offer or without.
    pub fn on_offer(&mut self, provider: NodeId, requester: NodeId, offer: Option<Offer>) -> Option<BrokerAction> {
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
        Some(best.map_or(BrokerAction::Refuse(requester), |(_, provider)| BrokerAction::Grant(provider, request)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_large_cluster_few_are_asked_and_a_provider_is_asked_again() {
        let mut broker = Broker::new(1000);
        let asked = |broker: &mut Broker, node| {
            let request = Request { node: NodeId(node), workers: 1, free_bytes: 0, starved_ns: 0, wants: vec![] };
            let solicited = |step| if let BrokerAction::Solicit(node, _) = step { node.0 } else { panic!("{step:?}") };
            broker.on_starving(request).into_iter().map(solicited).collect::<Vec<_>>()
        };
        assert_eq!(asked(&mut broker, 500), [0, 1, 2]);
        broker.on_offer(NodeId(1), NodeId(500), Some(Offer { load_ns: 9 }));
        assert_eq!(asked(&mut broker, 501), [1, 3, 4]);
    }

    #[test]
    fn the_most_loaded_provider_is_chosen() {
        let mut broker = Broker::new(4);
        let request = Request { node: NodeId(0), workers: 1, free_bytes: 0, starved_ns: 0, wants: vec![] };
        assert_eq!(broker.on_starving(request).len(), 3);
        assert!(broker.on_offer(NodeId(2), NodeId(0), Some(Offer { load_ns: 9 })).is_none());
        assert!(broker.on_offer(NodeId(3), NodeId(0), None).is_none());
        let step = broker.on_offer(NodeId(1), NodeId(0), Some(Offer { load_ns: 5 }));
        assert!(matches!(step, Some(BrokerAction::Grant(NodeId(2), _))), "{step:?}");
    }
}
