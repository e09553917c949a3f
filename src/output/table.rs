//! Results as aligned text.

use std::io::Write;

use arrow::array::{Array, RecordBatch, RecordBatchWriter, StringArray};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use console::measure_text_width;

use evenkeel_storage::formats::write::texts;

/// Columns are as wide as these first rows need. Later rows are written as they come, and may stick out.
const MEASURED_ROWS: usize = 10_000;

/// The rows that are shown from each end of an abridged result.
const END_ROWS: usize = 20;

/// A column is not made narrower than this to fit a terminal. The last columns are left out instead.
const WIDTH_MIN: usize = 10;

pub struct TableWriter<W> {
    sink: W,
    /// The terminal's width, if that is where it goes.
    room: Option<usize>,
    is_number: Vec<bool>,
    /// The header and the rows so far, until the widths are settled.
    held: Vec<Vec<String>>,
    widths: Vec<usize>,
}

impl<W: Write> TableWriter<W> {
    pub fn new(schema: &SchemaRef, room: Option<usize>, sink: W) -> Self {
        let header = schema.fields().iter().map(|field| printable(field.name())).collect();
        let is_number = schema.fields().iter().map(|field| field.data_type().is_numeric()).collect();
        Self { sink, room: room.filter(|_| !is_plan(schema)), is_number, held: vec![header], widths: Vec::new() }
    }

    fn write_held(&mut self) -> std::io::Result<()> {
        if self.widths.is_empty() {
            self.widths = widths(&self.held);
            self.room.into_iter().for_each(|room| fit(&mut self.widths, &self.is_number, room));
            self.held.insert(1, self.widths.iter().map(|width| "─".repeat(*width)).collect());
        }
        for mut row in self.held.drain(..) {
            // Digits are never cut off.
            let texts = row
                .iter_mut()
                .zip(&self.widths)
                .zip(&self.is_number)
                .filter(|(_, is_number)| !**is_number && self.room.is_some());
            texts.for_each(|((cell, width), _)| *cell = shortened(cell, *width));
            self.sink.write_all(line(&row, &self.widths, &self.is_number).as_bytes())?;
        }
        Ok(())
    }
}

/// A plan is of no use with lines cut short or left out.
pub fn is_plan(schema: &SchemaRef) -> bool {
    matches!(&schema.fields()[..], [only] if only.name() == "plan")
}

fn shortened(cell: &str, width: usize) -> String {
    if measure_text_width(cell) <= width {
        return cell.to_owned();
    }
    let mut used = 0;
    let fits = |letter: &char| {
        used += measure_text_width(letter.encode_utf8(&mut [0; 4]));
        used < width
    };
    cell.chars().take_while(fits).chain(['…']).collect()
}

/// Narrows the widest columns of text, and then leaves the last ones out, until a line has at most `room` characters.
fn fit(widths: &mut Vec<usize>, is_number: &[bool], room: usize) {
    let least = |at: usize, width: usize| if is_number[at] { width } else { width.min(WIDTH_MIN) };
    let ends = widths.iter().enumerate().scan(0, |end, (at, width)| {
        *end += least(at, *width) + 2;
        Some(*end)
    });
    let fitting = ends.take_while(|end| *end <= room + 2).count();
    widths.truncate(fitting.max(1));
    widths.iter_mut().enumerate().for_each(|(at, width)| *width = (*width).min(room).max(least(at, *width)));
    while widths.iter().map(|width| width + 2).sum::<usize>() > room + 2
        && let Some(widest) =
            (0..widths.len()).filter(|at| widths[*at] > least(*at, widths[*at])).max_by_key(|at| widths[*at])
    {
        widths[widest] -= 1;
    }
}

/// Shows only the first and the last rows of a long result, and its count.
pub struct Abridged<W> {
    table: TableWriter<W>,
    rows: usize,
}

impl<W> Abridged<W> {
    pub fn new(table: TableWriter<W>) -> Self {
        Self { table, rows: 0 }
    }
}

