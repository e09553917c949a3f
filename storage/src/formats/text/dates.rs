//! Dates and times, as they are spelt.

use arrow::datatypes::Date32Type;
use chrono::NaiveDate;
use evenkeel_common::plan::text::DateOrder;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const DAY_MICROSECONDS: i64 = 86_400_000_000;

fn digits(text: &[u8]) -> Option<u32> {
    let value = text
        .iter()
        .take(9)
        .try_fold(0, |value, byte| byte.is_ascii_digit().then(|| value * 10 + u32::from(byte - b'0')));
    value.filter(|_| (1..=9).contains(&text.len()))
}

fn days(year: u32, month: u32, day: u32) -> Option<i32> {
    NaiveDate::from_ymd_opt(year as i32, month, day).map(Date32Type::from_naive_date)
}

/// A date such as `2024-01-31`.
#[inline(always)]
pub fn iso_date(cell: &[u8]) -> Option<i32> {
    let [_, _, _, _, b'-', _, _, b'-', _, _] = cell else { return None };
    days(digits(&cell[..4])?, digits(&cell[5..7])?, digits(&cell[8..])?)
}

/// Days since 1970. `order` counts only where neither a month's name nor a leading year of four digits tells.
#[inline(always)]
pub fn date(cell: &[u8], order: DateOrder) -> Option<i32> {
    iso_date(cell).or_else(|| spelt_date(cell, order))
}

fn spelt_date(cell: &[u8], order: DateOrder) -> Option<i32> {
    let mut parts = cell.split(|byte| b"-/., ".contains(byte)).filter(|part| !part.is_empty());
    let ([a, b, c], None) = ([parts.next()?, parts.next()?, parts.next()?], parts.next()) else { return None };
    let named = |part: &[u8]| {
        let is_it = |name: &&str| {
            part.len() >= 3 && name.as_bytes().get(..part.len()).is_some_and(|start| start.eq_ignore_ascii_case(part))
        };
        MONTHS.iter().position(is_it).map(|at| at as u32 + 1)
    };
    let (year, month, day) = match (named(a), named(b), cell[a.len()], order) {
        (Some(month), ..) => (c, month, b),
        (_, Some(month), ..) if a.len() == 4 => (a, month, c),
        (_, Some(month), ..) => (c, month, a),
        // `1.2.10` is a version, and `1 2 2024` is three numbers.
        (.., separator, _) if !b"-/.".contains(&separator) || cell.len() != a.len() + b.len() + c.len() + 2 => {
            return None;
        }
        (.., separator, _)
            if cell[cell.len() - c.len() - 1] != separator || (separator != b'/' && a.len() != 4 && c.len() != 4) =>
        {
            return None;
        }
        _ if a.len() == 4 => (a, digits(b)?, c),
        (.., b'.', DateOrder::Mdy) => return None,
        (.., DateOrder::Ymd) => (a, digits(b)?, c),
        (.., DateOrder::Dmy) => (c, digits(b)?, a),
        (.., DateOrder::Mdy) => (c, digits(a)?, b),
    };
    let year = match (digits(year)?, year.len()) {
        (year, 4) => year,
        (year, 2) => year + if year < 69 { 2000 } else { 1900 },
        _ => return None,
    };
    days(year, month, digits(day).filter(|_| day.len() <= 2)?)
}

/// Nanoseconds since midnight, of a time such as `9:05`, `09:05:30.25` or `9:05 PM`.
pub fn time(cell: &[u8]) -> Option<i64> {
    let (clock, half) = match cell {
        [clock @ .., half @ (b'a' | b'A' | b'p' | b'P'), b'm' | b'M'] => {
            (clock.trim_ascii_end(), Some(half | 32 == b'p'))
        }
        _ => (cell, None),
    };
    let mut parts = clock.splitn(3, |byte| *byte == b':');
    let (hours, minutes, seconds) = (parts.next()?, parts.next()?, parts.next().unwrap_or(b"00"));
    let (seconds, fraction) = match seconds {
        [_, _] => (seconds, 0),
        [_, _, b'.' | b',', places @ ..] => (&seconds[..2], digits(places)? * 10u32.pow(9 - places.len() as u32)),
        _ => return None,
    };
    let (hour, minute, second) = (digits(hours)?, digits(minutes)?, digits(seconds)?);
    let hour = half.map_or(Some(hour), |is_afternoon| {
        (1..=12).contains(&hour).then(|| hour % 12 + 12 * u32::from(is_afternoon))
    })?;
    let is_valid = hours.len() <= 2 && minutes.len() == 2 && hour < 24 && minute < 60 && second < 60;
    is_valid.then(|| i64::from((hour * 60 + minute) * 60 + second) * 1_000_000_000 + i64::from(fraction))
}

/// Microseconds since 1970. One that is finer than that is none, so that its column stays text and loses nothing.
pub fn timestamp(cell: &[u8], order: DateOrder) -> Option<i64> {
    let Some(colon) = cell.iter().position(|byte| *byte == b':') else {
        return Some(i64::from(date(cell, order)?) * DAY_MICROSECONDS);
    };
    let gap = cell[..colon].iter().rposition(|byte| b" T".contains(byte))?;
    let (day, clock) = (date(cell[..gap].trim_ascii_end(), order)?, &cell[gap + 1..]);
    let (clock, zone) = clock.split_at(clock.iter().position(|byte| b"+-ZU".contains(byte)).unwrap_or(clock.len()));
    let offset_minutes = match zone {
        b"" | b"Z" | b"UTC" => 0,
        [sign @ (b'+' | b'-'), a, b, rest @ ..] => {
            let minutes = match rest {
                [] => 0,
                [c, d] | [b':', c, d] => digits(&[*c, *d])?,
                _ => return None,
            };
            i64::from(digits(&[*a, *b])? * 60 + minutes) * if *sign == b'-' { -1 } else { 1 }
        }
        _ => return None,
    };
    let ns = time(clock.trim_ascii_end()).filter(|ns| ns % 1000 == 0)?;
    Some(i64::from(day) * DAY_MICROSECONDS + ns / 1000 - offset_minutes * 60_000_000)
}
