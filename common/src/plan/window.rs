//! Window functions and their frames.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Expression;
use crate::expr::functions::markers::Exclusion;

/// The positions of the columns in the summary of a window's bucket.
pub mod summary {
    /// The bucket's id.
    pub const ID: usize = 0;
    /// Its number of rows.
    pub const ROWS: usize = 1;
    /// The node that has it.
    pub const HOLDER: usize = 2;
    /// Its number of peer groups.
    pub const GROUPS: usize = 3;
    /// From here on are the keys of its first row, those of its last row, and each call's state.
    pub const KEYS: usize = 4;
}

/// One call of a window function.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WindowCall {
    /// Its name in SQL.
    pub name: String,
    /// What it computes.
    pub function: WindowFunction,
    /// The rows that it looks at. Ranking functions ignore this.
    pub frame: Frame,
    /// The columns of a bucket's summary that stand for all its rows in a frame. There are none if nothing short can.
    pub state: Range<usize>,
}

/// The kinds of window function.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum WindowFunction {
    /// A function of a row's place in its partition.
    Ranking(Ranking),
    /// The value at a position in the frame, from 1, or else the default. A negative position counts from the end.
    /// `lag` and `lead` are this too, with a frame of their own.
    Nth { value: Expression, position: i64, ignores_nulls: bool, default: Option<Expression> },
    /// A call of an aggregate function.
    Aggregate(Expression),
}

/// The ranking functions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "they have SQL's names")]
pub enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    Ntile(u64),
}

/// A window frame.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    /// What its offsets count.
    pub units: Units,
    /// Its first row.
    pub start: Bound,
    /// Its last row.
    pub end: Bound,
    /// The rows between them that are left out.
    pub exclusion: Exclusion,
}

impl Frame {
    /// A frame of rows that leaves none out.
    pub fn rows(start: Bound, end: Bound) -> Self {
        Self { units: Units::Rows, start, end, exclusion: Exclusion::NoOthers }
    }

    /// Whether it is the whole partition.
    pub fn is_whole(&self) -> bool {
        (self.start, self.end, self.exclusion) == (Bound::Unbounded, Bound::Unbounded, Exclusion::NoOthers)
    }
}

/// What a frame's offsets count.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Units {
    /// Rows.
    Rows,
    /// Peer groups.
    Groups,
    /// The values of the order's key.
    Range,
}

/// One end of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Bound {
    /// The end of the partition.
    Unbounded,
    /// The row itself, or its farthest peer unless the units are rows.
    Current,
    /// So far after the row. A negative offset is before it.
    Offset(Offset),
}

/// A distance in a frame's units.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum Offset {
    /// Rows, groups, integers, or the last digits of decimals.
    Whole(i128),
    /// Between floats.
    Float(f64),
    /// Between timestamps.
    Interval { months: i32, days: i32, nanoseconds: i64 },
}
