//! evenkeel runs multi-join SQL over Parquet, CSV, JSON Lines and Arrow, on one machine or a cluster.
//!
//! A [`Connection`] is a session on a cluster inside this process, or on a standing one. It has threads of its own, so it
//! works with any executor. `examples/join.rs` is a whole program.

mod api;
mod command_line;
mod commands;
mod config;
mod engine;
mod local;
mod output;
mod remote;
mod resident;
mod trace;

/// The version of Arrow that results are in.
pub use arrow;

pub use self::api::{Batches, Connection, Error, Local};
#[doc(hidden)]
pub use self::command_line::main;

/// Statements are parsed and planned by recursion.
const STACK_BYTES: usize = 256 << 20;

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: evenkeel_common::fuzz::Watchful = evenkeel_common::fuzz::Watchful;
