//! The simulated storage: files in memory, which take virtual time to read.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use bytes::Bytes;
use evenkeel_common::plan::FileVersion;
use evenkeel_storage::io::{File, FileSystem, PathKind};

use super::world::World;

const BYTE_NS: u64 = 200;

#[derive(Debug)]
struct MemoryFile {
    bytes: Mutex<Vec<u8>>,
    world: Arc<World>,
}

impl File for MemoryFile {
    fn version(&self) -> io::Result<FileVersion> {
        Ok(FileVersion::new(self.bytes.lock().unwrap().len() as u64, 0, None::<u64>))
    }

    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<()> {
        self.world.pass(into.len() as u64 * BYTE_NS);
        io::Read::read_exact(&mut &self.bytes.lock().unwrap()[offset as usize..], into)
    }

    /// Nothing is cached, so that every read is a background job.
    fn read_if_cached(&self, _: &Range<u64>) -> Option<Bytes> {
        None
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut contents = self.bytes.lock().unwrap();
        let mut cursor = io::Cursor::new(&mut *contents);
        cursor.set_position(offset);
        io::Write::write_all(&mut cursor, bytes)
    }

    fn deallocate(&self, _: Range<u64>) {}
}

/// Files in folders that are directly under the root.
#[derive(Debug)]
pub struct MemoryDisk {
    files: BTreeMap<PathBuf, Arc<MemoryFile>>,
    world: Arc<World>,
}

impl MemoryDisk {
    pub fn new(world: &Arc<World>, files: impl Iterator<Item = (PathBuf, String)>) -> Self {
        let file = |text: String| Arc::new(MemoryFile { bytes: Mutex::new(text.into()), world: world.clone() });
        Self { files: files.map(|(path, text)| (path, file(text))).collect(), world: world.clone() }
    }
}

impl FileSystem for MemoryDisk {
    fn kind(&self, path: &Path) -> io::Result<PathKind> {
        self.files.get(path).map_or(Ok(PathKind::Folder), |file| file.version().map(PathKind::File))
    }

    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.to_owned())
    }

    fn entries(&self, folder: &Path) -> io::Result<Vec<(PathBuf, bool)>> {
        Ok(self.files.keys().filter(|path| path.parent() == Some(folder)).map(|path| (path.clone(), false)).collect())
    }

    fn is_newer_than(&self, _: &Path, _: SystemTime) -> bool {
        false
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(self.files.get(path).ok_or(io::ErrorKind::NotFound)?.clone())
    }

    fn create_temporary(&self, _: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(MemoryFile { bytes: Mutex::default(), world: self.world.clone() }))
    }
}
