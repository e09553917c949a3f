//! The simulated storage: files in memory, and each process's disks and object store, which can be slow, full or failing.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use evenkeel_common::plan::FileVersion;
use evenkeel_storage::io::{Entry, File, FileSystem, NewFile, ObjectStore, PathKind, Storage, Writable, is_url};
use parking_lot::Mutex;
use rand::Rng;

use super::array::DiskArray;
use super::process::EPOCH;
use super::{Access, Disks, Process};

/// The text of every error that a fault causes.
pub(super) const INJECTED: &str = "a simulated fault";
const SLOW_FACTOR: f64 = 50.0;

/// Writes the bytes at an offset.
type Fill = Box<dyn Fn(&mut [u8], u64) + Send + Sync>;

/// What is in a file.
pub struct Contents {
    pub(super) bytes: u64,
    pub(super) fill: Fill,
    pub(super) access: Access,
    /// The requests that one read stands for, and the bytes that each of its bytes does.
    pub(super) weights: [f64; 2],
}

impl From<Vec<u8>> for Contents {
    fn from(all: Vec<u8>) -> Self {
        let bytes = all.len() as u64;
        let fill = Box::new(move |into: &mut [u8], at: u64| into.copy_from_slice(&all[at as usize..][..into.len()]));
        Self { bytes, fill, access: Access::Read, weights: [1.0; 2] }
    }
}

struct Stored {
    contents: Contents,
    /// Zero if it was there before the world began.
    written_ns: u64,
    is_overwritten: AtomicBool,
}

impl Stored {
    fn version(&self) -> FileVersion {
        FileVersion::new(self.contents.bytes, (self.written_ns, self.is_overwritten.load(Relaxed)), None::<u64>)
    }
}

/// The files that all processes see, by path or URL. A folder is there if a file is under it.
#[derive(Default)]
pub struct Files(Mutex<BTreeMap<PathBuf, Arc<Stored>>>);

impl Files {
    /// Adds a file that has always been there.
    pub fn add(&self, path: PathBuf, contents: Contents) {
        self.write(path, contents, 0, false);
    }

    /// Replaces a file. Those who have it open go on reading the old one, unless it is written `in_place`.
    pub(super) fn write(&self, path: PathBuf, contents: Contents, written_ns: u64, in_place: bool) {
        let old = self.0.lock().insert(path, Arc::new(Stored { contents, written_ns, is_overwritten: false.into() }));
        old.inspect(|old| old.is_overwritten.store(in_place, Relaxed));
    }

    pub(super) fn version(&self, path: &Path) -> Option<FileVersion> {
        self.get(path).map(|file| file.version())
    }

    fn get(&self, path: &Path) -> Option<Arc<Stored>> {
        self.0.lock().get(path).cloned()
    }

    fn within(&self, folder: &Path) -> Vec<(PathBuf, FileVersion)> {
        let files = self.0.lock();
        let within = files.range(folder.to_owned()..).take_while(|(path, _)| path.starts_with(folder));
        within.map(|(path, file)| (path.clone(), file.version())).collect()
    }

    fn entries(&self, folder: &Path) -> Vec<Entry> {
        let entry = |(path, version): (PathBuf, FileVersion)| {
            let entry = folder.join(path.strip_prefix(folder).ok()?.iter().next()?);
            Some((entry.clone(), (entry == path).then_some(version)))
        };
        let mut entries = Vec::from_iter(self.within(folder).into_iter().filter_map(entry));
        entries.dedup();
        entries
    }
}

/// What can be wrong with a process's storage.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DiskFault {
    Slow,
    Full,
    Failing,
    StoreFailing,
}

/// One process's way to the files, and to temporary files of its own.
#[derive(Clone)]
pub struct Disk(Arc<DiskState>);

struct DiskState {
    process: Arc<Process>,
    files: Arc<Files>,
    array: Mutex<DiskArray>,
    cached_share: f64,
    spill_weight: f64,
    fault: Mutex<Option<(DiskFault, u64)>>,
    temporaries: AtomicUsize,
}

debug_by_name!(Disk, OpenFile, Temporary);

impl Disk {
    /// `cached_share` of the files' reads need not wait. A spilled byte stands for `spill_weight`.
    pub fn new(process: &Arc<Process>, files: &Arc<Files>, disks: Disks, cached_share: f64, spill_weight: f64) -> Self {
        let (process, files, array) = (process.clone(), files.clone(), Mutex::new(DiskArray::new(disks)));
        let (fault, temporaries) = Default::default();
        Self(Arc::new(DiskState { process, files, array, cached_share, spill_weight, fault, temporaries }))
    }

