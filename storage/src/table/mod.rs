//! Where a table's files are, and how they are to be read.

mod data_file;
mod declaration;
mod folder;
mod lake_files;
mod pruning;
mod sample;
mod sampling;
mod scope;
mod statistics;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::{ArrayRef, StringViewArray};
use arrow::datatypes::{Field, Schema, SchemaRef};
use evenkeel_common::expr::folded;
use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result, catch_panic};

pub use self::data_file::{Bounds, DataFile, Description};
pub use self::declaration::Declaration;
pub use self::folder::Folder;
use self::lake_files::LakeFiles;
pub use self::pruning::Pieces;
pub use self::sample::Sample;
pub use self::scope::Scope;
pub use self::statistics::{ColumnStatistics, as_number};
use crate::formats::kind::{FileKind, kind_named, name_and_kind};
use crate::formats::text::SniffedColumn;
use crate::formats::{FileMetadata, ReadOptions};
use crate::io::{FileCache, Object, is_url};
use crate::lake::{AsOf, Lake};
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
    /// A lake table's columns, which its files need not tell.
    pub columns: Option<SchemaRef>,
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
    /// Its locations are absolute.
    pub declaration: Declaration,
    lake: Mutex<LakeState>,
    metadata_cache: FileCache<Arc<FileMetadata>>,
    /// A text file's types depend on the table's other files, so this holds for as long as all stay the same.
    settled: Mutex<Vec<(Arc<FileMetadata>, Arc<DataFile>)>>,
}

#[derive(Clone, Debug)]
enum LakeState {
    Unknown,
    NoLake,
    Lake(Arc<Lake>, Option<Arc<LakeFiles>>),
}

impl TableFiles {
    /// A file, a folder of files, or a pattern.
    pub fn at(path: &Path, roots: &Roots, options: ReadOptions) -> Result<Self> {
        Self::declared(Declaration { locations: vec![path.to_owned()], ..Declaration::default() }, roots, options)
    }

    /// What a statement names. Its own options come on top of `options`.
    pub fn declared(mut declaration: Declaration, roots: &Roots, mut options: ReadOptions) -> Result<Self> {
        let kind = |name: &String| match name.as_str() {
            "delta" | "iceberg" => Ok(FileKind::Parquet),
            _ => kind_named(name).ok_or_else(|| {
                let name = name.to_uppercase();
                Error::invalid(format!(
                    "a table cannot be stored as {name}; use PARQUET, CSV, TSV, JSON, ARROW, DELTA or ICEBERG"
                ))
            }),
        };
        let kind = declaration.format.as_ref().map(kind).transpose()?;
        for (option, value) in &declaration.options {
            if matches!(kind, Some(FileKind::Parquet | FileKind::Arrow)) {
                return Err(Error::invalid(format!("the option {option} is for text files")));
            }
            options.set(option, value)?;
        }
        let locations =
            declaration.locations.iter().map(|path| Location::new(path, roots)).collect::<Result<Vec<_>>>()?;
        let whole =
            |it: &Location| it.pattern.iter().fold(it.base.clone(), |base, pattern| base.join(pattern.as_str()));
        declaration.locations = locations.iter().map(whole).collect();
        let columns =
            declaration.columns.iter().map(|(name, data_type)| Ok(Field::new(name, data_type.parse()?, true)));
        let schema =
            Some(Arc::new(Schema::new(columns.collect::<Result<Vec<_>>>()?))).filter(|it| !it.fields().is_empty());
        // In a store, looking for a log takes requests, and a name such as `t.csv` is hardly ever a lake table's.
        let is_file =
            |it: &Location| is_url(&it.base) && name_and_kind(&it.base).1.is_some() && !declaration.names_lake();
        let lake = Mutex::new(if locations.iter().any(is_file) { LakeState::NoLake } else { LakeState::Unknown });
        let (metadata_cache, settled) = Default::default();
        Ok(Self { locations, roots: roots.clone(), kind, options, schema, declaration, lake, metadata_cache, settled })
    }

    /// The same table at another time.
    pub fn as_of(&self, as_of: AsOf) -> Result<Self> {
        Self::declared(Declaration { as_of, ..self.declaration.clone() }, &self.roots, self.options)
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
        let state = self.lake.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let opened = match state.clone() {
            LakeState::NoLake => self.open_plain(scope, may_presume),
            LakeState::Lake(lake, known) => self.open_lake(lake, known, scope),
            LakeState::Unknown => Err(Error::internal("it has not been looked at")),
        };
        // A folder may have become a lake table, or ceased to be one.
        let Err(error) = opened else { return opened };
        let found = match &self.locations[..] {
            [Location { base, pattern: None }] => Lake::at(&self.roots, base)?,
            _ => None,
        };
        match (found, state) {
            (Some(_), LakeState::Lake(..)) | (None, LakeState::NoLake) => Err(error),
            (Some(lake), _) => self.open_lake(Arc::new(lake), None, scope),
            (None, _) => {
                *self.lake.lock().unwrap_or_else(PoisonError::into_inner) = LakeState::NoLake;
                self.open_plain(scope, may_presume)
            }
        }
    }

