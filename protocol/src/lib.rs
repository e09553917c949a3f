//! Everything that passes between evenkeel's processes.
//!
//! [`end`] and [`sharing`] are state machines without I/O or clocks: messages and time go in, messages come out.
//! [`transport`] carries the [`message`]s over QUIC.

pub mod batch;
pub mod codec;
pub mod end;
pub mod message;
pub mod sharing;
#[cfg(test)]
mod simulation;
pub mod transport;

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: evenkeel_common::fuzz::Watchful = evenkeel_common::fuzz::Watchful;
