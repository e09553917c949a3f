//! LIKE, ILIKE and regular expressions with a constant pattern, which is compiled once and not for each batch.

use arrow::array::{Array, BooleanArray, ByteView, StringViewArray};
use arrow::buffer::BooleanBuffer;
use memchr::memmem::Finder;
use regex::{Regex, RegexBuilder};

use super::views;

#[derive(Clone, Debug)]
pub struct Pattern {
    matcher: Matcher,
    /// Bytes that every match has. With `ignores_case`, that holds of ASCII text in lower case.
    clue: Option<Finder<'static>>,
    ignores_case: bool,
}

#[derive(Clone, Debug)]
enum Matcher {
    /// What is between the percent signs of a LIKE, in turn.
    Pieces {
        prefix: String,
        inner: Vec<Finder<'static>>,
        suffix: String,
    },
    Regex(Regex),
}

impl Pattern {
    /// None where Arrow's kernel does as well, or the pattern has escapes.
    pub fn like(pattern: &str, ignores_case: bool) -> Option<Self> {
        let inner = pattern.split_once('%').map(|(prefix, rest)| (prefix, rest.rsplit_once('%').unwrap_or(("", rest))));
        let is_simple = !ignores_case && !pattern.contains('_');
        let matcher = match inner {
            _ if pattern.contains('\\') => return None,
            Some((prefix, (inner, suffix)))
                if is_simple && (!inner.is_empty() || !prefix.is_empty() && !suffix.is_empty()) =>
            {
                let inner = inner
                    .split('%')
                    .filter(|piece| !piece.is_empty())
                    .map(|piece| Finder::new(piece).into_owned())
                    .collect();
                Matcher::Pieces { prefix: prefix.into(), inner, suffix: suffix.into() }
            }
            _ if is_simple || ignores_case && !pattern.contains('_') && pattern.matches('%').count() < 2 => {
                return None;
            }
            _ => {
                let piece = |piece: &str| Vec::from_iter(piece.split('_').map(regex::escape)).join(".");
                let whole = format!("^{}$", Vec::from_iter(pattern.split('%').map(piece)).join(".*"));
                let trimmed = whole.strip_prefix("^.*").unwrap_or(&whole);
                let trimmed = trimmed.strip_suffix(".*$").filter(|_| pattern.ends_with('%')).unwrap_or(trimmed);
                Matcher::Regex(
                    RegexBuilder::new(trimmed)
                        .case_insensitive(ignores_case)
                        .dot_matches_new_line(true)
                        .build()
                        .ok()?,
                )
            }
        };
        let longest = pattern
            .split(['%', '_'])
            .max_by_key(|piece| piece.len())
            .filter(|it| it.len() > 1 && (it.is_ascii() || !ignores_case));
        let clue = longest.map(|piece| if ignores_case { piece.to_ascii_lowercase() } else { piece.to_owned() });
        Some(Self { matcher, clue: clue.map(|clue| Finder::new(&clue).into_owned()), ignores_case })
    }

    /// None if it is not valid.
    pub fn regex(pattern: &str, ignores_case: bool) -> Option<Self> {
        // A match may begin anywhere, and without this its first letters can be searched for.
        let trimmed =
            pattern.strip_prefix(".*").filter(|rest| !rest.starts_with(['?', '*', '+', '{'])).unwrap_or(pattern);
        let regex = RegexBuilder::new(trimmed).case_insensitive(ignores_case).build().ok()?;
        Some(Self { matcher: Matcher::Regex(regex), clue: None, ignores_case })
    }

    fn is_match(&self, text: &str) -> bool {
        match &self.matcher {
            Matcher::Regex(regex) => regex.is_match(text),
            Matcher::Pieces { prefix, inner, suffix } => {
                let after = |rest: &'_ [u8], piece: &Finder| Some(piece.find(rest)? + piece.needle().len());
                // Comparing with an empty string is slow on some processors, since its pointer leads nowhere.
                let rest = if prefix.is_empty() { Some(text) } else { text.strip_prefix(prefix) };
                let rest = if suffix.is_empty() { rest } else { rest.and_then(|rest| rest.strip_suffix(suffix)) }
                    .map(str::as_bytes);
                rest.and_then(|rest| inner.iter().try_fold(rest, |rest, piece| Some(&rest[after(rest, piece)?..])))
                    .is_some()
            }
        }
    }

    pub fn matches(&self, texts: &StringViewArray, negated: bool) -> BooleanArray {
        let is_match = |row: usize| texts.is_valid(row) && self.is_match(texts.value(row));
        let truths = match self.candidates(texts) {
            Some(candidates) => BooleanBuffer::collect_bool(texts.len(), |row| candidates.value(row) && is_match(row)),
            None => BooleanBuffer::collect_bool(texts.len(), is_match),
        };
        BooleanArray::new(if negated { !&truths } else { truths }, texts.nulls().cloned())
    }

    /// The rows that may have the clue. Strings that follow each other in one buffer, as those of a page do, are searched as
    /// one text, which is far quicker than a search in each.
    fn candidates(&self, texts: &StringViewArray) -> Option<BooleanBuffer> {
        let (clue, [buffer]) = (self.clue.as_ref()?, &texts.data_buffers()[..]) else { return None };
        let place = |view: u128| {
            let view = Some(ByteView::from(view)).filter(|_| !views::is_inline(view))?;
            Some(view.offset as usize..view.offset as usize + view.length as usize)
        };
        let mut places = texts.views().iter().filter_map(|view| place(*view));
        let (mut span, mut bytes) = (places.next()?, 0);
        for place in places {
            (span.end, bytes) = (Some(place.end).filter(|_| place.start >= span.end)?, bytes + place.len());
        }
        let all =
            buffer.get(span.clone()).filter(|all| all.len() <= 4 * bytes && (!self.ignores_case || all.is_ascii()))?;
        let lowered = self.ignores_case.then(|| all.to_ascii_lowercase());
        let all = lowered.as_deref().unwrap_or(all);
        let find = |from: usize| clue.find(&all[from - span.start..]).map_or(usize::MAX, |at| from + at);
        let mut next = find(span.start);
        Some(BooleanBuffer::collect_bool(texts.len(), |row| {
            place(texts.views()[row]).is_none_or(|place| {
                next = if next < place.start { find(place.start) } else { next };
                next < place.end
            })
        }))
    }
}
