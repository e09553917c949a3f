//! When a starving node asks for work, and whom.

use evenkeel_common::NodeId;
use evenkeel_common::settings::{Broker, Settings, Sharing};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;

use super::{BACKOFF_NS_MIN, longer_backoff_ns};

/// A node asks only after it has been idle for this long. Most waits are for a message that is already on its way.
const PATIENCE_NS: u64 = 200_000;
/// The back-off is multiplied by the cluster's size over this, so that the broker's load does not grow with the
/// cluster.
const NODES_PER_BACKOFF: usize = 32;
/// The peers that random probing tries before it backs off.
const PROBES_MAX: usize = 3;

/// Whom to send a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ask {
    /// The broker.
    Coordinator,
    /// A node.
    Peer(NodeId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum RequesterState {
    /// It has no request out, and may send one from this time on.
    Resting {
        until_ns: u64,
    },
    Waiting,
}

/// One node's requests in one query.
#[derive(Debug)]
pub struct Requester {
    me: NodeId,
    nodes: usize,
    broker: Broker,
    eager: bool,
    state: RequesterState,
    starving_since_ns: Option<u64>,
    first_poll_ns: Option<u64>,
    backoff_ns: u64,
    /// The peers left to try in this round of random probing.
    untried: Vec<NodeId>,
    random: SmallRng,
    /// The peer that sequential probing asks next.
    next: usize,
}

impl Requester {
    /// The requester of node `me`, or none if there is no sharing.
    pub fn new(me: NodeId, nodes: usize, settings: &Settings, seed: u64) -> Option<Self> {
        (nodes > 1 && settings.sharing != Sharing::Off).then(|| Self {
            me,
            nodes,
            broker: settings.broker,
            eager: settings.sharing == Sharing::Always,
            state: RequesterState::Resting { until_ns: 0 },
            starving_since_ns: None,
            first_poll_ns: None,
            backoff_ns: BACKOFF_NS_MIN,
            untried: Vec::new(),
            next: me.index() + 1,
            random: SmallRng::seed_from_u64(seed << 16 | u64::from(me.0)),
        })
    }

    /// Tells whom to ask now, if anyone. Call it when the node starts or stops starving, and at the deadline.
    pub fn poll(&mut self, now_ns: u64, starving: bool) -> Option<Ask> {
        self.first_poll_ns.get_or_insert(now_ns);
        self.starving_since_ns = starving.then(|| self.starving_since_ns.unwrap_or(now_ns));
        if self.deadline_ns()? > now_ns {
            return None;
        }
        self.state = RequesterState::Waiting;
        if self.broker == Broker::Coordinator {
            return Some(Ask::Coordinator);
        }
        if self.untried.is_empty() {
            let peers = (self.next..self.next + self.nodes).map(|at| NodeId::at(at % self.nodes));
            let peers = peers.filter(|node| *node != self.me);
            self.untried = match self.broker {
                Broker::Sequential => peers.take(PROBES_MAX).collect(),
                _ => peers.choose_multiple(&mut self.random, PROBES_MAX),
            };
        }
        let peer = self.untried.remove(0);
        self.next = peer.index();
        Some(Ask::Peer(peer))
    }

    /// Whether it has a request out.
    pub fn is_waiting(&self) -> bool {
        self.state == RequesterState::Waiting
    }

    /// When its rest after the last answer ends, if that is still ahead.
    pub fn rests_until_ns(&self, now_ns: u64) -> Option<u64> {
        if let RequesterState::Resting { until_ns } = self.state {
            (until_ns > now_ns).then_some(until_ns)
        } else {
            None
        }
    }

    /// When it will ask, if the node starves until then.
    pub fn deadline_ns(&self) -> Option<u64> {
        let patience_ns = if self.eager { 0 } else { PATIENCE_NS };
        match self.state {
            RequesterState::Resting { until_ns } => Some(until_ns.max(self.starving_since_ns? + patience_ns)),
            RequesterState::Waiting => None,
        }
    }

    /// The request was answered with work. A steal that held only tables needs time before their rows come.
    pub fn on_stolen_work(&mut self, now_ns: u64, has_activations: bool) {
        self.untried.clear();
        self.backoff_ns = BACKOFF_NS_MIN;
        self.state =
            RequesterState::Resting { until_ns: if has_activations { now_ns } else { now_ns + BACKOFF_NS_MIN } };
    }

    /// The request was refused.
    pub fn on_refusal(&mut self, now_ns: u64) {
        self.next += 1;
        if !self.untried.is_empty() {
            self.state = RequesterState::Resting { until_ns: now_ns };
            return;
        }
        self.state = RequesterState::Resting {
            until_ns: now_ns + self.backoff_ns * self.nodes.div_ceil(NODES_PER_BACKOFF) as u64,
        };
        if !self.eager {
            self.backoff_ns =
                longer_backoff_ns(self.backoff_ns, now_ns.saturating_sub(self.first_poll_ns.unwrap_or(now_ns)));
        }
    }

    /// An operator has ended, so what was refused before says little about what is there now.
    pub fn on_operator_end(&mut self, now_ns: u64) {
        self.backoff_ns = BACKOFF_NS_MIN;
        if let RequesterState::Resting { until_ns } = &mut self.state {
            *until_ns = (*until_ns).min(now_ns + BACKOFF_NS_MIN * self.nodes.div_ceil(NODES_PER_BACKOFF) as u64);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn requests_in_a_second_of_refusals(broker: Broker) -> Vec<Ask> {
        let mut requester = Requester::new(NodeId(2), 8, &Settings { broker, ..Settings::default() }, 1).unwrap();
        let ask = |now_ns| requester.poll(now_ns, true).inspect(|_| requester.on_refusal(now_ns));
        (0..1_000_000_000).step_by(50_000).filter_map(ask).collect()
    }

    #[test]
    fn a_refused_node_backs_off() {
        assert_eq!(requests_in_a_second_of_refusals(Broker::Coordinator).len(), 58);
    }

    #[test]
    fn random_probing_reaches_every_peer_and_never_the_node_itself() {
        let asks = requests_in_a_second_of_refusals(Broker::Random);
        assert!(asks.len() <= 66 * PROBES_MAX);
        assert!((0..8).all(|node| asks.contains(&Ask::Peer(NodeId(node))) == (node != 2)));
    }

    #[test]
    fn one_request_is_out_at_a_time() {
        let mut requester = Requester::new(NodeId(0), 2, &Settings::default(), 1).unwrap();
        assert_eq!(requester.poll(0, true), None);
        assert_eq!(requester.poll(PATIENCE_NS, true), Some(Ask::Coordinator));
        assert_eq!(requester.poll(u64::MAX / 2, true), None);
    }
}
