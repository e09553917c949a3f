//! `COPY ... TO`. The client writes the file, so all that is done here is to take the statement apart.

use evenkeel_common::{Error, Result};
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::{diagnose, script};

/// A statement that writes a query's result to a file.
pub struct CopyTo {
    /// The query.
    pub query: String,
    /// The file.
    pub path: String,
    /// In lower case, if it was named.
    pub format: Option<String>,
}

impl CopyTo {
    /// None if the statement is of another kind.
    pub fn parse(sql: &str) -> Result<Option<Self>> {
        let Ok(mut parser) = Parser::new(&GenericDialect).try_with_sql(sql) else { return Ok(None) };
        if !parser.parse_keyword(Keyword::COPY) {
            return Ok(None);
        }
        script::check_size(sql)?;
        Self::rest(&mut parser, sql).map(Some).map_err(|cause| diagnose::syntax(sql, Error::invalid(cause)))
    }

    fn rest(parser: &mut Parser, sql: &str) -> Result<Self, ParserError> {
        let query = match parser.consume_token(&Token::LParen) {
            true => enclosed_query(parser, sql)?.to_owned(),
            false => format!("select * from {}", parser.parse_object_name(false)?),
        };
        parser.expect_keyword(Keyword::TO)?;
        let (path, mut format) = (parser.parse_literal_string()?, None);
        if parser.parse_keywords(&[Keyword::STORED, Keyword::AS]) {
            format = Some(parser.parse_identifier()?.value);
        } else if parser.consume_token(&Token::LParen) {
            loop {
                // A header is always written.
                match parser.expect_one_of_keywords(&[Keyword::FORMAT, Keyword::HEADER])? {
                    Keyword::FORMAT => format = Some(parser.parse_identifier()?.value),
                    _ => _ = parser.parse_keyword(Keyword::TRUE),
                }
                if !parser.consume_token(&Token::Comma) {
                    break parser.expect_token(&Token::RParen).map(drop)?;
                }
            }
        }
        _ = parser.consume_token(&Token::SemiColon);
        parser.expect_token(&Token::EOF)?;
        Ok(Self { query, path, format: format.map(|format| format.to_lowercase()) })
    }
}

/// The text up to the closing parenthesis, as it was written: a syntax tree is not always printed as it was read.
fn enclosed_query<'a>(parser: &mut Parser, sql: &'a str) -> Result<&'a str, ParserError> {
    let first = parser.peek_token();
    match &first.token {
        Token::Word(word)
            if matches!(word.keyword, Keyword::SELECT | Keyword::WITH | Keyword::VALUES | Keyword::FROM) => {}
        Token::LParen => {}
        _ => return parser.expected("a query", first),
    }
    let (mut offset_of, mut depth) = (script::offsets(sql), 0);
    loop {
        let next = parser.next_token();
        match next.token {
            Token::LParen => depth += 1,
            Token::RParen if depth == 0 => return Ok(&sql[offset_of(first.span.start)..offset_of(next.span.start)]),
            Token::RParen => depth -= 1,
            Token::EOF => return parser.expected(")", next),
            _ => {}
        }
    }
}
