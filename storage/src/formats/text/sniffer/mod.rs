//! The sniffer reads a text file through, to find its pieces, its bad rows, and what its columns hold.

mod layout;
mod presume;

use std::collections::VecDeque;
use std::io::Read;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use evenkeel_common::plan::Records;
use evenkeel_common::plan::text::Dialect;
use evenkeel_common::{Error, Result};

use super::findings::{Findings, SniffedColumn};
use super::json_array::Framing;
use super::records::RecordReader;
use super::{Fault, Guess, csv, dialect, encoding, json, json_array, json_types, lines_in, totals};
use crate::formats::ReadOptions;
use crate::formats::options::advice;
use crate::io::Object;

const PIECE_BYTES: usize = 2 << 20;
const FOOTER_BYTES: usize = 32 << 10;
const RECORD_BYTES_MAX: usize = 64 << 20;

#[derive(Debug)]
pub struct SniffedFile {
    /// None for JSON.
    dialect: Option<Dialect>,
    framing: Framing,
    encoding: Option<&'static Encoding>,
    /// Whether its text can be read only from the start.
    is_sequential: bool,
    /// Whether it has not been read through, so that its types, its cuts and its numbers of rows may be wrong.
    pub is_presumed: bool,
    pub columns: Vec<SniffedColumn>,
    /// The pieces, each with its number of rows.
    cuts: Vec<(Records, u64)>,
    /// For each of those, the range of each column's values.
    ranges: Vec<Vec<(i64, i64)>>,
}

enum SniffError {
    Other(Error),
    /// The file is not UTF-8. The flag says whether it reads as Windows-1252.
    NotUtf8(Error, bool),
}

impl<T: Into<Error>> From<T> for SniffError {
    fn from(error: T) -> Self {
        Self::Other(error.into())
    }
}

impl SniffedFile {
    pub fn of(file: &Object, is_json: bool, options: &ReadOptions) -> Result<Self> {
        let mut start = Vec::new();
        encoding::unpacked(file)
            .and_then(|(bytes, _)| bytes.take(4).read_to_end(&mut start))
            .map_err(Error::invalid)?;
        let named = encoding::marked(&start).or(options.encoding).filter(|encoding| *encoding != UTF_8);
        let read = |encoding| Self::read(file, is_json, options, encoding);
        let sniffed = match read(named) {
            Err(SniffError::NotUtf8(error, true))
                if options.encoding.is_none() && !start.starts_with(b"\xef\xbb\xbf") =>
            {
                // The whole file must read as that encoding, and not just the first piece that is not UTF-8.
                let (mut bytes, mut piece) = (encoding::unpacked(file).map_err(Error::invalid)?.0, Vec::new());
                while (&mut bytes).take(PIECE_BYTES as u64).read_to_end(&mut piece).map_err(Error::invalid)? > 0 {
                    if !encoding::looks_western(&std::mem::take(&mut piece)) {
                        return Err(error);
                    }
                }
                read(Some(WINDOWS_1252))
            }
            other => other,
        };
        sniffed.map_err(|(SniffError::Other(error) | SniffError::NotUtf8(error, _))| error)
    }

