//! A file for each command.

pub mod bench;
pub mod cluster;
pub mod coordinator;
pub mod demo;
pub mod generate;
pub mod node;
pub mod simulate;
pub mod sql;
pub mod trace;

use std::path::PathBuf;
use std::sync::{Mutex, OnceLock, PoisonError};

use evenkeel_common::{Error, Result};
use tempfile::TempDir;
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};

use crate::local::{Scheduler, start_scheduler};

/// The folders that [`scratch`] has made.
static SCRATCH: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// A temporary folder that goes also after Ctrl-C or a closed pipe.
fn scratch() -> Result<TempDir> {
    static WATCHER: OnceLock<Option<Scheduler>> = OnceLock::new();
    WATCHER.get_or_init(|| start_scheduler().ok().inspect(|runtime| exit_on_interrupt(runtime)));
    let folder = tempfile::tempdir().map_err(|cause| Error::file(&std::env::temp_dir(), cause))?;
    SCRATCH.lock().unwrap_or_else(PoisonError::into_inner).push(folder.path().to_owned());
    Ok(folder)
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

/// Makes Ctrl-C end the command at once, with the status that shells expect of it.
fn exit_on_interrupt(runtime: &Handle) {
    runtime.spawn(async {
        if tokio::signal::ctrl_c().await.is_ok() {
            eprintln!("cancelled");
            exit_now(130);
        }
    });
}

/// Comes with SIGTERM or Ctrl-C. A second one ends the process at once.
fn asked_to_stop() -> Result<impl Future<Output = ()>> {
    let [terminate, interrupt] = [SignalKind::terminate(), SignalKind::interrupt()].map(signal);
    let (mut terminate, mut interrupt) = (terminate.map_err(Error::internal)?, interrupt.map_err(Error::internal)?);
    let (stop, stopped) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        stop.send(()).ok();
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        exit_now(130);
    });
    Ok(async { stopped.await.unwrap_or_default() })
}
