//! A file for each command.

pub mod demo;
pub mod generate;
pub mod sql;
pub mod trace;

use tokio::runtime::Handle;

/// Ends the process whatever its other threads are doing. Nothing needs undoing: unfinished files have no name yet,
/// and node processes end when this one does.
pub fn exit_now(status: i32) -> ! {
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
