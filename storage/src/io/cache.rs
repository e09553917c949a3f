//! Facts about files, which are remembered for as long as the files stay the same.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use evenkeel_common::Result;
use evenkeel_common::plan::FileVersion;

const FILES_MIN: usize = 16_384;

/// Empty until it has been learnt. It is locked meanwhile, so that only one thread does that.
type Fact<T> = Arc<Mutex<Option<T>>>;

/// Remembers one fact per file.
#[derive(Debug)]
pub struct FileCache<T> {
    facts: Mutex<HashMap<PathBuf, (FileVersion, Fact<T>)>>,
    files_max: AtomicUsize,
}

impl<T> Default for FileCache<T> {
    fn default() -> Self {
        Self { facts: Mutex::default(), files_max: FILES_MIN.into() }
    }
}

impl<T: Clone> FileCache<T> {
    /// Lets it hold so many files, which are all in use at once, and those that take their places.
    pub fn make_room_for(&self, files: usize) {
        self.files_max.fetch_max(2 * files, Relaxed);
    }

    /// The fact about this version of the file, if it is at hand.
    pub fn known(&self, path: &Path, version: FileVersion) -> Option<T> {
        self.fact(path, version).try_lock().ok()?.clone()
    }

    /// The fact about this version of the file. `learn` finds it if it is not known.
    pub fn get(&self, path: &Path, version: FileVersion, learn: impl FnOnce() -> Result<T>) -> Result<T> {
        let fact = self.fact(path, version);
        let mut fact = fact.lock().unwrap_or_else(PoisonError::into_inner);
        match &*fact {
            Some(known) => Ok(known.clone()),
            None => Ok(fact.insert(learn()?).clone()),
        }
    }

    fn fact(&self, path: &Path, version: FileVersion) -> Fact<T> {
        let mut facts = self.facts.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, fact)) = facts.get(path).filter(|(known, _)| *known == version) {
            return fact.clone();
        }
        if facts.len() >= self.files_max.load(Relaxed) {
            // Any eighth goes. If the oldest did, a scan of a few files too many would never find one.
            let mut keeps = (0..8).map(|nth| nth > 0).cycle();
            facts.retain(|_, _| keeps.next() == Some(true));
        }
        facts.entry(path.to_owned()).insert_entry((version, Fact::default())).get().1.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_of_too_many_files_still_finds_most() {
        let (cache, version, mut misses) = (FileCache::default(), FileVersion::new(1, 1, None::<&str>), 0);
        for file in (0..FILES_MIN + 100).cycle().take(2 * (FILES_MIN + 100)) {
            let learn = || {
                misses += 1;
                Ok(file)
            };
            assert_eq!(cache.get(Path::new(&file.to_string()), version, learn).unwrap(), file);
        }
        assert!(misses < FILES_MIN * 3 / 2, "{misses}");
    }
}
