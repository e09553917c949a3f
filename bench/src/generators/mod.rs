//! Tables and queries, the same for the same seed.

pub mod joins;
pub mod skew;
pub mod tpch;
pub mod wisconsin;
mod write;

pub use self::write::{Destination, FileFormat};
