//! Ids, each with a type of its own.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($int:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub $int);

        impl $name {
            /// The id as a position in a list.
            #[inline]
            pub fn index(self) -> usize {
                self.0 as usize
            }

            /// The id of a position in a list.
            #[inline]
            pub fn at(index: usize) -> Self {
                debug_assert!(<$int>::try_from(index).is_ok());
                Self(index as $int)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

id! {
    /// A node's position among the members of one query.
    NodeId(u16)
}
id! {
    /// An operator's position in its plan.
    OpId(u32)
}
id! {
    /// One of the pieces that a join's build side is cut into.
    BucketId(u16)
}
id! {
    /// One run of a plan. A coordinator starts its queries in the order of their ids.
    QueryId(u64)
}
id! {
    /// The rows that nodes keep for one statement, so that it can recover. They outlast its runs.
    BackupId(u64)
}

/// A piece of a backup: the rows that one node sent toward a pipeline breaker between two of its reports on waves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SegmentId {
    /// The round of the later report. A statement's rounds are numbered through all its runs.
    pub round: u32,
    /// The breaker, in that run.
    pub breaker: OpId,
    /// The node, in that run.
    pub node: NodeId,
}
