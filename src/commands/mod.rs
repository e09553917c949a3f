//! The subcommands of `evenkeel`, each in its own file.

mod bench;
mod cluster;
pub mod command_line;
mod coordinator;
mod demo;
mod generate;
mod node;
mod session;
mod simulate;
mod sql;
mod trace;

use std::sync::OnceLock;

use evenkeel_common::{Error, Result};
use evenkeel_node::TaskThread;
use tempfile::TempDir;
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};

use crate::engine::local::start_scheduler;
use crate::process::{exit_now, remove_at_exit};

/// A temporary folder that is removed after Ctrl-C or a closed pipe too.
fn scratch() -> Result<TempDir> {
    static WATCHER: OnceLock<Option<TaskThread>> = OnceLock::new();
    WATCHER.get_or_init(|| start_scheduler().ok().inspect(|runtime| exit_on_interrupt(runtime)));
    let folder = tempfile::tempdir().map_err(|cause| Error::file(&std::env::temp_dir(), cause))?;
    remove_at_exit(folder.path());
    Ok(folder)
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

/// Completes on SIGTERM or Ctrl-C. A second signal ends the process at once.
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
