//! Aggregation in two phases: each worker reduces the rows that it sees, and each group's states meet on one node.

mod coders;
mod combine;
mod groups;
mod numbering;
mod partial;

pub use self::combine::{Combine, CombineAll};
pub use self::partial::Aggregate;
