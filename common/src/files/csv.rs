//! Finding a CSV file's columns, and the places where it can be cut between workers.

use std::fs::File;
use std::io::{BufRead, BufReader, Seek};
use std::sync::Arc;

use crate::plan::{CsvLayout, Piece, Shape};
use crate::{Error, Result};
use arrow::csv::reader::Format;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

/// Types are inferred from this many records. A later value that does not fit is an error.
const INFERRED_RECORDS: usize = 20_000;
const PIECE_BYTES: u64 = 2 << 20;

pub fn inspect(
    mut file: &File,
    delimiter: u8,
    has_header: bool,
    declared: Option<&SchemaRef>,
) -> Result<(CsvLayout, Vec<(Piece, u64)>)> {
    let schema = match declared {
        Some(schema) => schema.clone(),
        None => Arc::new(
            Format::default()
                .with_delimiter(delimiter)
                .with_header(has_header)
                .infer_schema(file, Some(INFERRED_RECORDS))?
                .0,
        ),
    };
    let field = |field: &Arc<Field>| match field.data_type() {
        DataType::Utf8 | DataType::Null => Field::new(field.name(), DataType::Utf8View, true),
        other => Field::new(field.name(), other.clone(), true),
    };
    let shape = Shape(Arc::new(Schema::new(schema.fields().iter().map(field).collect::<Vec<_>>())));
    file.rewind().map_err(Error::invalid)?;
    let pieces = cut(BufReader::with_capacity(1 << 18, file), delimiter, has_header, PIECE_BYTES)?;
    Ok((CsvLayout { delimiter, shape }, pieces))
}

/// Cuts after the first line end that is outside quotes and makes a piece large enough. Only reading from the start
/// can tell whether a line end is inside quotes.
fn cut(mut text: impl BufRead, delimiter: u8, mut in_header: bool, piece_bytes: u64) -> Result<Vec<(Piece, u64)>> {
    let mut pieces = Vec::new();
    let (mut start, mut start_line, mut records) = (0, 1, 0);
    let (mut offset, mut line, mut before_buffer) = (0, 1, b'\n');
    // The line on which the open quote is, and the offset just after the last closing one.
    let (mut quoted_from, mut after_quote) = (None, u64::MAX);
    loop {
        let buffer = text.fill_buf().map_err(Error::invalid)?;
        let Some(&last) = buffer.last() else { break };
        let mark_bytes = if offset == 0 && buffer.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
        for at in memchr::memchr3_iter(b'"', b'\n', b'\r', buffer) {
            let (before, after) =
                (if at == mark_bytes { before_buffer } else { buffer[at - 1] }, offset + at as u64 + 1);
            let is_line_start = matches!(before, b'\n' | b'\r');
            line += u64::from(buffer[at] == b'\r' || (buffer[at] == b'\n' && before != b'\r'));
            match (buffer[at], quoted_from) {
                (b'"', Some(_)) => (quoted_from, after_quote) = (None, after),
                // Elsewhere in a cell, as in `5" disk`, a quote is an ordinary character.
                (b'"', None) if before == delimiter || is_line_start || after_quote == after - 1 => {
                    quoted_from = Some(line)
                }
                (b'"', None) | (_, Some(_)) => {}
                _ if is_line_start => {}
                _ if in_header => (start, start_line, in_header) = (after, line, false),
                _ if after - start >= piece_bytes => {
                    pieces.push((Piece::Records { bytes: start..after, line: start_line }, records + 1));
                    (start, start_line, records) = (after, line, 0);
                }
                _ => records += 1,
            }
        }
        let length = buffer.len();
        (offset, before_buffer) = (offset + length as u64, last);
        text.consume(length);
    }
    if let Some(line) = quoted_from {
        return Err(Error::invalid(format!("the quote that opens on line {line} is never closed")));
    }
    records += u64::from(!matches!(before_buffer, b'\n' | b'\r'));
    pieces.extend(
        (records > 0 && !in_header).then_some((Piece::Records { bytes: start..offset, line: start_line }, records)),
    );
    Ok(pieces)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(text: &str) -> Result<Vec<(&str, u64)>> {
        let piece = |(piece, _)| match piece {
            Piece::Records { bytes, line } => (text[bytes.start as usize..bytes.end as usize].trim(), line),
            Piece::RowGroup(_) => unreachable!(),
        };
        Ok(cut(BufReader::with_capacity(4, text.as_bytes()), b',', true, 1)?.into_iter().map(piece).collect())
    }

    #[test]
    fn a_record_is_never_cut() {
        let text = "\u{feff}\"a\nb\",c\r\n1,\"x\"\"\n,y\"\r\n\r\n2,5\" disk\n3,z";
        assert_eq!(pieces(text).unwrap(), [("1,\"x\"\"\n,y\"", 3), ("2,5\" disk", 5), ("3,z", 7)]);
        assert_eq!(pieces("a,b").unwrap(), []);
    }

    #[test]
    fn an_open_quote_is_reported_with_its_line() {
        assert!(pieces("a\n1\n\"2\n3\n").unwrap_err().to_string().contains("line 3"));
    }
}
