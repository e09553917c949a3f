//! The totals and notes that a report has under its rows.

use std::collections::VecDeque;

use evenkeel_common::plan::text::Dialect;

use super::records::{ReadCells, RecordReader};
use super::{Fault, Guess};
use crate::formats::options::advice;

/// They are looked for in this many rows at the end.
const ROWS_MAX: usize = 12;
const TOTALS: [&str; 16] = [
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "totale",
    "totaal",
    "totalt",
    "total général",
    "summe",
    "gesamt",
    "suma",
    "razem",
    "итого",
    "合计",
    "合計",
];
const NOTES: [&str; 11] =
    ["# ", "* ", "source:", "sources:", "note:", "notes:", "generated ", "exported ", "end of ", "©", "copyright "];

struct TrailingRow {
    start: usize,
    /// Those that are not empty.
    cells: Vec<String>,
}

impl TrailingRow {
    fn has_values(&self) -> bool {
        self.cells.iter().any(|cell| Guess::of(cell.as_bytes()).is_typed())
    }

    /// `Total sales` is a total, and `Total Energies` a name.
    fn is_total(&self) -> bool {
        let label = self.cells[0].trim_end_matches(':');
        let goes_on =
            |(first, rest): (&str, &str)| first.eq_ignore_ascii_case("total") && !rest.starts_with(char::is_uppercase);
        (TOTALS.contains(&label.to_lowercase().as_str()) || label.split_once(' ').is_some_and(goes_on))
            && self.has_values()
    }

    fn is_labelled_as_note(&self) -> bool {
        NOTES.iter().any(|start| self.cells[0].to_lowercase().starts_with(start))
    }
}

/// Where the table's rows end in a file's last piece, which may be its only one.
pub(super) fn rows_end(
    text: &[u8],
    dialect: Dialect,
    footer_rows: Option<usize>,
    is_whole: bool,
) -> Result<usize, Fault> {
    let wanted = footer_rows.unwrap_or(ROWS_MAX);
    let (mut records, mut spans, mut last) = (RecordReader::new(text, 0, dialect), Vec::new(), VecDeque::new());
    while wanted > 0 && records.next_raw(&mut spans).unwrap_or(false) {
        if spans.iter().any(|span| !dialect.content(text, *span).trim_ascii().is_empty()) {
            let oldest = if last.len() == wanted { last.pop_front() } else { None };
            last.push_back(std::mem::replace(&mut spans, oldest.unwrap_or_default()));
        }
        spans.clear();
    }
    let rows = Vec::from_iter(last.iter().map(|spans| {
        let cells =
            spans.iter().map(|span| String::from_utf8_lossy(dialect.content(text, *span).trim_ascii()).into_owned());
        TrailingRow { start: spans[0][0] as usize, cells: cells.filter(|cell| !cell.is_empty()).collect() }
    }));
    if footer_rows.is_some() {
        return match rows.len() < wanted && !is_whole {
            true => Err(Fault(0, "the rows of its footer are too long".into())),
            false => Ok(rows.first().map_or(text.len(), |row| row.start)),
        };
    }
    let may_follow =
        |row: &&TrailingRow| row.is_total() || row.is_labelled_as_note() || row.cells.len() == 1 || !row.has_values();
    let tail = &rows[rows.len() - rows.iter().rev().take_while(may_follow).count()..];
    let is_note = |row: &TrailingRow| {
        row.is_labelled_as_note() && (row.cells[0].starts_with('#') || row.cells.len() == 1) && dialect.width > 1
    };
    // If every row looks like one, that is just what the table's rows are like.
    let first = tail
        .iter()
        .position(|row| row.is_total() || is_note(row))
        .filter(|at| tail.len() - at < rows.len() || rows.len() == 1);
    let Some(first) = first else { return Ok(text.len()) };
    let (what, count) = (if tail[first].is_total() { "a row of totals" } else { "a note" }, tail.len() - first);
    let advice = advice("footer_rows", &format!("{count} to end the table above it, or 0 to keep it"));
    Err(Fault(tail[first].start, format!("it looks like {what}; {advice}")))
}
