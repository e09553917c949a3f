//! Ending the process at once, without leaving temporary folders behind.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

/// The temporary folders to remove.
static SCRATCH: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Has [`exit_now`] remove a folder.
pub fn remove_at_exit(folder: &Path) {
    SCRATCH.lock().unwrap_or_else(PoisonError::into_inner).push(folder.to_owned());
}

/// Ends the process whatever its other threads are doing. Little needs undoing: unfinished files have no name yet,
/// and node processes end when this one does.
pub fn exit_now(status: i32) -> ! {
    SCRATCH
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .iter()
        .for_each(|folder| _ = std::fs::remove_dir_all(folder));
    // SAFETY: `_exit` takes no pointers, and runs no handlers that other threads could be racing with.
    unsafe { libc::_exit(status) }
}
