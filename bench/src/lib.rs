//! Data and queries to try evenkeel on, and what comes of timing them.

pub mod answers;
pub mod chart;
pub mod joins;
pub mod papers;
pub mod results;
pub mod simulator;
pub mod sizing;
pub mod skew;
pub mod tpch;
pub mod wisconsin;
mod write;

pub use write::{Destination, FileFormat};
