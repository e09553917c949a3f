//! `COPY ... TO`. The client writes the file, so all that is done here is to take the statement apart.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;
use evenkeel_common::{Error, Result};

use crate::{diagnose, script};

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
        Self::rest(&mut parser).map(Some).map_err(|cause| diagnose::syntax(sql, Error::invalid(cause)))
    }

    fn rest(parser: &mut Parser) -> Result<Self, ParserError> {
        let query = match parser.consume_token(&Token::LParen) {
            true => {
                parser.parse_query().and_then(|query| parser.expect_token(&Token::RParen).map(|_| query.to_string()))?
            }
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
