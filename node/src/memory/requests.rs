//! Requests for a background job, of which one run serves all that came before it.

use std::sync::atomic::Ordering::SeqCst;

use super::AtomicUsize;

/// Counts the requests that have not been served.
#[derive(Default)]
pub struct Requests(AtomicUsize);

impl Requests {
    /// Returns whether the caller must start the job, because none is running.
    pub fn add(&self) -> bool {
        self.0.fetch_add(1, SeqCst) == 0
    }

    /// Calls `work` until no request has come since it was last called.
    pub fn serve(&self, mut work: impl FnMut()) {
        let mut seen = self.0.load(SeqCst);
        loop {
            work();
            match self.0.compare_exchange(seen, 0, SeqCst, SeqCst) {
                Ok(_) => return,
                Err(more) => seen = more,
            }
        }
    }
}
