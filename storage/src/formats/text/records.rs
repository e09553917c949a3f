//! Cutting CSV into records and cells. The bytes that matter are found 64 at a time, and no others are looked at.

use std::borrow::Cow;

use evenkeel_common::plan::text::Dialect;

use super::Fault;
use crate::formats::options::advice;

/// Where a cell is, with its quotes.
pub type CellSpan = [u32; 2];

pub struct RecordReader<'a> {
    text: &'a [u8],
    dialect: Dialect,
    /// Where the next record begins.
    pub position: usize,
    /// A bit for each delimiter, quote and line end that has not been passed, in the 64 bytes from `block` on.
    marks: u64,
    block: usize,
}

#[inline(always)]
fn marks_in(block: &[u8; 64], wanted: [u8; 4]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE2, and each load is of 16 bytes inside the block.
    return unsafe {
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_or_si128, _mm_set1_epi8};
        let mut marks = 0;
        for at in [0, 16, 32, 48] {
            let bytes = _mm_loadu_si128(block.as_ptr().add(at).cast());
            let is = |which: usize| _mm_cmpeq_epi8(bytes, _mm_set1_epi8(wanted[which] as i8));
            marks |=
                (_mm_movemask_epi8(_mm_or_si128(_mm_or_si128(is(0), is(1)), _mm_or_si128(is(2), is(3)))) as u64) << at;
        }
        marks
    };
    #[cfg(not(target_arch = "x86_64"))]
    block.iter().rev().fold(0, |marks, byte| marks << 1 | u64::from(wanted.contains(byte)))
}

impl<'a> RecordReader<'a> {
    /// `text` is shorter than 4 GB, and a record begins at `position`.
    pub fn new(text: &'a [u8], position: usize, dialect: Dialect) -> Self {
        Self { text, dialect, position, marks: 0, block: position.wrapping_sub(64) }
    }

    #[inline(always)]
    fn next_mark(&mut self) -> Option<usize> {
        let is_escaped = |before: &[u8]| before.iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1;
        loop {
            let at = self.next_mark_escaped_or_not()?;
            if self.dialect.escapes_by_backslash != Some(true) || !is_escaped(&self.text[..at]) {
                return Some(at);
            }
        }
    }

    #[inline(always)]
    fn next_mark_escaped_or_not(&mut self) -> Option<usize> {
        while self.marks == 0 {
            let rest = self.text.get(self.block.wrapping_add(64)..).filter(|rest| !rest.is_empty())?;
            let wanted = [self.dialect.delimiter, self.dialect.quote, b'\n', b'\r'];
            self.block = self.block.wrapping_add(64);
            self.marks = match rest.first_chunk() {
                Some(block) => marks_in(block, wanted),
                None => {
                    marks_in(&std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)), wanted)
                        & !(!0 << rest.len())
                }
            };
        }
        let at = self.block + self.marks.trailing_zeros() as usize;
        self.marks &= self.marks - 1;
        Some(at)
    }

    /// Appends the next record's cells, however many those are. Returns whether there was one.
    pub(super) fn next_raw(&mut self, cells: &mut Vec<CellSpan>) -> Result<bool, Fault> {
        let mut start = self.position;
        if start >= self.text.len() {
            return Ok(false);
        }
        loop {
            let at = self.next_mark().unwrap_or(self.text.len());
            let byte = self.text.get(at).copied().unwrap_or(b'\n');
            if byte == self.dialect.delimiter {
                cells.push([start as u32, at as u32]);
                start = at + 1;
            } else if byte == b'\n' || byte == b'\r' {
                cells.push([start as u32, at as u32]);
                let is_pair = byte == b'\r' && self.text.get(at + 1) == Some(&b'\n');
                self.position = self.text.len().min(1 + if is_pair { self.next_mark().unwrap_or(at) } else { at });
                return Ok(true);
            } else if self.text[start..at].iter().all(|byte| *byte == b' ') {
                // Elsewhere in a cell, as in `5" disk`, a quote is an ordinary character.
                self.pass_quoted(at)?;
            }
        }
    }

    fn pass_quoted(&mut self, opening: usize) -> Result<(), Fault> {
        let mut has_marks = false;
        loop {
            let at = self.next_mark().ok_or_else(|| Fault(opening, UNCLOSED.into()))?;
            if self.text[at] != b'"' {
                has_marks = true;
            } else if self.text.get(at + 1) == Some(&b'"') {
                self.next_mark();
            } else {
                // `"Big" Joe` is read as it stands. But a stray quote must not swallow cells and rows.
                let after = self.text[at + 1..].iter().find(|byte| **byte != b' ' || **byte == self.dialect.delimiter);
                let is_end = after.is_none_or(|byte| [self.dialect.delimiter, b'\n', b'\r'].contains(byte));
                let may_be_escaped = self.text[at - 1] == b'\\';
                return if !is_end && may_be_escaped && self.dialect.escapes_by_backslash.is_none() {
                    Err(Fault(opening, AFTER_BACKSLASH.into()))
                } else if is_end || !has_marks {
                    Ok(())
                } else {
                    let advice = advice("quotes", "off if they mean nothing");
                    Err(Fault(opening, format!("a quote opens here, and text follows its end; {advice}")))
                };
            }
        }
    }

    /// Appends the cells of the next record that is not blank. Returns whether there was one.
    pub(super) fn next(&mut self, cells: &mut Vec<CellSpan>) -> Result<bool, Fault> {
        let (first, width) = (cells.len(), self.dialect.width);
        while self.next_raw(cells)? {
            let is_empty = |[start, end]: &CellSpan| self.text[*start as usize..*end as usize].trim_ascii().is_empty();
            let record = &cells[first..];
            if record.iter().all(is_empty) && !(self.dialect.keeps_blank_rows && record.len() == width) {
                cells.truncate(first);
            } else if record.len() == width || record.len() > width && record[width..].iter().all(is_empty) {
                cells.truncate(first + width);
                return Ok(true);
            } else {
                return Err(Fault(
                    record[0][0] as usize,
                    format!("it has {} cells, and the table has {width} columns", record.len()),
                ));
            }
        }
        Ok(false)
    }
}

