//! Where a table's files are, and how they are to be read.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::CreateExternalTable;

use super::{DataFile, FileCache, Roots};
use crate::{Error, Result, catch_panic};

/// Also ends a circle of symbolic links.
const FOLDER_DEPTH_MAX: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileKind {
    Parquet,
    Csv { delimiter: u8, has_header: bool },
}

/// A table's files and folders.
#[derive(Debug)]
pub struct Source {
    paths: Vec<PathBuf>,
    roots: Roots,
    /// If not given, each file's name tells, or else its first bytes.
    kind: Option<FileKind>,
    /// The columns, if they were declared.
    pub schema: Option<SchemaRef>,
    files: FileCache<Arc<DataFile>>,
}

impl Source {
    /// A file, or a folder of files.
    pub fn at(path: &Path, roots: &Roots) -> Result<Self> {
        let paths = vec![roots.admit(path)?];
        Ok(Self { paths, roots: roots.clone(), kind: None, schema: None, files: FileCache::default() })
    }

    /// What CREATE EXTERNAL TABLE names.
    pub fn declared(statement: &CreateExternalTable, roots: &Roots) -> Result<Self> {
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
            paths: statement.locations.iter().map(|path| roots.admit(Path::new(path))).collect::<Result<_>>()?,
            roots: roots.clone(),
            kind: Some(kind),
            schema: Some(statement.schema.inner().clone()).filter(|schema| !schema.fields().is_empty()),
            files: FileCache::default(),
        })
    }

    /// Its first path, to name it by.
    pub fn path(&self) -> &Path {
        self.paths.first().map_or(Path::new(""), PathBuf::as_path)
    }

    /// The files that are there now, in name order.
    pub fn files(&self) -> Result<Vec<Arc<DataFile>>> {
        let mut paths = Vec::new();
        self.paths.iter().try_for_each(|path| self.walk(path, 0, &mut paths))?;
        let inspect = |path: PathBuf| {
            let (file, stamp) = super::open(&path)?;
            self.files.get(&path, stamp, || catch_panic(|| DataFile::inspect(self, &path, &file, stamp)).map(Arc::new))
        };
        paths.into_iter().map(inspect).collect()
    }

    fn walk(&self, path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<()> {
        let path = self.roots.admit(path)?;
        if path.is_file() {
            files.push(path);
            Ok(())
        } else if !path.is_dir() {
            Err(Error::file(&path, "it is neither a regular file nor a folder"))
        } else if depth == FOLDER_DEPTH_MAX {
            Err(Error::file(&path, format!("folders are nested more than {FOLDER_DEPTH_MAX} deep")))
        } else {
            visible_entries(&path)?.iter().try_for_each(|entry| self.walk(entry, depth + 1, files))
        }
    }

    pub(super) fn kind_of(&self, path: &Path, mut file: &std::fs::File) -> Result<FileKind> {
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