    /// The seam.
    pub fn storage(&self) -> Storage {
        Storage { disk: Arc::new(self.clone()), store: Arc::new(self.clone()) }
    }

    pub(super) fn set_fault(&self, fault: DiskFault, until_ns: u64) {
        *self.0.fault.lock() = Some((fault, until_ns));
    }

    pub(super) fn temporary_files(&self) -> usize {
        self.0.temporaries.load(Relaxed)
    }

    fn has(&self, fault: DiskFault) -> bool {
        self.0.fault.lock().is_some_and(|(own, until_ns)| own == fault && self.0.process.world.now_ns() < until_ns)
    }

    /// Fails half of the time while it has the fault.
    fn check(&self, fault: DiskFault) -> io::Result<()> {
        let fails = self.has(fault) && self.0.process.world.random().random_bool(0.5);
        if fails { Err(io::Error::other(format!("{INJECTED} ({fault:?})"))) } else { Ok(()) }
    }

    fn wait(&self, requests: f64, bytes: f64, access: Access) {
        let (world, factor) = (&self.0.process.world, if self.has(DiskFault::Slow) { SLOW_FACTOR } else { 1.0 });
        world.wait_until(self.0.array.lock().request(world.now_ns(), requests * factor, bytes * factor, access));
    }

    fn read(&self, file: &Stored, into: &mut [u8], offset: u64, waits: bool) -> io::Result<()> {
        let Contents { bytes, fill, access, weights: [requests, byte_weight] } = &file.contents;
        if offset + into.len() as u64 > *bytes {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if waits {
            self.wait(*requests, into.len() as f64 * byte_weight, *access);
        }
        if file.is_overwritten.load(Relaxed) {
            into.fill(b'7')
        } else {
            fill(into, offset)
        }
        Ok(())
    }
}

impl FileSystem for Disk {
    fn kind(&self, path: &Path) -> io::Result<PathKind> {
        match self.0.files.get(path) {
            Some(file) => Ok(PathKind::File(file.version())),
            None if self.0.files.within(path).is_empty() => Err(io::ErrorKind::NotFound.into()),
            None => Ok(PathKind::Folder),
        }
    }

    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.to_owned())
    }

    fn entries(&self, folder: &Path) -> io::Result<Vec<(PathBuf, bool)>> {
        Ok(self.0.files.entries(folder).into_iter().map(|(path, version)| (path, version.is_none())).collect())
    }

    fn is_newer_than(&self, path: &Path, moment: SystemTime) -> bool {
        let written = |file: &Stored| SystemTime::UNIX_EPOCH + EPOCH + Duration::from_nanos(file.written_ns);
        self.0.files.get(path).is_none_or(|file| file.written_ns > 0 && written(&file) + CLOCK_ERROR >= moment)
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OpenFile(self.clone(), self.0.files.get(path).ok_or(io::ErrorKind::NotFound)?)))
    }

    fn create_temporary(&self, _: &Path) -> io::Result<Arc<dyn File>> {
        self.check(DiskFault::Full)?;
        self.0.temporaries.fetch_add(1, Relaxed);
        Ok(Arc::new(Temporary(self.clone(), Mutex::default())))
    }
}

impl Disk {
    /// Makes a change to the files. A fault may come before it, or after it and so hide that it was made.
    fn change<T>(&self, path: &Path, change: impl FnOnce(&Files) -> T) -> io::Result<T> {
        let fault = if is_url(path) { DiskFault::StoreFailing } else { DiskFault::Failing };
        self.wait(1.0, 0.0, Access::Read);
        self.check(fault).and(self.check(DiskFault::Full))?;
        let changed = change(&self.0.files);
        self.check(fault).map(|()| changed)
    }
}

struct Unfinished(Disk, PathBuf, Vec<u8>);

impl NewFile for Unfinished {
    fn write(&mut self, bytes: Bytes) -> io::Result<()> {
        self.0.change(&self.1, |_| self.2.extend_from_slice(&bytes))
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        let Self(disk, path, bytes) = *self;
        disk.change(&path, |files| files.write(path.clone(), bytes.into(), 1 + disk.0.process.world.now_ns(), false))
    }
}

