//! Finding a CSV file's delimiter and header in its first rows. Where rows might be lost by a guess, it asks instead.

use std::cmp::Reverse;

use evenkeel_common::plan::text::Dialect;

use super::header::Looks;
use super::records::{CellSpan, ReadCells, RecordReader, is_quoted};
use super::{Fault, Guess, header};
use crate::formats::ReadOptions;
use crate::formats::options::advice;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const SAMPLE_ROWS: usize = 200;
const TITLE_ROWS_MAX: usize = 30;
const COLUMNS_MAX: usize = 20_000;

struct SampleRow {
    start: usize,
    end: usize,
    cells: Vec<Vec<u8>>,
    /// How many of them are in quotes that they have no need of.
    quoted: usize,
}

impl SampleRow {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.trim_ascii().is_empty()).count()
    }

    fn typed(&self) -> usize {
        self.cells.iter().filter(|cell| Guess::of(cell).is_typed()).count()
    }

    fn is_comment(&self) -> bool {
        self.cells[0].starts_with(b"#")
    }

    fn fits(&self, width: usize) -> bool {
        self.cells.len() >= width && self.cells[width..].iter().all(|cell| cell.trim_ascii().is_empty())
    }
}

/// The first rows, cut by one delimiter.
struct DelimiterSample {
    dialect: Dialect,
    rows: Vec<SampleRow>,
    /// Which of them is the table's first.
    top: usize,
}

impl DelimiterSample {
    fn new(text: &[u8], from: usize, delimiter: u8, options: &ReadOptions) -> Self {
        let quote = if options.ignores_quotes { b'\n' } else { b'"' };
        let dialect = Dialect {
            delimiter,
            quote,
            escapes_by_backslash: options.escapes_by_backslash,
            trims: false,
            keeps_blank_rows: false,
            null_text: None,
            width: 0,
        };
        let (mut records, mut spans, mut rows) =
            (RecordReader::new(text, from, dialect), Vec::<CellSpan>::new(), Vec::new());
        let wanted = SAMPLE_ROWS + options.skip_rows.unwrap_or(0) + options.header_rows.unwrap_or(0);
        while rows.len() < wanted && records.next_raw(&mut spans).unwrap_or(false) {
            let start = spans[0][0] as usize;
            let needs_quotes =
                |cell: &[u8]| cell.is_empty() || cell.iter().any(|byte| *byte == delimiter || b"\"\r\n".contains(byte));
            let quoted = spans
                .iter()
                .filter(|span| is_quoted(text, **span) && !needs_quotes(&dialect.content(text, **span)))
                .count();
            let cells = spans.drain(..).take(COLUMNS_MAX + 1).map(|span| dialect.content(text, span).into_owned());
            rows.push(SampleRow { start, end: records.position, cells: cells.collect(), quoted });
        }
        let mut sample = Self { dialect, rows, top: 0 };
        let first = sample.filled_from(options.skip_rows.unwrap_or(0)).next().unwrap_or(sample.rows.len());
        let is_open = options.skip_rows.is_none() && options.header_rows != Some(0);
        sample.top = sample.under_title(first).filter(|_| is_open).unwrap_or(first);
        sample.top =
            sample.under_comments().filter(|at| is_open && sample.looks(*at) == Looks::Names).unwrap_or(sample.top);
        sample
    }

    fn filled_from(&self, first: usize) -> impl Iterator<Item = usize> + Clone {
        (first..self.rows.len()).filter(|at| self.rows[*at].filled() > 0)
    }

    /// The share of the rows after `at` that have its number of cells.
    fn agreement(&self, at: usize) -> f64 {
        let below = self.filled_from(at + 1);
        let fitting = below.clone().filter(|other| self.rows[*other].fits(self.rows[at].cells.len())).count();
        (fitting + 1) as f64 / (below.count() + 1) as f64
    }

    /// For each column under row `at`, whether it is of some type other than text.
    fn typed_below(&self, at: usize) -> impl Iterator<Item = bool> {
        (0..self.rows[at].cells.len()).map(move |column| {
            let mut guess = Guess::default();
            self.filled_from(at + 1)
                .filter_map(|row| self.rows[row].cells.get(column))
                .for_each(|cell| guess.add(cell));
            guess.is_typed()
        })
    }

    fn looks(&self, at: usize) -> Looks {
        let below = Vec::from_iter(self.filled_from(at + 1).map(|row| &self.rows[row].cells[..]));
        header::looks(&self.rows[at].cells, &below)
    }

    /// If the top row starts with `#`, the first that does not.
    fn under_comments(&self) -> Option<usize> {
        self.filled_from(self.top).find(|at| !self.rows[*at].is_comment()).filter(|at| *at > self.top)
    }

    /// Our own CSV says that its blank rows are rows of NULLs by quoting one name, and nothing else, without need.
    fn declares_blank_rows(&self) -> bool {
        self.top == 0
            && self.rows.len() > 1
            && self.rows[0].quoted == 1
            && self.rows[1..].iter().all(|row| row.quoted == 0)
    }

