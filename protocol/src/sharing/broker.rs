//! The coordinator's part in sharing: collect offers, and pick the most loaded provider.

use std::collections::BTreeMap;

use evenkeel_common::NodeId;

use super::{Offer, Request};

/// A message from the broker.
#[derive(Clone, Debug)]
pub enum Step {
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
}

impl Broker {
    /// The broker of a query on `nodes` nodes.
    pub fn new(nodes: usize) -> Self {
        Self { nodes, auctions: BTreeMap::new() }
    }

    /// A node is starving.
    pub fn on_starving(&mut self, request: Request) -> Vec<Step> {
        // A node that is itself waiting for work has none to offer.
        let others = (0..self.nodes).map(NodeId::at).filter(|n| *n != request.node && !self.auctions.contains_key(n));
        let steps: Vec<Step> = others.map(|node| Step::Solicit(node, request.clone())).collect();
        if steps.is_empty() {
            return vec![Step::Refuse(request.node)];
        }
        self.auctions.insert(request.node, Auction { request, answers_due: steps.len(), best: None });
        steps
    }

    /// `provider` has answered, with an offer or without.
    pub fn on_offer(&mut self, provider: NodeId, requester: NodeId, offer: Option<Offer>) -> Option<Step> {
        let auction = self.auctions.get_mut(&requester)?;
        auction.best = auction.best.max(offer.map(|offer| (offer.load_ns, provider)));
        auction.answers_due -= 1;
        if auction.answers_due > 0 {
            return None;
        }
        let Auction { request, best, .. } = self.auctions.remove(&requester)?;
        Some(best.map_or(Step::Refuse(requester), |(_, provider)| Step::Grant(provider, request)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_loaded_provider_is_chosen() {
        let mut broker = Broker::new(4);
        let request = Request { node: NodeId(0), workers: 1, free_bytes: 0, starved_ns: 0, wants: vec![] };
        assert_eq!(broker.on_starving(request).len(), 3);
        assert!(broker.on_offer(NodeId(2), NodeId(0), Some(Offer { load_ns: 9 })).is_none());
        assert!(broker.on_offer(NodeId(3), NodeId(0), None).is_none());
        let step = broker.on_offer(NodeId(1), NodeId(0), Some(Offer { load_ns: 5 }));
        assert!(matches!(step, Some(Step::Grant(NodeId(2), _))), "{step:?}");
    }
}
