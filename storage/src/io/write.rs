//! Writing, moving and removing files, on a disk or in a store.

use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use evenkeel_common::plan::FileVersion;
use evenkeel_common::{Error, Result, limits};

use super::{PathKind, Storage, is_url};

const REQUESTS_AT_ONCE: usize = 32;
const FOLDER_DEPTH_MAX: usize = 64;

/// A place that files can be written to. Folders are made as they are needed, and every call may wait.
pub trait Writable {
    /// Begins a file, whose name nobody else uses.
    fn create(&self, path: &Path) -> io::Result<Box<dyn NewFile>>;
    /// Makes a whole file appear at once, unless there is one. Returns whether it did. After an error, it may have.
    fn create_once(&self, path: &Path, bytes: Bytes) -> io::Result<bool>;
    /// Moves a file, in place of any other.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file, if it is there.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes a folder that other users cannot look into, unless it is there.
    fn create_private_folder(&self, _folder: &Path) -> io::Result<()> {
        Ok(())
    }
    /// Removes a folder and those in it, as far as they hold no files.
    fn remove_empty_folders(&self, _folder: &Path) {}
}

/// A file that is being written. Dropping it removes it.
pub trait NewFile: Send {
    /// Appends to it.
    fn write(&mut self, bytes: Bytes) -> io::Result<()>;
    /// Makes it last.
    fn finish(self: Box<Self>) -> io::Result<()>;
}

impl Storage {
    /// The disk or the store that `path` is in.
    pub fn writable(&self, path: &Path) -> &dyn Writable {
        if is_url(path) { &*self.store } else { &*self.disk }
    }

    /// Every file in a folder and below it, hidden ones included. A link to a folder is not followed.
    pub fn files_under(&self, folder: &Path) -> Result<Vec<(PathBuf, FileVersion)>> {
        let mut files = Vec::new();
        let listed = match is_url(folder) {
            true => self.store.objects(folder).map(|objects| files = objects),
            false => self.disk.canonicalize(folder).and_then(|real| self.walk(folder, &real, 0, &mut files)),
        };
        match listed {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::file(folder, cause)),
            _ => Ok(files),
        }
    }

    fn walk(&self, path: &Path, real: &Path, depth: usize, files: &mut Vec<(PathBuf, FileVersion)>) -> io::Result<()> {
        limits::check().map_err(io::Error::other)?;
        match self.disk.kind(path) {
            Ok(PathKind::File(version)) => files.push((path.to_owned(), version)),
            Ok(PathKind::Folder) if depth < FOLDER_DEPTH_MAX && self.disk.canonicalize(path)? == real => {
                for (entry, _) in self.disk.entries(path)? {
                    self.walk(&entry, &real.join(entry.file_name().unwrap_or_default()), depth + 1, files)?;
                }
            }
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
            _ => {}
        }
        Ok(())
    }

    /// Removes files, many at a time.
    pub fn remove_all(&self, files: &[PathBuf]) -> Result<()> {
        let remove = |path: &PathBuf| self.writable(path).remove(path).map_err(|cause| Error::file(path, cause));
        self.map(files, requests_at_once(files.first()), remove).map(drop)
    }

    /// Moves files, many at a time.
    pub fn rename_all(&self, moves: &[(PathBuf, PathBuf)]) -> Result<()> {
        let rename = |(from, to): &(PathBuf, PathBuf)| {
            self.writable(to).rename(from, to).map_err(|cause| Error::file(from, cause))
        };
        self.map(moves, requests_at_once(moves.first().map(|(from, _)| from)), rename).map(drop)
    }

    /// Removes the files in a folder that are `unwanted`, and then the folders that are empty.
    pub fn clear(&self, folder: &Path, unwanted: impl Fn(&Path) -> bool) -> Result<()> {
        let files = self.files_under(folder)?.into_iter().map(|(path, _)| path);
        self.remove_all(&Vec::from_iter(files.filter(|path| unwanted(path))))?;
        self.writable(folder).remove_empty_folders(folder);
        Ok(())
    }
}

fn requests_at_once(first: Option<&PathBuf>) -> usize {
    if first.is_some_and(|path| is_url(path)) { REQUESTS_AT_ONCE } else { 1 }
}
