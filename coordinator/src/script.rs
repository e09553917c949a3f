//! Cutting a script into statements.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};

/// The statements of a script, without the semicolons between them. Where the text stops being SQL, as in a string
/// that is never closed, the rest is the last statement, and fails when it is run.
pub fn statements(script: &str) -> Vec<&str> {
    let script = script.trim_start_matches('\u{feff}');
    let mut tokens = Vec::new();
    let is_broken = Tokenizer::new(&GenericDialect, script).tokenize_with_location_into_buf(&mut tokens).is_err();

    let (mut characters, mut here) = (script.char_indices(), Location::new(1, 1));
    let mut offset_of = |wanted: Location| {
        let found = characters.find(|(_, character)| {
            let next = if *character == '\n' { (here.line + 1, 1) } else { (here.line, here.column + 1) };
            std::mem::replace(&mut here, next.into()) == wanted
        });
        found.map_or(script.len(), |(offset, _)| offset)
    };
    let (mut statements, mut start, mut has_words) = (Vec::new(), 0, false);
    for token in tokens {
        match token.token {
            Token::SemiColon => {
                let end = offset_of(token.span.start);
                statements.extend(has_words.then(|| script[start..end].trim()));
                (start, has_words) = (script.len().min(end + 1), false);
            }
            Token::Whitespace(_) => {}
            _ => has_words = true,
        }
    }
    statements.extend((has_words || is_broken).then(|| script[start..].trim()));
    statements
}

#[cfg(test)]
mod tests {
    use super::statements;

    #[test]
    fn only_a_bare_semicolon_ends_a_statement() {
        let script = "select 'é;'; ;\r\n-- a; comment\nselect \"b;\" /* ; */;\n-- the end";
        assert_eq!(statements(script), ["select 'é;'", "-- a; comment\nselect \"b;\" /* ; */"]);
        assert_eq!(statements("select 1; select 'a; b"), ["select 1", "select 'a; b"]);
    }
}
