//! Results that stay with the nodes. In their place, the client gets a row about each file or part.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use arrow::array::{AsArray, BinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use super::Shape;
use crate::{Error, Result};

/// Where the rows go.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Sink {
    /// Into files.
    Files(Box<Write>),
    /// Each node keeps its own for a client to fetch, under these names and types.
    Nodes(Shape),
}

/// Files to write. Each run of a query names its own differently.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    /// An absolute path, or a URL.
    pub folder: PathBuf,
    /// What the files' names have in them, and no others'.
    pub mark: String,
    /// The names and types that the rows are given.
    pub shape: Shape,
    /// The columns whose values name folders, and are not in the files.
    pub partition_by: Vec<usize>,
    /// The columns that may not be NULL.
    pub required: Vec<usize>,
    /// How they are encoded.
    pub options: WriteOptions,
}

/// How a file is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names say it")]
pub struct WriteOptions {
    pub format: WriteFormat,
    /// Without one, Parquet gets Snappy, and text what its suffix says.
    pub codec: Option<Codec>,
    pub delimiter: u8,
    pub has_header: bool,
    pub row_group_rows: usize,
}

/// The formats that can be written.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names say it")]
pub enum WriteFormat {
    Parquet,
    Csv,
    Json,
    /// An IPC stream.
    Arrow,
    /// An IPC file.
    Feather,
}

/// The kinds of compression that can be asked for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names say it")]
pub enum Codec {
    None,
    Snappy,
    Gzip,
    Zstd,
    Lz4,
    Brotli,
}

impl WriteOptions {
    /// The usual options of a format.
    pub fn new(format: WriteFormat) -> Self {
        Self { format, codec: None, delimiter: b',', has_header: true, row_group_rows: 122_880 }
    }

    /// The same for a format's name or suffix, in lower case.
    pub fn named(name: &str) -> Option<Self> {
        let csv = |delimiter| Self { delimiter, ..Self::new(WriteFormat::Csv) };
        Some(match name {
            "csv" => csv(b','),
            "tsv" | "tab" => csv(b'\t'),
            "psv" => csv(b'|'),
            "json" | "jsonl" | "ndjson" => Self::new(WriteFormat::Json),
            "arrow" | "arrows" => Self::new(WriteFormat::Arrow),
            "feather" | "ipc" => Self::new(WriteFormat::Feather),
            "parquet" | "parq" | "pq" => Self::new(WriteFormat::Parquet),
            _ => return None,
        })
    }

    /// What a file's name ends in.
    pub fn suffix(&self) -> String {
        let text = match self.format {
            WriteFormat::Parquet => return "parquet".into(),
            WriteFormat::Arrow => return "arrows".into(),
            WriteFormat::Feather => return "feather".into(),
            WriteFormat::Csv => "csv",
            WriteFormat::Json => "jsonl",
        };
        match self.codec {
            Some(Codec::Gzip) => format!("{text}.gz"),
            Some(Codec::Zstd) => format!("{text}.zst"),
            _ => text.into(),
        }
    }
}

/// A file that has been written, or a node's part of a result.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Written {
    /// The file's path below its folder, or the part's ticket.
    pub name: String,
    /// For a part, the URL that it is fetched from.
    pub location: String,
    /// Its rows.
    pub rows: u64,
    /// Its size.
    pub bytes: u64,
    /// The values of its partition columns, as text.
    pub partition: Vec<Option<String>>,
    /// For a Parquet file, its statistics as a Delta log has them.
    pub statistics: Option<String>,
}

static WRITTEN: LazyLock<SchemaRef> =
    LazyLock::new(|| Arc::new(Schema::new(vec![Field::new("written", DataType::Binary, true)])));

impl Written {
    /// The columns that a sink emits.
    pub fn schema() -> SchemaRef {
        WRITTEN.clone()
    }

    /// As a row of those.
    pub fn to_row(&self) -> Result<RecordBatch> {
        let bytes = serde_json::to_vec(self).map_err(Error::internal)?;
        Ok(RecordBatch::try_new(Self::schema(), vec![Arc::new(BinaryArray::from_iter_values([bytes]))])?)
    }

    /// Reads such rows.
    pub fn from_rows(rows: &RecordBatch) -> Result<Vec<Self>> {
        let rows = rows.column(0).as_binary::<i32>().iter().flatten();
        rows.map(|bytes| serde_json::from_slice(bytes).map_err(Error::internal)).collect()
    }
}
