//! A limit on what a thread allocates, for work whose size cannot be told beforehand.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use super::OnDrop;
use crate::{Error, Result, units};

const THREAD_BYTES_MAX: isize = 512 << 20;
/// Once the limited threads hold this much together, each is left only [`THREAD_BYTES_MIN`].
const TOTAL_BYTES_MAX: isize = 1 << 30;
const THREAD_BYTES_MIN: isize = 16 << 20;

static TOTAL: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    /// The bytes that this thread has allocated, less those that it has freed.
    static HELD: Cell<isize> = const { Cell::new(0) };
    /// Under a limit, the thread's part of [`TOTAL`].
    static REPORTED: Cell<Option<isize>> = const { Cell::new(None) };
}

/// Runs the planning of a statement. It fails at its next [`check`](super::check) once it holds too much memory. This
/// takes effect only in a program whose allocator is a [`CountingAllocator`].
pub fn with_heap_limit<T>(work: impl FnOnce() -> T) -> T {
    HELD.set(0);
    REPORTED.set(Some(0));
    let _end = OnDrop(|| _ = TOTAL.fetch_sub(REPORTED.take().unwrap_or(0), Relaxed));
    work()
}

pub(super) fn check() -> Result<()> {
    let (Some(reported), held) = (REPORTED.get(), HELD.get()) else { return Ok(()) };
    REPORTED.set(Some(held));
    let total = TOTAL.fetch_add(held - reported, Relaxed) + held - reported;
    let limit = if total > TOTAL_BYTES_MAX { THREAD_BYTES_MIN } else { THREAD_BYTES_MAX };
    if held <= limit {
        return Ok(());
    }
    let limit = units::bytes(limit as u64);
    Err(Error::invalid(format!("the statement is too complex: planning it takes more than {limit} of memory")))
}

/// An allocator that keeps count of each thread's bytes.
pub struct CountingAllocator<A>(pub A);

/// `LocalKey::set` would be a call at the binary's level of optimization.
#[inline(always)]
fn count(change: isize) {
    _ = HELD.try_with(|held| held.set(held.get().wrapping_add(change)));
}

// SAFETY: every call goes to the inner allocator as it is, and counting allocates nothing.
unsafe impl<A: GlobalAlloc> GlobalAlloc for CountingAllocator<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: as above.
        unsafe { self.0.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: as above.
        unsafe { self.0.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: as above.
        unsafe { self.0.realloc(block, layout, size) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: as above.
        unsafe { self.0.dealloc(block, layout) }
    }
}
