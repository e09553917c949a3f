//! Where a table's files are, and how they are to be read.

mod data_file;
mod folder;
mod pruning;
mod sample;
mod sampling;
mod scope;
mod statistics;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use arrow::datatypes::SchemaRef;
use datafusion_expr::CreateExternalTable;
use evenkeel_common::expr::folded;
use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result, catch_panic};

pub use self::data_file::{Bounds, DataFile, Description};
pub use self::folder::Folder;
pub use self::pruning::Pieces;
pub use self::sample::Sample;
pub use self::scope::Scope;
pub use self::statistics::{ColumnStatistics, as_number};
use crate::formats::kind::{FileKind, kind_named, name_and_kind};
use crate::formats::text::SniffedColumn;
use crate::formats::{FileMetadata, ReadOptions};
use crate::io::{FileCache, Object, is_url};
use crate::listing::{Location, Roots, partitions, strays};

const FOOTERS_AT_ONCE: usize = 64;
/// A file of another format than Parquet is read through, which takes buffers of megabytes unless it is small.
const WHOLE_FILES_AT_ONCE: usize = 4;
const SMALL_FILE_BYTES: u64 = 256 << 10;

/// Some of a table's files, in name order.
pub struct Opened {
    /// The files.
    pub files: Vec<Arc<DataFile>>,
    /// Whether the table has no others.
    pub is_whole: bool,
}

/// A table's files, folders and patterns.
#[derive(Debug)]
pub struct TableFiles {
    locations: Vec<Location>,
    roots: Roots,
    /// If not given, each file's name tells, or else its first bytes.
    kind: Option<FileKind>,
    options: ReadOptions,
    /// The columns, if they were declared, and how many of the last of those are in the names of folders.
    pub schema: Option<SchemaRef>,
    partition_columns: usize,
    metadata_cache: FileCache<Arc<FileMetadata>>,
    /// A text file's types depend on the table's other files, so this holds for as long as all stay the same.
    settled: Mutex<Vec<(Arc<FileMetadata>, Arc<DataFile>)>>,
}

impl TableFiles {
    /// A file, a folder of files, or a pattern.
    pub fn at(path: &Path, roots: &Roots, options: ReadOptions) -> Result<Self> {
        let (locations, (metadata_cache, settled)) = (vec![Location::new(path, roots)?], Default::default());
        Ok(Self {
            locations,
            roots: roots.clone(),
            kind: None,
            options,
            schema: None,
            partition_columns: 0,
            metadata_cache,
            settled,
        })
    }

    /// What CREATE EXTERNAL TABLE names. Its own options come on top of `options`.
    pub fn declared(statement: &CreateExternalTable, roots: &Roots, mut options: ReadOptions) -> Result<Self> {
        let kind = kind_named(&statement.file_type).ok_or_else(|| {
            Error::invalid(format!(
                "a table cannot be stored as {}; use PARQUET, CSV, TSV, JSON or ARROW",
                statement.file_type
            ))
        })?;
        for (option, value) in BTreeMap::from_iter(&statement.options) {
            if matches!(kind, FileKind::Parquet | FileKind::Arrow) {
                return Err(Error::invalid(format!("the option {option} is for text files")));
            }
            options.set(option, value)?;
        }
        let locations = statement.locations.iter().map(|path| Location::new(Path::new(path), roots));
        Ok(Self {
            locations: locations.collect::<Result<_>>()?,
            roots: roots.clone(),
            kind: Some(kind),
            options,
            schema: Some(statement.schema.inner().clone()).filter(|schema| !schema.fields().is_empty()),
            partition_columns: statement.table_partition_cols.len(),
            metadata_cache: FileCache::default(),
            settled: Mutex::default(),
        })
    }

    /// Its first path, to name it by.
    pub fn path(&self) -> &Path {
        self.locations.first().map_or(Path::new(""), |location| &location.base)
    }

    /// The files that are there now, in name order.
    pub fn files(&self) -> Result<Vec<Arc<DataFile>>> {
        Ok(self.open(&Scope::All, false)?.files)
    }

