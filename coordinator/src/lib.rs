//! The coordinator: it knows the tables, plans statements, and sees each query through on the nodes.
//!
//! A [`Session`] takes SQL text to the `planner`, which reads the `catalog`. The [`Cluster`] starts the plan on its
//! members, and an `execution` brokers their sharing, detects each operator's end, and collects the result.
//! The [`server`] gives sessions to remote clients.

mod admission;
mod amend;
mod answer;
mod attempts;
mod catalog;
mod cluster;
mod copy;
mod diagnose;
mod execution;
mod planner;
mod script;
pub mod server;
mod session;

pub use answer::{Answer, Outcome};
pub use catalog::{Disks, Storage};
pub use cluster::Cluster;
pub use copy::CopyTo;
pub use script::{is_complete, statements};
pub use session::Session;
