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
mod findings;
mod guess;
mod header;
mod json;
mod json_array;
mod json_types;
mod numbers;
mod records;
mod sniffer;
mod totals;

pub(crate) use self::cells::{Cells, read_strings};
pub(crate) use self::encoding::open;
pub(crate) use self::findings::SniffedColumn;
use self::guess::Guess;
pub(crate) use self::json::batches as json_batches;
pub(crate) use self::sniffer::SniffedFile;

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
    fn located(self, text: &[u8], line: u64) -> evenkeel_common::Error {
        evenkeel_common::Error::invalid(format!(
            "line {}: {}",
            line + lines_in(&text[..self.0.min(text.len())]),
            self.1
        ))
    }
}

/// A cell as a message quotes it.
fn shown(cell: &[u8]) -> String {
    String::from_utf8_lossy(cell).chars().take(40).flat_map(char::escape_debug).collect()
}