const AFTER_BACKSLASH: &str = "a quote in this cell follows a backslash";
pub const UNCLOSED: &str = "a quote opens here, and is never closed";

/// Reads cells in a dialect.
pub(super) trait ReadCells {
    /// What a cell holds, without its quotes and escapes.
    fn content<'a>(&self, text: &'a [u8], span: CellSpan) -> Cow<'a, [u8]>;

    /// Adds the option `escape` to a fault in `text`, if a backslash in that record may be its cause.
    fn advise(&self, text: &[u8], fault: Fault) -> Fault;
}

impl ReadCells for Dialect {
    #[inline(always)]
    fn content<'a>(&self, text: &'a [u8], [start, end]: CellSpan) -> Cow<'a, [u8]> {
        let raw = &text[start as usize..end as usize];
        if self.null_text.as_ref().is_some_and(|null| null.is(if self.trims { raw.trim_ascii() } else { raw })) {
            return Cow::Borrowed(&raw[..0]);
        }
        if self.escapes_by_backslash == Some(true) && raw.contains(&b'\\') {
            return without_backslashes(self, raw).into();
        }
        match raw.trim_ascii() {
            [b'"', inner @ .., b'"'] if self.quote == b'"' => unescaped(inner).unwrap_or(raw.into()),
            trimmed => if self.trims { trimmed } else { raw }.into(),
        }
    }

    fn advise(&self, text: &[u8], Fault(at, cause): Fault) -> Fault {
        let line = text[at.min(text.len())..].split(|byte| *byte == b'\n').next().unwrap_or_default();
        let escapes = |pair: &[u8]| pair[0] == b'\\' && [b'"', self.delimiter].contains(&pair[1]);
        match self.escapes_by_backslash {
            None if line.windows(2).any(escapes) || cause == AFTER_BACKSLASH => Fault(
                at,
                format!("{cause}; {}", advice("escape", "backslash if that is what it is for, or else quote")),
            ),
            _ => Fault(at, cause),
        }
    }
}

pub fn is_quoted(text: &[u8], [start, end]: CellSpan) -> bool {
    matches!(text[start as usize..end as usize].trim_ascii(), [b'"', .., b'"'])
}

/// None if it has a quote that is not doubled, and so was not quoted as a whole.
fn unescaped(mut inner: &[u8]) -> Option<Cow<'_, [u8]>> {
    let mut plain = Vec::new();
    while let Some(at) = memchr::memchr(b'"', inner) {
        plain.extend_from_slice(&inner[..=at]);
        inner = inner[at + 1..].strip_prefix(b"\"")?;
    }
    Some(if plain.is_empty() { inner.into() } else { [&plain, inner].concat().into() })
}

/// Before any other character, as in `\N`, a backslash stays.
fn without_backslashes(dialect: &Dialect, raw: &[u8]) -> Vec<u8> {
    let (mut rest, mut plain) = match raw.trim_ascii() {
        [b'"', inner @ .., b'"'] if dialect.quote == b'"' => (inner, Vec::new()),
        trimmed => (if dialect.trims { trimmed } else { raw }, Vec::new()),
    };
    loop {
        let (byte, length) = match *rest {
            [b'\\', byte, ..] if byte == dialect.delimiter || b"\\\"\r\n".contains(&byte) => (byte, 2),
            [b'"', b'"', ..] => (b'"', 2),
            [byte, ..] => (byte, 1),
            [] => return plain,
        };
        plain.push(byte);
        rest = &rest[length..];
    }
}
