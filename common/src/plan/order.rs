//! What the operators that put rows in order need to know.

use arrow::compute::SortOptions;
use serde::{Deserialize, Serialize};

use super::window::WindowCall;
use crate::OpId;

/// One key of an order.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SortKey {
    /// A position in the batch.
    pub column: usize,
    /// Largest first.
    pub descending: bool,
    /// NULL before any value.
    pub nulls_first: bool,
}

impl SortKey {
    /// Its direction, as Arrow takes it.
    pub fn options(&self) -> SortOptions {
        SortOptions { descending: self.descending, nulls_first: self.nulls_first }
    }
}

/// An order of rows. Rows that agree in all keys are *peers*.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    /// The keys of a window's partitions come first.
    pub keys: Vec<SortKey>,
    /// How many of the keys those are.
    pub partition_keys: usize,
    /// Whether a partition may span several buckets.
    pub may_span: bool,
}

/// The first rows of each partition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TopN {
    /// What "first" means.
    pub order: Order,
    /// How many are wanted, and at least one.
    pub fetch: usize,
    /// Whether the peers of the last one are wanted too.
    pub keeps_ties: bool,
}

/// The buckets of a sort or a window.
///
/// A bucket's summary has its id and its number of rows. A window summarizes only the buckets that share their
/// partition with others, and adds the columns that [`super::window::summary`] lists.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RangeBuckets {
    /// The order that the ranges are in.
    pub order: Order,
    /// The operator that has made the first buckets. Without it, all rows begin in one.
    pub distribute: Option<OpId>,
    /// A window's functions. A sort has none.
    pub calls: Vec<WindowCall>,
}
