//! A hash join, as its three operators see it.

use serde::{Deserialize, Serialize};

use super::{Expression, Keys, Shape};

/// One input of a join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    /// The input that streams past the table.
    Probe,
    /// The input in the table.
    Build,
}

/// Which rows a join returns. The side named is the one whose rows are preserved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinKind {
    /// Matching pairs.
    Inner,
    /// Matching pairs, and that side's unmatched rows.
    Outer(Side),
    /// Matching pairs, and both sides' unmatched rows.
    Full,
    /// That side's matched rows.
    Semi(Side),
    /// That side's unmatched rows.
    Anti(Side),
    /// All that side's rows, each with whether it matched.
    Mark(Side),
}

impl JoinKind {
    /// The same join with its inputs exchanged.
    pub fn swapped(self) -> Self {
        let other = |side| if side == Side::Probe { Side::Build } else { Side::Probe };
        match self {
            Self::Inner | Self::Full => self,
            Self::Outer(side) => Self::Outer(other(side)),
            Self::Semi(side) => Self::Semi(other(side)),
            Self::Anti(side) => Self::Anti(other(side)),
            Self::Mark(side) => Self::Mark(other(side)),
        }
    }

    /// Whether the result holds pairs of rows, and not just rows of one side.
    pub fn emits_pairs(self) -> bool {
        matches!(self, Self::Inner | Self::Outer(_) | Self::Full)
    }

    /// Whether the join must know, for each row of `side`, if it found any match.
    pub fn tracks_matches_of(self, side: Side) -> bool {
        self.emits_alone(side, true) || self.emits_alone(side, false)
    }

    /// Whether a row of `side` that has `matched`, or has not, is returned without a partner.
    pub fn emits_alone(self, side: Side, matched: bool) -> bool {
        match self {
            Self::Inner => false,
            Self::Full => !matched,
            Self::Outer(kept) | Self::Anti(kept) => kept == side && !matched,
            Self::Semi(kept) => kept == side && matched,
            Self::Mark(kept) => kept == side,
        }
    }
}

/// How a join's inputs meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Distribution {
    /// Each bucket is built by its owner, and probe rows travel to it.
    Partitioned,
    /// Every node of the home builds the whole table, and probe rows stay where they are.
    Replicated,
}

/// Where a column of a join's result comes from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum JoinColumn {
    /// A column of the probe input.
    Probe(usize),
    /// A column of the build input.
    Build(usize),
    /// Whether the row matched.
    Mark,
}

/// The part of a join's condition that is not an equality of keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Residual {
    /// Evaluated on pairs with equal keys.
    pub predicate: Expression,
    /// The columns that it reads.
    pub sources: Vec<JoinColumn>,
    /// Their names and types.
    pub shape: Shape,
}

/// A comparison that every pair which passes the residual satisfies: `build <= probe`, or else `build >= probe`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inequality {
    /// A value of the build row.
    pub build: Expression,
    /// A value of the probe row, of the same type.
    pub probe: Expression,
    /// Whether the build row's is the greater.
    pub is_lower_bound: bool,
}

/// A hash join. Without keys, every pair of rows has equal keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Join {
    /// Which rows it returns.
    pub kind: JoinKind,
    /// How its inputs meet.
    pub distribution: Distribution,
    /// Whether it has no probe, and is built only for its runtime filter.
    pub only_filters: bool,
    /// A node's buckets are spilled and stolen in `1 << partition_bits` partitions. It is at most the keys' `bucket_bits`.
    pub partition_bits: u8,
    /// Whether a bucket may change its owner during the build. The probe's producers then wait for the build's end.
    pub movable: bool,
    /// What a byte of memory is worth to it, by the estimated sizes of its inputs.
    pub memory_coefficient: f64,
    /// The build input's keys.
    pub build_keys: Keys,
    /// The probe input's keys, of the same types.
    pub probe_keys: Keys,
    /// What a pair must satisfy besides.
    pub residual: Option<Residual>,
    /// Up to two comparisons. Each key's rows are sorted by the first, so that a probe finds those that can pass.
    pub inequalities: Vec<Inequality>,
    /// The columns of the result.
    pub output: Vec<JoinColumn>,
}
