//! How much of a core the workers get while they have work. It is less than all of one if other processes compete for
//! it, or a container is throttled.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use evenkeel_common::env::Clock;

/// Reading a thread's CPU time is a system call, so a busy worker does it only this often.
const SAMPLE_NS: u64 = 5_000_000;
/// The operating system shares a core in slices of some milliseconds, so a shorter time tells little.
const MEASURED_NS_MIN: u64 = 100_000_000;

/// The time in which workers have had work lately, and the CPU time that they got in it.
#[derive(Default)]
pub struct CpuShare {
    awake_ns: AtomicU64,
    cpu_ns: AtomicU64,
}

impl CpuShare {
    /// Calls `step` until it returns false, and counts that time.
    pub(super) fn measure(&self, clock: &dyn Clock, mut step: impl FnMut() -> bool) {
        let (mut since_ns, mut cpu_since_ns, mut goes_on) = (clock.now_ns(), clock.thread_cpu_ns(), true);
        while goes_on {
            goes_on = step();
            let now_ns = clock.now_ns();
            if !goes_on || now_ns > since_ns + SAMPLE_NS {
                let cpu_ns = clock.thread_cpu_ns();
                self.awake_ns.fetch_add(now_ns - std::mem::replace(&mut since_ns, now_ns), Relaxed);
                self.cpu_ns.fetch_add(cpu_ns - std::mem::replace(&mut cpu_since_ns, cpu_ns), Relaxed);
            }
        }
    }

    /// None if the workers have had too little to do.
    pub fn get(&self) -> Option<f64> {
        let awake_ns = self.awake_ns.load(Relaxed);
        (awake_ns >= MEASURED_NS_MIN).then(|| self.cpu_ns.load(Relaxed) as f64 / awake_ns as f64)
    }

    /// Halves the weight of what has been measured so far.
    pub fn fade(&self) {
        for total in [&self.awake_ns, &self.cpu_ns] {
            total.fetch_sub(total.load(Relaxed) / 2, Relaxed);
        }
    }
}