    fn read(
        file: &Object,
        is_json: bool,
        options: &ReadOptions,
        encoding: Option<&'static Encoding>,
    ) -> Result<Self, SniffError> {
        let (bytes, is_packed) = encoding::unpacked(file).map_err(Error::invalid)?;
        let mut source = encoding::transcoded(bytes, encoding);
        let mut more = |text: &mut Vec<u8>| {
            // Doubling keeps a very long record from being gone through again and again.
            let wanted = PIECE_BYTES.max(text.len());
            text.reserve(wanted.min(file.version.bytes as usize));
            (&mut source).take(wanted as u64).read_to_end(text).map(|read| read == wanted).map_err(Error::invalid)
        };
        let ((cuts, ranges, columns), mut text) = (Default::default(), Vec::new());
        let mut sniffed = Self {
            dialect: None,
            framing: Framing::Lines,
            encoding,
            is_sequential: is_packed || encoding.is_some(),
            is_presumed: false,
            columns,
            cuts,
            ranges,
        };
        let mut has_more = more(&mut text)?;
        let mut start = if text.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
        if is_json {
            let (framing, first) = Framing::of(&text[start..]);
            (sniffed.framing, start) = (framing, start + first);
        } else {
            let whole = if has_more {
                memchr::memrchr2(b'\n', b'\r', &text).unwrap_or(text.len()).max(start)
            } else {
                text.len()
            };
            let (dialect, names, first) =
                dialect::sniff(&text[..whole], start, options).map_err(|fault| fault.located(&text, 1))?;
            sniffed.columns =
                names.into_iter().map(|name| SniffedColumn { name, ..SniffedColumn::default() }).collect();
            (sniffed.dialect, start) = (Some(dialect), first);
        }
        sniffed.check_encoding(&text[..start], 1).map_err(|trouble| match trouble {
            SniffError::NotUtf8(error, _) => SniffError::NotUtf8(error, true),
            other => other,
        })?;
        let (mut offset, mut line) = (start as u64, 1 + lines_in(&text[..start]));
        text.drain(..start);
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let examiner = Self { columns: Vec::new(), cuts: Vec::new(), ranges: Vec::new(), ..sniffed };
        #[expect(clippy::disallowed_methods, reason = "the threads only compute, and are joined in order")]
        std::thread::scope(|scope| {
            let mut running = VecDeque::new();
            loop {
                let end = match (has_more, sniffed.dialect) {
                    (true, Some(dialect)) => {
                        // The last rows with anything in them wait for the next piece, since they may be the footer.
                        let is_filled = |byte: &u8| !b" \t\r\n\"".contains(byte) && *byte != dialect.delimiter;
                        let filled = text.iter().rposition(is_filled).filter(|_| text.len() <= RECORD_BYTES_MAX);
                        csv::last_end(&text[..filled.map_or(text.len(), |at| at.saturating_sub(FOOTER_BYTES))], dialect)
                    }
                    (true, None) => sniffed.framing.last_end(&text),
                    (false, Some(dialect)) => {
                        totals::rows_end(&text, dialect, options.footer_rows, offset == start as u64)
                            .map_err(|fault| fault.located(&text, line))?
                    }
                    (false, None) => sniffed.framing.objects_end(&text).map_err(|fault| fault.located(&text, line))?,
                };
                if end == 0 && text.len() > RECORD_BYTES_MAX {
                    let open = sniffed
                        .dialect
                        .and_then(|dialect| RecordReader::new(&text, 0, dialect).next_raw(&mut Vec::new()).err());
                    return Err(open
                        .unwrap_or(Fault(0, "a record is longer than 64 MB".into()))
                        .located(&text, line)
                        .into());
                }
                let (rest, examiner) = (text.split_off(end), &examiner);
                let (piece, cut) =
                    (std::mem::replace(&mut text, rest), Records { bytes: offset..offset + end as u64, line });
                (offset, line) = (cut.bytes.end, line + lines_in(&piece));
                let first_line = cut.line;
                running.push_back((cut, scope.spawn(move || examiner.examine(&piece, first_line))));
                while let Some((cut, examined)) =
                    (running.len() > threads || !has_more).then(|| running.pop_front()).flatten()
                {
                    sniffed.add(cut, examined.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?)?;
                }
                if !has_more {
                    return Ok::<_, SniffError>(());
                }
                has_more = more(&mut text)?;
            }
        })?;
        sniffed.name_columns();
        Ok(sniffed)
    }

    fn check_encoding(&self, text: &[u8], line: u64) -> Result<(), SniffError> {
        let fault = |at, what: &str| {
            Fault(at, format!("it is not {what}; {}", advice("encoding", "the file's, such as windows-1251")))
                .located(text, line)
        };
        match (str::from_utf8(text), self.encoding) {
            (Err(cause), _) => {
                Err(SniffError::NotUtf8(fault(cause.valid_up_to(), "UTF-8"), encoding::looks_western(text)))
            }
            (Ok(text), Some(encoding)) => {
                text.find('\u{fffd}').map_or(Ok(()), |at| Err(fault(at, encoding.name()).into()))
            }
            (Ok(_), None) => Ok(()),
        }
    }

    fn examine(&self, piece: &[u8], line: u64) -> Result<Findings, SniffError> {
        self.check_encoding(piece, line)?;
        let findings = match (self.dialect, self.framing) {
            (Some(dialect), _) => csv::examine(piece, dialect),
            (None, Framing::Lines) => json::examine(piece),
            (None, _) => json::examine(&json_array::as_lines(piece)),
        };
        Ok(findings.map_err(|fault| fault.located(piece, line))?)
    }

    fn add(&mut self, cut: Records, Findings { rows, columns }: Findings) -> Result<()> {
        if rows == 0 {
            return Ok(());
        }
        let mut ranges = Vec::new();
        for (place, found) in columns.into_iter().enumerate() {
            let known = if self.dialect.is_some() {
                Some(place)
            } else {
                self.columns.iter().position(|known| known.name == found.name)
            };
            let at = known.unwrap_or(self.columns.len());
            self.columns.extend(
                known.is_none().then(|| SniffedColumn { name: found.name.clone(), ..SniffedColumn::default() }),
            );
            ranges.resize(self.columns.len(), Guess::default().range);
            let (column, clash) = (&mut self.columns[at], || {
                Error::invalid(format!("from line {} on: {}", cut.line, json_types::clash(&found.name)))
            });
            column.json_type = json_types::wider(&column.json_type, &found.json_type).ok_or_else(clash)?;
            column.guess.merge(&found.guess);
            ranges[at] = found.guess.range;
        }
        self.cuts.push((cut, rows));
        self.ranges.push(ranges);
        Ok(())
    }

    /// Gives each of a CSV file's columns a name of its own, and drops the empty ones that a last delimiter makes.
    fn name_columns(&mut self) {
        let Some(dialect) = &self.dialect else { return };
        while self.columns.len() > 1
            && self.columns.pop_if(|last| last.name.is_empty() && last.guess.is_empty()).is_some()
        {}
        let mut taken = std::collections::HashSet::with_capacity(dialect.width);
        for (column, number) in self.columns.iter_mut().zip(1..) {
            if column.name.is_empty() {
                column.name = format!("column_{number}");
            }
            while !taken.insert(column.name.clone()) {
                column.name += &format!("_{number}");
            }
        }
    }
}
