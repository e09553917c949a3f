//! Keeping a node's resident memory near its budget, which counts what is in use and not what the allocator holds on to.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Once;
use std::time::Duration;

use mimalloc as _;

/// A huge page is resident as a whole once any of it is used. Under this budget, that costs more than it is worth.
const HUGE_PAGES_BUDGET_MIN: u64 = 1 << 30;
const LOOK_WHEN_NEAR: Duration = Duration::from_millis(10);
const LOOK_WHEN_FAR: Duration = Duration::from_millis(100);

unsafe extern "C" {
    /// With `force`, gives back to the system what mimalloc would keep for another second.
    safe fn mi_collect(force: bool);
}

/// Starts a thread that returns freed memory to the system. It affects the whole process, so only the command calls it.
pub fn keep_near(budget_bytes: u64) {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        #[cfg(target_os = "linux")]
        if budget_bytes < HUGE_PAGES_BUDGET_MIN {
            // SAFETY: it takes no pointers.
            unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize) };
        }
        let Ok(statm) = File::open("/proc/self/statm") else { return };
        let watch = move || {
            while let Some(bytes) = resident_bytes(&statm) {
                if bytes > budget_bytes {
                    mi_collect(true);
                }
                std::thread::sleep(if bytes > budget_bytes / 4 { LOOK_WHEN_NEAR } else { LOOK_WHEN_FAR });
            }
        };
        // Without the thread, freed memory only goes back later.
        std::thread::Builder::new().name("resident".into()).spawn(watch).ok();
    });
}

fn resident_bytes(statm: &File) -> Option<u64> {
    let mut text = [0; 128];
    let length = statm.read_at(&mut text, 0).ok()?;
    let pages: u64 = str::from_utf8(&text[..length]).ok()?.split(' ').nth(1)?.parse().ok()?;
    // SAFETY: it takes no pointers.
    Some(pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64)
}
