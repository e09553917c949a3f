//! The ways in which all of a column's cells can be read, and choosing one.

use arrow::datatypes::DataType;
use evenkeel_common::plan::text::{CellFormat, DateOrder};

use super::{dates, numbers, shown};
use crate::formats::ReadOptions;
use crate::formats::options::advice;

const ORDERS: [DateOrder; 3] = [DateOrder::Ymd, DateOrder::Dmy, DateOrder::Mdy];

// A set of ways. Dates and timestamps have a bit for each of `ORDERS`.
const INTEGER: u16 = 1;
const POINT: u16 = 1 << 1;
const COMMA: u16 = 1 << 2;
const BOOLEAN: u16 = 1 << 3;
const TIME: u16 = 1 << 4;
const DATES: u16 = 7 << 5;
const TIMESTAMPS: u16 = 7 << 8;

#[derive(Clone, Debug)]
pub struct Guess {
    ways: u16,
    has_values: bool,
    /// Whether some cell is `NA` or the like. In a column of nothing else, that is text.
    has_markers: bool,
    /// A cell that the ways left would read differently.
    doubt: Option<String>,
    /// How many more of the cells that were looked at are numbers than are not, and the first that is not.
    surplus: i64,
    odd_one: Option<String>,
    /// The least and the greatest value, while it may be integers or dates.
    pub range: (i64, i64),
}

impl Default for Guess {
    fn default() -> Self {
        Self {
            ways: !0,
            has_values: false,
            has_markers: false,
            doubt: None,
            surplus: 0,
            odd_one: None,
            range: (i64::MAX, i64::MIN),
        }
    }
}

impl Guess {
    pub fn of(cell: &[u8]) -> Self {
        let mut guess = Self::default();
        guess.add(cell);
        guess
    }

    pub fn is_text(&self) -> bool {
        self.ways == 0
    }

    pub fn is_typed(&self) -> bool {
        self.has_values && !self.is_text()
    }

    pub fn is_empty(&self) -> bool {
        !self.has_values && !self.has_markers
    }

    #[inline(always)]
    fn note(&mut self, ways: u16, value: i64) {
        (self.ways, self.has_values, self.range) =
            (self.ways & ways, true, (self.range.0.min(value), self.range.1.max(value)));
    }

    #[inline(always)]
    pub fn add(&mut self, cell: &[u8]) {
        let cell = cell.trim_ascii();
        if let Some(value) = numbers::integer(cell) {
            let ways = if value.unsigned_abs() > 1 << 53 { INTEGER } else { INTEGER | POINT | COMMA };
            self.surplus += 1;
            self.note(if numbers::is_code(cell) { 0 } else { ways }, value);
            if self.ways == 0 && self.odd_one.is_none() {
                self.odd_one = Some(shown(cell));
            }
        } else if let Some(days) = dates::iso_date(cell) {
            self.note(DATES | TIMESTAMPS, days.into());
        } else if self.ways != POINT || numbers::is_code(cell) || numbers::short_decimal(cell, b'.').is_none() {
            self.add_rare(cell);
        }
    }

