//! `ATTACH 'warehouse' AS name (TYPE iceberg, ENDPOINT 'url', ...)` and `DETACH name`. Errors quote no value, since it may be
//! a secret.

use evenkeel_common::{Error, Result};
use evenkeel_storage::lake::RestCatalog;
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::binder::normalized;

/// A catalog's name, and the catalog unless it is to be detached.
pub fn parse(sql: &str) -> Result<Option<(String, Option<RestCatalog>)>> {
    let Ok(mut parser) = Parser::new(&GenericDialect).try_with_sql(sql) else { return Ok(None) };
    let Some(verb) = parser.parse_one_of_keywords(&[Keyword::ATTACH, Keyword::DETACH]) else { return Ok(None) };
    let usage = || {
        Error::invalid(
            "write ATTACH 'warehouse' AS name (TYPE iceberg, ENDPOINT 'url'), with TOKEN or with CLIENT_ID and CLIENT_SECRET if \
             it needs them, or DETACH name",
        )
    };
    let mut parts = || {
        let _ = parser.parse_keyword(Keyword::DATABASE);
        if verb == Keyword::DETACH {
            return Ok((String::new(), parser.parse_identifier()?, Vec::new()));
        }
        let (warehouse, _) = (parser.parse_literal_string()?, parser.expect_keyword(Keyword::AS)?);
        let (name, _) = (parser.parse_identifier()?, parser.expect_token(&Token::LParen)?);
        let options = parser.parse_comma_separated(|it| Ok((it.parse_identifier()?, it.parse_identifier()?.value)))?;
        parser.expect_token(&Token::RParen).map(|_| (warehouse, name, options))
    };
    let (warehouse, name, options) = parts().map_err(|_: ParserError| usage())?;
    if !matches!(parser.next_token().token, Token::EOF | Token::SemiColon) {
        return Err(usage());
    }
    let (mut catalog, mut client) = (RestCatalog { warehouse, ..RestCatalog::default() }, (None, None));
    for (option, value) in options {
        match &*normalized(&option) {
            "type" if value.eq_ignore_ascii_case("iceberg") => {}
            "endpoint" => catalog.endpoint = value,
            "token" => catalog.token = Some(value),
            "client_id" => client.0 = Some(value),
            "client_secret" => client.1 = Some(value),
            "authorization_type" if ["none", "oauth2"].contains(&&*value.to_lowercase()) => {}
            _ => return Err(usage()),
        }
    }
    if client.0.is_some() != client.1.is_some() {
        return Err(usage());
    }
    catalog.credential = client.0.zip(client.1).map(|(id, secret)| format!("{id}:{secret}"));
    match verb {
        Keyword::ATTACH if catalog.endpoint.is_empty() => Err(usage()),
        _ => Ok(Some((normalized(&name), Some(catalog).filter(|_| verb == Keyword::ATTACH)))),
    }
}
