//! Calls that compute nothing themselves, and tell a later stage how to treat their argument.

use datafusion_common::Result;
use datafusion_common::internal_err;
use datafusion_expr::{ColumnarValue, ScalarFunctionArgs};
use serde::{Deserialize, Serialize};

use super::Internal;

/// Marks an operation that can fail. DataFusion takes it to be volatile, and so does not move it to where it would see
/// rows that its guards drop. The planner removes the mark after optimizing.
pub static PINNED: Internal = Internal::new("pinned operation", first_argument).volatile();

/// Marks an early copy of a condition that can fail. A node lets a batch through if the copy fails on it, and leaves the
/// error to the condition itself, which runs after its guards.
pub static LENIENT: Internal = Internal::new("lenient condition", first_argument).not_strict();

/// `(filter, exclusion)`, as the FILTER of a window function. DataFusion's frames have no EXCLUDE, so it travels here.
pub static EXCLUDING: Internal =
    Internal::new("frame exclusion", |_| internal_err!("a frame's EXCLUDE reached DataFusion")).not_strict();

fn first_argument(call: &ScalarFunctionArgs) -> Result<ColumnarValue> {
    Ok(call.args[0].clone())
}

/// The rows that EXCLUDE takes out of a window frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exclusion {
    /// The row itself.
    CurrentRow,
    /// The row and its peers.
    Group,
    /// The row's peers, but not the row.
    Ties,
    /// None.
    NoOthers,
}

impl Exclusion {
    /// Each kind, with the words that follow EXCLUDE.
    pub const ALL: [(Self, &str); 4] = [
        (Self::CurrentRow, "current row"),
        (Self::Group, "group"),
        (Self::Ties, "ties"),
        (Self::NoOthers, "no others"),
    ];

    /// The kind that these words name.
    pub fn named(words: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|(_, name)| name.eq_ignore_ascii_case(words)).map(|(exclusion, _)| exclusion)
    }
}