    fn add_rare(&mut self, cell: &[u8]) {
        if numbers::is_missing(cell) {
            self.has_markers |= !cell.is_empty();
            return;
        }
        let is_decimal = [b'.', b','].iter().any(|mark| numbers::short_decimal(cell, *mark).is_some());
        self.surplus += if is_decimal { 1 } else { -1 };
        if !is_decimal && self.odd_one.is_none() {
            self.odd_one = Some(shown(cell));
        }
        let is_too_long = cell.len() > 18 && cell[1..].iter().all(u8::is_ascii_digit);
        let is_number = self.ways & (POINT | COMMA) != 0 && !numbers::is_code(cell) && !is_too_long;
        let numbers =
            [false, true].map(|has_comma| numbers::number(cell, has_comma).filter(|_| is_number).map(f64::to_bits));
        let moments =
            ORDERS.map(|order| (self.ways & TIMESTAMPS != 0).then(|| dates::timestamp(cell, order)).flatten());
        let orders = moments.iter().rev().fold(0, |orders, moment| orders << 1 | u16::from(moment.is_some()));
        let ways = [
            (POINT, numbers[0].is_some()),
            (COMMA, numbers[1].is_some()),
            (BOOLEAN, numbers::boolean(cell).is_some()),
            (TIME, dates::time(cell).is_some()),
            (orders << 8, true),
            (orders << 5, !cell.contains(&b':')),
        ];
        self.ways &= ways.iter().filter(|(_, holds)| *holds).fold(0, |all, (way, _)| all | way);
        (self.has_values, self.range) = (true, (i64::MIN, i64::MAX));
        let mut moments = moments.iter().flatten();
        let differs = matches!(numbers, [Some(a), Some(b)] if a != b)
            || moments.next().is_some_and(|first| moments.any(|other| other != first));
        if self.doubt.is_none() && (differs || numbers[0].is_none() && numbers[1].is_some()) {
            self.doubt = Some(shown(cell));
        }
    }

    /// Adds a pair of quotes with nothing in it, which is text unless the column has values of another type.
    pub fn add_empty_text(&mut self) {
        self.has_markers = true;
    }

    /// Adds a JSON string, which is not taken for a number or a truth. JSON has no other way to write NaN.
    pub fn add_string(&mut self, text: &str) {
        self.add(text.as_bytes());
        self.has_markers = true;
        if !numbers::is_missing(text.trim().as_bytes()) && !["NaN", "Infinity", "-Infinity"].contains(&text) {
            self.ways &= DATES | TIMESTAMPS | TIME;
            self.odd_one.get_or_insert_with(|| shown(format!("\"{text}\"").as_bytes()));
        }
    }

    pub fn merge(&mut self, other: &Self) {
        (self.ways, self.range) =
            (self.ways & other.ways, (self.range.0.min(other.range.0), self.range.1.max(other.range.1)));
        (self.has_values, self.has_markers) =
            (self.has_values || other.has_values, self.has_markers || other.has_markers);
        self.doubt = self.doubt.take().or_else(|| other.doubt.clone());
        (self.surplus, self.odd_one) =
            (self.surplus + other.surplus, self.odd_one.take().or_else(|| other.odd_one.clone()));
    }

    /// The ways that further cells must allow, for [`Guess::choose`] to give the same. None if that depends on more.
    pub fn deciding_ways(&self) -> Option<u16> {
        match self.ways {
            _ if !self.has_values => None,
            ways if ways & INTEGER != 0 => Some(INTEGER),
            ways => (matches!(ways, 0 | POINT) || self.doubt.is_none()).then_some(ways),
        }
    }

    /// Whether these are such cells.
    pub fn allows(&self, ways: u16) -> bool {
        self.ways & ways == ways && (matches!(ways, 0 | INTEGER | POINT) || self.doubt.is_none())
    }

    /// Whether its range is that of all its cells, read as `data_type`.
    pub fn has_range_as(&self, data_type: &DataType) -> bool {
        let ways = match data_type {
            DataType::Int64 => INTEGER,
            DataType::Date32 => DATES,
            _ => 0,
        };
        self.ways & ways != 0 && self.range.0 <= self.range.1 && self.range.0 > i64::MIN
    }

    /// The cell that made it text, if it looks as if it was meant to be numbers.
    pub fn odd_one(&self) -> Option<&str> {
        let begins_as_number = |cell: &&str| cell.starts_with(char::is_numeric);
        self.odd_one.as_deref().filter(|cell| self.is_text() && (self.surplus >= 0 || begins_as_number(cell)))
    }

    /// Whether its decimal mark is a comma, if it can only be one of the two.
    pub fn has_decimal_comma(&self) -> Option<bool> {
        matches!(self.ways & (INTEGER | POINT | COMMA), POINT | COMMA).then_some(self.ways & COMMA != 0)
    }

