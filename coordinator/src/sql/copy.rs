//! Taking `COPY ... TO` apart.

use std::path::Path;

use evenkeel_common::plan::{Codec, WriteFormat, WriteOptions};
use evenkeel_common::{Error, Result};
use evenkeel_storage::io::{Compression, is_url};
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::{diagnose, script};

const OPTIONS: &str = "FORMAT, COMPRESSION, DELIMITER, HEADER, ROW_GROUP_SIZE, PARTITION_BY, PER_THREAD_OUTPUT, OVERWRITE \
                       or APPEND";

/// A statement that writes a query's result to a file, or to files in a folder.
pub struct CopyTo {
    /// The query.
    pub query: String,
    /// The file or folder.
    pub path: String,
    /// How to encode the rows.
    pub options: WriteOptions,
    pub(crate) is_folder: bool,
    pub(crate) partition_by: Vec<String>,
    pub(crate) if_not_empty: IfNotEmpty,
}

/// What is done where a folder has files already.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum IfNotEmpty {
    Fail,
    Overwrite,
    Append,
}

/// An option's name in lower case, and its values.
type CopyOption = (String, Vec<String>);

impl CopyTo {
    /// Whether it is one file on the client's machine. All else is written by the cluster.
    pub fn is_for_client(&self) -> bool {
        !self.is_folder && !is_url(self.path.as_ref())
    }

    /// None if the statement is of another kind.
    pub fn parse(sql: &str) -> Result<Option<Self>> {
        let Ok(mut parser) = Parser::new(&GenericDialect).try_with_sql(sql) else { return Ok(None) };
        if !parser.parse_keyword(Keyword::COPY) {
            return Ok(None);
        }
        script::check_size(sql)?;
        let parts = Self::rest(&mut parser, sql).map_err(|cause| diagnose::syntax(sql, Error::invalid(cause)))?;
        Self::with_options(parts).map(Some)
    }

    fn with_options((query, path, given): (String, String, Vec<CopyOption>)) -> Result<Self> {
        let has = |wanted: &str| given.iter().find(|(name, _)| name == wanted).map(|(_, values)| values.concat());
        let (inner, compression) = Compression::strip(path.as_ref());
        let suffix = inner.extension().map(|suffix| suffix.to_string_lossy().into_owned());
        let is_folder = path.ends_with('/') || has("partition_by").is_some();
        let usual = if is_folder || has("per_thread_output").is_some() { Some("parquet") } else { None };
        let usual = usual.or((compression == Some(Compression::Zip) && suffix.is_none()).then_some("csv"));
        let named = |name: String| WriteOptions::named(&name.to_lowercase());
        let options =
            has("format").map_or_else(|| suffix.and_then(named).or_else(|| WriteOptions::named(usual?)), named);
        let advice = "name it .parquet, .csv, .tsv, .json, .arrow or .feather, or add one of those as in STORED AS CSV";
        let options = options.ok_or_else(|| Error::file(Path::new(&path), advice))?;
        let mut copy =
            Self { query, path, options, is_folder, partition_by: Vec::new(), if_not_empty: IfNotEmpty::Fail };
        given.iter().try_for_each(|(name, values)| copy.set(name, values))?;
        if compression.is_some() && !copy.is_folder && !matches!(options.format, WriteFormat::Csv | WriteFormat::Json) {
            return Err(Error::file(
                copy.path.as_ref(),
                "only text is compressed as a whole file; leave out the last suffix",
            ));
        }
        if copy.if_not_empty == IfNotEmpty::Append && !copy.is_folder {
            return Err(Error::invalid("APPEND adds files to a folder; end the path with a slash"));
        }
        Ok(copy)
    }

