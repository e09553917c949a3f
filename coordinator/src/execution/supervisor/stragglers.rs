//! Finding a node that holds a query back, because it has nearly stopped or fallen silent.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use evenkeel_common::NodeId;
use evenkeel_common::policy::speed;
use evenkeel_common::settings::Sharing;
use evenkeel_protocol::messages::Command;

use super::Supervisor;
use crate::execution::running::Failure;

/// Nodes tell their load for each second. After this long, the last report is of this run alone.
const MEASURING_TIME: Duration = Duration::from_secs(2);
/// A slow node holds a query back if no other is busy for more than this share of the time. Its own load tells nothing, since
/// an activation counts only once it has ended.
const BUSY_SHARE: f64 = 0.5;
/// A node is not silent before this many times the slowest answer so far.
const SILENCE_PER_ANSWER_TIME: u64 = 4;

/// A link takes seconds to time out. Where nodes are being lost, the next could be gone by then, so a query that has met a fault
/// calls the roll. A wrong guess costs only that node's uncommitted work.
pub struct RollCall {
    pub patience: Duration,
    began_ns: u64,
    absent: BTreeSet<NodeId>,
    slowest_ns: u64,
}

impl RollCall {
    pub fn new(patience: Duration) -> Self {
        Self { patience, began_ns: 0, absent: BTreeSet::new(), slowest_ns: 0 }
    }
}

impl Supervisor {
    /// Fails the run if it would do better without one of its nodes.
    pub(super) fn watch_stragglers(&mut self) -> Result<(), Failure> {
        if let Some(call) = self.roll_call.as_mut().filter(|call| call.absent.is_empty()) {
            (call.began_ns, call.absent) = (self.env.now_ns(), (0..self.members.len()).map(NodeId::at).collect());
            self.broadcast(&Command::RollCall)?;
        }
        let silent = self.silent_node().map(|node| (node, "does not answer"));
        let Some((node, fault)) = silent.or_else(|| Some((self.nearly_stopped_node()?, "has nearly stopped"))) else {
            return Ok(());
        };
        let (node, mut others) = (self.members[node.index()].clone(), self.cluster.members());
        others.retain(|other| !Arc::ptr_eq(&node, other));
        let can_do_without = self.may_move() && self.epoch.ledger.lock().cost_of_move_ns(&others).is_some();
        if can_do_without { Err(Failure::Straggler(node, fault)) } else { Ok(()) }
    }

    pub(super) fn on_present(&mut self, node: NodeId) {
        if let Some(call) = &mut self.roll_call {
            call.absent.remove(&node);
            call.slowest_ns = call.slowest_ns.max(self.env.now_ns() - call.began_ns);
        }
    }

    fn silent_node(&self) -> Option<NodeId> {
        let RollCall { patience, began_ns, absent, slowest_ns } = self.roll_call.as_ref()?;
        let limit_ns = (patience.as_nanos() as u64).max(SILENCE_PER_ANSWER_TIME * slowest_ns);
        absent.first().copied().filter(|_| absent.len() < self.members.len() && self.env.now_ns() - began_ns > limit_ns)
    }

    fn nearly_stopped_node(&self) -> Option<NodeId> {
        if Duration::from_nanos(self.env.now_ns() - self.began_ns) < MEASURING_TIME
            || self.settings.sharing != Sharing::On
        {
            return None;
        }
        let shares = Vec::from_iter(self.members.iter().map(|node| node.cpu_share.lock().map(|(_, share)| share)));
        let slow = speed::relative(&shares).iter().position(|speed| *speed <= speed::NEARLY_STOPPED)?;
        let is_waiting = |at: usize| at == slow || self.members[at].load.lock().busy <= BUSY_SHARE;
        (0..self.members.len()).all(is_waiting).then_some(NodeId::at(slow))
    }
}
