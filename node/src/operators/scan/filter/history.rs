//! What the parts that a scan has read on this node suggest for its next ones.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

/// Indexes that rule nothing out are read for this many parts, and then for one in this many.
const FRUITLESS_PARTS_MAX: usize = 8;
const RETRY_PARTS: usize = 32;

/// The rows that a test has seen, and those that it has passed.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub seen: usize,
    pub passed: usize,
}

pub struct History {
    /// Each test's counts in the part that ended last.
    pub tests: Mutex<Vec<Counts>>,
    /// Of the latest batches: those with a row that passed, less those without.
    filled_surplus: Mutex<isize>,
    fruitless_parts: AtomicUsize,
}

impl History {
    pub fn new(tests: usize, are_rows_expected_to_be_rare: bool) -> Self {
        Self {
            tests: Mutex::new(vec![Counts::default(); tests]),
            filled_surplus: Mutex::new(-isize::from(are_rows_expected_to_be_rare)),
            fruitless_parts: AtomicUsize::new(0),
        }
    }

    pub fn note_batches(&self, filled_surplus: isize) {
        let mut before = self.filled_surplus.lock();
        *before = *before / 2 + filled_surplus;
    }

    pub fn are_most_batches_empty(&self) -> bool {
        *self.filled_surplus.lock() < 0
    }

    /// Whether another part's indexes are worth a request. They count as fruitless until [`History::note_indexes`].
    pub fn may_try_indexes(&self) -> bool {
        let fruitless = self.fruitless_parts.fetch_add(1, Relaxed);
        fruitless < FRUITLESS_PARTS_MAX || fruitless.is_multiple_of(RETRY_PARTS)
    }

    pub fn note_indexes(&self, have_ruled_out: bool) {
        if have_ruled_out {
            self.fruitless_parts.store(0, Relaxed);
        }
    }
}
