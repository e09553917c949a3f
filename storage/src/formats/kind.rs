//! Which format a file is in, by its name or its first bytes.

use std::path::Path;

use evenkeel_common::{Error, Result};

use crate::io::{Compression, Object, SPREADSHEET, ZipEntry};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileKind {
    Parquet,
    Csv,
    Json,
    Arrow,
}

impl FileKind {
    /// `declared` is the format that the table was created with, if any.
    pub fn of(file: &Object, declared: Option<Self>) -> Result<Self> {
        if is_spreadsheet(&file.path) {
            return Err(Error::invalid(SPREADSHEET));
        }
        if let Some(kind) = declared.or_else(|| name_and_kind(&file.path).1) {
            return Ok(kind);
        }
        match file.first_bytes(6).map_err(Error::invalid)?[..] {
            [b'P', b'A', b'R', b'1', ..] => Ok(FileKind::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1'] => Ok(FileKind::Arrow),
            [b'P', b'K', 3, 4, ..] => match name_and_kind(&ZipEntry::only(file).map_err(Error::invalid)?.name).1 {
                Some(kind @ (FileKind::Csv | FileKind::Json)) => Ok(kind),
                _ => Err(Error::invalid("the file in it is not named as CSV or JSON; unpack it first")),
            },
            _ => Err(Error::invalid(
                "its format is not known; name it .parquet, .csv, .tsv, .jsonl or .arrow, or use CREATE EXTERNAL TABLE",
            )),
        }
    }
}

pub fn is_spreadsheet(path: &Path) -> bool {
    ["xlsx", "xlsm", "xlsb", "xls", "ods"].contains(&suffix(path).as_str())
}

/// In lower case.
pub fn suffix(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

pub fn kind_named(name: &str) -> Option<FileKind> {
    match name.to_lowercase().as_str() {
        "parquet" | "parq" | "pq" => Some(FileKind::Parquet),
        "csv" | "tsv" | "tab" | "psv" | "txt" => Some(FileKind::Csv),
        "jsonl" | "ndjson" | "json" => Some(FileKind::Json),
        "arrow" | "arrows" | "feather" | "ipc" => Some(FileKind::Arrow),
        _ => None,
    }
}

/// A file's name without its suffixes, and the kind that those stand for.
pub fn name_and_kind(path: &Path) -> (String, Option<FileKind>) {
    let inner = &Compression::strip(path).0;
    (inner.file_stem().unwrap_or_default().to_string_lossy().into_owned(), kind_named(&suffix(inner)))
}

/// The word after STORED AS for a path. One whose suffix tells nothing is taken to be Parquet, or CSV if compressed.
pub fn format_of(path: &Path) -> String {
    let usual = if Compression::strip(path).1.is_some() { FileKind::Csv } else { FileKind::Parquet };
    format!("{:?}", name_and_kind(path).1.unwrap_or(usual))
}
