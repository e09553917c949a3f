//! A file that appears whole or not at all.

use std::fs::{File, OpenOptions};
use std::io::{self, Seek, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use evenkeel_common::{Error, Result};

/// The file has no name until it is committed, so nothing is left behind however the process ends.
pub struct WholeFile {
    path: PathBuf,
    file: File,
    /// A device or a pipe cannot be replaced, and is written directly.
    is_direct: bool,
}

impl WholeFile {
    pub fn create(path: &Path) -> Result<Self> {
        let create = || {
            if path.metadata().is_ok_and(|existing| !existing.is_file()) {
                return Ok(Self { path: path.to_owned(), file: File::create(path)?, is_direct: true });
            }
            // Through a symbolic link, it is the file behind it that is replaced.
            let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
            let folder = path.parent().unwrap_or(&path);
            let file = nameless(folder).or_else(|_| tempfile::tempfile_in(folder))?;
            Ok(Self { path, file, is_direct: false })
        };
        create().map_err(|cause: io::Error| Error::file(path, cause))
    }

    /// Writes all of the file, and commits it.
    pub fn fill(mut self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        let mut sink = io::BufWriter::new(&mut self.file);
        write(&mut sink).and_then(|()| sink.flush()).map_err(|cause| Error::file(&self.path, cause))?;
        drop(sink);
        self.commit()
    }

    pub fn commit(mut self) -> Result<()> {
        if self.is_direct {
            return Ok(());
        }
        let mut commit = || {
            let folder = self.path.parent().unwrap_or(&self.path);
            let mut hidden = tempfile::Builder::new();
            hidden.prefix(".evenkeel-").permissions(PermissionsExt::from_mode(0o666));
            self.file.sync_all()?;
            let named = match hidden.make_in(folder, |name| link(&self.file, name)) {
                Ok(linked) => linked.into_temp_path(),
                Err(_) => {
                    let mut copy = hidden.tempfile_in(folder)?;
                    self.file.rewind()?;
                    io::copy(&mut self.file, copy.as_file_mut())?;
                    copy.as_file().sync_all()?;
                    copy.into_temp_path()
                }
            };
            if let Ok(old) = self.path.metadata() {
                std::fs::set_permissions(&named, old.permissions())?;
            }
            Ok(named.persist(&self.path)?)
        };
        commit().map_err(|cause: io::Error| Error::file(&self.path, cause))
    }
}

impl Write for WholeFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// A file that can be given a name later. Only Linux has those.
fn nameless(folder: &Path) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    let flags = libc::O_TMPFILE;
    #[cfg(not(target_os = "linux"))]
    let flags = 0;
    OpenOptions::new().read(true).write(true).custom_flags(flags).open(folder)
}

fn link(file: &File, name: &Path) -> io::Result<()> {
    use std::ffi::CString;
    use std::os::fd::AsRawFd;
    use std::os::unix::ffi::OsStrExt;

    let (from, to) =
        (CString::new(format!("/proc/self/fd/{}", file.as_raw_fd()))?, CString::new(name.as_os_str().as_bytes())?);
    // SAFETY: both pointers are to live strings that end in NUL.
    let status =
        unsafe { libc::linkat(libc::AT_FDCWD, from.as_ptr(), libc::AT_FDCWD, to.as_ptr(), libc::AT_SYMLINK_FOLLOW) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