    fn set(&mut self, name: &str, values: &[String]) -> Result<()> {
        let (value, format) = (values.join(", "), self.options.format);
        let invalid = || Error::invalid(format!("the option {name} cannot be '{value}' for {format:?} files"));
        let word = value.to_lowercase();
        let is_on = || match word.as_str() {
            "" | "true" | "on" | "1" => Ok(true),
            "false" | "off" | "0" => Ok(false),
            _ => Err(invalid()),
        };
        match (name, format) {
            ("format", _) => {}
            ("partition_by", _) if !values.is_empty() => self.partition_by = values.to_vec(),
            ("per_thread_output", _) => self.is_folder |= is_on()?,
            ("overwrite", _) if is_on()? => self.if_not_empty = IfNotEmpty::Overwrite,
            ("append", _) if is_on()? => self.if_not_empty = IfNotEmpty::Append,
            ("overwrite" | "append", _) => {}
            ("header", WriteFormat::Csv) => self.options.has_header = is_on()?,
            ("header", _) if is_on()? => {}
            ("delimiter" | "delim" | "sep", WriteFormat::Csv) => {
                self.options.delimiter = match value.as_bytes() {
                    [byte] if !b"\"\r\n".contains(byte) => *byte,
                    b"\\t" => b'\t',
                    _ => return Err(invalid()),
                }
            }
            ("row_group_size", WriteFormat::Parquet) => {
                self.options.row_group_rows = value.parse().ok().filter(|rows| *rows > 0).ok_or_else(invalid)?;
            }
            ("compression" | "codec", _) => {
                self.options.codec = Some(match (word.as_str(), format) {
                    ("none" | "uncompressed", _) => Codec::None,
                    (_, WriteFormat::Arrow | WriteFormat::Feather) => return Err(invalid()),
                    ("gzip", _) => Codec::Gzip,
                    ("zstd", _) => Codec::Zstd,
                    ("snappy", WriteFormat::Parquet) => Codec::Snappy,
                    ("lz4" | "lz4_raw", WriteFormat::Parquet) => Codec::Lz4,
                    ("brotli", WriteFormat::Parquet) => Codec::Brotli,
                    _ => return Err(invalid()),
                });
            }
            ("partition_by" | "header" | "delimiter" | "delim" | "sep" | "row_group_size", _) => return Err(invalid()),
            _ => return Err(Error::invalid(format!("COPY has no option {name}; it takes {OPTIONS}"))),
        }
        Ok(())
    }

    fn rest(parser: &mut Parser, sql: &str) -> Result<(String, String, Vec<CopyOption>), ParserError> {
        let query = match parser.consume_token(&Token::LParen) {
            true => enclosed_query(parser, sql)?.to_owned(),
            false => format!("select * from {}", parser.parse_object_name(false)?),
        };
        parser.expect_keyword(Keyword::TO)?;
        let (path, mut options) = (parser.parse_literal_string()?, Vec::new());
        if parser.parse_keywords(&[Keyword::STORED, Keyword::AS]) {
            options.push(("format".into(), vec![word(parser)?]));
        }
        if parser.parse_keywords(&[Keyword::PARTITIONED, Keyword::BY]) {
            options.push(("partition_by".into(), values(parser)?));
        }
        _ = parser.parse_keyword(Keyword::WITH);
        if parser.consume_token(&Token::LParen) {
            options.extend(parser.parse_comma_separated(|parser| Ok((word(parser)?.to_lowercase(), values(parser)?)))?);
            parser.expect_token(&Token::RParen)?;
        }
        _ = parser.consume_token(&Token::SemiColon);
        parser.expect_token(&Token::EOF)?;
        Ok((query, path, options))
    }
}

fn word(parser: &mut Parser) -> Result<String, ParserError> {
    let next = parser.next_token();
    match &next.token {
        Token::Word(word) => Ok(word.value.clone()),
        Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) | Token::Number(text, _) => {
            Ok(text.clone())
        }
        _ => parser.expected("a name or a value", next),
    }
}

/// An option's values: none, one, or several in parentheses.
fn values(parser: &mut Parser) -> Result<Vec<String>, ParserError> {
    if matches!(parser.peek_token().token, Token::Comma | Token::RParen) {
        return Ok(Vec::new());
    }
    if !parser.consume_token(&Token::LParen) {
        return Ok(vec![word(parser)?]);
    }
    let values = parser.parse_comma_separated(word)?;
    parser.expect_token(&Token::RParen).map(|_| values)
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
