//! What the sniffer learns from one piece of a CSV file.

use evenkeel_common::plan::text::Dialect;

use super::Fault;
use super::findings::{Findings, SniffedColumn};
use super::records::{ReadCells, RecordReader, UNCLOSED, is_quoted};

const BATCH_CELLS: usize = 16_384;

/// The end of the last record that is certainly whole.
pub(super) fn last_end(text: &[u8], dialect: Dialect) -> usize {
    // A line feed may yet follow a last carriage return.
    let lines = memchr::memrchr2(b'\n', b'\r', text.strip_suffix(b"\r").unwrap_or(text)).map_or(0, |at| at + 1);
    let has_quotes = dialect.quote == b'"' && memchr::memchr(b'"', text).is_some();
    if !has_quotes && dialect.escapes_by_backslash != Some(true) {
        return lines;
    }
    let (mut records, mut spans) = (RecordReader::new(&text[..lines], 0, dialect), Vec::new());
    loop {
        spans.clear();
        let start = records.position;
        match records.next_raw(&mut spans) {
            // The last line end was escaped.
            Ok(true) if spans.last().is_some_and(|[_, end]| *end as usize == lines) => return start,
            Ok(true) => {}
            Err(Fault(_, cause)) if cause == UNCLOSED => return records.position,
            // Any other fault is reported when the piece is examined.
            Ok(false) | Err(_) => return lines,
        }
    }
}

pub(super) fn examine(text: &[u8], dialect: Dialect) -> Result<Findings, Fault> {
    let mut findings = Findings { rows: 0, columns: vec![SniffedColumn::default(); dialect.width] };
    let (mut records, mut spans) = (RecordReader::new(text, 0, dialect), Vec::new());
    loop {
        spans.clear();
        while spans.len() < BATCH_CELLS && records.next(&mut spans).map_err(|fault| dialect.advise(text, fault))? {}
        if spans.is_empty() {
            return Ok(findings);
        }
        findings.rows += (spans.len() / dialect.width) as u64;
        for (at, SniffedColumn { guess, .. }) in
            findings.columns.iter_mut().enumerate().filter(|(_, column)| !column.guess.is_text())
        {
            for span in spans[at..].iter().step_by(dialect.width) {
                match dialect.content(text, *span) {
                    cell if cell.is_empty() && is_quoted(text, *span) => guess.add_empty_text(),
                    cell => guess.add(&cell),
                }
            }
        }
    }
}
