//! `printf`, and `format` with braces.

use std::sync::LazyLock;

use arrow::datatypes::DataType;
use datafusion_common::{Result, exec_err};
use datafusion_expr::{ColumnarValue, ScalarFunctionArgs};
use regex::{Captures, Regex};

use super::{FLOAT, INTEGER, Internal, Row, TEXT, by_row};
use crate::limits;

/// In both, a field's parts have the same names. Widths have at most three digits.
static PERCENTS: LazyLock<Regex> = LazyLock::new(|| {
    let field =
        r"(?<align>-)?(?<sign>\+)?(?<zero>0)?(?<width>\d{0,3})(?<comma>,)?(\.(?<digits>\d{1,2}))?(?<kind>[dfisxX])";
    Regex::new(&format!("%(?<escaped>%)|%{field}|(?<bad>%)")).expect("it is valid")
});
static BRACES: LazyLock<Regex> = LazyLock::new(|| {
    let field =
        r"(?<align>[<>])?(?<sign>\+)?(?<zero>0)?(?<width>\d{0,3})(?<comma>,)?(\.(?<digits>\d{1,2}))?(?<kind>[dfsxX])?";
    Regex::new(&format!(r"(?<escaped>\{{\{{|\}}\}})|\{{(?<at>\d{{0,3}})(:{field})?\}}|(?<bad>[{{}}])"))
        .expect("it is valid")
});

pub static KERNELS: &[Internal] = &[
    Internal::new("format percents", |call| format(call, |_| &PERCENTS)).returning(|_| Ok(TEXT)),
    // PostgreSQL's `format` has percent signs.
    Internal::new("format braces", |call| {
        format(call, |text| if text.contains("%s") && !text.contains('{') { &PERCENTS } else { &BRACES })
    })
    .returning(|_| Ok(TEXT)),
];

fn format(call: &ScalarFunctionArgs, fields_of: fn(&str) -> &'static Regex) -> Result<ColumnarValue> {
    let plain = |argument: &ColumnarValue| match argument.data_type() {
        integer if integer.is_integer() => INTEGER,
        number if number.is_numeric() => FLOAT,
        _ => TEXT,
    };
    let types = Vec::from_iter([TEXT].into_iter().chain(call.args[1..].iter().map(plain)));
    by_row(call, &types, |row| {
        let (pattern, mut written, mut end, mut next) = (row.text(0), String::new(), 0, 0..);
        for field in fields_of(pattern).captures_iter(pattern) {
            let whole = field.get_match();
            written += &pattern[std::mem::replace(&mut end, whole.end())..whole.start()];
            if field.name("escaped").is_some() {
                written += &whole.as_str()[..1];
                continue;
            }
            match number(&field, "at").or_else(|| next.next()).filter(|at| at + 1 < types.len()) {
                _ if field.name("bad").is_some() => {
                    return exec_err!("the format is not supported at '{}'", &pattern[whole.start()..]);
                }
                Some(at) => {
                    let value = padded(&field, value(&field, row, at + 1)?, types[at + 1] != TEXT);
                    limits::charge("format", value.len())?;
                    written += &value;
                }
                None => return exec_err!("the format '{pattern}' has more fields than it is given values"),
            }
        }
        Ok(Some(written + &pattern[end..]))
    })
}

fn number(field: &Captures, part: &str) -> Option<usize> {
    field.name(part)?.as_str().parse().ok()
}

fn value(field: &Captures, row: Row, at: usize) -> Result<String> {
    let (kind, digits) = (field.name("kind").map_or("s", |kind| kind.as_str()), number(field, "digits"));
    let text = match (row.columns[at].data_type(), kind, digits) {
        (DataType::Utf8View, "s", _) => return Ok(row.text(at).chars().take(digits.unwrap_or(usize::MAX)).collect()),
        (DataType::Int64, "d" | "i" | "s", None) => row.integer(at).to_string(),
        (DataType::Int64, "x", None) => format!("{:x}", row.integer(at)),
        (DataType::Int64, "X", None) => format!("{:X}", row.integer(at)),
        (DataType::Int64, "f", _) => format!("{:.*}", digits.unwrap_or(6), row.integer(at) as f64),
        (DataType::Float64, "f", _) => format!("{:.*}", digits.unwrap_or(6), row.float(at)),
        (DataType::Float64, "s", None) => format!("{:?}", row.float(at)),
        _ => return exec_err!("the field {} does not suit its value", field.get_match().as_str()),
    };
    let mut text = if field.name("sign").is_some() && !text.starts_with('-') { format!("+{text}") } else { text };
    if field.name("comma").is_some() && text.ends_with(|last: char| last.is_ascii_digit()) {
        let (first, end) = (usize::from(text.starts_with(['+', '-'])), text.find(['.', 'e']).unwrap_or(text.len()));
        (first + 1..end).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
    }
    Ok(text)
}

fn padded(field: &Captures, mut text: String, is_number: bool) -> String {
    let missing = number(field, "width").unwrap_or(0).saturating_sub(text.chars().count());
    let usual = if is_number || field.get_match().as_str().starts_with('%') { ">" } else { "<" };
    match field.name("align").map_or(usual, |align| align.as_str()) {
        ">" if is_number && field.name("zero").is_some() => {
            text.insert_str(usize::from(text.starts_with(['+', '-'])), &"0".repeat(missing))
        }
        ">" => text.insert_str(0, &" ".repeat(missing)),
        _ => text += &" ".repeat(missing),
    }
    text
}
