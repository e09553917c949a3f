//! The coordinator: it knows the tables, plans statements, and sees each query through on the nodes.
//!
//! A [`Session`] has `sql` bind a statement to the tables of its `catalog`, and the `planner` lay it out. The [`Cluster`] starts the plan on its
//! members, and an `execution` brokers their sharing, detects each operator's end, and collects the result.
//! The [`server`] gives sessions to remote clients.

mod admission;
mod answer;
mod attempts;
mod catalog;
mod cluster;
mod columns;
mod copy;
mod diagnose;
mod execution;
mod planner;
pub mod server;
mod session;
mod sql;

pub use answer::{Answer, Outcome};
pub use catalog::{Disks, Storage};
pub use cluster::Cluster;
pub use copy::CopyTo;
pub use session::Session;
pub use sql::script::{is_complete, statements};
