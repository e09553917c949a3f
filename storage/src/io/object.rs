//! A file that is open for reading, on a disk or in S3.

use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use bytes::Bytes;
use evenkeel_common::plan::{FileVersion, ScanFile};
use evenkeel_common::{Error, Result, limits};
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use super::{File, ObjectStore, Storage, is_url};

/// What is read at a time, where a file is read from end to end.
const BUFFER_BYTES: usize = 256 << 10;
/// While such reading goes on in a store, each request is four times the last, up to this.
const REQUEST_BYTES_MAX: usize = 8 << 20;

/// One version of a file. A read fails if the file has become another.
#[derive(Clone, Debug)]
pub struct Object {
    /// A path, or a URL.
    pub path: PathBuf,
    /// Which version.
    pub version: FileVersion,
    /// None in an object store.
    file: Option<Arc<dyn File>>,
    store: Arc<dyn ObjectStore>,
    has_changed: Arc<AtomicBool>,
    /// Bytes that were read before they were asked for, each with its place.
    read_ahead: Arc<[(u64, Bytes)]>,
}

impl Object {
    /// Opens that version of a file. An object in a store is not looked at until it is read.
    pub fn open(storage: &Storage, path: &Path, version: FileVersion) -> Result<Self> {
        Self::open_or_copy(storage, path, version, None)
    }

    /// Opens the version of a file that a plan was made for.
    pub fn open_planned(storage: &Storage, file: &ScanFile) -> Result<Self> {
        Self::open_or_copy(storage, &file.path, file.version, file.listed)
    }

    /// A node may have its own copy of a file, with another version. The copy must be older than the listing.
    fn open_or_copy(storage: &Storage, path: &Path, wanted: FileVersion, listed: Option<SystemTime>) -> Result<Self> {
        let Storage { disk, store } = storage;
        let object = |version, file| Self {
            path: path.to_owned(),
            version,
            file,
            store: store.clone(),
            has_changed: Arc::default(),
            read_ahead: Arc::default(),
        };
        if is_url(path) {
            return Ok(object(wanted, None));
        }
        let opened = disk.open(path).and_then(|file| Ok((file.version()?, file)));
        let (found, file) = opened.map_err(|cause| Error::file(path, cause))?;
        let is_copy = || found.bytes == wanted.bytes && listed.is_some_and(|listed| !disk.is_newer_than(path, listed));
        match found.matches(wanted) || is_copy() {
            true => Ok(object(found, Some(file))),
            false => Err(Error::Changed(path.to_owned())),
        }
    }

    /// The same file with these ranges in memory, so that what lies within them takes no further request.
    pub fn with_read_ahead(&self, ranges: &[Range<u64>]) -> Result<Self> {
        let bytes = self.read(ranges).map_err(|cause| self.fault(Error::invalid(cause)))?;
        let mut read_ahead = Vec::from_iter(ranges.iter().map(|range| range.start).zip(bytes));
        read_ahead.sort_by_key(|(start, _)| *start);
        Ok(Self { read_ahead: read_ahead.into(), ..self.clone() })
    }

    /// Whether some of it has been read ahead.
    pub fn has_read_ahead(&self) -> bool {
        !self.read_ahead.is_empty()
    }

    fn in_memory(&self, range: &Range<u64>) -> Option<Bytes> {
        let (start, bytes) =
            self.read_ahead[..self.read_ahead.partition_point(|(start, _)| *start <= range.start)].last()?;
        let within = (range.start - start) as usize..range.end.checked_sub(*start)? as usize;
        bytes.get(within.clone()).map(|_| bytes.slice(within))
    }

    /// The ranges, unless reading them might take a while.
    pub fn read_if_cached(&self, ranges: &[Range<u64>]) -> Option<Vec<Bytes>> {
        let Some(file) = &self.file else { return ranges.iter().map(|range| self.in_memory(range)).collect() };
        let bytes = ranges.iter().map(|range| file.read_if_cached(range)).collect::<Option<_>>()?;
        self.check_file(file).ok().map(|()| bytes)
    }

