//! Delta Lake and Iceberg tables. Their metadata gives a [`Snapshot`]: the columns, and the Parquet files that hold the
//! current rows. The ordinary scan reads those.

mod avro;
mod deletions;
pub mod delta;
mod iceberg;
mod mapping;
pub(crate) mod strays;
mod values;

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, UInt64Array};
use arrow::datatypes::{Fields, SchemaRef};
use bytes::Bytes;
use datafusion_common::ScalarValue;
use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result};
use serde::{Deserialize, Serialize};

pub(crate) use self::deletions::{Deletion, DeletionReader};
pub use self::delta::statistics::delta_statistics;
pub use self::iceberg::rest::RestCatalog;
pub(crate) use self::mapping::FileMapping;
pub use self::values::partition_values;
use crate::io::{Object, Storage, is_url};
use crate::listing::Roots;

/// A file of metadata is read whole.
const METADATA_BYTES_MAX: u64 = 1 << 30;
const REQUESTS_AT_ONCE: usize = 32;

/// Which state of a table is wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum AsOf {
    /// The current one.
    #[default]
    Now,
    /// A Delta table's version, or the id of an Iceberg snapshot.
    Version(i64),
    /// The one that was current at this time, in milliseconds since 1970.
    Time(i64),
}

/// A lake table, with what has been read of its metadata.
#[derive(Debug)]
pub(crate) enum Lake {
    Delta(delta::Log),
    Iceberg(iceberg::Table),
}

impl Lake {
    /// The table at `path`, if there is one. An Iceberg table may also be named by one of its metadata files.
    pub fn at(roots: &Roots, path: &Path) -> Result<Option<Self>> {
        if iceberg::is_metadata(path) {
            return Ok(Some(Self::Iceberg(iceberg::Table::new(roots, path))));
        }
        let folders = [delta::LOG, "metadata"].map(|name| path.join(name));
        let found = roots.storage.map(&folders, at_once(path), |folder| names_in(&roots.storage, folder))?;
        Ok(match &found[..] {
            [log, _] if log.iter().any(|name| delta::is_in_log(name)) => {
                Some(Self::Delta(delta::Log::new(roots, path)))
            }
            [_, metadata] if metadata.iter().any(|name| iceberg::is_metadata(name.as_ref())) => {
                Some(Self::Iceberg(iceberg::Table::new(roots, path)))
            }
            _ => None,
        })
    }

    pub fn snapshot(&self, as_of: AsOf) -> Result<Arc<Snapshot>> {
        match self {
            Self::Delta(log) => log.snapshot(as_of),
            Self::Iceberg(table) => table.snapshot(as_of),
        }
    }
}

/// A table at one moment.
#[derive(Debug)]
pub(crate) struct Snapshot {
    pub schema: SchemaRef,
    /// The same columns, with the ids and names that they have in files.
    pub mapped: Fields,
    pub files: Vec<Arc<LakeFile>>,
    /// By column, found when first needed: the least and greatest values and the NULLs of each file.
    bounds: Vec<OnceLock<Option<[ArrayRef; 3]>>>,
}

/// A Parquet file of a table.
#[derive(Debug)]
pub(crate) struct LakeFile {
    pub path: PathBuf,
    pub bytes: u64,
    /// Deleted ones included.
    pub rows: Option<u64>,
    /// The columns that have one value in it.
    pub partition: Vec<(usize, ScalarValue)>,
    pub deletions: Vec<Deletion>,
    statistics: Statistics,
}

#[derive(Debug)]
enum Statistics {
    Delta(Option<Arc<str>>),
    Iceberg(Arc<iceberg::Metrics>),
}

/// What a table's metadata says of one column in one file.
#[derive(Default)]
struct Summary {
    ends: [Option<ScalarValue>; 2],
    nulls: Option<u64>,
}

