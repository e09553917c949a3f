//! JSON Lines. An object's plain values are read as CSV's cells are; its lists and objects are Arrow's to read.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema};
use evenkeel_common::plan::text::{CellFormat, TextLayout};
use evenkeel_common::{Error, Result};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;

use super::findings::{Findings, SniffedColumn};
use super::json_types::{KEYS_MAX, clash, type_of, wider};
use super::{Fault, json_array};

/// The lines that are not blank, each with its offset.
fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let mut start = 0;
    let ends = memchr::memchr2_iter(b'\n', b'\r', text).chain([text.len()]);
    let lines = ends.map(move |end| std::mem::replace(&mut start, end + 1)..end);
    lines.map(|line| (line.start, &text[line])).filter(|(_, line)| !line.trim_ascii().is_empty())
}

/// Python writes NaN and Infinity bare, which is not JSON. They are put in quotes.
fn mended(text: &[u8]) -> Cow<'_, [u8]> {
    let words: [&[u8]; 3] = [b"NaN", b"Infinity", b"-Infinity"];
    if words[..2].iter().all(|word| memchr::memmem::find(text, word).is_none()) {
        return text.into();
    }
    let (mut mended, mut rest, mut in_string) = (Vec::with_capacity(text.len()), text, false);
    while let Some(first) = rest.first() {
        let word = words.iter().find(|word| !in_string && rest.starts_with(word));
        let length = word.map_or(1 + usize::from(*first == b'\\'), |word| word.len()).min(rest.len());
        let quote = word.map(|_| b'"');
        mended.extend(quote.iter().chain(&rest[..length]).chain(&quote));
        (in_string, rest) = (in_string != (*first == b'"'), &rest[length..]);
    }
    mended.into()
}

/// Reads an object's members in the order of the file.
struct MembersVisitor;

impl<'de> Visitor<'de> for MembersVisitor {
    type Value = Vec<(String, Value)>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| members.next_entry().transpose()).collect()
    }
}

pub(super) fn examine(text: &[u8]) -> Result<Findings, Fault> {
    let (mut findings, mut places) = (Findings { rows: 0, columns: Vec::new() }, HashMap::new());
    for (offset, line) in lines(text) {
        let line = mended(line);
        let mut reader = serde_json::Deserializer::from_slice(&line);
        let members = reader
            .deserialize_map(MembersVisitor)
            .and_then(|members| reader.end().map(|()| members))
            .map_err(|cause| {
                let cause = cause.to_string().replace(" at line 1 column", " at column");
                Fault(offset, format!("each row must be one whole JSON object, and this is not ({cause})"))
            })?;
        findings.rows += 1;
        for (key, value) in members {
            let at = *places.entry(key.clone()).or_insert(findings.columns.len());
            if at == KEYS_MAX {
                return Err(Fault(offset, format!("there are more than {KEYS_MAX} keys")));
            } else if at == findings.columns.len() {
                findings.columns.push(SniffedColumn { name: key.clone(), ..SniffedColumn::default() });
            }
            let column = &mut findings.columns[at];
            let nested = type_of(&value).and_then(|own| wider(&column.json_type, &own));
            column.json_type = nested.ok_or_else(|| Fault(offset, clash(&key)))?;
            match value {
                Value::String(text) => column.guess.add_string(&text),
                Value::Number(_) | Value::Bool(_) => column.guess.add(value.to_string().as_bytes()),
                _ => {}
            }
        }
    }
    Ok(findings)
}

/// A piece's records, with those of the `wanted` columns that are plain values as strings.
pub fn batches(
    layout: &TextLayout,
    text: &[u8],
    wanted: &[usize],
    batch_rows: usize,
) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
    let field = |at: &usize| match layout.cell_formats[*at] {
        CellFormat::Nested => layout.shape.field(*at).clone(),
        _ => Field::new(layout.shape.field(*at).name(), DataType::Utf8View, true),
    };
    let reader = arrow::json::ReaderBuilder::new(Arc::new(Schema::new(wanted.iter().map(field).collect::<Vec<_>>())));
    let lines = if layout.spans_lines { Cow::Owned(json_array::as_lines(text)) } else { text.into() };
    let text = std::io::Cursor::new(mended(&lines).into_owned());
    Ok(reader
        .with_batch_size(batch_rows)
        .with_coerce_primitive(true)
        .build(text)?
        .map(|batch| batch.map_err(Error::from)))
}
