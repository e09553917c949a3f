//! Cutting a script into statements, and parsing one.

use std::ops::ControlFlow;

use datafusion_sql::parser::{DFParserBuilder, Statement};
use evenkeel_common::{Error, Result};
use sqlparser::ast::{Expr, Value, ValueWithSpan, visit_expressions_mut};
use sqlparser::dialect::{Dialect, GenericDialect, PostgreSqlDialect};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Token, Tokenizer};

use super::short_forms;
use super::tokens::{move_frame_exclusions, supply_select};

/// The longest statement.
pub const STATEMENT_BYTES_MAX: usize = 1 << 20;
/// The parser limits nesting, but reads a chain such as `a + b + c` in a loop, and that becomes a tree as deep as it is
/// long. Everything after it walks such trees by recursion, and some of it in quadratic time.
const OPERATORS_MAX: usize = 2000;

pub(crate) fn check_size(sql: &str) -> Result<()> {
    if sql.len() > STATEMENT_BYTES_MAX {
        return Err(Error::invalid(format!(
            "the statement has {} bytes; the limit is {STATEMENT_BYTES_MAX}",
            sql.len()
        )));
    }
    let depth = depth(&Tokenizer::new(&GenericDialect, sql).tokenize().unwrap_or_default());
    if depth > OPERATORS_MAX {
        return Err(Error::invalid(format!(
            "the statement is too deep: it chains more than {OPERATORS_MAX} operators and keywords"
        )));
    }
    Ok(())
}

pub(crate) fn parse(sql: &str) -> Result<Statement> {
    check_size(sql)?;
    let parse_as = |dialect: &dyn Dialect| {
        let mut tokens = Tokenizer::new(dialect, sql).tokenize_with_location().map_err(Error::invalid)?;
        short_forms::spell_out(&mut tokens)?;
        supply_select(&mut tokens);
        move_frame_exclusions(&mut tokens);
        Ok::<_, Error>(DFParserBuilder::new(tokens).with_dialect(dialect).build()?.parse_statements()?)
    };
    // Our forms take words that may be aliases. Only the last dialect knows MATERIALIZED.
    let others = |error| parse_as(&GenericDialect).or_else(|_| parse_as(&PostgreSqlDialect {})).or(Err(error));
    let mut statements = parse_as(&super::dialect::Dialect).or_else(others)?;
    let (Some(mut statement), None) = (statements.pop_front(), statements.front()) else {
        return Err(Error::invalid("expected exactly one statement"));
    };
    number_parameters(&mut statement);
    Ok(statement)
}

/// Turns each `?` into `$1`, `$2` and so on, in the order of the text.
fn number_parameters(statement: &mut Statement) {
    let statement = match statement {
        Statement::Statement(statement) => statement,
        Statement::Explain(explain) => return number_parameters(&mut explain.statement),
        _ => return,
    };
    let mut each_mark = |visit: &mut dyn FnMut(Location, &mut String)| {
        let _ = visit_expressions_mut(&mut **statement, |expr| {
            if let Expr::Value(ValueWithSpan { value: Value::Placeholder(name), span }) = expr
                && name == "?"
            {
                visit(span.start, name);
            }
            ControlFlow::<()>::Continue(())
        });
    };
    let mut places = Vec::new();
    each_mark(&mut |place, _| places.push(place));
    places.sort();
    each_mark(&mut |place, name| *name = format!("${}", places.partition_point(|other| *other <= place)));
}

