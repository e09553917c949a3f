//! Work stealing, which the paper and the settings call load sharing: how a starving node gets work from a loaded one.
//!
//! The [`Requester`] decides when to ask, and whom. The [`Broker`] on the coordinator collects offers and picks the
//! most loaded provider. The provider [`choose`]s what to give. Every request gets exactly one answer, work or a
//! refusal, and a node has one request out at a time, so the messages in flight are bounded by the size of the cluster.

mod broker;
mod provider;
mod requester;

use evenkeel_common::{BucketId, NodeId, OpId};
use serde::{Deserialize, Serialize};

pub use self::broker::{Broker, BrokerAction};
pub use self::provider::{Candidate, CandidateQueue, HOLD_NS, Provider, StealPlan, choose};
pub use self::requester::{Ask, Requester};

const BACKOFF_NS_MIN: u64 = 1_000_000;

/// The wait after one more refusal, in a query of this age. A long query can afford to notice a loaded node later.
fn longer_backoff_ns(last_ns: u64, age_ns: u64) -> u64 {
    const BACKOFF_NS_MAX: [u64; 2] = [16_000_000, 250_000_000];
    (2 * last_ns).clamp(BACKOFF_NS_MIN, (age_ns / 32).clamp(BACKOFF_NS_MAX[0], BACKOFF_NS_MAX[1]))
}

/// A starving node's request for work.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    /// The starving node.
    pub node: NodeId,
    /// Its number of workers.
    pub workers: usize,
    /// The memory that it has left.
    pub free_bytes: u64,
    /// Its workers' idle time so far, less what earlier copies of tables have cost. It limits what a speculative copy
    /// may cost.
    pub starved_ns: u64,
    /// The other starving nodes that the provider should keep as much work for. The broker fills this in.
    pub rivals: usize,
    /// What it could run right now.
    pub wants: Vec<Want>,
}

/// An operator that is unblocked on the requester, has it in its home, and has room for output.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Want {
    /// The operator.
    pub op: OpId,
    /// The buckets that the requester has copies of, so that no table is shipped twice.
    pub copies: Vec<BucketId>,
}

/// What a node could give.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Offer {
    /// The time that its workers would each need for what is queued there.
    pub load_ns: u64,
}
