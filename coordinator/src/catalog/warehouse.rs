//! A catalog that lasts. Each change writes all of it to the next of the numbered files in `_catalog`, and that fails if
//! another process has made the file first. The format is a promise: add fields, and change none.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result, limits};
use evenkeel_storage::io::{Object, Storage};
use evenkeel_storage::table::Declaration;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
const LOG: &str = "_catalog";
/// The files that are kept, so that a reader does not find the latest gone, nor a writer its name free again.
const KEPT: u64 = 100;
const ATTEMPTS_MAX: usize = 1000;
const BYTES_MAX: u64 = 256 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Entry {
    /// A Delta table in a folder of the warehouse, which goes when the table is dropped.
    Table { folder: String },
    /// Somebody's files.
    External { files: Declaration },
    /// The statement that made it, and the names and Arrow types that its columns had then.
    View { sql: String, columns: Vec<(String, String)> },
}

pub type Entries = BTreeMap<String, Entry>;

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    /// The mark of the statement that wrote it.
    mark: String,
    entries: Entries,
}

/// A folder of tables that statements have made, with their catalog.
#[derive(Debug)]
pub struct Warehouse {
    pub(crate) folder: PathBuf,
    storage: Storage,
    latest: Mutex<Option<(PathBuf, FileVersion, Arc<Entries>)>>,
}

/// Why a change has failed.
pub struct Failure {
    pub error: Error,
    /// Whether it may have been made all the same.
    pub is_uncertain: bool,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, is_uncertain: false }
    }
}

impl Warehouse {
    /// `folder` is an absolute path or a URL. It need not exist.
    pub fn new(folder: PathBuf, storage: Storage) -> Arc<Self> {
        Arc::new(Self { folder, storage, latest: Mutex::default() })
    }

    fn path_of(&self, number: u64) -> PathBuf {
        self.folder.join(LOG).join(format!("{number:020}.json"))
    }

    fn files(&self) -> Result<BTreeMap<u64, FileVersion>> {
        let number = |path: &Path| path.file_name()?.to_str()?.strip_suffix(".json")?.parse().ok();
        let files = self.storage.files_under(&self.folder.join(LOG))?;
        Ok(files.into_iter().filter_map(|(path, version)| Some((number(&path)?, version))).collect())
    }

    fn contents(&self, number: u64, version: FileVersion) -> Result<Contents> {
        let path = self.path_of(number);
        if version.bytes > BYTES_MAX {
            return Err(Error::file(&path, "it is too large for a catalog"));
        }
        let whole = 0..version.bytes;
        let bytes = Object::open(&self.storage, &path, version)?
            .read(&[whole])
            .map_err(|cause| Error::file(&path, cause))?
            .concat();
        let value: serde_json::Value = serde_json::from_slice(&bytes).map_err(|cause| Error::file(&path, cause))?;
        match value["version"].as_u64() == Some(VERSION.into()) {
            true => serde_json::from_value(value).map_err(|cause| Error::file(&path, cause)),
            false => Err(Error::file(&path, format!("this evenkeel reads version {VERSION} of a warehouse's catalog"))),
        }
    }

    /// The entries, and the number of the file that would follow theirs.
    fn read(&self) -> Result<(Arc<Entries>, u64)> {
        let Some((number, version)) = self.files()?.pop_last() else { return Ok((Arc::default(), 0)) };
        let path = self.path_of(number);
        let known = self.latest.lock().clone().filter(|known| (&known.0, known.1) == (&path, version));
        let entries = match known {
            Some((.., entries)) => entries,
            None => Arc::new(self.contents(number, version)?.entries),
        };
        // Dropping a table removes its folder.
        let is_inside = |folder: &str| Path::new(folder).file_name().is_some_and(|name| name == folder && name != LOG);
        if entries.values().any(|entry| matches!(entry, Entry::Table { folder } if !is_inside(folder))) {
            return Err(Error::file(&path, "it names a table's folder outside the warehouse"));
        }
        *self.latest.lock() = Some((path, version, entries.clone()));
        Ok((entries, number + 1))
    }

    pub(crate) fn entries(&self) -> Result<Arc<Entries>> {
        Ok(self.read()?.0)
    }

    /// Applies `change` to the latest entries, as often as others are quicker.
    pub(crate) fn update<T>(&self, mark: &str, change: impl Fn(&mut Entries) -> Result<T>) -> Result<T, Failure> {
        for _ in 0..ATTEMPTS_MAX {
            let (old, number) = limits::check().and_then(|()| self.read())?;
            let mut contents = Contents { version: VERSION, mark: mark.to_owned(), entries: Entries::clone(&old) };
            let (result, path) = (change(&mut contents.entries)?, self.path_of(number));
            let text = serde_json::to_vec_pretty(&contents).map_err(Error::invalid)?;
            if text.len() as u64 > BYTES_MAX {
                return Err(Error::file(&self.folder, "its catalog is full").into());
            }
            let created = self.storage.writable(&path).create_once(&path, text.into());
            // A request that failed or was repeated may have made the file. A slow one may have made one that was long gone.
            let is_made = self.files().and_then(|files| {
                let oldest_kept = files.keys().last().map_or(0, |latest| (latest + 1).saturating_sub(KEPT));
                let stale = Vec::from_iter(files.range(..oldest_kept).map(|(number, _)| self.path_of(*number)));
                self.storage.remove_all(&stale).ok();
                match (created, files.get(&number).filter(|_| number >= oldest_kept)) {
                    (Ok(true), Some(_)) => Ok(true),
                    (_, Some(version)) => Ok(self.contents(number, *version)?.mark == mark),
                    (Err(cause), None) => Err(Error::file(&path, cause)),
                    (Ok(_), None) => Err(Error::file(&path, "it has been superseded")),
                }
            });
            let uncertain =
                |cause| Error::file(&self.folder, format!("the change may or may not have been made: {cause}"));
            if is_made.map_err(|cause| Failure { error: uncertain(cause), is_uncertain: true })? {
                return Ok(result);
            }
        }
        Err(Error::file(&self.folder, "others kept changing its catalog first").into())
    }
}
