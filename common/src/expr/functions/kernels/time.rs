//! Differences between timestamps, and the formats that they are written in.

use arrow::datatypes::IntervalMonthDayNano;
use chrono::format::{Item, Parsed, StrftimeItems, parse};
use chrono::{Datelike, NaiveDateTime, TimeDelta};
use datafusion_common::{Result, exec_datafusion_err, exec_err};

use super::{Compiled, FLOAT, INTEGER, INTERVAL, Internal, TEXT, TIMESTAMP, by_row};

const DAY_US: i64 = 86_400_000_000;

/// PostgreSQL's patterns, each before those that it starts with.
const TEMPLATE: [(&str, &str); 26] = [
    ("YYYY", "%Y"),
    ("IYYY", "%G"),
    ("YY", "%y"),
    ("Month", "%B"),
    ("Mon", "%b"),
    ("MM", "%m"),
    ("Day", "%A"),
    ("Dy", "%a"),
    ("DDD", "%j"),
    ("DD", "%d"),
    ("IW", "%V"),
    ("ID", "%u"),
    ("HH24", "%H"),
    ("HH12", "%I"),
    ("HH", "%I"),
    ("MI", "%M"),
    ("SS", "%S"),
    ("MS", "%3f"),
    ("US", "%6f"),
    ("AM", "%p"),
    ("PM", "%p"),
    ("am", "%P"),
    ("pm", "%P"),
    ("FMMonth", "%B"),
    ("FMDay", "%A"),
    ("FMDD", "%-d"),
];

pub static KERNELS: &[Internal] = &[
    // The starts of a part that lie between two timestamps.
    Internal::new("date diff", |call| {
        let mut part = Compiled(None);
        by_row(call, &[TEXT, TIMESTAMP, TIMESTAMP], |row| {
            let (part, from, to) = (part.of(row.text(0), Part::named)?, row.instant(1)?, row.instant(2)?);
            Ok(Some(match *part {
                Part::Months(count) => month(to).div_euclid(count) - month(from).div_euclid(count),
                Part::Weeks => (to.date() - from.date()).num_weeks(),
                Part::Microseconds(count) => microseconds(to).div_euclid(count) - microseconds(from).div_euclid(count),
            }))
        })
    })
    .returning(|_| Ok(INTEGER)),
    Internal::new("calendar age", |call| {
        by_row(call, &[TIMESTAMP, TIMESTAMP], |row| {
            let (to, from) = (row.instant(0)?, row.instant(1)?);
            Ok(Some(if from <= to { age(to, from) } else { age(from, to).wrapping_neg() }))
        })
    })
    .returning(|_| Ok(INTERVAL)),
    // `(months, days, seconds)`
    Internal::new("make interval", |call| {
        by_row(call, &[INTEGER, INTEGER, FLOAT], |row| {
            let whole = (row.integer(0).try_into(), row.integer(1).try_into());
            match (whole, ((row.float(2) * 1e6).round() as i64).checked_mul(1000)) {
                ((Ok(months), Ok(days)), Some(ns)) => Ok(Some(IntervalMonthDayNano::new(months, days, ns))),
                _ => exec_err!("an interval is out of range"),
            }
        })
    })
    .returning(|_| Ok(INTERVAL)),
    // `(text, format, whether text that does not fit is NULL)`
    Internal::new("parse timestamp", |call| {
        let mut format = Compiled(None);
        by_row(call, &[TEXT, TEXT, INTEGER], |row| match instant(row.text(0), format.of(row.text(1), items)?) {
            Err(cause) if row.integer(2) == 0 => {
                exec_err!("'{}' does not fit the format '{}': {cause}", row.text(0), row.text(1))
            }
            instant => Ok(instant.ok()),
        })
    })
    .returning(|_| Ok(TIMESTAMP)),
    Internal::new("strftime format", |call| by_row(call, &[TEXT], |row| Ok(Some(from_strftime(row.text(0))))))
        .returning(|_| Ok(TEXT)),
    Internal::new("template format", |call| by_row(call, &[TEXT], |row| from_template(row.text(0)).map(Some)))
        .returning(|_| Ok(TEXT)),
];

enum Part {
    Months(i64),
    /// Whole weeks, wherever they start.
    Weeks,
    Microseconds(i64),
}

