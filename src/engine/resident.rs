//! Keeping a node's resident memory near its budget, which counts what is in use and not what the allocator holds on to.

use std::ffi::{c_int, c_long};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use evenkeel_common::Result;
use evenkeel_common::env::Env;
use evenkeel_node::{Node, NodeConfig, RELEASE_THREAD_MEMORY};

/// A huge page is resident as a whole once any of it is used. Under this budget, that costs more than it is worth.
const HUGE_PAGES_BUDGET_MIN: u64 = 1 << 30;
/// About what the program's own pages take.
const PROGRAM_BYTES: u64 = 64 << 20;
const LOOK_WHEN_NEAR: Duration = Duration::from_millis(10);
const LOOK_WHEN_FAR: Duration = Duration::from_millis(100);

/// mimalloc's option for how long it keeps freed pages. Getting them again costs a tenth of a query's time.
const PURGE_DELAY_MS: (c_int, c_long) = (15, 30_000);

unsafe extern "C" {
    /// With `force`, gives back to the system what mimalloc would keep for longer.
    safe fn mi_collect(force: bool);
    safe fn mi_option_set(option: c_int, value: c_long);
}

/// Starts a node, with a thread that returns freed memory to the system and tells the node how much stays. It affects the
/// whole process, so only the command calls it.
pub fn start_node(env: &Env, config: NodeConfig) -> Result<Node> {
    let limit = config.memory_bytes;
    #[cfg(target_os = "linux")]
    if limit < HUGE_PAGES_BUDGET_MIN {
        // SAFETY: it takes no pointers.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize) };
    }
    if limit >= HUGE_PAGES_BUDGET_MIN {
        mi_option_set(PURGE_DELAY_MS.0, PURGE_DELAY_MS.1);
    }
    RELEASE_THREAD_MEMORY.get_or_init(|| || mi_collect(false));
    let node = Node::start(env, config)?;
    let (Ok(statm), budget) = (File::open("/proc/self/statm"), node.budget()) else { return Ok(node) };
    let look = move || {
        if heap_bytes(&statm)? + PROGRAM_BYTES > limit {
            mi_collect(true);
        }
        let bytes = heap_bytes(&statm)?;
        budget.upgrade()?.note_resident(bytes as usize);
        Some(if bytes + PROGRAM_BYTES > limit / 4 { LOOK_WHEN_NEAR } else { LOOK_WHEN_FAR })
    };
    // Without the thread, freed memory only goes back later.
    let watch = move || std::iter::from_fn(look).for_each(std::thread::sleep);
    std::thread::Builder::new().name("resident".into()).spawn(watch).ok();
    Ok(node)
}

/// The resident memory, less the program's own pages.
fn heap_bytes(statm: &File) -> Option<u64> {
    let mut text = [0; 128];
    let length = statm.read_at(&mut text, 0).ok()?;
    let mut counts = str::from_utf8(&text[..length]).ok()?.split(' ').skip(1).map(|count| count.parse::<u64>().ok());
    let pages = counts.next()??.saturating_sub(counts.next()??);
    // SAFETY: it takes no pointers.
    Some(pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64)
}
