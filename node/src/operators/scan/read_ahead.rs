//! Fetching row groups from an object store before a worker asks for them.
//!
//! A request takes as long as decoding a dozen row groups, so a window of them is kept under way. It opens when the query
//! starts, and so a scan that waits for its hash tables has its first parts when it may begin.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use evenkeel_common::plan::{self, Piece, Stage};
use evenkeel_common::{Result, catch_panic};
use evenkeel_storage::io::{Object, is_url};
use parking_lot::Mutex;

use super::parquet::ranges_to_read_ahead;
use super::source::Source;
use crate::memory::{MemoryUse, Reservation};

const PARTS_MIN: usize = 32;
const PARTS_PER_WORKER: usize = 2;
/// One scan's window may take this share of the budget.
const MEMORY_SHARE: usize = 64;

/// A file with the part's bytes in memory. None if the part is better read when it is asked for.
type Fetched = Result<Option<(Object, Arc<Reservation>)>>;
pub type Slot = Arc<OnceLock<Fetched>>;

pub struct ReadAhead {
    source: Arc<Source>,
    parts_max: usize,
    bytes_max: usize,
    /// Of the latest part, and of all that are in the window.
    part_bytes: AtomicUsize,
    held_bytes: AtomicUsize,
    window: Mutex<Window>,
}

struct Window {
    /// This node's parts that are neither in the window nor begun.
    waiting: VecDeque<u32>,
    slots: BTreeMap<u32, Slot>,
    begun: usize,
}

impl ReadAhead {
    /// None if it has no row group in a store.
    pub fn start(source: &Arc<Source>, workers: usize) -> Option<Arc<Self>> {
        let plan::Scan { parts, files, .. } = source.spec();
        let is_wanted = |part: &plan::Part| matches!(part.piece, Piece::RowGroup(_)) && is_url(&files[part.file].path);
        let waiting = VecDeque::from_iter(source.own_parts().filter(|at| is_wanted(&parts[*at as usize])));
        let this = Arc::new(Self {
            source: source.clone(),
            parts_max: PARTS_MIN.max(PARTS_PER_WORKER * workers),
            bytes_max: source.memory_pool.portion(MEMORY_SHARE),
            part_bytes: 1.into(),
            held_bytes: 0.into(),
            window: Mutex::new(Window {
                waiting: Some(waiting).filter(|it| !it.is_empty())?,
                slots: BTreeMap::new(),
                begun: 0,
            }),
        });
        this.fill(&mut this.window.lock());
        Some(this)
    }

    /// Takes a part out of the window, and moves that on.
    pub fn begin(self: &Arc<Self>, part: u32) -> Option<Slot> {
        let window = &mut *self.window.lock();
        window.begun += 1;
        window.waiting.binary_search(&part).ok().map(|at| window.waiting.remove(at));
        let slot = window.slots.remove(&part);
        self.fill(window);
        slot
    }

    /// What was fetched for a slot that [`ReadAhead::begin`] gave. It waits if that is still under way.
    pub fn wait_for(&self, part: u32, slot: &Slot) -> Fetched {
        let fetched = slot.get_or_init(|| catch_panic(|| self.fetch(part))).clone()?;
        Ok(fetched.inspect(|(_, memory)| _ = self.held_bytes.fetch_sub(memory.bytes(), Relaxed)))
    }

    fn fill(self: &Arc<Self>, window: &mut Window) {
        let (source, mut parts_max) =
            (&self.source, self.parts_max.min(self.bytes_max / self.part_bytes.load(Relaxed)));
        // A limit may be met by the first parts, so its window starts small.
        if source.spec().top_n.is_some() || source.operator().stages.iter().any(|it| matches!(it, Stage::Limit { .. }))
        {
            parts_max = parts_max.min(window.begun / 2);
        }
        while window.slots.len() < parts_max
            && !source.memory_pool.is_tight()
            && let Some(part) = window.waiting.pop_front()
        {
            let (this, slot) = (self.clone(), window.slots.entry(part).or_default().clone());
            source.memory_pool.executor().run_job(Box::new(move || {
                slot.get_or_init(|| this.source.memory_pool.limits.apply(|| catch_panic(|| this.fetch(part))));
            }));
        }
    }

    fn fetch(&self, part: u32) -> Fetched {
        let (source, has_begun) = (&self.source, self.window.lock().begun > 0);
        let (part, planned) = source.part(part);
        let (file, &Piece::RowGroup(group)) = (source.open(planned)?, &part.piece) else { return Ok(None) };
        let (footer, filter) = (source.footer(&file)?, source.filter_for(planned));
        // Runtime filters are complete only when the scan has begun.
        let ranges = ranges_to_read_ahead((&footer, group), &planned.columns, &filter, has_begun);
        let bytes = ranges.iter().map(|range| (range.end - range.start) as usize).fold(0, usize::saturating_add);
        self.part_bytes.store(bytes.max(1), Relaxed);
        let hold = |held: usize| held.checked_add(bytes).filter(|held| *held <= self.bytes_max);
        // The windows of many scans may have opened at once.
        let is_too_much = bytes > source.read_bytes_max || source.memory_pool.is_tight();
        if bytes == 0 || is_too_much || self.held_bytes.fetch_update(Relaxed, Relaxed, hold).is_err() {
            return Ok(None);
        }
        let memory = Arc::new(source.memory_pool.reserve(MemoryUse::Transit, bytes));
        source.disk_bytes.fetch_add(bytes as u64, Relaxed);
        Ok(Some((source.meter.time(bytes, || file.with_read_ahead(&ranges))?, memory)))
    }
}
