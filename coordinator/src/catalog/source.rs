//! Where a table's files are, and how they are to be read.

use std::io::Read;
use std::path::{Path, PathBuf};

use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::CreateExternalTable;
use evenkeel_common::files::FileCache;
use evenkeel_common::{Error, Result};

use super::file::DataFile;

/// Also ends a circle of symbolic links.
const FOLDER_DEPTH_MAX: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileKind {
    Parquet,
    Csv { delimiter: u8, has_header: bool },
}

#[derive(Debug, Default)]
pub struct Source {
    paths: Vec<PathBuf>,
    /// If not given, each file's name tells, or else its first bytes.
    kind: Option<FileKind>,
    /// The columns, if they were declared.
    pub schema: Option<SchemaRef>,
    pub files: FileCache<std::sync::Arc<DataFile>>,
}

impl Source {
    pub fn at(path: &Path) -> Result<Self> {
        Ok(Self { paths: vec![absolute(path)?], ..Self::default() })
    }

    pub fn declared(statement: &CreateExternalTable) -> Result<Self> {
        if !statement.table_partition_cols.is_empty() {
            return Err(Error::invalid("PARTITIONED BY is not supported"));
        }
        let mut kind = kind_named(&statement.file_type).ok_or_else(|| {
            Error::invalid(format!("a table cannot be stored as {}; use PARQUET, CSV or TSV", statement.file_type))
        })?;
        for (option, value) in &statement.options {
            match (&mut kind, option.trim_start_matches("format."), value.to_lowercase().as_str(), value.as_bytes()) {
                (FileKind::Csv { has_header, .. }, "has_header", truth @ ("true" | "false"), _) => {
                    *has_header = truth == "true"
                }
                (FileKind::Csv { delimiter, .. }, "delimiter", _, [byte]) => *delimiter = *byte,
                (FileKind::Csv { delimiter, .. }, "delimiter", "\\t", _) => *delimiter = b'\t',
                (_, option, ..) => {
                    let known = "CSV takes has_header (true or false) and delimiter (one character)";
                    return Err(Error::invalid(format!("the option {option} cannot be '{value}' here; {known}")));
                }
            }
        }
        Ok(Self {
            paths: statement.locations.iter().map(|path| absolute(Path::new(path))).collect::<Result<_>>()?,
            kind: Some(kind),
            schema: Some(statement.schema.inner().clone()).filter(|schema| !schema.fields().is_empty()),
            files: FileCache::default(),
        })
    }

    pub fn path(&self) -> &Path {
        self.paths.first().map_or(Path::new(""), PathBuf::as_path)
    }

    /// The table's files, in name order.
    pub fn list(&self) -> Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        self.paths.iter().try_for_each(|path| walk(path, 0, &mut files))?;
        Ok(files)
    }

    pub fn kind_of(&self, path: &Path, mut file: &std::fs::File) -> Result<FileKind> {
        if let Some(kind) = self.kind.or_else(|| kind_by_suffix(path)) {
            return Ok(kind);
        }
        let mut magic = [0; 4];
        if file.read_exact(&mut magic).is_ok() && &magic == b"PAR1" {
            return Ok(FileKind::Parquet);
        }
        Err(Error::file(path, "its format is not known; name it .parquet, .csv or .tsv, or use CREATE EXTERNAL TABLE"))
    }
}

fn absolute(path: &Path) -> Result<PathBuf> {
    path.metadata().and_then(|_| std::path::absolute(path)).map_err(|cause| Error::file(path, cause))
}

fn kind_named(name: &str) -> Option<FileKind> {
    match name.to_lowercase().as_str() {
        "parquet" | "parq" | "pq" => Some(FileKind::Parquet),
        "csv" => Some(FileKind::Csv { delimiter: b',', has_header: true }),
        "tsv" => Some(FileKind::Csv { delimiter: b'\t', has_header: true }),
        _ => None,
    }
}

fn kind_by_suffix(path: &Path) -> Option<FileKind> {
    kind_named(path.extension()?.to_str()?)
}

pub fn has_data_suffix(path: &Path) -> bool {
    kind_by_suffix(path).is_some()
}

/// What is in a folder, in name order, except hidden files and markers such as `_SUCCESS`.
pub fn visible_entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = folder.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let entries = entries.map_err(|cause| Error::file(folder, cause))?.into_iter();
    let visible = entries.filter(|entry| !entry.file_name().to_string_lossy().starts_with(['.', '_']));
    let mut paths: Vec<PathBuf> = visible.map(|entry| entry.path()).collect();
    paths.sort();
    Ok(paths)
}

fn walk(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
    let metadata = path.metadata().map_err(|cause| Error::file(path, cause))?;
    if metadata.is_file() {
        files.push(path.to_owned());
        Ok(())
    } else if !metadata.is_dir() {
        Err(Error::file(path, "it is neither a regular file nor a folder"))
    } else if depth == FOLDER_DEPTH_MAX {
        Err(Error::file(path, format!("folders are nested more than {FOLDER_DEPTH_MAX} deep")))
    } else {
        visible_entries(path)?.iter().try_for_each(|entry| walk(entry, depth + 1, files))
    }
}
