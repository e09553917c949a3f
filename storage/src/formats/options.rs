//! What a user may say about text files, where they would not be read right by themselves.

use encoding_rs::Encoding;
use evenkeel_common::plan::text::{DateOrder, NullText};
use evenkeel_common::{Error, Result};

/// What is not given is found out from the file.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadOptions {
    pub(super) delimiter: Option<u8>,
    pub(super) header_rows: Option<usize>,
    pub(super) skip_rows: Option<usize>,
    pub(super) footer_rows: Option<usize>,
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) has_decimal_comma: Option<bool>,
    pub(super) ignores_quotes: bool,
    pub(super) escapes_by_backslash: Option<bool>,
    pub(super) keeps_blank_rows: Option<bool>,
    pub(super) null_text: Option<NullText>,
}

impl ReadOptions {
    /// Sets one option.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let (word, count) = (value.to_lowercase(), value.parse().ok().filter(|count| *count <= 1000));
        match (name.to_lowercase().trim_start_matches("format."), word.as_str(), value.as_bytes()) {
            ("delimiter", _, [byte]) if !b"\"\r\n".contains(byte) => self.delimiter = Some(*byte),
            ("delimiter", "\\t" | "tab", _) => self.delimiter = Some(b'\t'),
            ("has_header", "true" | "false", _) => self.header_rows = Some(usize::from(word == "true")),
            ("header_rows", ..) if count.is_some() => self.header_rows = count,
            ("skip_rows", ..) if count.is_some() => self.skip_rows = count,
            ("footer_rows", ..) if count.is_some() => self.footer_rows = count,
            ("encoding", _, label) if Encoding::for_label_no_replacement(label).is_some() => {
                self.encoding = Encoding::for_label(label)
            }
            ("date_order", "dmy", _) => self.date_order = Some(DateOrder::Dmy),
            ("date_order", "mdy", _) => self.date_order = Some(DateOrder::Mdy),
            ("date_order", "ymd", _) => self.date_order = Some(DateOrder::Ymd),
            ("decimal", "point" | "comma", _) => self.has_decimal_comma = Some(word == "comma"),
            ("quotes", "on" | "off", _) => self.ignores_quotes = word == "off",
            ("escape", "backslash" | "\\", _) => self.escapes_by_backslash = Some(true),
            ("escape", "quote" | "\"", _) => self.escapes_by_backslash = Some(false),
            ("blank_rows", "skip" | "keep", _) => self.keeps_blank_rows = Some(word == "keep"),
            ("null", ..) if let Some(text) = NullText::new(value) => self.null_text = Some(text),
            _ => {
                return Err(Error::invalid(format!(
                    "the option {name} cannot be '{value}'; the options are delimiter (one character), has_header (true, false), \
                     header_rows, skip_rows, footer_rows, encoding (such as windows-1251), date_order (dmy, mdy, ymd), \
                     decimal (point, comma), quotes (on, off), escape (quote, backslash), blank_rows (skip, keep) \
                     and null (up to 16 bytes)"
                )));
            }
        }
        Ok(())
    }
}

/// How a message tells the user to set an option.
pub(super) fn advice(name: &str, values: &str) -> String {
    format!("set the option {name} to {values}, by --read {name}=... or in the OPTIONS of CREATE EXTERNAL TABLE")
}
