//! A node's spill folders, each with a few threads that encode and write blocks.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use evenkeel_common::env::{Clock, Env, Job};
use evenkeel_common::{Error, Result};
use evenkeel_storage::io::{File, FileSystem, Storage};
use parking_lot::Mutex;

/// Extents begin on pages, so that the system can free each by itself.
const PAGE_BYTES: u64 = 4096;

/// Encoding a row takes about as long as this many workers need to make one.
const WORKERS_PER_THREAD: usize = 4;
/// These keep the fastest disk busy.
const THREADS_PER_DISK_MAX: usize = 8;

/// Measures how busy a node's disks are.
pub struct DiskMeter {
    clock: Arc<dyn Clock>,
    totals: Mutex<DiskTotals>,
}

#[derive(Default)]
struct DiskTotals {
    waiters: usize,
    since_ns: u64,
    busy_ns: u64,
    bytes: u64,
}

impl DiskMeter {
    /// Runs `wait`, which moves `bytes` to or from a disk, and counts its time.
    pub fn time<R>(&self, bytes: usize, wait: impl FnOnce() -> R) -> R {
        self.settle().waiters += 1;
        let result = wait();
        let mut totals = self.settle();
        (totals.waiters, totals.bytes) = (totals.waiters - 1, totals.bytes + bytes as u64);
        result
    }

    fn settle(&self) -> parking_lot::MutexGuard<'_, DiskTotals> {
        let (mut totals, now_ns) = (self.totals.lock(), self.clock.now_ns());
        totals.busy_ns += if totals.waiters > 0 { now_ns - totals.since_ns } else { 0 };
        totals.since_ns = now_ns;
        totals
    }

    /// The time in which anything waited for a disk so far, and the bytes that were moved in it.
    pub fn totals(&self) -> (u64, u64) {
        let totals = self.settle();
        (totals.busy_ns, totals.bytes)
    }
}

#[derive(Clone)]
struct Disk {
    file_system: Arc<dyn FileSystem>,
    folder: Arc<PathBuf>,
    /// A job queue of the disk's. It is bounded, since a query waits when its backlog is too large.
    jobs: Arc<dyn Fn(Job) + Send + Sync>,
    meter: Arc<DiskMeter>,
}

impl Disk {
    fn run(&self, job: impl FnOnce() + Send + 'static) {
        (self.jobs)(Box::new(job));
    }

    fn fault(&self, cause: std::io::Error) -> Error {
        Error::file(&self.folder, format!("the query does not fit in memory, and cannot spill here: {cause}"))
    }
}

pub struct SpillDisks {
    disks: Vec<Disk>,
    pub meter: Arc<DiskMeter>,
}

impl SpillDisks {
    /// Without `folders`, the system's temporary one is used, and is not looked at before it is needed.
    pub fn start(env: &Env, storage: &Storage, folders: &[PathBuf], workers: usize) -> Result<Self> {
        for folder in folders {
            let unfit = |cause| Error::file(folder, format!("cannot spill here: {cause}"));
            storage.disk.create_temporary(folder).map_err(unfit)?;
        }
        let meter = Arc::new(DiskMeter { clock: env.clock.clone(), totals: Mutex::default() });
        let start = |folder: PathBuf| {
            let jobs = env.executor.job_queue("spill")?;
            Ok(Disk { file_system: storage.disk.clone(), folder: Arc::new(folder), jobs, meter: meter.clone() })
        };
        let folders = if folders.is_empty() { vec![std::env::temp_dir()] } else { folders.to_vec() };
        // A folder comes up once for each of its threads, and each has a file of its own there.
        let threads = (workers / WORKERS_PER_THREAD).clamp(folders.len(), THREADS_PER_DISK_MAX * folders.len());
        let turns = folders.iter().cloned().cycle().take(threads.next_multiple_of(folders.len()));
        Ok(Self { disks: turns.map(start).collect::<Result<_>>()?, meter })
    }

    pub fn files(&self) -> Arc<SpillFiles> {
        let file = |disk: &Disk| Arc::new(SpillFile { disk: disk.clone(), file: OnceLock::new(), end: 0.into() });
        Arc::new(SpillFiles { files: self.disks.iter().map(file).collect(), next: 0.into() })
    }
}

/// One query's files: one for each thread of each folder, made when it is first written.
pub struct SpillFiles {
    files: Vec<Arc<SpillFile>>,
    next: AtomicUsize,
}

impl SpillFiles {
    /// Runs `job` on the queue of the next disk in turn, which stripes the blocks over the disks.
    pub(super) fn on_next_disk(&self, job: impl FnOnce(&Arc<SpillFile>) + Send + 'static) {
        let file = self.next().clone();
        file.disk.clone().run(move || job(&file));
    }

    pub(super) fn next(&self) -> &Arc<SpillFile> {
        &self.files[self.next.fetch_add(1, Relaxed) % self.files.len()]
    }
}

pub(super) struct SpillFile {
    disk: Disk,
    file: OnceLock<Arc<dyn File>>,
    end: AtomicU64,
}

impl SpillFile {
    pub fn append(self: &Arc<Self>, bytes: &[u8]) -> Result<Extent> {
        let file = match self.file.get() {
            Some(file) => file,
            None => {
                let file = self
                    .disk
                    .file_system
                    .create_temporary(&self.disk.folder)
                    .map_err(|cause| self.disk.fault(cause))?;
                self.file.get_or_init(|| file)
            }
        };
        let start = self.end.fetch_add((bytes.len() as u64).next_multiple_of(PAGE_BYTES), Relaxed);
        let written = self.disk.meter.time(bytes.len(), || file.write_at(bytes, start));
        written.map_err(|cause| self.disk.fault(cause))?;
        Ok(Extent { disk: self.disk.clone(), file: file.clone(), range: start..start + bytes.len() as u64 })
    }
}

impl Drop for SpillFile {
    /// Closes the file in the background, since closing a large one takes a while.
    fn drop(&mut self) {
        if let Some(file) = self.file.take() {
            self.disk.run(move || drop(file));
        }
    }
}

/// Some bytes of a spill file, which are given back when this is dropped.
pub(super) struct Extent {
    disk: Disk,
    file: Arc<dyn File>,
    range: Range<u64>,
}

impl Extent {
    pub fn read_if_cached(&self) -> Option<Bytes> {
        self.file.read_if_cached(&self.range)
    }

    pub fn read(&self) -> Result<Bytes> {
        let bytes = (self.range.end - self.range.start) as usize;
        let read = self.disk.meter.time(bytes, || self.file.read(&self.range));
        read.map_err(|cause| Error::file(&self.disk.folder, format!("cannot read spilled rows back: {cause}")))
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        let (file, pages) = (self.file.clone(), self.range.start..self.range.end.next_multiple_of(PAGE_BYTES));
        self.disk.run(move || file.deallocate(pages));
    }
}