    /// The header, if there are rows above it that are plainly no part of the table.
    fn under_title(&self, first: usize) -> Option<usize> {
        let is_full = |at: &usize| {
            let row = &self.rows[*at];
            (2 * row.filled() > row.cells.len() || row.cells[0].is_empty() && row.cells.len() == 2)
                && self.agreement(*at) > 0.5
        };
        let at = self.filled_from(first).take(TITLE_ROWS_MAX).find(is_full).filter(|at| *at > first)?;
        let above = &self.rows[at - 1];
        let is_set_off = above.filled() == 0 || above.is_comment();
        match self.looks(at) {
            Looks::Names => Some(at),
            Looks::Either => is_set_off.then_some(at),
            Looks::Values => None,
        }
    }

    fn width(&self) -> usize {
        self.rows.get(self.top).map_or(0, |row| row.cells.len())
    }

    /// Of two delimiters that both give a table, the right one passes over fewer rows and leaves more values whole. At a
    /// tie the comma loses, since it also stands in numbers and in names.
    fn rank(&self) -> Option<(bool, u64, Reverse<usize>, u64, usize, bool)> {
        let width = Some(self.width()).filter(|width| *width > 0)?;
        let typed = self.typed_below(self.top).filter(|is_typed| *is_typed).count() as f64 / width as f64;
        let is_rare = width > 1 && self.dialect.delimiter != b',';
        Some((width > 1, self.agreement(self.top).to_bits(), Reverse(self.top), typed.to_bits(), width, is_rare))
    }
}

/// A file's dialect, its columns' names, and where its records begin. `text` is whole records.
pub(super) fn sniff(
    text: &[u8],
    mut from: usize,
    options: &ReadOptions,
) -> Result<(Dialect, Vec<String>, usize), Fault> {
    let mut given = options.delimiter;
    // Excel's way of naming the delimiter.
    if let [b's', b'e', b'p', b'=', delimiter @ 1..=127, b'\r' | b'\n', ..] = text[from..] {
        (given, from) = (given.or(Some(delimiter).filter(|byte| !b"\"\r\n".contains(byte))), from + 6);
    }
    let delimiters = given.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
    let samples = delimiters.iter().rev().map(|delimiter| DelimiterSample::new(text, from, *delimiter, options));
    let sample = samples.max_by_key(DelimiterSample::rank).expect("there is a delimiter");
    let keeps_blank_rows = options.keeps_blank_rows.unwrap_or_else(|| from == 0 && sample.declares_blank_rows());
    let mut dialect =
        Dialect { width: sample.width(), keeps_blank_rows, null_text: options.null_text, ..sample.dialect };
    let Some(header) = sample.rows.get(sample.top) else {
        // Either there is nothing, or the first record is at fault.
        let mut records = RecordReader::new(text, sample.rows.last().map_or(from, |row| row.end), dialect);
        let first = records.next_raw(&mut Vec::new()).map_err(|fault| dialect.advise(text, fault));
        return first.map(|_| (dialect, Vec::new(), text.len()));
    };
    if dialect.width > COLUMNS_MAX {
        return Err(Fault(header.start, format!("it has more than {COLUMNS_MAX} cells")));
    }
    // A header may start with `#` too, as `#id,name` does.
    if let Some(next) = sample.under_comments().filter(|_| options.skip_rows.is_none())
        && (sample.filled_from(sample.top).nth(1) != Some(next)
            || header.cells[0].starts_with(b"# ") && sample.looks(next) == Looks::Either)
    {
        let advice = advice("skip_rows", &format!("the number of rows above the header, which may be {next}"));
        return Err(Fault(header.start, format!("it looks like a comment; {advice}")));
    }
    if options.header_rows.is_none() {
        if sample.looks(sample.top) == Looks::Values {
            return Err(Fault(
                header.start,
                format!("it has values, and not names; {}", advice("has_header", "false or true")),
            ));
        }
        if let Some(second) = sample.filled_from(sample.top + 1).next().filter(|at| sample.rows[*at].typed() == 0) {
            let (row, below) = (&sample.rows[second], sample.typed_below(second));
            let misfits =
                row.cells.iter().zip(below).filter(|(cell, is_typed)| *is_typed && Guess::of(cell).is_text()).count();
            if misfits >= 2 || (misfits == 1 && row.filled() == 1 && dialect.width > 2) {
                let advice =
                    advice("header_rows", "2 to pass over it or 1 to keep it, or skip_rows to make it the header");
                return Err(Fault(
                    sample.rows[second].start,
                    format!("it looks like units, or a second header; {advice}"),
                ));
            }
        }
    }
    let header_rows = options.header_rows.unwrap_or(1);
    let raw = &text[header.start..header.end];
    dialect.trims = header_rows > 0
        && dialect.width > 1
        && raw.split(|byte| *byte == dialect.delimiter).skip(1).all(|name| name.starts_with(b" "));
    let name =
        |cell: &Vec<u8>| if header_rows == 0 { String::new() } else { String::from_utf8_lossy(cell).trim().to_owned() };
    let start = sample.rows[sample.top..].iter().take(header_rows).next_back().map_or(header.start, |row| row.end);
    Ok((dialect, header.cells.iter().map(name).collect(), start))
}
