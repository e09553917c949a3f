//! CSV and JSON Lines, as people save them.
//!
//! A file is read through once, by all cores. That finds where it can be cut between workers, every bad row, and for each
//! column the ways in which *all* its cells can be read. Those are then narrowed across the table's files, so a type never
//! rests on a sample.

mod cells;
mod csv;
mod dates;
mod dialect;
mod encoding;
mod guess;
mod header;
mod json;
mod json_array;
mod numbers;
mod records;
mod survey;
mod totals;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

pub(super) use self::cells::{Cells, read_strings};
pub(super) use self::encoding::open;
use self::guess::Guess;
pub(super) use self::json::batches as json_batches;
pub(super) use self::records::Dialect;
pub(super) use self::survey::{Column, Survey};
use super::DateOrder;
use crate::plan::Shape;

/// How a column's cells are read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reading {
    /// As they stand.
    Text,
    /// As whole numbers.
    Integer,
    /// As numbers, with a decimal comma or not.
    Number(bool),
    /// As truths.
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
pub struct Layout {
    /// None for JSON Lines.
    pub(super) dialect: Option<Dialect>,
    /// Whether its JSON objects are not one to a line.
    pub(super) spans_lines: bool,
    /// Given unless it is UTF-8.
    pub(super) encoding: Option<String>,
    /// Its columns.
    pub shape: Shape,
    pub(super) readings: Vec<Reading>,
}

impl Reading {
    fn data_type(&self) -> DataType {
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

/// The line ends in some text. A carriage return is one unless a line feed follows it.
fn lines_in(text: &[u8]) -> u64 {
    let lone_returns = memchr::memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n'));
    (memchr::memchr_iter(b'\n', text).count() + lone_returns.count()) as u64
}

/// What is wrong, and where in the text that is being looked at.
#[derive(Debug)]
struct Fault(usize, String);

impl Fault {
    /// `text` begins on `line`.
    fn located(self, text: &[u8], line: u64) -> crate::Error {
        crate::Error::invalid(format!("line {}: {}", line + lines_in(&text[..self.0.min(text.len())]), self.1))
    }
}

/// A cell as a message quotes it.
fn shown(cell: &[u8]) -> String {
    String::from_utf8_lossy(cell).chars().take(40).flat_map(char::escape_debug).collect()
}

#[cfg(test)]
mod tests {
    use crate::files::{self, Object, Options, Roots, Source};

    /// A file that passes its survey has the rows that were counted, and every column but an ambiguous one can be read.
    fn read(name: &str, bytes: &[u8]) -> bool {
        let path = std::env::temp_dir().join(format!("evenkeel-fuzz-{}-{name}", std::process::id()));
        std::fs::write(&path, bytes).unwrap();
        let surveyed = Source::at(&path, &Roots::default(), Options::default()).unwrap().files();
        let opened = surveyed.map(|files| (Object::open(&path, files[0].stamp).unwrap(), files[0].clone()));
        std::fs::remove_file(&path).unwrap();
        let Ok((object, file)) =
            opened.inspect_err(|error| assert!(!error.to_string().contains("internal"), "{error}"))
        else {
            return false;
        };
        let (columns, mut rows) = (Vec::from_iter(0..file.schema.fields().len()), 0);
        for (piece, _) in &file.pieces {
            for slab in files::pull(&object, &file.format, piece, columns.clone(), 2).unwrap().flat_map(Result::unwrap)
            {
                let slab = slab.unwrap();
                rows += slab.rows() as u64;
                for column in columns.iter().map(|at| slab.column(*at)) {
                    column.map_or_else(
                        |error| assert!(error.to_string().contains("could be"), "{error}"),
                        |column| column.to_data().validate_full().unwrap(),
                    );
                }
            }
        }
        assert_eq!(rows, file.rows());
        true
    }

    #[test]
    fn fuzzed_csv_is_read_whole_or_refused() {
        let seeds: [&[u8]; 4] = [
            "\u{feff}id,\"na\"\"me\",price,day\r\n1,\"a\nb\",1.5,2024-01-31\r\n\r\n2,Åsa,NA,2024-02-01\r\n".as_bytes(),
            b"sep=;\nTitle\n\na;b;c;d\nK\xf6ln;1.234,5;31.01.2024 9:05;true\nx;2;1 Feb 2024 10:00:01.5+01:00;FALSE",
            b"\xff\xfea\0\t\0b\0\n\x001\0\t\x009\0:\x000\x005\0\n\0",
            b"a, b, c\n 1/31/24, \"1,000.5\", 007\n",
        ];
        crate::fuzz::run(4000, &seeds.map(Vec::from), |bytes| read("t.csv", bytes));
    }

    #[test]
    fn fuzzed_json_is_read_whole_or_refused() {
        let seed = br#"{"a":1,"b":"x\u00e9","c":[{"d":1.5}],"e":"2024-01-31"}
{"a":NaN,"b":null,"c":[],"f":true}"#;
        crate::fuzz::run(4000, &[seed.to_vec()], |bytes| read("t.jsonl", bytes));
    }
}
