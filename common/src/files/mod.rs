//! Finding a table's files, and facts about them that are remembered for as long as they stay the same.
//!
//! The coordinator does this for files that every node can read, and a node for those on its own disk.

mod csv;
mod data_file;
mod folder;
pub mod read;
mod source;
mod statistics;

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use arrow::datatypes::{DataType, Field, Schema};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use serde::{Deserialize, Serialize};

pub use self::data_file::{Bounds, DataFile, Description};
pub use self::folder::{Folder, Roots};
pub use self::source::Source;
pub use self::statistics::{ColumnStatistics, Sample, as_number};
use crate::{Error, Result};

const CACHED_FILES_MAX: usize = 16_384;

/// Tells one version of a file from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    /// The file's length.
    pub bytes: u64,
    modified: Option<SystemTime>,
}

impl From<&Metadata> for Stamp {
    fn from(metadata: &Metadata) -> Self {
        Self { bytes: metadata.len(), modified: metadata.modified().ok().filter(|at| *at >= SystemTime::UNIX_EPOCH) }
    }
}

/// Opens a file and tells which version it is.
pub fn open(path: &Path) -> Result<(File, Stamp)> {
    let opened = File::open(path).and_then(|file| Ok((Stamp::from(&file.metadata()?), file)));
    opened.map(|(stamp, file)| (file, stamp)).map_err(|cause| Error::file(path, cause))
}

/// Remembers one fact per file.
#[derive(Debug)]
pub struct FileCache<T>(Mutex<HashMap<PathBuf, (Stamp, T)>>);

impl<T> Default for FileCache<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> FileCache<T> {
    /// The fact about this version of the file. `learn` finds it if it is not known.
    pub fn get(&self, path: &Path, stamp: Stamp, learn: impl FnOnce() -> Result<T>) -> Result<T> {
        let lock = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, fact)) = lock().get(path).filter(|(known, _)| *known == stamp) {
            return Ok(fact.clone());
        }
        let fact = learn()?;
        let mut facts = lock();
        if facts.len() >= CACHED_FILES_MAX {
            facts.clear();
        }
        facts.insert(path.to_owned(), (stamp, fact.clone()));
        Ok(fact)
    }
}

/// Reads a Parquet footer. The schema in it has the types that operators work on.
pub fn read_footer(path: &Path, file: &File) -> Result<ArrowReaderMetadata> {
    let fault = |cause| Error::file(path, format!("not a readable Parquet file ({cause})"));
    let footer = ArrowReaderMetadata::load(file, ArrowReaderOptions::new()).map_err(fault)?;
    let fields = footer.schema().fields().iter();
    let fields: Vec<Field> = fields.map(|f| f.as_ref().clone().with_data_type(working_type(f.data_type()))).collect();
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
    ArrowReaderMetadata::try_new(footer.metadata().clone(), options).map_err(fault)
}

/// Strings become views, which are gathered without copying their bytes, and dictionaries become their values.
fn working_type(stored: &DataType) -> DataType {
    match stored {
        DataType::Utf8 | DataType::LargeUtf8 => DataType::Utf8View,
        DataType::Binary | DataType::LargeBinary => DataType::BinaryView,
        DataType::Dictionary(_, values) => working_type(values),
        other => other.clone(),
    }
}