    fn open_lake(&self, lake: Arc<Lake>, known: Option<Arc<LakeFiles>>, scope: &Scope) -> Result<Opened> {
        let files = LakeFiles::of(lake.snapshot(self.declaration.as_of)?, known);
        *self.lake.lock().unwrap_or_else(PoisonError::into_inner) = LakeState::Lake(lake, Some(files.clone()));
        let mut opened = files.open(self, scope)?;
        if let (Some(columns), Some(name)) = (&mut opened.columns, &self.declaration.file_name_column) {
            let path = Arc::new(Field::new(name, arrow::datatypes::DataType::Utf8View, true));
            *columns = Arc::new(Schema::new([&columns.fields()[..], &[path]].concat()));
        }
        Ok(opened)
    }

    /// The column with a file's path, if that is wanted.
    fn file_name_of(&self, path: &Path) -> Vec<(String, ArrayRef)> {
        let value = || Arc::new(StringViewArray::from_iter_values([path.to_string_lossy()])) as ArrayRef;
        self.declaration.file_name_column.iter().map(|name| (name.clone(), value())).collect()
    }

    fn open_plain(&self, scope: &Scope, may_presume: bool) -> Result<Opened> {
        if self.declaration.names_lake() {
            return Err(Error::file(self.path(), "it is not a Delta or Iceberg table"));
        }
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
                found.push((presumed.map_or_else(|| self.inspect(&path, version, self.kind), Ok)?, location));
            }
        }
        let mut settled = self.settled.lock().unwrap_or_else(PoisonError::into_inner);
        if !settled.iter().map(|(known, _)| Arc::as_ptr(known)).eq(found.iter().map(|(now, _)| Arc::as_ptr(now))) {
            *settled = self.settle(found)?;
        }
        Ok(Opened { files: settled.iter().map(|(_, file)| file.clone()).collect(), is_whole, columns: None })
    }

    fn inspect(&self, path: &Path, version: FileVersion, kind: Option<FileKind>) -> Result<Arc<FileMetadata>> {
        self.metadata_cache.get(path, version, || {
            let file = Object::open(&self.roots.storage, path, version)?;
            let inspected =
                catch_panic(|| FileMetadata::of(&self.roots.storage, &file, FileKind::of(&file, kind)?, &self.options));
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
            self.roots.storage.map(files, *at_once, |(path, version)| self.inspect(path, *version, self.kind)).map(drop)
        })
    }

    fn settle(&self, found: Vec<(Arc<FileMetadata>, &Location)>) -> Result<Vec<(Arc<FileMetadata>, Arc<DataFile>)>> {
        strays::refuse(found.iter().map(|(metadata, _)| &**metadata))?;
        let mut columns = HashMap::<String, SniffedColumn>::new();
        for column in found.iter().filter_map(|(metadata, _)| metadata.sniffed()).flat_map(|sniffed| &sniffed.columns) {
            columns.entry(folded(&column.name)).or_default().merge(column);
        }
        let in_files = |schema: &SchemaRef| {
            schema.project(&Vec::from_iter(0..schema.fields().len().saturating_sub(self.declaration.partition_columns)))
        };
        let declared =
            self.schema.as_ref().map(in_files).transpose()?.map(Arc::new).filter(|schema| !schema.fields().is_empty());
        let partitions = partitions::of(found.iter().map(|(metadata, location)| location.below(&metadata.path)));
        let settle = |((metadata, _), mut partitions): ((Arc<FileMetadata>, _), Vec<_>)| {
            let path = &metadata.path;
            partitions.retain(|_| !self.declaration.ignores_partitions);
            partitions.extend(self.file_name_of(path));
            let layout = metadata.sniffed().map(|sniffed| sniffed.layout(&self.options, declared.as_ref(), &columns));
            let layout = layout.transpose().map_err(|cause| cause.in_file(path))?;
            let file = DataFile::new(metadata.clone(), layout, partitions);
            Ok((metadata, Arc::new(file)))
        };
        found.into_iter().zip(partitions).map(settle).collect()
    }
}
