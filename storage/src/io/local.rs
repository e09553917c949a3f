//! This machine's disks.

use std::fs::{self, Metadata};
use std::io::{self, Write};
use std::ops::Range;
#[cfg(target_os = "linux")]
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use evenkeel_common::plan::FileVersion;
use tempfile::NamedTempFile;

use super::{File, FileSystem, NewFile, PathKind, Writable};

/// A file system's clock ticks coarsely, and another machine's is a little off.
const CLOCK_ERROR: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct LocalDisk;

fn version_of(about: &Metadata) -> FileVersion {
    // Removing a file's last name changes its inode, but not what an open handle reads.
    let identity = (about.nlink() > 0).then(|| (about.ino(), about.ctime(), about.ctime_nsec()));
    FileVersion::new(about.len(), (about.mtime(), about.mtime_nsec()), identity)
}

impl FileSystem for LocalDisk {
    fn kind(&self, path: &Path) -> io::Result<PathKind> {
        Ok(match path.metadata()? {
            about if about.is_file() => PathKind::File(version_of(&about)),
            about if about.is_dir() => PathKind::Folder,
            _ => PathKind::Other,
        })
    }

    fn canonicalize(&self, path: &Path) -> io::Result<PathBuf> {
        path.canonicalize()
    }

    fn entries(&self, folder: &Path) -> io::Result<Vec<(PathBuf, bool)>> {
        folder.read_dir()?.map(|entry| entry.map(|entry| (entry.path(), entry.path().is_dir()))).collect()
    }

    fn is_newer_than(&self, path: &Path, moment: SystemTime) -> bool {
        let has_changed = |path: &Path| {
            let changed = |about: Metadata| Duration::new(about.ctime().max(0) as u64, about.ctime_nsec() as u32);
            path.symlink_metadata()
                .map_or(true, |about| SystemTime::UNIX_EPOCH + changed(about) + CLOCK_ERROR >= moment)
        };
        // Moving a folder or a link into place changes both it and the folder that it is in.
        let was_moved = |step: &Path| has_changed(step) && step.parent().is_some_and(has_changed);
        let Ok(real) = path.canonicalize() else { return true };
        has_changed(&real) || path.ancestors().chain(real.ancestors()).any(was_moved)
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(fs::File::open(path)?))
    }

    fn create_temporary(&self, folder: &Path) -> io::Result<Arc<dyn File>> {
        fs::create_dir_all(folder)?;
        Ok(Arc::new(tempfile::tempfile_in(folder)?))
    }
}

/// The folder of `path`, which is made if it is missing.
fn folder_for(path: &Path) -> io::Result<&Path> {
    let folder = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    fs::create_dir_all(folder).map(|()| folder)
}

/// A hidden file beside `path`, which others may read as far as the umask lets them.
fn hidden_beside(path: &Path) -> io::Result<NamedTempFile> {
    let name = format!(".{}.", path.file_name().unwrap_or_default().to_string_lossy());
    tempfile::Builder::new().prefix(&name).permissions(fs::Permissions::from_mode(0o666)).tempfile_in(folder_for(path)?)
}

struct Unfinished {
    file: NamedTempFile,
    path: PathBuf,
}

impl NewFile for Unfinished {
    fn write(&mut self, bytes: Bytes) -> io::Result<()> {
        self.file.write_all(&bytes)
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.file.as_file().sync_data()?;
        self.file.persist(&self.path)?;
        fs::File::open(folder_for(&self.path)?)?.sync_all()
    }
}

impl Writable for LocalDisk {
    fn create_private_folder(&self, folder: &Path) -> io::Result<()> {
        std::os::unix::fs::DirBuilderExt::mode(fs::DirBuilder::new().recursive(true), 0o700).create(folder)
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(Unfinished { file: hidden_beside(path)?, path: path.to_owned() }))
    }

    fn create_once(&self, path: &Path, bytes: Bytes) -> io::Result<bool> {
        let mut file = hidden_beside(path)?;
        file.write_all(&bytes)?;
        file.as_file().sync_data()?;
        match file.persist_noclobber(path) {
            Err(refused) if refused.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            Err(refused) => Err(refused.error),
            Ok(_) => fs::File::open(folder_for(path)?)?.sync_all().map(|()| true),
        }
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        folder_for(to).and_then(|_| fs::rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path).or_else(|cause| if cause.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(cause) })
    }

    fn remove_empty_folders(&self, folder: &Path) {
        let entries = folder.read_dir().into_iter().flatten().flatten();
        entries
            .filter(|it| it.file_type().is_ok_and(|it| it.is_dir()))
            .for_each(|it| self.remove_empty_folders(&it.path()));
        fs::remove_dir(folder).ok();
    }
}

impl File for fs::File {
    fn version(&self) -> io::Result<FileVersion> {
        Ok(version_of(&self.metadata()?))
    }

    fn read_at(&self, into: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(into, offset)
    }

    fn read_if_cached(&self, range: &Range<u64>) -> Option<Bytes> {
        if_cached(self, range)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    #[cfg(target_os = "linux")]
    fn deallocate(&self, range: Range<u64>) {
        let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
        // SAFETY: it takes no pointers. Where the file system cannot do it, the space is freed with the file.
        unsafe { libc::fallocate(self.as_raw_fd(), mode, range.start as _, (range.end - range.start) as _) };
    }

    #[cfg(not(target_os = "linux"))]
    fn deallocate(&self, _: Range<u64>) {}
}

#[cfg(target_os = "linux")]
fn if_cached(file: &fs::File, range: &Range<u64>) -> Option<Bytes> {
    let length = (range.end - range.start) as usize;
    let mut bytes = Vec::<u8>::with_capacity(length);
    let room = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: length };
    // SAFETY: the kernel writes at most `length` bytes into the vector's capacity, and tells how many.
    unsafe {
        let read = libc::preadv2(file.as_raw_fd(), &room, 1, range.start as libc::off_t, libc::RWF_NOWAIT);
        bytes.set_len(usize::try_from(read).ok()?);
    }
    (bytes.len() == length).then(|| bytes.into())
}

/// Only Linux tells what is in its cache.
#[cfg(not(target_os = "linux"))]
fn if_cached(_: &fs::File, _: &Range<u64>) -> Option<Bytes> {
    None
}
