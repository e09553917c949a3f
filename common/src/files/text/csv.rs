//! What a survey learns from one piece of a CSV file.

use super::records::{Dialect, Records, UNCLOSED};
use super::survey::{Column, Findings};
use super::{Fault, Guess};
use crate::files::options::advice;

const BATCH_CELLS: usize = 16_384;

/// The end of the last record that is certainly whole.
pub(super) fn last_end(text: &[u8], dialect: Dialect) -> usize {
    // A line feed may yet follow a last carriage return.
    let lines = memchr::memrchr2(b'\n', b'\r', text.strip_suffix(b"\r").unwrap_or(text)).map_or(0, |at| at + 1);
    if dialect.quote != b'"' || memchr::memchr(b'"', text).is_none() {
        return lines;
    }
    let (mut records, mut spans) = (Records::new(&text[..lines], 0, dialect), Vec::new());
    loop {
        spans.clear();
        match records.next_raw(&mut spans) {
            Ok(true) => {}
            Err(Fault(_, cause)) if cause == UNCLOSED => return records.position,
            // Any other fault is reported when the piece is examined.
            Ok(false) | Err(_) => return lines,
        }
    }
}

pub(super) fn examine(text: &[u8], dialect: Dialect) -> Result<Findings, Fault> {
    let mut findings = Findings { rows: 0, columns: vec![Column::default(); dialect.width] };
    let (mut records, mut spans) = (Records::new(text, 0, dialect), Vec::new());
    loop {
        spans.clear();
        while spans.len() < BATCH_CELLS && records.next(&mut spans)? {}
        if spans.is_empty() {
            return Ok(findings);
        }
        findings.rows += (spans.len() / dialect.width) as u64;
        for (at, Column { guess, .. }) in
            findings.columns.iter_mut().enumerate().filter(|(_, column)| !column.guess.is_text())
        {
            spans[at..].iter().step_by(dialect.width).for_each(|span| guess.add(&dialect.content(text, *span)));
        }
    }
}

/// Where the rows end in a file's last piece.
pub(super) fn before_footer(text: &[u8], dialect: Dialect, footer_rows: Option<usize>) -> Result<usize, Fault> {
    let (mut records, mut spans, mut last) = (Records::new(text, 0, dialect), Vec::new(), Vec::new());
    while footer_rows != Some(0) && records.next_raw(&mut spans).unwrap_or(false) {
        if spans.iter().any(|span| !dialect.content(text, *span).trim_ascii().is_empty()) {
            std::mem::swap(&mut spans, &mut last);
        }
        spans.clear();
    }
    let Some([start, _]) = last.first().map(|span| span.map(|at| at as usize)) else { return Ok(text.len()) };
    let cells = Vec::from_iter(last.iter().map(|span| dialect.content(text, *span).to_ascii_lowercase()));
    let words: [&[u8]; 5] = [b"total", b"totals", b"grand total", b"subtotal", b"sum"];
    let label = cells.iter().map(|cell| cell.trim_ascii()).find(|cell| !cell.is_empty()).unwrap_or_default();
    let is_total = words.contains(&label.strip_suffix(b":").unwrap_or(label))
        && cells.iter().any(|cell| Guess::of(cell).is_typed());
    match footer_rows {
        None if is_total => Err(Fault(
            start,
            format!("it looks like a row of totals; {}", advice("footer_rows", "1 to leave it out or 0 to keep it")),
        )),
        None => Ok(text.len()),
        Some(_) => Ok(start),
    }
}