    /// Those of them that are in `scope`. If it `may_presume`, then the first time, large CSV files are not read through. See
    /// [`DataFile::is_presumed`].
    pub fn open(&self, scope: &Scope, may_presume: bool) -> Result<Opened> {
        let is_first = self.settled.lock().unwrap_or_else(PoisonError::into_inner).is_empty();
        let (mut found, mut is_whole) = (Vec::new(), true);
        for location in &self.locations {
            let listing = scope.list(location, &self.roots)?;
            is_whole &= listing.unlisted.is_empty();
            let may_presume = may_presume && is_first && is_whole && self.schema.is_none();
            self.metadata_cache.make_room_for(found.len() + listing.files.len());
            if is_url(&location.base) {
                self.inspect_many(&listing.files)?;
            }
            for (path, version) in listing.files {
                let presume = || {
                    let file = Object::open(&self.roots.storage, &path, version).ok()?;
                    let is_csv = FileKind::of(&file, self.kind).ok()? == FileKind::Csv;
                    is_csv.then(|| FileMetadata::presumed(&self.roots.storage, &file, &self.options))?.map(Arc::new)
                };
                let presumed = (may_presume && !is_url(&path)).then(presume).flatten();
                found.push((presumed.map_or_else(|| self.inspect(&path, version), Ok)?, location));
            }
        }
        let mut settled = self.settled.lock().unwrap_or_else(PoisonError::into_inner);
        if !settled.iter().map(|(known, _)| Arc::as_ptr(known)).eq(found.iter().map(|(now, _)| Arc::as_ptr(now))) {
            *settled = self.settle(found)?;
        }
        Ok(Opened { files: settled.iter().map(|(_, file)| file.clone()).collect(), is_whole })
    }

    fn inspect(&self, path: &Path, version: FileVersion) -> Result<Arc<FileMetadata>> {
        self.metadata_cache.get(path, version, || {
            let file = Object::open(&self.roots.storage, path, version)?;
            let inspected = catch_panic(|| {
                FileMetadata::of(&self.roots.storage, &file, FileKind::of(&file, self.kind)?, &self.options)
            });
            inspected.map(Arc::new).map_err(|cause| file.fault(cause))
        })
    }

    /// Inspects the files in a store that are new, many at a time.
    fn inspect_many(&self, files: &[(PathBuf, FileVersion)]) -> Result<()> {
        let new = files.iter().filter(|(path, version)| self.metadata_cache.known(path, *version).is_none());
        let (light, heavy): (Vec<_>, Vec<_>) = new.partition(|(path, version)| {
            version.bytes <= SMALL_FILE_BYTES || self.kind.or_else(|| name_and_kind(path).1) == Some(FileKind::Parquet)
        });
        [(light, FOOTERS_AT_ONCE), (heavy, WHOLE_FILES_AT_ONCE)].iter().try_for_each(|(files, at_once)| {
            self.roots.storage.map(files, *at_once, |(path, version)| self.inspect(path, *version)).map(drop)
        })
    }

    fn settle(&self, found: Vec<(Arc<FileMetadata>, &Location)>) -> Result<Vec<(Arc<FileMetadata>, Arc<DataFile>)>> {
        strays::refuse(found.iter().map(|(metadata, _)| &**metadata))?;
        let mut columns = HashMap::<String, SniffedColumn>::new();
        for column in found.iter().filter_map(|(metadata, _)| metadata.sniffed()).flat_map(|sniffed| &sniffed.columns) {
            columns.entry(folded(&column.name)).or_default().merge(column);
        }
        let in_files = |schema: &SchemaRef| {
            schema.project(&Vec::from_iter(0..schema.fields().len().saturating_sub(self.partition_columns)))
        };
        let declared =
            self.schema.as_ref().map(in_files).transpose()?.map(Arc::new).filter(|schema| !schema.fields().is_empty());
        let partitions = partitions::of(found.iter().map(|(metadata, location)| location.below(&metadata.path)));
        let settle = |((metadata, _), partitions): ((Arc<FileMetadata>, _), _)| {
            let path = &metadata.path;
            let layout = metadata.sniffed().map(|sniffed| sniffed.layout(&self.options, declared.as_ref(), &columns));
            let layout = layout.transpose().map_err(|cause| cause.in_file(path))?;
            let file = DataFile::new(metadata.clone(), layout, partitions);
            Ok((metadata, Arc::new(file)))
        };
        found.into_iter().zip(partitions).map(settle).collect()
    }
}
