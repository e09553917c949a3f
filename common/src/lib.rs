//! What every part of evenkeel agrees on.
//!
//! - [`plan`] is the parallel plan, which the coordinator makes and the nodes run. Start there.
//! - [`expr`] sets DataFusion's expressions up in the same way in every process, and adds our own functions.
//! - [`settings`] are what a user can change for a statement, and [`metrics`] what a finished query reports.
//! - [`policy`] has the papers' formulas for memory, pairing and homes, as pure functions.
//! - [`limits`] bound what one thread does for a statement, and [`size`] measures batches for them.
//! - [`mod@env`] is the engine's only way to clocks, tasks, background jobs and randomness.

pub mod env;
mod error;
pub mod expr;
pub mod fuzz;
mod ids;
pub mod limits;
pub mod metrics;
pub mod plan;
pub mod policy;
pub mod settings;
pub mod size;
pub mod units;

pub use self::error::{Error, Result, catch_panic};
pub use self::ids::{BackupId, BucketId, NodeId, OpId, QueryId, SegmentId};

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: fuzz::BoundedAllocator = fuzz::BoundedAllocator;