impl Snapshot {
    fn new(mapped: Fields, files: Vec<Arc<LakeFile>>) -> Arc<Self> {
        let bounds = mapped.iter().map(|_| OnceLock::new()).collect();
        Arc::new(Self { schema: mapping::logical_schema(&mapped), mapped, files, bounds })
    }

    pub fn bounds(&self, column: usize) -> Option<&[ArrayRef; 3]> {
        let (field, data_type) = (&self.mapped[column], self.schema.field(column).data_type());
        let summary =
            |file: &Arc<LakeFile>| match (file.partition.iter().find(|(at, _)| *at == column), &file.statistics) {
                (Some((_, value)), _) if value.is_null() => Summary { nulls: file.rows, ..Summary::default() },
                (Some((_, value)), _) => Summary { ends: [Some(value.clone()), Some(value.clone())], nulls: Some(0) },
                (None, Statistics::Delta(json)) => delta::statistics::summary(json.as_deref(), field, data_type),
                (None, Statistics::Iceberg(metrics)) => metrics.summary(field, data_type),
            };
        let find = || {
            let unknown = ScalarValue::try_from(data_type).ok().filter(|_| !data_type.is_nested())?;
            let all = Vec::from_iter(self.files.iter().map(summary));
            let end = |at: usize| {
                ScalarValue::iter_to_array(all.iter().map(|it| it.ends[at].clone().unwrap_or(unknown.clone())))
            };
            Some([end(0).ok()?, end(1).ok()?, Arc::new(UInt64Array::from_iter(all.iter().map(|it| it.nulls))) as _])
        };
        self.bounds[column].get_or_init(find).as_ref()
    }
}

fn at_once(path: &Path) -> usize {
    if is_url(path) { REQUESTS_AT_ONCE } else { 1 }
}

/// The names in a folder, which need not be there.
fn names_in(storage: &Storage, folder: &Path) -> Result<Vec<String>> {
    let entries = match storage.entries(folder) {
        Err(_) if !is_url(folder) && storage.disk.kind(folder).is_err() => Vec::new(),
        Err(_) if matches!(storage.disk.kind(folder), Ok(crate::io::PathKind::File(_))) => Vec::new(),
        entries => entries?,
    };
    let name = |(path, _): (PathBuf, bool)| Some(path.strip_prefix(folder).ok()?.to_str()?.to_owned());
    Ok(entries.into_iter().filter_map(name).collect())
}

/// The version of a file that metadata names without its size.
fn version_of(storage: &Storage, path: &Path) -> Result<FileVersion> {
    let found = storage.files_under(path)?.into_iter().find(|(other, _)| other == path);
    found
        .map(|(_, version)| version)
        .ok_or_else(|| Error::file(path, "the table's metadata names it, but it is missing"))
}

fn read_whole(storage: &Storage, path: &Path, version: FileVersion) -> Result<Bytes> {
    if version.bytes > METADATA_BYTES_MAX {
        return Err(Error::file(path, "it is too large for a file of metadata"));
    }
    let file = Object::open(storage, path, version)?;
    file.first_bytes(version.bytes).map_err(|cause| file.fault(Error::invalid(cause)))
}

/// The path of a location in a table's metadata, which may be relative to `folder`.
fn resolve(folder: &Path, location: &str) -> Result<PathBuf> {
    let path = match location.split_once(":/") {
        Some(("s3" | "s3a" | "s3n", rest)) => PathBuf::from(format!("s3:/{rest}")),
        Some(("file", rest)) => Path::new("/").join(rest.trim_start_matches('/')),
        Some((scheme, _)) if scheme.chars().all(|it| it.is_ascii_alphanumeric()) => {
            return Err(unsupported(folder, &format!("files under {scheme}://")));
        }
        _ => folder.join(location),
    };
    Ok(path)
}

fn unsupported(table: &Path, feature: &str) -> Error {
    Error::file(table, format!("the table uses {feature}, which evenkeel does not support"))
}

fn damaged(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::file(path, format!("the table's metadata is damaged: {cause}"))
}
