//! Making an error in a statement point at its place, and at the name that was probably meant.

use datafusion_common::DataFusionError;
use datafusion_common::SchemaError;
use evenkeel_common::Error;
use sqlparser::dialect::GenericDialect;
use sqlparser::tokenizer::{Location, Token, Tokenizer};

/// Of a long line, this many characters are shown on each side of the place.
const CONTEXT: usize = 50;

fn suggestion<'a>(name: &str, known: impl Iterator<Item = &'a String>) -> String {
    let distances =
        known.map(|other| (strsim::damerau_levenshtein(&name.to_lowercase(), &other.to_lowercase()), other));
    let nearest = distances.min().filter(|(distance, _)| *distance <= 1 + name.chars().count() / 3);
    nearest.map(|(_, other)| format!("; did you mean '{other}'?")).unwrap_or_default()
}

fn place_of(sql: &str, name: &str) -> Option<(Location, usize)> {
    let tokens = Tokenizer::new(&GenericDialect, sql).tokenize_with_location().ok()?;
    let span = tokens
        .iter()
        .find(|token| matches!(&token.token, Token::Word(word) if word.value.eq_ignore_ascii_case(name)))?
        .span;
    Some((span.start, span.end.column.saturating_sub(span.start.column) as usize))
}

fn pointing(sql: &str, message: String, place: Option<(Location, usize)>) -> Error {
    let shown = place.and_then(|(Location { line, column }, length)| {
        let (text, column) = (sql.lines().nth((line as usize).checked_sub(1)?)?, (column as usize).saturating_sub(1));
        let first = column.saturating_sub(CONTEXT);
        let text =
            text.chars().skip(first).take(2 * CONTEXT).map(|letter| if letter.is_control() { ' ' } else { letter });
        let lead = format!("  line {line}: ");
        Some(format!(
            "\n{lead}{}\n{}{}",
            String::from_iter(text),
            " ".repeat(lead.len() + column - first),
            "^".repeat(length.clamp(1, CONTEXT))
        ))
    });
    Error::Invalid(message + &shown.unwrap_or_default())
}

/// For a statement that could not be parsed.
pub fn syntax(sql: &str, error: Error) -> Error {
    let Error::Invalid(message) = &error else { return error };
    let message = message.trim_start_matches("sql parser error: ");
    let located = message.rsplit_once(" at Line: ").and_then(|(what, place)| {
        let (line, column) = place.split_once(", Column: ")?;
        Some((what, Location::new(line.parse().ok()?, column.parse().ok()?)))
    });
    let end = || {
        Location::new(sql.lines().count() as u64, sql.lines().last().map_or(0, |line| line.chars().count()) as u64 + 1)
    };
    let located = located.or_else(|| message.ends_with("found: EOF").then(|| (message, end())));
    located.map_or(error.clone(), |(what, place)| pointing(sql, what.to_owned(), Some((place, 1))))
}

/// DataFusion prints what it cannot translate in Rust's notation.
fn has_syntax_tree(message: &str) -> bool {
    ["Span(", "Ident {", "Literal(", "Column {", "Some("].iter().any(|mark| message.contains(mark))
}

/// Keeps the name of the tree's root, which says what kind of syntax it is.
fn without_syntax_tree(message: &str) -> String {
    let start = message[..message.find(['(', '{', '[']).unwrap_or(message.len())].trim_end_matches([' ', ':']);
    match start.strip_prefix("Unsupported ast node in sqltorel: ") {
        Some(kind) => format!("this kind of expression ({kind}) is not supported"),
        None => start.to_owned(),
    }
}

/// For a statement whose names could not be bound.
pub fn binding(sql: &str, error: DataFusionError, tables: impl FnOnce() -> Vec<String>) -> Error {
    let (message, name) = match error.find_root() {
        DataFusionError::SchemaError(cause, _) => match &**cause {
            SchemaError::FieldNotFound { field, valid_fields } => {
                let known = valid_fields.iter().map(|column| &column.name);
                let mut hint = suggestion(&field.name, known.clone().filter(|other| **other != field.name));
                if hint.is_empty() && (1..=12).contains(&valid_fields.len()) {
                    hint = format!(
                        "; there are {}",
                        Vec::from_iter(valid_fields.iter().map(|column| column.flat_name())).join(", ")
                    );
                }
                (format!("column '{}' not found{hint}", field.flat_name()), field.name.clone())
            }
            SchemaError::AmbiguousReference { field } => (cause.to_string(), field.name.clone()),
            _ => return error.into(),
        },
        DataFusionError::Plan(message) => match Vec::from_iter(message.splitn(3, '\''))[..] {
            ["table ", table, " not found"] => {
                let name = table.rsplit('.').next().unwrap_or(table);
                (format!("table '{name}' not found{}", suggestion(name, tables().iter())), name.to_owned())
            }
            ["Invalid function ", name, _] => (message.replace('\n', " "), name.to_owned()),
            _ if has_syntax_tree(message) => return Error::Invalid(without_syntax_tree(message)),
            _ => return error.into(),
        },
        DataFusionError::NotImplemented(message) | DataFusionError::Internal(message) if has_syntax_tree(message) => {
            return Error::Invalid(without_syntax_tree(message));
        }
        _ => return error.into(),
    };
    pointing(sql, message, place_of(sql, &name))
}