impl Writable for Disk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(Unfinished(self.clone(), path.to_owned(), Vec::new())))
    }

    fn create_once(&self, path: &Path, bytes: Bytes) -> io::Result<bool> {
        let write = |files: &Files| {
            files.write(path.to_owned(), bytes.to_vec().into(), 1 + self.0.process.world.now_ns(), false)
        };
        self.change(path, |files| files.get(path).is_none().then(|| write(files)).is_some())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let moved = self.change(from, |files| {
            let mut files = files.0.lock();
            files.remove(from).map(|file| _ = files.insert(to.to_owned(), file))
        });
        moved?.ok_or(io::ErrorKind::NotFound.into())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.change(path, |files| _ = files.0.lock().remove(path))
    }
}

/// A thread's clock can be this far ahead of the moment at which the world changes a file.
const CLOCK_ERROR: Duration = Duration::from_secs(1);

impl ObjectStore for Disk {
    fn objects(&self, url: &Path) -> io::Result<Vec<(PathBuf, FileVersion)>> {
        self.wait(1.0, 0.0, Access::Read);
        self.check(DiskFault::StoreFailing)?;
        Some(self.0.files.within(url)).filter(|found| !found.is_empty()).ok_or(io::ErrorKind::NotFound.into())
    }

    fn entries(&self, url: &Path) -> io::Result<Vec<Entry>> {
        self.wait(1.0, 0.0, Access::Read);
        self.check(DiskFault::StoreFailing).map(|()| self.0.files.entries(url))
    }

    fn read(&self, url: &Path, version: FileVersion, ranges: &[Range<u64>]) -> io::Result<Option<Vec<Bytes>>> {
        self.check(DiskFault::StoreFailing)?;
        let Some(file) = self.0.files.get(url).filter(|file| file.version().matches(version)) else { return Ok(None) };
        let read = |range: &Range<u64>| {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            Disk::read(self, &file, &mut bytes, range.start, true).map(|()| bytes.into())
        };
        ranges.iter().map(read).collect::<io::Result<_>>().map(Some)
    }
}

struct OpenFile(Disk, Arc<Stored>);

impl File for OpenFile {
    fn version(&self) -> io::Result<FileVersion> {
        Ok(self.1.version())
    }

    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.check(DiskFault::Failing)?;
        self.0.read(&self.1, into, offset, true)
    }

    fn read_if_cached(&self, range: &Range<u64>) -> Option<Bytes> {
        let is_cached = self.0.0.process.world.random().random_bool(self.0.0.cached_share);
        let mut bytes = is_cached.then(|| vec![0; (range.end - range.start) as usize])?;
        self.0.read(&self.1, &mut bytes, range.start, false).ok().map(|()| bytes.into())
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::PermissionDenied.into())
    }

    fn deallocate(&self, _: Range<u64>) {}
}

/// What has been written, by offset. Reading anything else is an error, and so is reading what has been given back.
struct Temporary(Disk, Mutex<BTreeMap<u64, Bytes>>);

impl File for Temporary {
    fn version(&self) -> io::Result<FileVersion> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.check(DiskFault::Failing)?;
        self.0.wait(1.0, into.len() as f64 * self.0.0.spill_weight, Access::Read);
        let written = self.1.lock().get(&offset).cloned().filter(|bytes| bytes.len() == into.len());
        written.map(|bytes| into.copy_from_slice(&bytes)).ok_or_else(|| io::Error::other("nothing is there"))
    }

    fn read_if_cached(&self, range: &Range<u64>) -> Option<Bytes> {
        // A node that spills has little room for a page cache.
        let cached_share = Some(self.0.0.cached_share).filter(|share| *share < 1.0).unwrap_or(0.0);
        let is_cached = self.0.0.process.world.random().random_bool(cached_share);
        self.1.lock().get(&range.start).filter(|_| is_cached).cloned()
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.check(DiskFault::Full)?;
        self.0.wait(1.0, bytes.len() as f64 * self.0.0.spill_weight, Access::Read);
        self.1.lock().insert(offset, Bytes::copy_from_slice(bytes));
        Ok(())
    }

    fn deallocate(&self, range: Range<u64>) {
        self.1.lock().extract_if(range, |_, _| true).for_each(drop);
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        self.0.0.temporaries.fetch_sub(1, Relaxed);
    }
}
