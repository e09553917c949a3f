//! Limits on the work that one thread does for a statement, so that no statement can hold or exhaust a process.
//!
//! They belong to the thread, because the code that must heed them is called through DataFusion and Parquet, which
//! carry no context of ours. A long loop calls [`check`]. A function that can make a large value calls [`charge`] first.

mod heap;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub use self::heap::{CountingAllocator, with_heap_limit};
use crate::{Error, Result, units};

thread_local! {
    static CURRENT: RefCell<Option<Arc<Limits>>> = const { RefCell::new(None) };
    static ALLOWANCE: Cell<Option<Allowance>> = const { Cell::new(None) };
}

/// What one statement's work may take.
#[derive(Debug)]
pub struct Limits {
    /// The size that a batch of more than one row should not exceed.
    pub batch_bytes: usize,
    /// The most that the expressions of one operator may compute for one row.
    pub row_bytes: usize,
    is_cancelled: AtomicBool,
}

/// What is left of the bytes that some work may compute.
#[derive(Clone, Copy)]
struct Allowance {
    bytes: usize,
    left: usize,
    is_exceeded: bool,
}

impl Limits {
    /// For work on a node that has this much memory for each worker.
    pub fn for_worker(memory_bytes: usize) -> Arc<Self> {
        // A larger value would take too long to make, and nothing can interrupt that.
        Self::new((memory_bytes / 64).clamp(1 << 20, 16 << 20), (memory_bytes / 4).clamp(4 << 20, 256 << 20))
    }

    /// For work that evaluates no batches, such as planning.
    pub fn for_job() -> Arc<Self> {
        Self::new(1 << 20, 16 << 20)
    }

    fn new(batch_bytes: usize, row_bytes: usize) -> Arc<Self> {
        Arc::new(Self { batch_bytes, row_bytes, is_cancelled: AtomicBool::new(false) })
    }

    /// Makes the work under these limits fail at its next [`check`].
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    /// Whether it has been cancelled.
    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    /// Runs `work` on this thread, under these limits.
    pub fn apply<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        let mut outer = CURRENT.replace(Some(self.clone()));
        let _restore = OnDrop(|| CURRENT.set(outer.take()));
        work()
    }
}

/// Calls its closure when it is dropped, even by a panic.
pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

fn current<T>(read: impl FnOnce(&Limits) -> T) -> Option<T> {
    CURRENT.with_borrow(|limits| limits.as_deref().map(read))
}

/// Whether this thread is working under some limits.
pub fn are_applied() -> bool {
    current(|_| ()).is_some()
}

/// This thread's limits, for another that works for it.
pub fn inherited() -> Arc<Limits> {
    CURRENT.with_borrow(Option::clone).unwrap_or_else(Limits::for_job)
}

/// See [`Limits::batch_bytes`].
pub fn batch_bytes() -> usize {
    current(|limits| limits.batch_bytes).unwrap_or(usize::MAX)
}

fn row_bytes() -> usize {
    current(|limits| limits.row_bytes).unwrap_or(usize::MAX)
}

/// Fails if this thread's work has been cancelled, or has passed its [heap limit](with_heap_limit).
pub fn check() -> Result<()> {
    match current(Limits::is_cancelled) {
        Some(true) => Err(Error::invalid("the statement was cancelled")),
        _ => heap::check(),
    }
}

/// Asks for `bytes` that `what` is about to compute. Outside [`with_allowance`] nothing can split the batch, so each
/// request is judged alone, against the limit for several rows.
pub fn charge(what: &str, bytes: usize) -> Result<()> {
    check()?;
    let shared = ALLOWANCE.get();
    let alone = row_bytes().saturating_mul(4);
    let allowance = shared.unwrap_or(Allowance { bytes: alone, left: alone, is_exceeded: false });
    let Some(left) = allowance.left.checked_sub(bytes) else {
        ALLOWANCE.set(shared.map(|_| Allowance { is_exceeded: true, ..allowance }));
        let needed = (allowance.bytes - allowance.left).saturating_add(bytes);
        let [needed, limit] = [needed, allowance.bytes].map(|bytes| units::bytes(bytes as u64));
        return Err(Error::invalid(format!(
            "a value is too large: {what} needs {needed} of memory at once, and the limit is {limit}"
        )));
    };
    ALLOWANCE.set(shared.map(|_| Allowance { left, ..allowance }));
    Ok(())
}

/// Runs `work`, whose charges may add up to `bytes`. Also returns whether one was refused.
pub fn with_allowance<T>(bytes: usize, work: impl FnOnce() -> T) -> (T, bool) {
    let outer = ALLOWANCE.replace(Some(Allowance { bytes, left: bytes, is_exceeded: false }));
    let _restore = OnDrop(|| ALLOWANCE.set(outer));
    (work(), ALLOWANCE.get().is_some_and(|allowance| allowance.is_exceeded))
}

/// Runs `work`, and then takes back its charges, because what it computed on the way has been freed.
pub fn refunding<T>(work: impl FnOnce() -> T) -> T {
    let (before, result) = (ALLOWANCE.get(), work());
    ALLOWANCE.set(ALLOWANCE.get().zip(before).map(|(after, before)| Allowance { left: before.left, ..after }));
    result
}

/// Runs `work` for a batch of `rows`. Returns none if it would compute too much, and must be given fewer rows.
pub fn try_batch<T>(rows: usize, work: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
    match with_allowance(if rows > 1 { batch_bytes() } else { row_bytes() }, work) {
        (_, true) if rows > 1 => Ok(None),
        (result, _) => result.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_split_where_a_row_is_refused() {
        let limits = Limits::new(100, 1000);
        let twice = |bytes| move || charge("f", bytes).and(charge("g", bytes));
        limits.apply(|| {
            assert_eq!(try_batch(2, twice(50)), Ok(Some(())));
            assert_eq!(try_batch(2, twice(51)), Ok(None));
            assert_eq!(try_batch(1, twice(500)), Ok(Some(())));
            assert!(try_batch(1, twice(501)).unwrap_err().to_string().contains("g needs 1002 B"));
            assert_eq!(twice(1000)(), Ok(()));
            limits.cancel();
            assert!(try_batch(2, twice(1)).unwrap_err().to_string().contains("cancelled"));
        });
        assert_eq!(check(), Ok(()));
    }
}
