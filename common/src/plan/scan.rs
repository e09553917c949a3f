//! What a scan reads, and where.

use std::ops::Range;
use std::path::PathBuf;

use arrow::csv::ReaderBuilder;
use serde::{Deserialize, Serialize};

use super::Shape;
use crate::files::Stamp;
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
    /// Whether a node other than the one it was dealt to may read a part.
    pub movable: bool,
    /// Builds that a row must have a partner in, each with the columns here that hold its keys.
    pub key_filters: Vec<(OpId, Vec<usize>)>,
}

/// One file of a table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScanFile {
    /// An absolute path.
    pub path: PathBuf,
    /// The version that the plan was made for.
    pub stamp: Stamp,
    /// How to read it.
    pub format: Format,
    /// For each column of the scan, its position in this file. A column that the file lacks is NULL.
    pub columns: Vec<Option<usize>>,
}

/// The kinds of file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Format {
    /// Describes itself.
    Parquet,
    /// Delimited text.
    Csv(CsvLayout),
}

/// How the records of a CSV file are read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CsvLayout {
    /// The byte between cells.
    pub delimiter: u8,
    /// All the file's columns.
    pub shape: Shape,
}

impl CsvLayout {
    /// A reader of records, for the columns at these positions.
    pub fn reader(&self, columns: Vec<usize>, batch_rows: usize) -> ReaderBuilder {
        let reader = ReaderBuilder::new(self.shape.0.clone()).with_delimiter(self.delimiter);
        reader.with_projection(columns).with_batch_size(batch_rows)
    }
}

/// A piece of a file, dealt to a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    /// A position in [`Scan::files`].
    pub file: usize,
    /// Which piece.
    pub piece: Piece,
    /// The node that reads it, unless it is stolen.
    pub node: NodeId,
}

/// A piece of a file that can be read on its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Piece {
    /// A Parquet row group.
    RowGroup(usize),
    /// Whole CSV records.
    Records {
        /// Where they are.
        bytes: Range<u64>,
        /// The number of the line that they start on.
        line: u64,
    },
}
