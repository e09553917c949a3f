//! evenkeel runs multi-join SQL over Parquet, CSV, JSON Lines and Arrow, on one machine or a cluster.
//!
//! A [`Connection`] is a session on a cluster inside this process, or on a standing one. It has threads of its own, so it
//! works with any executor. `examples/join.rs` is a whole program.
#![expect(clippy::disallowed_methods, reason = "the command runs only in the real world")]

mod api;
mod commands;
mod config;
mod engine;
mod output;
mod process;
mod trace;

/// The version of Arrow that results are in.
pub use arrow;

pub use self::api::{Batches, Connection, Error, Local};
#[doc(hidden)]
pub use self::commands::command_line::main;

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: evenkeel_common::fuzz::BoundedAllocator = evenkeel_common::fuzz::BoundedAllocator;