/// A bound on the depth of a statement's tree: the operators and keywords on the longest way down through its
/// parentheses. The items of a list in parentheses, such as rows of VALUES, do not add up.
fn depth(tokens: &[Token]) -> usize {
    #[derive(Default)]
    struct Level {
        chained: usize,
        below: usize,
        is_query: bool,
        deepest_item: usize,
    }
    let deepest = |level: &Level| level.deepest_item.max(level.chained + level.below);
    let mut levels = vec![Level { is_query: true, ..Level::default() }];
    for token in tokens {
        if matches!(token, Token::RParen | Token::RBracket) && levels.len() > 1 {
            let inner = levels.pop().map_or(0, |level| 1 + deepest(&level));
            levels.last_mut().into_iter().for_each(|outer| outer.below = outer.below.max(inner));
            continue;
        }
        let level = levels.last_mut().expect("the outermost level stays");
        match token {
            Token::LParen | Token::LBracket => {
                level.chained += usize::from(*token == Token::LBracket);
                levels.push(Level::default());
            }
            Token::Comma if !level.is_query => *level = Level { deepest_item: deepest(level), ..Level::default() },
            Token::Word(word) if word.keyword == Keyword::NoKeyword => {}
            Token::Word(word) => {
                (level.chained, level.is_query) = (level.chained + 1, level.is_query || word.keyword == Keyword::SELECT)
            }
            Token::Comma | Token::Period | Token::Whitespace(_) | Token::Number(..) | Token::SingleQuotedString(_) => {}
            _ => level.chained += 1,
        }
    }
    levels.iter().map(deepest).sum()
}

/// Whether a script ends where a statement does, so that more lines could not change what it has.
pub fn is_complete(script: &str) -> bool {
    let tokens = Tokenizer::new(&GenericDialect, script).tokenize();
    tokens.is_ok_and(|tokens| {
        tokens.iter().rfind(|token| !matches!(token, Token::Whitespace(_))).is_none_or(|last| *last == Token::SemiColon)
    })
}

/// Finds where tokens are in `text`. They must be asked for in order.
pub(crate) fn offsets(text: &str) -> impl FnMut(Location) -> usize {
    let (mut characters, mut here) = (text.char_indices(), Location::new(1, 1));
    move |wanted| {
        let found = characters.find(|(_, character)| {
            let next = if *character == '\n' { (here.line + 1, 1) } else { (here.line, here.column + 1) };
            std::mem::replace(&mut here, next.into()) == wanted
        });
        found.map_or(text.len(), |(offset, _)| offset)
    }
}

/// The statements of a script, without the semicolons between them. Where the text stops being SQL, as in a string
/// that is never closed, the rest is the last statement, and fails when it is run.
pub fn statements(script: &str) -> Vec<&str> {
    let script = script.trim_start_matches('\u{feff}');
    let mut tokens = Vec::new();
    let is_broken = Tokenizer::new(&GenericDialect, script).tokenize_with_location_into_buf(&mut tokens).is_err();

    let mut offset_of = offsets(script);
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
    use super::{parse, statements};

    #[test]
    fn a_long_chain_is_refused_and_a_long_list_is_not() {
        let refusal = |sql: String| parse(&sql).unwrap_err().to_string();
        assert!(refusal(format!("select 1{}", " + 1".repeat(100_000))).contains("too deep"));
        assert!(refusal(format!("select 1, 2{}", " union select 1, 2".repeat(5000))).contains("too deep"));
        assert!(refusal(format!("select {}", "(".repeat(300_000) + &")".repeat(300_000))).contains("too deep"));
        assert!(refusal(format!("select '{}'", "x".repeat(1 << 20))).contains("limit"));
        assert!(parse(&format!("select 1 in (0{})", ", -1".repeat(5000))).is_ok());
        assert!(parse(&format!("values (0, null){}", ", (-1, null)".repeat(5000))).is_ok());
    }

    #[test]
    fn only_a_bare_semicolon_ends_a_statement() {
        let script = "select 'é;'; ;\r\n-- a; comment\nselect \"b;\" /* ; */;\n-- the end";
        assert_eq!(statements(script), ["select 'é;'", "-- a; comment\nselect \"b;\" /* ; */"]);
        assert_eq!(statements("select 1; select 'a; b"), ["select 1", "select 'a; b"]);
    }
}
