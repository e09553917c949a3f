//! A node's spill folders, each with a thread that does all the writing there.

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

/// How much a node's disks do.
pub struct Meter {
    clock: Arc<dyn Clock>,
    totals: Mutex<Reading>,
}

#[derive(Default)]
struct Reading {
    waiters: usize,
    since_ns: u64,
    busy_ns: u64,
    bytes: u64,
}

impl Meter {
    /// Does something that moves `bytes` to or from a disk.
    pub fn time<R>(&self, bytes: usize, wait: impl FnOnce() -> R) -> R {
        self.settle().waiters += 1;
        let result = wait();
        let mut reading = self.settle();
        (reading.waiters, reading.bytes) = (reading.waiters - 1, reading.bytes + bytes as u64);
        result
    }

    fn settle(&self) -> parking_lot::MutexGuard<'_, Reading> {
        let (mut reading, now_ns) = (self.totals.lock(), self.clock.now_ns());
        reading.busy_ns += if reading.waiters > 0 { now_ns - reading.since_ns } else { 0 };
        reading.since_ns = now_ns;
        reading
    }

    /// The time in which anything waited for a disk so far, and the bytes that were moved in it.
    pub fn totals(&self) -> (u64, u64) {
        let reading = self.settle();
        (reading.busy_ns, reading.bytes)
    }
}

#[derive(Clone)]
struct Disk {
    file_system: Arc<dyn FileSystem>,
    folder: Arc<PathBuf>,
    /// What waits here is bounded by the queries' backlogs.
    jobs: Arc<dyn Fn(Job) + Send + Sync>,
    meter: Arc<Meter>,
}

impl Disk {
    fn run(&self, job: impl FnOnce() + Send + 'static) {
        (self.jobs)(Box::new(job));
    }

    fn fault(&self, cause: std::io::Error) -> Error {
        Error::file(&self.folder, format!("the query does not fit in memory, and cannot spill here: {cause}"))
    }
}

pub struct Disks {
    disks: Vec<Disk>,
    pub meter: Arc<Meter>,
}

impl Disks {
    /// Without `folders`, the system's temporary one is used, and is not looked at before it is needed.
    pub fn start(env: &Env, storage: &Storage, folders: &[PathBuf]) -> Result<Self> {
        for folder in folders {
            let unfit = |cause| Error::file(folder, format!("cannot spill here: {cause}"));
            storage.disk.create_temporary(folder).map_err(unfit)?;
        }
        let meter = Arc::new(Meter { clock: env.clock.clone(), totals: Mutex::default() });
        let start = |folder: PathBuf| {
            let jobs = env.executor.job_queue("spill")?;
            Ok(Disk { file_system: storage.disk.clone(), folder: Arc::new(folder), jobs, meter: meter.clone() })
        };
        let folders = if folders.is_empty() { vec![std::env::temp_dir()] } else { folders.to_vec() };
        Ok(Self { disks: folders.into_iter().map(start).collect::<Result<_>>()?, meter })
    }

    pub fn files(&self) -> Arc<Files> {
        let file = |disk: &Disk| Arc::new(SpillFile { disk: disk.clone(), file: OnceLock::new(), end: 0.into() });
        Arc::new(Files { files: self.disks.iter().map(file).collect(), next: 0.into() })
    }
}

/// One query's files: one in each folder, made when it is first written.
pub struct Files {
    files: Vec<Arc<SpillFile>>,
    next: AtomicUsize,
}

impl Files {
    /// Has the disks' threads take turns, which stripes the blocks over them.
    pub(super) fn on_next_disk(&self, job: impl FnOnce(&Arc<SpillFile>) + Send + 'static) {
        let file = self.files[self.next.fetch_add(1, Relaxed) % self.files.len()].clone();
        file.disk.clone().run(move || job(&file));
    }
}

pub(super) struct SpillFile {
    disk: Disk,
    file: OnceLock<Arc<dyn File>>,
    end: AtomicU64,
}

impl SpillFile {
    /// Only its disk's thread calls this.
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
    /// Closing a large file takes a while.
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
