//! The folders that reading may not leave.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use evenkeel_common::{Error, Result};

use crate::io::{Storage, is_url};

/// The folders that files may be read from. By default, any.
#[derive(Clone, Debug, Default)]
pub struct Roots {
    /// Where the files are.
    pub storage: Storage,
    folders: Option<Arc<[PathBuf]>>,
}

impl Roots {
    /// Any folder of `storage`.
    pub fn anywhere_in(storage: Storage) -> Self {
        Self { storage, folders: None }
    }

    /// Only these folders, and what is under them.
    pub fn only<'a>(folders: impl IntoIterator<Item = &'a PathBuf>) -> Result<Self> {
        let storage = Storage::default();
        let real = |folder: &PathBuf| match is_url(folder) {
            true => Ok(folder.clone()),
            false => storage.disk.canonicalize(folder).map_err(|cause| Error::file(folder, cause)),
        };
        Ok(Self { folders: Some(folders.into_iter().map(real).collect::<Result<_>>()?), storage })
    }

    /// The absolute path of a place that may be written to, and need not exist yet.
    pub fn admit_for_writing(&self, path: &Path) -> Result<PathBuf> {
        let refusal = || Error::file(path, "it is not in a folder that the cluster file's data.writable names");
        let whole = match self.folders.as_deref() {
            _ if is_url(path) => path.to_owned(),
            None => std::path::absolute(path).map_err(|cause| Error::file(path, cause))?,
            Some(roots) => roots.first().ok_or_else(refusal)?.join(path),
        };
        let Some(roots) = &self.folders else { return Ok(whole) };
        let resolved =
            |part: &Path| Some(self.storage.disk.canonicalize(part).ok()?.join(whole.strip_prefix(part).ok()?));
        let real = if is_url(&whole) { Some(whole.clone()) } else { whole.ancestors().find_map(resolved) };
        let is_inside =
            |real: &PathBuf| real.iter().all(|part| part != "..") && roots.iter().any(|root| real.starts_with(root));
        real.filter(is_inside).map(|real| if is_url(&real) { real } else { real.iter().collect() }).ok_or_else(refusal)
    }

    /// The absolute path of something that exists and may be read. A relative one starts from the first root.
    pub fn admit(&self, path: &Path) -> Result<PathBuf> {
        let Some(roots) = &self.folders else {
            if is_url(path) {
                return Ok(path.to_owned());
            }
            return self
                .storage
                .disk
                .kind(path)
                .and_then(|_| std::path::absolute(path))
                .map_err(|cause| Error::file(path, cause));
        };
        // With `..` and links resolved. One answer for both faults, so that it does not tell what exists elsewhere.
        // A key in S3 has no links, and one with `..` is refused when it is read.
        let whole = roots.first().map(|first| if is_url(path) { path.to_owned() } else { first.join(path) });
        let real = whole
            .and_then(|whole| if is_url(&whole) { Some(whole) } else { self.storage.disk.canonicalize(&whole).ok() });
        let inside = real.filter(|real| roots.iter().any(|root| real.starts_with(root)));
        inside.ok_or_else(|| Error::file(path, "there is no such file under the cluster's data roots"))
    }
}
