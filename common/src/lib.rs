//! What every part of evenkeel agrees on: ids, settings, errors, the parallel plan, and what a node reports.

mod cast;
pub mod dialect;
mod error;
pub mod files;
pub mod functions;
pub mod fuzz;
mod ids;
pub mod plan;
pub mod policy;
pub mod report;
pub mod settings;
pub mod trace;
pub mod units;

pub use error::{Error, Result, catch_panic};
pub use ids::{BucketId, NodeId, OpId, QueryId};

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: fuzz::Watchful = fuzz::Watchful;