impl Part {
    fn named(name: &str) -> Result<Self> {
        Ok(match &*name.to_lowercase() {
            "millennium" | "millennia" => Self::Months(12_000),
            "century" | "centuries" => Self::Months(1200),
            "decade" | "decades" => Self::Months(120),
            "year" | "years" | "yr" | "y" => Self::Months(12),
            "quarter" | "quarters" => Self::Months(3),
            "month" | "months" | "mon" => Self::Months(1),
            "week" | "weeks" | "w" => Self::Weeks,
            "day" | "days" | "d" => Self::Microseconds(DAY_US),
            "hour" | "hours" | "hr" | "h" => Self::Microseconds(3_600_000_000),
            "minute" | "minutes" | "min" | "m" => Self::Microseconds(60_000_000),
            "second" | "seconds" | "sec" | "s" | "epoch" => Self::Microseconds(1_000_000),
            "millisecond" | "milliseconds" | "ms" => Self::Microseconds(1000),
            "microsecond" | "microseconds" | "us" => Self::Microseconds(1),
            _ => return exec_err!("'{name}' is not a part of a date, such as 'year', 'day' or 'second'"),
        })
    }
}

fn month(instant: NaiveDateTime) -> i64 {
    i64::from(instant.year()) * 12 + i64::from(instant.month0())
}

fn microseconds(instant: NaiveDateTime) -> i64 {
    instant.and_utc().timestamp_micros()
}

/// Subtracts field by field. A month that is borrowed has the days of the earlier timestamp's.
fn age(later: NaiveDateTime, earlier: NaiveDateTime) -> IntervalMonthDayNano {
    let time = microseconds(later).rem_euclid(DAY_US) - microseconds(earlier).rem_euclid(DAY_US);
    let days = later.day() as i32 - earlier.day() as i32 - i32::from(time < 0);
    let months = (month(later) - month(earlier)) as i32 - i32::from(days < 0);
    let days = if days < 0 { days + i32::from(earlier.num_days_in_month()) } else { days };
    IntervalMonthDayNano::new(months, days, time.rem_euclid(DAY_US) * 1000)
}

fn items(format: &str) -> Result<Vec<Item<'static>>> {
    let items = StrftimeItems::new(&from_strftime(format)).parse_to_owned();
    items.map_err(|_| exec_datafusion_err!("'{format}' is not a format such as '%Y-%m-%d %H:%M:%S'"))
}

/// What the format leaves out is that of 1900-01-01 00:00 in UTC.
fn instant(text: &str, format: &[Item]) -> chrono::ParseResult<NaiveDateTime> {
    let mut found = Parsed::new();
    parse(&mut found, text.trim(), format.iter())?;
    if found.timestamp().is_some() {
        return found.to_naive_datetime_with_offset(0);
    }
    // Setting a field that was found fails, and leaves it as it is.
    if [found.year_mod_100(), found.isoyear()] == [None; 2] {
        found.set_year(1900).ok();
    }
    if [found.ordinal(), found.isoweek(), found.week_from_mon(), found.week_from_sun()] == [None; 4] {
        _ = (found.set_month(1), found.set_day(1));
    }
    if found.hour_mod_12().is_none() {
        found.set_hour(0).ok();
    }
    _ = (found.set_ampm(false), found.set_minute(0), found.set_second(0));
    let (local, offset) = (found.to_naive_date()?.and_time(found.to_naive_time()?), found.offset().unwrap_or(0));
    Ok(local.checked_sub_signed(TimeDelta::seconds(offset.into())).unwrap_or(local))
}

/// DuckDB's format as chrono's.
fn from_strftime(format: &str) -> String {
    let changed = [("%f", "%6f"), ("%g", "%3f"), ("%n", "%9f"), ("%c", "%F %T"), ("%x", "%F")];
    let change = |part: &str| changed.iter().fold(part.to_owned(), |part, (from, to)| part.replace(from, to));
    Vec::from_iter(format.split("%%").map(change)).join("%%")
}

/// A template such as `YYYY-MM-DD` as chrono's format, unless it is one.
fn from_template(template: &str) -> Result<String> {
    if template.contains('%') {
        return Ok(template.to_owned());
    }
    let (mut format, mut rest, mut is_quoted) = (String::new(), template, false);
    while let Some(next) = rest.chars().next() {
        // The case of a name's pattern is the case of the name.
        let is_next = |(pattern, specifier): &&(&str, &str)| {
            let is_name = ["%B", "%b", "%A", "%a", "%p", "%P"].contains(specifier);
            rest.get(..pattern.len()).is_some_and(|it| it == *pattern || (!is_name && it.eq_ignore_ascii_case(pattern)))
        };
        if let Some((pattern, specifier)) = TEMPLATE.iter().find(is_next).filter(|_| !is_quoted) {
            format += specifier;
            rest = &rest[pattern.len()..];
            continue;
        }
        match next {
            '"' => is_quoted = !is_quoted,
            _ if is_quoted || next == 'T' || !next.is_ascii_alphabetic() => format.push(next),
            _ => return exec_err!("the template '{template}' has a pattern that is not supported, at '{rest}'"),
        }
        rest = &rest[next.len_utf8()..];
    }
    Ok(format)
}