    /// `usual_comma` is what the rest of the file suggests for numbers that could have either decimal mark.
    pub fn choose(
        &self,
        name: &str,
        options: &ReadOptions,
        usual_comma: Option<bool>,
        delimiter: u8,
    ) -> (CellFormat, DataType) {
        let doubt = self.doubt.as_deref().unwrap_or_default();
        let ambiguous = |either: &str, option, values| {
            CellFormat::Ambiguous(format!("'{doubt}' in column '{name}' could be {either}; {}", advice(option, values)))
        };
        let marks = options.has_decimal_comma.map_or(POINT | COMMA, |has_comma| if has_comma { COMMA } else { POINT });
        let either_mark = || ambiguous("read with a decimal point or a decimal comma", "decimal", "point or comma");
        let (reading, like) = match (self.ways & marks, self.ways) {
            _ if !self.has_values => {
                return (CellFormat::Text, if self.has_markers { DataType::Utf8View } else { DataType::Null });
            }
            (_, ways) if ways & INTEGER != 0 => (CellFormat::Integer, None),
            // Among commas, `"1,2"` is as likely to be a list.
            (COMMA, _) if delimiter == b',' && marks != COMMA => (either_mark(), Some(CellFormat::Number(true))),
            (mark @ (POINT | COMMA), _) => (CellFormat::Number(mark == COMMA), None),
            (1.., _) => {
                // Another column's commas may be lists, so they never make this column's points mere separators.
                let is_evidence = |comma: &bool| {
                    if *comma {
                        delimiter == b';' && doubt.contains(',')
                    } else {
                        delimiter != b';' || !doubt.contains(',')
                    }
                };
                match usual_comma
                    .filter(is_evidence)
                    .or((delimiter != b';' && !doubt.contains(',') || doubt.is_empty()).then_some(false))
                {
                    Some(has_comma) => (CellFormat::Number(has_comma), None),
                    None => (either_mark(), Some(CellFormat::Number(true))),
                }
            }
            (_, ways) if ways & BOOLEAN != 0 => (CellFormat::Boolean, None),
            (_, ways) if ways & TIME != 0 => (CellFormat::Time, None),
            (_, ways) => {
                let kind = if ways & DATES != 0 { CellFormat::Date } else { CellFormat::Timestamp };
                let possible = Vec::from_iter(ORDERS.into_iter().filter(|order| ways >> 8 >> *order as u8 & 1 == 1));
                match (possible.as_slice(), options.date_order) {
                    ([], _) => (CellFormat::Text, None),
                    (_, Some(order)) if possible.contains(&order) || !doubt.is_empty() => (kind(order), None),
                    ([first, rest @ ..], _) if rest.is_empty() || doubt.is_empty() => (kind(*first), None),
                    ([first, ..], _) => {
                        (ambiguous("day or month first", "date_order", "dmy, mdy or ymd"), Some(kind(*first)))
                    }
                }
            }
        };
        let data_type = like.as_ref().unwrap_or(&reading).data_type();
        (reading, data_type)
    }

    /// How to read it as the type that was declared. A cell that will not be read so is reported by the scan.
    pub fn choose_as(declared: &DataType, options: &ReadOptions, found: (CellFormat, DataType)) -> CellFormat {
        let order = options.date_order.unwrap_or(DateOrder::Ymd);
        match (found.0, declared) {
            (_, DataType::Boolean) => CellFormat::Boolean,
            (reading @ (CellFormat::Number(_) | CellFormat::Ambiguous(_)), to) if to.is_numeric() => reading,
            (reading, DataType::Date32 | DataType::Timestamp(..)) if found.1.is_temporal() => reading,
            (_, to) if to.is_numeric() => CellFormat::Number(options.has_decimal_comma == Some(true)),
            (_, DataType::Date32) => CellFormat::Date(order),
            _ => CellFormat::Text,
        }
    }
}
