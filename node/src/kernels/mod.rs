//! Loops over whole columns, which the operators are made of.

pub mod batches;
mod bounded;
pub mod call;
pub mod expression;
pub mod gather;
pub mod hash;
pub mod key_table;
pub mod partition;
mod patterns;
pub mod segment_tree;
pub mod selection;
pub mod sliding;
pub mod sort;
pub mod splitters;
pub mod views;
pub mod words;

/// Starts loading the cache line that `values[at]` is in. `at` may be out of bounds.
#[inline(always)]
pub fn prefetch<T>(values: &[T], at: usize) {
    let address = values.as_ptr().wrapping_add(at);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, and does not fault on any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

/// Runs `work`, compiled for newer x86 processors if this is one, so that the binary is both quick and portable.
/// Only what is inlined into it gains.
#[inline(always)]
pub fn vectorized<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        if has_avx2() {
            // SAFETY: the processor has just been found to have these features.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}

/// Whether this is an x86 processor with AVX2, and the instructions that came with it.
#[inline(always)]
pub fn has_avx2() -> bool {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::is_x86_feature_detected as has;
        has!("avx2") && has!("bmi1") && has!("bmi2") && has!("popcnt")
    }
    #[cfg(not(target_arch = "x86_64"))]
    false
}
