//! JSON, which is text. A part of a document is a slice of it, so numbers keep their digits and members their order.

use std::sync::Arc;

use arrow::array::{Array, StringViewArray};
use arrow::datatypes::{DataType, Field};
use arrow::json::writer::{EncoderOptions, make_encoder};
use datafusion_common::{Result, exec_datafusion_err, exec_err};
use datafusion_expr::{ColumnarValue, ScalarFunctionArgs};
use serde::de::IgnoredAny;

use super::super::map;
use super::{Compiled, INTEGER, Internal, Output, TEXT, by_row, texts};

pub static KERNELS: &[Internal] = &[
    Internal::new("json extract", |call| at_path(call, |value| Some(compact(value)))).returning(|_| Ok(TEXT)),
    Internal::new("json text", |call| at_path(call, |value| (value != "null").then(|| unquoted(value))))
        .returning(|_| Ok(TEXT)),
    Internal::new("json type", |call| at_path(call, |value| Some(type_of(value).to_owned()))).returning(|_| Ok(TEXT)),
    Internal::new("json length", |call| {
        at_path(call, |value| Some(if value.starts_with('[') { children(value).count() as i64 } else { 0 }))
    })
    .returning(|_| Ok(INTEGER)),
    Internal::new("json keys", |call| {
        at_path(call, |value| Some(Vec::from_iter(children(value).filter_map(|(key, _)| key).map(unquoted))))
    })
    .returning(texts),
    Internal::new("json items", |call| {
        at_path(call, |value| Some(Vec::from_iter(children(value).map(|(_, item)| compact(item)))))
    })
    .returning(texts),
    Internal::new("json valid", |call| by_row(call, &[TEXT], |row| Ok(Some(document(row.text(0)).is_ok()))))
        .returning(|_| Ok(DataType::Boolean)),
    Internal::new("json encode", |call| {
        map(&call.args[0], |values| {
            let field = Arc::new(Field::new("", values.data_type().clone(), true));
            let (options, nulls) = (EncoderOptions::default().with_explicit_nulls(true), values.logical_nulls());
            let mut encoder = make_encoder(&field, values, &options)?;
            let encoded = (0..values.len()).map(|row| {
                let mut bytes = nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(Vec::new)?;
                encoder.encode(row, &mut bytes);
                String::from_utf8(bytes).ok()
            });
            Ok(Arc::new(StringViewArray::from_iter(encoded)))
        })
    })
    .returning(|_| Ok(TEXT)),
];

/// One step of a path: a member's key, an item's position, or either. A negative position counts from the end.
struct Step(Option<String>, Option<i64>);

/// Applies `kernel` to the part of each document that its path leads to.
fn at_path<T: Output>(call: &ScalarFunctionArgs, kernel: impl Fn(&str) -> Option<T>) -> Result<ColumnarValue> {
    let mut path = Compiled(None);
    by_row(call, &[TEXT, TEXT], |row| {
        let found = path.of(row.text(1), steps)?.iter().try_fold(document(row.text(0))?, child);
        Ok(found.and_then(&kernel))
    })
}

fn document(text: &str) -> Result<&str> {
    let start = || String::from_iter(text.chars().take(60));
    let checked = serde_json::from_str::<IgnoredAny>(text);
    checked.map(|_| text.trim()).map_err(|cause| exec_datafusion_err!("'{}' is not JSON: {cause}", start()))
}

/// A path is like `$.a[0]."b c"` or `/a/0`, or else is one key.
fn steps(path: &str) -> Result<Vec<Step>> {
    if let Some(pointer) = path.strip_prefix('/') {
        let step = |part: &str| Step(Some(part.replace("~1", "/").replace("~0", "~")), part.parse().ok());
        return Ok(pointer.split('/').map(step).collect());
    }
    let Some(mut rest) = path.strip_prefix('$') else { return Ok(vec![Step(Some(path.to_owned()), None)]) };
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let Some((step, after)) = first_step(rest) else {
            return exec_err!("'{path}' is not a path such as '$.a[0].b'; for all items of an array, use json_items");
        };
        steps.push(step);
        rest = after;
    }
    Ok(steps)
}

fn first_step(path: &str) -> Option<(Step, &str)> {
    if let Some(rest) = path.strip_prefix('[') {
        let (position, rest) = rest.split_once(']')?;
        return Some((Step(None, Some(position.trim_start_matches('#').parse().ok()?)), rest));
    }
    let rest = path.strip_prefix('.')?;
    let (key, rest) = match rest.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"')?,
        None => Some(rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len())))
            .filter(|(key, _)| !["", "*", "**"].contains(key))?,
    };
    Some((Step(Some(key.to_owned()), None), rest))
}

fn child<'a>(value: &'a str, Step(key, position): &Step) -> Option<&'a str> {
    let found = if value.starts_with('[') {
        let from_start = (*position)? + if *position < Some(0) { children(value).count() as i64 } else { 0 };
        children(value).nth(from_start.try_into().ok()?)
    } else {
        let key = key.as_deref()?;
        let is_key = |it: &str| if it.contains('\\') { unquoted(it) == key } else { &it[1..it.len() - 1] == key };
        children(value).find(|(other, _)| other.is_some_and(is_key))
    };
    found.map(|(_, value)| value)
}

/// The members of an object with their keys, or the items of an array. `value` must be valid.
fn children(value: &str) -> impl Iterator<Item = (Option<&str>, &str)> {
    let (is_object, mut rest) = (value.starts_with('{'), value.strip_prefix(['{', '[']).unwrap_or_default());
    let mut next = move || {
        let text = rest.trim_start_matches([' ', '\t', '\r', '\n', ',', ':']);
        let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
        values.next()?.ok()?;
        rest = &text[values.byte_offset()..];
        Some(&text[..values.byte_offset()])
    };
    std::iter::from_fn(move || Some((if is_object { Some(next()?) } else { None }, next()?)))
}

fn unquoted(value: &str) -> String {
    value.starts_with('"').then(|| serde_json::from_str(value).ok()).flatten().unwrap_or_else(|| compact(value))
}

/// Without the spaces between its tokens.
fn compact(value: &str) -> String {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let is_kept = |letter: &char| {
        is_quoted ^= *letter == '"' && !is_escaped;
        is_escaped = *letter == '\\' && !is_escaped;
        is_quoted || !letter.is_whitespace()
    };
    value.chars().filter(is_kept).collect()
}

fn type_of(value: &str) -> &'static str {
    match value.as_bytes().first() {
        Some(b'{') => "OBJECT",
        Some(b'[') => "ARRAY",
        Some(b'"') => "VARCHAR",
        Some(b't' | b'f') => "BOOLEAN",
        Some(b'n') => "NULL",
        _ if value.parse::<u64>().is_ok() => "UBIGINT",
        _ if value.parse::<i64>().is_ok() => "BIGINT",
        _ => "DOUBLE",
    }
}
