//! Finding a table's files, and facts about them that are remembered for as long as they stay the same.
//!
//! The coordinator does this for files that every node can read, and a node for those on its own disk.

mod compression;
mod data_file;
mod folder;
mod footer;
mod lake;
mod listing;
mod object;
mod options;
mod partitions;
pub mod read;
mod s3;
mod slabs;
mod source;
mod stamp;
mod statistics;
mod strays;
pub mod text;
mod thrift;
mod types;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

pub use self::compression::{Compression, Compressor};
pub use self::data_file::{Bounds, DataFile, Description};
pub use self::folder::{Folder, Roots};
pub use self::footer::read_footer;
pub use self::object::Object;
pub use self::options::{DateOrder, Options};
pub use self::s3::is_url;
pub use self::slabs::{Slab, Slabs, decode, pull};
pub use self::source::{Source, format_of};
pub use self::stamp::Stamp;
pub use self::statistics::{ColumnStatistics, Sample, as_number};
pub use self::types::common_type;
use crate::Result;

const CACHED_FILES_MAX: usize = 16_384;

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
