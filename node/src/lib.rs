//! A node: one worker per core over shared activation queues, and a few threads that talk to the other processes.
//!
//! ```text
//!  coordinator, peers ──► server ──► query ──► queues ◄──────────────┐
//!          ▲                                     │                   │ same node
//!          │                               circular list             │
//!          │                                     ▼                   │
//!          └── other nodes ◄── exchange ◄── a worker runs an operator on one activation
//! ```
//!
//! Each module imports only those above it in this list.
//!
//! - `uplink` sends a query's events to the coordinator, and `metrics` counts what the query did.
//! - `kernels` are loops over whole columns.
//! - `memory` divides the node's budget among operators, and `spill` holds the rows that do not fit.
//! - `backup` keeps rows that a query has made, for its recovery.
//! - `scheduling` has the queues and the workers. It does not know what an activation is.
//! - `task` is all that an operator sees of the engine: activations, a context, and the operator trait.
//! - `operators` are the scan, the hash join, aggregation, sort and the rest. They know nothing of queues or nodes.
//! - `exchange` routes an operator's output to its consumers, under credit.
//! - `fragment` is one plan's operators on this node, each with its queues, from blocked to ended.
//! - `stealing` asks other nodes for a fragment's work, and gives them some.
//! - `query` acts on the messages about one query, and `server` receives the messages of all queries.

mod backup;
mod exchange;
mod fragment;
#[cfg(test)]
mod interleavings;
mod kernels;
mod memory;
mod metrics;
mod operators;
mod query;
mod scheduling;
mod server;
mod spill;
mod stealing;
mod task;
mod uplink;

pub use self::memory::{Budget, machine_memory_bytes};
pub use self::operators::KeptResults;
pub use self::scheduling::RELEASE_THREAD_MEMORY;
pub use self::scheduling::topology;
pub use self::server::{Membership, Node, NodeConfig, TaskThread};

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: evenkeel_common::fuzz::BoundedAllocator = evenkeel_common::fuzz::BoundedAllocator;
