//! Data and queries to try evenkeel on.

pub mod skew;
pub mod tpch;
mod write;

pub use write::{Destination, FileFormat};
