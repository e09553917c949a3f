//! The formats that results are written in, and the suffixes that stand for them.

use std::path::Path;

use clap::ValueEnum;
use evenkeel_common::plan::WriteOptions;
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
    /// None for a table.
    pub fn options(self) -> Option<WriteOptions> {
        WriteOptions::named(self.to_possible_value()?.get_name())
    }
}

/// The format that a file's suffix stands for, under that of its compression. None for a table.
pub fn options_of_file(path: &Path) -> Option<WriteOptions> {
    let (inner, compression) = Compression::strip(path);
    match inner.extension() {
        None if compression == Some(Compression::Zip) => WriteOptions::named("csv"),
        suffix => WriteOptions::named(&suffix?.to_string_lossy().to_lowercase()),
    }
}
