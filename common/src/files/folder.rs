//! A folder in which each entry is a table, and the roots that reading may not leave.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use super::compression::SPREADSHEET;
use super::source::{Source, is_spreadsheet, name_and_kind};
use super::{Compression, Options, folded, is_url, listing};
use crate::{Error, Result};

/// The folders that files may be read from. By default, any.
#[derive(Clone, Debug, Default)]
pub struct Roots(Option<Arc<[PathBuf]>>);

impl Roots {
    /// Only these folders, and what is under them.
    pub fn only<'a>(folders: impl IntoIterator<Item = &'a PathBuf>) -> Result<Self> {
        let real = |folder: &PathBuf| match is_url(folder) {
            true => Ok(folder.clone()),
            false => folder.canonicalize().map_err(|cause| Error::file(folder, cause)),
        };
        Ok(Self(Some(folders.into_iter().map(real).collect::<Result<_>>()?)))
    }

    /// The absolute path of something that exists and may be read. A relative one starts from the first root.
    pub fn admit(&self, path: &Path) -> Result<PathBuf> {
        let Some(roots) = &self.0 else {
            if is_url(path) {
                return Ok(path.to_owned());
            }
            return path.metadata().and_then(|_| std::path::absolute(path)).map_err(|cause| Error::file(path, cause));
        };
        // With `..` and links resolved. One answer for both faults, so that it does not tell what exists elsewhere.
        // A key in S3 has no links, and one with `..` is refused when it is read.
        let whole = roots.first().map(|first| if is_url(path) { path.to_owned() } else { first.join(path) });
        let real = whole.and_then(|whole| if is_url(&whole) { Some(whole) } else { whole.canonicalize().ok() });
        let inside = real.filter(|real| roots.iter().any(|root| real.starts_with(root)));
        inside.ok_or_else(|| Error::file(path, "there is no such file under the cluster's data roots"))
    }
}

/// A folder of tables. It is listed afresh each time, so tables may come and go.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    roots: Roots,
    options: Options,
    /// Kept for what they have learnt of their files.
    sources: Mutex<BTreeMap<PathBuf, Arc<Source>>>,
}

impl Folder {
    /// The folder at `path`.
    pub fn new(path: &Path, roots: Roots, options: Options) -> Result<Self> {
        let path = if is_url(path) {
            path.to_owned()
        } else {
            std::path::absolute(path).map_err(|cause| Error::file(path, cause))?
        };
        let folder = Self { path, roots, options, sources: Mutex::default() };
        folder.tables().map(|_| folder)
    }

    /// Each data file and each folder in it, by its stem.
    pub fn tables(&self) -> Result<Vec<(String, PathBuf)>> {
        let (mut tables, mut archives) = (Vec::new(), Vec::new());
        for (path, is_folder) in listing::entries(&self.path)? {
            match (name_and_kind(&path), Compression::strip(&path).1) {
                ((name, _), _) if is_folder => tables.push((name, path)),
                ((name, Some(_)), Some(Compression::Bzip2 | Compression::Xz)) | ((name, _), Some(Compression::Zip)) => {
                    archives.push((name, path));
                }
                ((name, Some(_)), _) => tables.push((name, path)),
                _ => {}
            }
        }
        // An archive is often kept beside what was unpacked from it.
        archives.retain(|(name, _)| tables.iter().all(|(other, _)| other != name));
        Ok([tables, archives].concat())
    }

    /// The table with this name.
    pub fn source(&self, name: &str) -> Result<Option<Arc<Source>>> {
        let tables = self.tables()?;
        let mut sources = self.sources.lock().unwrap_or_else(PoisonError::into_inner);
        sources.retain(|known, _| tables.iter().any(|(_, path)| path == known));
        match Vec::from_iter(tables.iter().filter(|(other, _)| other == name))[..] {
            [] => {
                let is_meant = |path: &PathBuf| is_spreadsheet(path) && folded(&name_and_kind(path).0) == folded(name);
                let sheet = listing::entries(&self.path)?.into_iter().map(|(path, _)| path).find(is_meant);
                sheet.map_or(Ok(None), |path| Err(Error::file(&path, SPREADSHEET)))
            }
            [(_, path)] if sources.contains_key(path) => Ok(Some(sources[path].clone())),
            [(_, path)] => Ok(Some(
                sources.entry(path.clone()).or_insert(Arc::new(Source::at(path, &self.roots, self.options)?)).clone(),
            )),
            [(_, first), (_, second), ..] => {
                Err(Error::file(first, format!("{} would be a table of the same name", second.display())))
            }
        }
    }
}
