//! A real thread that runs tasks: a scheduler, or a network thread.

use evenkeel_common::{Error, Result};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::scheduling::topology;

/// Plans are decoded and compiled by recursion.
const STACK_BYTES: usize = 64 << 20;

/// A thread with a runtime of its own. It ends when this is dropped.
pub struct TaskThread {
    handle: Handle,
    _stop: oneshot::Sender<()>,
}

impl TaskThread {
    /// Starts one.
    #[expect(clippy::disallowed_methods, reason = "this is the real side of the seam")]
    pub fn start(name: &str) -> Result<Self> {
        let start = || {
            let (runtime, (_stop, dropped)) = (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
            let handle = runtime.handle().clone();
            std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(move || {
                topology::favour_latency();
                runtime.block_on(dropped).ok();
            })?;
            Ok(Self { handle, _stop })
        };
        start().map_err(|cause: std::io::Error| Error::cluster(format!("cannot start a thread: {cause}")))
    }
}

impl std::ops::Deref for TaskThread {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}
