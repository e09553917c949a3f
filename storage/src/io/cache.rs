//! Facts about files, which are remembered for as long as the files stay the same.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use evenkeel_common::Result;
use evenkeel_common::plan::FileVersion;

const CACHED_FILES_MAX: usize = 16_384;

/// Remembers one fact per file.
#[derive(Debug)]
pub struct FileCache<T>(Mutex<HashMap<PathBuf, (FileVersion, T)>>);

impl<T> Default for FileCache<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> FileCache<T> {
    /// The fact about this version of the file. `learn` finds it if it is not known.
    pub fn get(&self, path: &Path, version: FileVersion, learn: impl FnOnce() -> Result<T>) -> Result<T> {
        let lock = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, fact)) = lock().get(path).filter(|(known, _)| *known == version) {
            return Ok(fact.clone());
        }
        let fact = learn()?;
        let mut facts = lock();
        if facts.len() >= CACHED_FILES_MAX {
            facts.clear();
        }
        facts.insert(path.to_owned(), (version, fact.clone()));
        Ok(fact)
    }
}
