//! Presuming what a large CSV file is like from its first and last rows, so that a first query reads it only once.
//!
//! It is cut at line ends. The scan then fails if a cut was inside quotes, or if a cell would have given its column another type.

use evenkeel_common::plan::Records;

use super::{PIECE_BYTES, SniffedFile};
use crate::formats::ReadOptions;
use crate::formats::text::findings::SniffedColumn;
use crate::formats::text::json_array::Framing;
use crate::formats::text::{csv, dialect, totals};
use crate::io::{Compression, Object};

/// A smaller file is read through in no time.
const PIECES_MIN: u64 = 4;
/// A line end is looked for in so many bytes, and then in so many.
const SEARCHED_BYTES: [u64; 2] = [4 << 10, 1 << 20];

impl SniffedFile {
    /// None unless it is large, and plain in every way.
    pub fn presume(file: &Object, options: &ReadOptions) -> Option<Self> {
        let (bytes, piece_bytes) = (file.version.bytes, PIECE_BYTES as u64);
        if bytes < PIECES_MIN * piece_bytes || options.encoding.is_some() || Compression::of(file).ok()?.is_some() {
            return None;
        }
        let read = |range| file.read(&[range]).ok()?.pop();
        let line_after = |from: u64| {
            SEARCHED_BYTES
                .iter()
                .find_map(|length| Some(from + 1 + memchr::memchr(b'\n', &read(from..from + length)?)? as u64))
        };
        // The sniffer sees as much for the dialect.
        let head = read(0..piece_bytes)?;
        let head = &head[..memchr::memrchr2(b'\n', b'\r', &head)?];
        let text = str::from_utf8(head).ok().filter(|text| !text.contains('\0'))?;
        let (dialect, names, first) =
            dialect::sniff(head, if text.starts_with('\u{feff}') { 3 } else { 0 }, options).ok()?;
        let examined = &head[first..][..csv::last_end(&head[first..], dialect)];
        let findings = csv::examine(examined, dialect).ok().filter(|findings| findings.rows > 0)?;
        // Whether a column without a name is dropped depends on all its cells.
        if dialect.escapes_by_backslash == Some(true) || names.iter().any(String::is_empty) {
            return None;
        }

        let mut starts = vec![first as u64];
        (1..bytes / piece_bytes)
            .try_for_each(|piece| line_after(piece * piece_bytes).map(|start| starts.push(start)))?;
        let last = starts[starts.len() - 1];
        starts.push(last + totals::rows_end(&read(last..bytes)?, dialect, options.footer_rows, false).ok()? as u64);
        let cut = |ends: &[u64]| {
            let rows = ((ends[1] - ends[0]) * findings.rows).div_ceil(examined.len() as u64);
            (Records { bytes: ends[0]..ends[1], line: 1 }, rows)
        };
        let cuts = starts.windows(2).map(cut).collect();
        let mut sniffed = Self {
            dialect: Some(dialect),
            framing: Framing::Lines,
            encoding: None,
            is_sequential: false,
            is_presumed: true,
            columns: findings
                .columns
                .into_iter()
                .zip(names)
                .map(|(found, name)| SniffedColumn { name, ..found })
                .collect(),
            cuts,
            ranges: Vec::new(),
        };
        sniffed.name_columns();
        Some(sniffed)
    }
}
