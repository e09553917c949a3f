//! Data and queries to try evenkeel on, and what comes of timing them.

pub mod answers;
pub mod chart;
pub mod results;
pub mod skew;
pub mod tpch;
mod write;

pub use write::{Destination, FileFormat};
