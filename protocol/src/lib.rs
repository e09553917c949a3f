//! Everything that passes between evenkeel's processes.
//!
//! - [`codec`] turns messages and batches into bytes.
//! - [`termination`] detects the end of an operator, and [`stealing`] decides who takes work from whom. Both are state
//!   machines without I/O or clocks: messages and the time go in, and messages come out.
//! - [`waves`] detects the end of a wave, whose work can then be committed.
//! - [`messages`] lists what the coordinator and the nodes say to each other.
//! - [`transport`] carries them, over QUIC or in memory.

pub mod codec;
pub mod messages;
pub mod stealing;
pub mod termination;
#[cfg(test)]
mod tests;
pub mod transport;
pub mod waves;

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: evenkeel_common::fuzz::BoundedAllocator = evenkeel_common::fuzz::BoundedAllocator;
