//! Finding a table's files, and facts about them that are remembered for as long as they stay the same.
//!
//! The coordinator does this for files that every node can read, and a node for those on its own disk.

mod data_file;
mod folder;
mod footer;
mod listing;
mod object;
mod options;
mod partitions;
pub mod read;
mod s3;
mod slabs;
mod source;
mod statistics;
pub mod text;

use std::collections::HashMap;
use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use arrow::datatypes::{DataType, Field, Schema};
use serde::{Deserialize, Serialize};

pub use self::data_file::{Bounds, DataFile, Description};
pub use self::folder::{Folder, Roots};
pub use self::footer::read_footer;
pub use self::object::Object;
pub use self::options::{DateOrder, Options};
pub use self::s3::is_url;
pub use self::slabs::{Slab, Slabs, decode, pull};
pub use self::source::{Source, format_of};
pub use self::statistics::{ColumnStatistics, Sample, as_number};
use crate::Result;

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

/// The form in which columns' names are compared.
pub fn folded(name: &str) -> String {
    name.trim().to_lowercase()
}

fn working_schema(stored: &Schema) -> Arc<Schema> {
    let field = |field: &Arc<Field>| field.as_ref().clone().with_data_type(working_type(field.data_type()));
    Arc::new(Schema::new(stored.fields().iter().map(field).collect::<Vec<_>>()))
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
