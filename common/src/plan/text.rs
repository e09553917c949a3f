//! How a scan is to read a CSV or JSON file.

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::Shape;

/// The order of a date that is all numbers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum DateOrder {
    /// Year first.
    Ymd,
    /// Day first.
    Dmy,
    /// Month first.
    Mdy,
}

/// How a CSV file is cut into cells.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Dialect {
    /// What stands between cells.
    pub delimiter: u8,
    /// The quote character. If quotes mean nothing it is a line feed, which is never taken for a quote.
    pub quote: u8,
    /// Whether a backslash takes the meaning from a quote, a delimiter or a line end. None if nobody has said.
    pub escapes_by_backslash: Option<bool>,
    /// Whether spaces around text are no part of it, as where the header has one after each delimiter.
    pub trims: bool,
    /// Whether a row of empty cells is a row of NULLs, and not skipped.
    pub keeps_blank_rows: bool,
    /// What counts as an empty cell, unless it is in quotes.
    pub null_text: Option<NullText>,
    /// The number of cells in a record.
    pub width: usize,
}

/// A short text that stands for NULL.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct NullText {
    bytes: [u8; 16],
    length: u8,
}

impl NullText {
    /// None if it has more than 16 bytes.
    pub fn new(text: &str) -> Option<Self> {
        let mut bytes = [0; 16];
        bytes.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        Some(Self { bytes, length: text.len() as u8 })
    }

    /// Whether a cell is this text.
    pub fn is(&self, cell: &[u8]) -> bool {
        self.bytes.get(..usize::from(self.length)) == Some(cell)
    }
}

/// How a column's cells are read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CellFormat {
    /// As they stand.
    Text,
    /// As whole numbers.
    Integer,
    /// As numbers, with a decimal comma or not.
    Number(bool),
    /// As booleans.
    Boolean,
    /// As dates.
    Date(DateOrder),
    /// As dates with times. One with an offset is turned into UTC.
    Timestamp(DateOrder),
    /// As times of day.
    Time,
    /// As JSON's lists and objects.
    Nested,
    /// Not at all, for this reason. The table's other columns are still of use.
    Ambiguous(String),
}

/// How a text file's records are read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TextLayout {
    /// None for JSON.
    pub dialect: Option<Dialect>,
    /// Whether its JSON objects are not one to a line.
    pub spans_lines: bool,
    /// The name of its encoding, unless that is UTF-8.
    pub encoding: Option<String>,
    /// Its columns.
    pub shape: Shape,
    /// By column.
    pub cell_formats: Vec<CellFormat>,
    /// Set if the types are presumed from the file's first rows. By column, the ways of reading that its other cells must
    /// allow for the type to stand, if there are any.
    pub presumed_ways: Option<Vec<Option<u16>>>,
}

impl CellFormat {
    /// The type of the values.
    pub fn data_type(&self) -> DataType {
        use arrow::datatypes::TimeUnit::Nanosecond;
        match self {
            Self::Integer => DataType::Int64,
            Self::Number(_) => DataType::Float64,
            Self::Boolean => DataType::Boolean,
            Self::Date(_) => DataType::Date32,
            Self::Timestamp(_) => DataType::Timestamp(arrow::datatypes::TimeUnit::Microsecond, None),
            Self::Time => DataType::Time64(Nanosecond),
            Self::Text | Self::Nested | Self::Ambiguous(_) => DataType::Utf8View,
        }
    }
}
