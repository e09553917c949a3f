//! The formats that results are written in, and the suffixes that stand for them.

use std::path::Path;

use clap::ValueEnum;
use evenkeel_storage::io::Compression;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// Aligned columns, for reading
    Table,
    /// With a header
    Csv,
    /// The same, with tabs
    Tsv,
    /// The same, with vertical bars
    Psv,
    /// An object on each line
    Json,
    /// An Arrow IPC stream
    Arrow,
    /// An Arrow IPC file, of one result only
    Feather,
    /// One result only
    Parquet,
}

impl Format {
    /// The format that a file's suffix stands for, under that of its compression.
    pub fn of_file(path: &Path) -> Self {
        let (inner, compression) = Compression::strip(path);
        match inner.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
            "csv" => Self::Csv,
            "tsv" | "tab" => Self::Tsv,
            "psv" => Self::Psv,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "arrow" | "arrows" => Self::Arrow,
            "feather" | "ipc" => Self::Feather,
            "parquet" | "parq" | "pq" => Self::Parquet,
            "" if compression == Some(Compression::Zip) => Self::Csv,
            _ => Self::Table,
        }
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::Arrow | Self::Feather | Self::Parquet)
    }
}
