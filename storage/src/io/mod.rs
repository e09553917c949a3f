//! Bytes from disks and object stores.

mod cache;
mod compression;
mod local;
mod object;
mod s3;
mod write;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use bytes::Bytes;
use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result};

pub use self::cache::FileCache;
pub use self::compression::{Compression, Compressor};
pub(crate) use self::compression::{SPREADSHEET, ZipEntry};
pub use self::object::Object;
pub(crate) use self::s3::http;
pub use self::write::{NewFile, Writable};

/// Whether a path is in S3.
pub fn is_url(path: &Path) -> bool {
    path.to_str().is_some_and(|path| path.starts_with(s3::SCHEME))
}

/// Everything that the engine reads from and spills to. By default, this machine's disks and S3.
#[derive(Clone, Debug)]
pub struct Storage {
    /// For paths.
    pub disk: Arc<dyn FileSystem>,
    /// For URLs.
    pub store: Arc<dyn ObjectStore>,
}

impl Default for Storage {
    fn default() -> Self {
        Self { disk: Arc::new(local::LocalDisk), store: Arc::new(s3::S3) }
    }
}

impl Storage {
    /// What is directly in a folder or under a URL, each with whether it is a folder.
    pub fn entries(&self, folder: &Path) -> Result<Vec<(PathBuf, bool)>> {
        let in_store = |all: Vec<Entry>| all.into_iter().map(|(path, version)| (path, version.is_none())).collect();
        let entries = if is_url(folder) { self.store.entries(folder).map(in_store) } else { self.disk.entries(folder) };
        entries.map_err(|cause| Error::file(folder, cause))
    }

    /// What `request` gives for each item, asked for up to `at_once` at a time. It stops at an error, and returns the earliest
    /// item's.
    pub fn map<T: Sync, R: Send>(
        &self,
        items: &[T],
        at_once: usize,
        request: impl Fn(&T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let (next, results) = (AtomicUsize::new(0), Mutex::new(BTreeMap::new()));
        self.store.on_threads(at_once.min(items.len()), &|| {
            while let at = next.fetch_add(1, Relaxed)
                && let Some(item) = items.get(at)
            {
                let result = request(item).inspect_err(|_| _ = next.fetch_max(items.len(), Relaxed));
                results.lock().unwrap_or_else(PoisonError::into_inner).insert(at, result);
            }
        });
        results.into_inner().unwrap_or_else(PoisonError::into_inner).into_values().collect()
    }
}

/// An object with its version, or a prefix of further objects.
pub type Entry = (PathBuf, Option<FileVersion>);

/// What a path leads to.
pub enum PathKind {
    /// A regular file, in this version.
    File(FileVersion),
    /// A folder.
    Folder,
    /// A device, a pipe or a socket.
    Other,
}

/// A machine's disks.
pub trait FileSystem: Writable + Debug + Send + Sync {
    /// What `path` leads to, through any links.
    fn kind(&self, path: &Path) -> io::Result<PathKind>;
    /// The absolute path with no links and no `..` in it.
    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf>;
    /// What is directly in a folder, each with whether it is a folder.
    fn entries(&self, folder: &Path) -> io::Result<Vec<(PathBuf, bool)>>;
    /// Whether the file at `path` was written since `moment`, or the path was made to lead to it.
    fn is_newer_than(&self, path: &Path, moment: SystemTime) -> bool;
    /// Opens a file for reading.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    /// Creates a file without a name, which is removed when it is dropped. The folder is created if it is missing.
    fn create_temporary(&self, folder: &Path) -> io::Result<Arc<dyn File>>;
}

/// An open file.
pub trait File: Debug + Send + Sync {
    /// The version that it is now.
    fn version(&self) -> io::Result<FileVersion>;
    /// Fills `into` with the bytes at `offset`. It may wait for the disk.
    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<()>;
    /// The range, if it can be had without waiting for the disk.
    fn read_if_cached(&self, range: &Range<u64>) -> Option<Bytes>;
    /// Writes to a temporary file.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Gives a range of a temporary file back to the file system, if that can be done.
    fn deallocate(&self, range: Range<u64>);

    /// The range. It may wait for the disk.
    fn read(&self, range: &Range<u64>) -> io::Result<Bytes> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_at(&mut bytes, range.start).map(|()| bytes.into())
    }
}

/// A store such as S3. Every call waits for the network.
pub trait ObjectStore: Writable + Debug + Send + Sync {
    /// All objects under a URL, or else the one that it names. If there is neither, the error is `NotFound`.
    fn objects(&self, url: &Path) -> io::Result<Vec<(PathBuf, FileVersion)>>;
    /// What is directly under a URL.
    fn entries(&self, url: &Path) -> io::Result<Vec<Entry>>;
    /// Ranges of an object, or none if the object is no longer that version.
    fn read(&self, url: &Path, version: FileVersion, ranges: &[Range<u64>]) -> io::Result<Option<Vec<Bytes>>>;

    /// Has `threads` threads run `work`, so that their requests overlap, and waits for them. Fewer may have to do.
    fn on_threads(&self, _threads: usize, work: &(dyn Fn() + Sync)) {
        work();
    }
}