    /// The ranges, however long that takes.
    pub fn read(&self, ranges: &[Range<u64>]) -> io::Result<Vec<Bytes>> {
        limits::check().map_err(io::Error::other)?;
        if ranges.iter().any(|range| range.start > range.end || range.end > self.version.bytes) {
            return Err(io::Error::other("it is damaged: it points outside itself"));
        }
        let Some(file) = &self.file else {
            if let Some(bytes) = self.read_if_cached(ranges) {
                return Ok(bytes);
            }
            return self.store.read(&self.path, self.version, ranges)?.ok_or_else(|| self.changed());
        };
        let bytes = ranges.iter().map(|range| file.read(range)).collect();
        self.check_file(file).and(bytes)
    }

    /// A write changes a file's version before its bytes, so this comes after a read.
    fn check_file(&self, file: &Arc<dyn File>) -> io::Result<()> {
        if file.version()?.matches(self.version) { Ok(()) } else { Err(self.changed()) }
    }

    fn changed(&self) -> io::Error {
        self.has_changed.store(true, Relaxed);
        io::Error::other("it has changed")
    }

    /// What to report when reading it has failed. Decoders pass on only the text of a read's error.
    pub fn fault(&self, cause: Error) -> Error {
        if self.has_changed.load(Relaxed) { Error::Changed(self.path.clone()) } else { cause.in_file(&self.path) }
    }

    pub(crate) fn first_bytes(&self, count: u64) -> io::Result<Bytes> {
        self.get_bytes(0, count.min(self.version.bytes) as usize).map_err(io::Error::other)
    }

    /// Reads from `position` on.
    pub fn reader(&self, position: u64) -> BufReader<Reader> {
        BufReader::with_capacity(BUFFER_BYTES, Reader::new(self, position))
    }
}

pub struct Reader {
    object: Object,
    position: u64,
    /// The last response of a store, and where it began. Unlike a `BufReader`'s buffer, it outlasts a seek.
    response: (u64, Bytes),
}

impl Reader {
    fn new(object: &Object, position: u64) -> Self {
        Self { object: object.clone(), position, response: (0, Bytes::new()) }
    }

    /// Some bytes from the position on. If that takes a request, it is for at least `wanted`.
    fn fetched(&mut self, wanted: usize) -> io::Result<&[u8]> {
        let (start, length) = (self.response.0, self.response.1.len());
        if !(start..start + length as u64).contains(&self.position) {
            let goes_on = self.position == start + length as u64;
            let length = wanted.max(if goes_on { REQUEST_BYTES_MAX.min(4 * length) } else { 0 });
            let range = self.position..self.object.version.bytes.min(self.position + length as u64);
            self.response = (self.position, self.object.read(&[range])?.remove(0));
        }
        Ok(&self.response.1[(self.position - self.response.0) as usize..])
    }
}

impl Read for Reader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        limits::check().map_err(io::Error::other)?;
        let length = self.object.version.bytes.saturating_sub(self.position).min(into.len() as u64);
        let into = &mut into[..length as usize];
        let length = match &self.object.file {
            _ if length == 0 => 0,
            Some(file) => {
                let read = file.read_at(into, self.position);
                self.object.check_file(file).and(read).map(|()| into.len())?
            }
            None => self.fetched(into.len())?.read(into)?,
        };
        self.position += length as u64;
        Ok(length)
    }
}

impl Seek for Reader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(by) => self.object.version.bytes.checked_add_signed(by),
            SeekFrom::Current(by) => self.position.checked_add_signed(by),
        };
        self.position = position.ok_or_else(|| io::Error::other("it is too short"))?;
        Ok(self.position)
    }
}

impl Length for Object {
    fn len(&self) -> u64 {
        self.version.bytes
    }
}

impl ChunkReader for Object {
    type T = BufReader<Reader>;

    /// Parquet reads only headers this way.
    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(BufReader::new(Reader::new(self, start)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let range = start..start.saturating_add(length as u64);
        Ok(if length == 0 { Bytes::new() } else { self.read(&[range])?.remove(0) })
    }
}
