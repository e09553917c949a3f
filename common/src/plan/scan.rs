//! What a scan reads and where, and the series that need no reading.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::text::TextLayout;
use super::{FileVersion, Rows, Shape};
use crate::{NodeId, OpId};

/// The parts of a table that a query needs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scan {
    /// The table's name.
    pub table: String,
    /// The files that the parts are in.
    pub files: Vec<ScanFile>,
    /// One trigger activation each.
    pub parts: Vec<Part>,
    /// The parts that statistics ruled out.
    pub pruned: usize,
    /// Whether another node than the one that it was assigned to may read a part.
    pub movable: bool,
    /// The builds whose runtime filters it applies, each with the columns here that hold that join's keys.
    pub runtime_filters: Vec<(OpId, Vec<usize>)>,
    /// The top-N whose bound it applies, with the column here that is that order's first key.
    pub top_n: Option<(OpId, usize)>,
}

/// One file of a table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScanFile {
    /// An absolute path.
    pub path: PathBuf,
    /// The version that the plan was made for.
    pub version: FileVersion,
    /// When that version was seen, if the reader may have a copy of the file in its place.
    pub listed: Option<SystemTime>,
    /// How to read it.
    pub format: Format,
    /// For each column of the scan, its position in this file. A column that the file lacks is NULL.
    pub columns: Vec<Option<usize>>,
    /// The columns of the scan that come from the names of the file's folders, each with its one value.
    pub constants: Vec<(usize, Rows)>,
    /// The nested columns of the scan whose fields have other names in this file, each with its type under those names.
    pub renamed: Vec<(usize, Shape)>,
}

/// The kinds of file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Format {
    /// Parquet, which describes itself.
    Parquet,
    /// CSV or JSON.
    Text(Arc<TextLayout>),
    /// An IPC file or stream.
    Arrow,
    /// Rows of little-endian 64-bit integers, with nothing between them. Only the simulator's modelled tables are like this.
    Integers,
}

impl Format {
    /// Whether the file's types are presumed from its first rows.
    pub fn is_presumed(&self) -> bool {
        matches!(self, Self::Text(layout) if layout.presumed_ways.is_some())
    }
}

/// A piece of a file, assigned to a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    /// A position in [`Scan::files`].
    pub file: usize,
    /// Which piece.
    pub piece: Piece,
    /// The node that reads it, unless it is stolen.
    pub node: NodeId,
    /// The rows of a row group that a lake table has deleted, as a Roaring bitmap.
    pub deleted: Option<Bytes>,
}

/// A piece of a file that can be read on its own.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub enum Piece {
    /// A Parquet row group.
    RowGroup(usize),
    /// Some of a text file.
    Records(Records),
    /// All of a text file that is compressed or not UTF-8, and so is read from its start.
    Sequence(Vec<Records>),
    /// Some batches of an Arrow file.
    Batches(Range<usize>),
}

/// Whole records of a text file.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Records {
    /// Where they are in its text.
    pub bytes: Range<u64>,
    /// The number of the line that they start on.
    pub line: u64,
}

/// Evenly spaced values of 64 bits.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Series {
    /// The first value.
    pub start: i64,
    /// The distance from each to the next.
    pub step: i64,
    /// The number of values.
    pub rows: u64,
    /// The number of trigger activations. Each emits its share in order.
    pub parts: u32,
}
