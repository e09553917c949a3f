//! A folder in which each entry is a table.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use evenkeel_common::expr::folded;
use evenkeel_common::{Error, Result};

use super::TableFiles;
use crate::formats::ReadOptions;
use crate::formats::kind::{is_spreadsheet, name_and_kind};
use crate::io::{Compression, SPREADSHEET, is_url};
use crate::listing;
use crate::listing::Roots;

/// A folder of tables. It is listed afresh each time, so tables may come and go.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    roots: Roots,
    options: ReadOptions,
    /// Kept for what they have learnt of their files.
    sources: Mutex<BTreeMap<PathBuf, Arc<TableFiles>>>,
}

impl Folder {
    /// The folder at `path`.
    pub fn new(path: &Path, roots: Roots, options: ReadOptions) -> Result<Self> {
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
        for (path, is_folder) in listing::entries(&self.roots.storage, &self.path)? {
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

    /// The table with this name, among the [`Folder::tables`] that were found.
    pub fn source(&self, name: &str, tables: &[(String, PathBuf)]) -> Result<Option<Arc<TableFiles>>> {
        let mut sources = self.sources.lock().unwrap_or_else(PoisonError::into_inner);
        sources.retain(|known, _| tables.iter().any(|(_, path)| path == known));
        match Vec::from_iter(tables.iter().filter(|(other, _)| other == name))[..] {
            [] => {
                let is_meant = |path: &PathBuf| is_spreadsheet(path) && folded(&name_and_kind(path).0) == folded(name);
                let sheet =
                    listing::entries(&self.roots.storage, &self.path)?.into_iter().map(|(path, _)| path).find(is_meant);
                sheet.map_or(Ok(None), |path| Err(Error::file(&path, SPREADSHEET)))
            }
            [(_, path)] if sources.contains_key(path) => Ok(Some(sources[path].clone())),
            [(_, path)] => Ok(Some(
                sources
                    .entry(path.clone())
                    .or_insert(Arc::new(TableFiles::at(path, &self.roots, self.options)?))
                    .clone(),
            )),
            [(_, first), (_, second), ..] => {
                Err(Error::file(first, format!("{} would be a table of the same name", second.display())))
            }
        }
    }
}
