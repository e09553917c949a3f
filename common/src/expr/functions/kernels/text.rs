//! Regular expressions, splitting, accents and likeness.

use std::sync::LazyLock;

use datafusion_common::{Result, exec_datafusion_err, exec_err};
use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};
use regex::{Captures, Regex};

use super::{Compiled, FLOAT, INTEGER, Internal, TEXT, by_row, texts};
use crate::limits;

pub static KERNELS: &[Internal] = &[
    Internal::new("regexp extract", |call| {
        let mut pattern = Compiled(None);
        by_row(call, &[TEXT, TEXT, INTEGER], |row| {
            let (pattern, text) = (pattern.of(row.text(1), regex)?, row.text(0));
            let found = match row.integer(2) {
                0 => pattern.find(text).map(|found| Ok(found.as_str().to_owned())),
                number => pattern.captures(text).map(|found| group(&found, number)),
            };
            Ok(Some(found.transpose()?.unwrap_or_default()))
        })
    })
    .returning(|_| Ok(TEXT)),
    Internal::new("regexp extract all", |call| {
        let mut pattern = Compiled(None);
        by_row(call, &[TEXT, TEXT, INTEGER], |row| {
            let matches = pattern.of(row.text(1), regex)?.captures_iter(row.text(0));
            matches.map(|found| group(&found, row.integer(2))).collect::<Result<Vec<_>>>().map(Some)
        })
    })
    .returning(texts),
    Internal::new("regexp split", |call| {
        let mut pattern = Compiled(None);
        by_row(call, &[TEXT, TEXT], |row| {
            let (text, mut parts, mut start) = (row.text(0), Vec::new(), 0);
            let cuts = pattern.of(row.text(1), regex)?.find_iter(text);
            for cut in cuts.filter(|cut| !cut.is_empty() || (1..text.len()).contains(&cut.start())) {
                parts.push(text[std::mem::replace(&mut start, cut.end())..cut.start()].to_owned());
            }
            parts.push(text[start..].to_owned());
            Ok(Some(parts))
        })
    })
    .returning(texts),
    Internal::new("regexp escape", |call| by_row(call, &[TEXT], |row| Ok(Some(regex::escape(row.text(0))))))
        .returning(|_| Ok(TEXT)),
    // Unlike `string_to_array`, it cuts between all characters if the separator is empty.
    Internal::new("text split", |call| {
        by_row(call, &[TEXT, TEXT], |row| {
            Ok(Some(match (row.text(0), row.text(1)) {
                ("", _) => vec![String::new()],
                (text, "") => text.chars().map(String::from).collect(),
                (text, separator) => text.split(separator).map(String::from).collect(),
            }))
        })
    })
    .returning(texts),
    Internal::new("composed form", |call| by_row(call, &[TEXT], |row| Ok(Some(composed(row.text(0))))))
        .returning(|_| Ok(TEXT)),
    Internal::new("without accents", |call| {
        static MARKS: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\p{Mark}").expect("it is valid"));
        by_row(call, &[TEXT], |row| {
            let decomposed = DecomposingNormalizerBorrowed::new_nfd().normalize(row.text(0));
            Ok(Some(composed(&MARKS.replace_all(&decomposed, ""))))
        })
    })
    .returning(|_| Ok(TEXT)),
    Internal::new("hamming distance", |call| {
        by_row(call, &[TEXT, TEXT], |row| {
            Ok(Some(strsim::hamming(row.text(0), row.text(1)).map_err(|cause| exec_datafusion_err!("{cause}"))? as i64))
        })
    })
    .returning(|_| Ok(INTEGER)),
    Internal::new("damerau levenshtein", |call| {
        by_row(call, &[TEXT, TEXT], |row| compared(row, strsim::damerau_levenshtein).map(|it| Some(it as i64)))
    })
    .returning(|_| Ok(INTEGER)),
    Internal::new("jaro similarity", |call| by_row(call, &[TEXT, TEXT], |row| compared(row, strsim::jaro).map(Some)))
        .returning(|_| Ok(FLOAT)),
    Internal::new("jaro winkler similarity", |call| {
        by_row(call, &[TEXT, TEXT], |row| compared(row, strsim::jaro_winkler).map(Some))
    })
    .returning(|_| Ok(FLOAT)),
];

fn composed(text: &str) -> String {
    ComposingNormalizerBorrowed::new_nfc().normalize(text).into_owned()
}

fn regex(pattern: &str) -> Result<Regex> {
    Regex::new(pattern).map_err(|cause| exec_datafusion_err!("{cause}"))
}

fn group(found: &Captures, number: i64) -> Result<String> {
    match usize::try_from(number) {
        Ok(at) if at < found.len() => Ok(found.get(at).map_or("", |group| group.as_str()).to_owned()),
        _ => exec_err!("the regular expression has no group {number}"),
    }
}

/// The measures take time, and some take memory, for each pair of characters.
fn compared<T>(row: super::Row, measure: fn(&str, &str) -> T) -> Result<T> {
    limits::check()?;
    match row.text(0).len().saturating_mul(row.text(1).len()) {
        0..=10_000_000 => Ok(measure(row.text(0), row.text(1))),
        _ => exec_err!("the texts are too long to compare"),
    }
}