impl<W: Write> RecordBatchWriter for Abridged<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<(), ArrowError> {
        let first = END_ROWS.saturating_sub(self.rows).min(batch.num_rows());
        let last = END_ROWS.min(batch.num_rows() - first);
        self.table.write(&batch.slice(0, first))?;
        self.table.write(&batch.slice(batch.num_rows() - last, last))?;
        self.rows += batch.num_rows();
        let held = &mut self.table.held;
        if held.len() > 1 + 2 * END_ROWS {
            held.drain(1 + END_ROWS..held.len() - END_ROWS);
        }
        Ok(())
    }

    fn close(mut self) -> Result<(), ArrowError> {
        if self.rows > 2 * END_ROWS {
            self.table.held.insert(1 + END_ROWS, vec!["…".into(); self.table.is_number.len()]);
            self.table.write_held()?;
            writeln!(self.table.sink, "({} rows, of which {} are shown)", self.rows, 2 * END_ROWS)?;
        }
        self.table.close()
    }
}

impl<W: Write> RecordBatchWriter for TableWriter<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<(), ArrowError> {
        let columns = batch.columns().iter().map(|column| texts(column)).collect::<Result<Vec<_>, _>>()?;
        let cell =
            |column: &StringArray, row| if column.is_null(row) { "NULL".into() } else { printable(column.value(row)) };
        self.held.extend((0..batch.num_rows()).map(|row| columns.iter().map(|column| cell(column, row)).collect()));
        if self.held.len() > MEASURED_ROWS || !self.widths.is_empty() {
            self.write_held()?;
        }
        Ok(())
    }

    fn close(mut self) -> Result<(), ArrowError> {
        self.write_held()?;
        let hidden = self.is_number.len() - self.widths.len();
        if hidden > 0 {
            writeln!(self.sink, "({hidden} more columns do not fit)")?;
        }
        Ok(())
    }
}

/// Spells out the characters that a terminal would act on: controls, and those that turn the direction of text.
pub fn printable(text: &str) -> String {
    text.chars().fold(String::new(), |mut shown, character| {
        if character.is_control() || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            shown.extend(character.escape_default())
        } else {
            shown.push(character)
        }
        shown
    })
}

/// Rows of cells as indented lines, the first `words` columns to the left and the others to the right.
pub fn aligned(rows: &[Vec<String>], words: usize) -> String {
    let rows: Vec<Vec<String>> = rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
    let widths = widths(&rows);
    let is_number: Vec<bool> = (0..widths.len()).map(|column| column >= words).collect();
    rows.iter().map(|row| format!("  {}", line(row, &widths, &is_number))).collect()
}

fn widths(rows: &[Vec<String>]) -> Vec<usize> {
    (0..rows[0].len())
        .map(|column| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0))
        .collect()
}

fn line(cells: &[String], widths: &[usize], is_number: &[bool]) -> String {
    let cells = cells.iter().zip(widths).zip(is_number).map(|((cell, width), is_number)| {
        let padding = " ".repeat(width.saturating_sub(measure_text_width(cell)));
        if *is_number { padding + cell } else { format!("{cell}{padding}") }
    });
    format!("{}\n", cells.collect::<Vec<_>>().join("  ").trim_end())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_abridged_result_has_both_ends_and_its_count() {
        let rows = RecordBatch::try_from_iter([(
            "n",
            std::sync::Arc::new(arrow::array::Int32Array::from_iter_values(1..=100)) as _,
        )])
        .unwrap();
        for size in [1, 7, 100] {
            let mut text = Vec::new();
            let mut writer = Abridged::new(TableWriter::new(&rows.schema(), None, &mut text));
            (0..100).step_by(size).for_each(|at| writer.write(&rows.slice(at, size.min(100 - at))).unwrap());
            writer.close().unwrap();
            let lines = Vec::from_iter(std::str::from_utf8(&text).unwrap().lines().map(str::trim));
            assert_eq!(lines[21..24], ["20", "…", "81"]);
            assert_eq!(lines[42..], ["100", "(100 rows, of which 40 are shown)"]);
        }
    }

    #[test]
    fn text_is_narrowed_and_then_columns_are_left_out_but_numbers_stay_whole() {
        let fitted = |room| {
            let mut widths = vec![15, 60, 20];
            fit(&mut widths, &[true, false, false], room);
            widths
        };
        assert_eq!(
            [fitted(99), fitted(69), fitted(30), fitted(5)],
            [vec![15, 60, 20], vec![15, 30, 20], vec![15, 13], vec![15]]
        );
        assert_eq!(shortened("abcdef", 4), "abc…");
    }
}
