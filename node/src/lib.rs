//! A node: one worker per core over shared activation queues, and one scheduler that talks to the other processes.
//!
//! ```text
//!  coordinator, peers ──► scheduler ──► queues ◄──┐
//!          ▲                              │       │
//!          │                   circular list      │ same node
//!          │                              ▼       │
//!          └───────── outlet ◄── stages ◄── worker runs an operator
//! ```
//!
//! `scheduling` decides what a worker runs next, and knows nothing of Arrow or of threads. `operators` know nothing of
//! queues or of other nodes. `query` ties the two together for one plan.

mod activation;
mod disk;
mod kernels;
mod ledger;
mod membership;
mod memory;
mod operators;
mod pairing;
mod query;
mod scheduler;
pub mod scheduling;
mod spill;
pub mod topology;
mod worker;

pub use membership::Membership;
pub use memory::machine_memory_bytes;
pub use query::Recorder;
pub use scheduler::Node;

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: evenkeel_common::fuzz::Watchful = evenkeel_common::fuzz::Watchful;
