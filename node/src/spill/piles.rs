//! Numbered piles of rows on disk.

use arrow::array::RecordBatch;
use parking_lot::Mutex;

use super::{Block, Spill};
use crate::kernels::batches::{footprint, overhead};
use crate::memory::{Reservation, Use};

const WAITING_BYTES_MAX: usize = 16 << 20;

#[derive(Default)]
struct Pile {
    waiting: Vec<RecordBatch>,
    waiting_bytes: usize,
    blocks: Vec<Block>,
}

/// A pile gets a sliver of each batch. Slivers share their batch's memory, so all piles' wait and go together.
pub struct Piles {
    spill: Spill,
    piles: Mutex<Vec<Pile>>,
    waiting: Reservation,
}

impl Piles {
    pub fn new(spill: &Spill) -> Self {
        Self { spill: spill.clone(), piles: Mutex::default(), waiting: spill.account.reserve(Use::Transit, 0) }
    }

    /// The rows must be compact.
    pub fn add(&self, slivers: impl IntoIterator<Item = (usize, RecordBatch)>) {
        let slivers: Vec<_> = slivers.into_iter().map(|(at, rows)| (at, footprint(&rows), rows)).collect();
        let mut piles = self.piles.lock();
        for (at, bytes, rows) in slivers {
            if piles.len() <= at {
                piles.resize_with(at + 1, Pile::default);
            }
            // Without the overhead, rows without columns would wait for ever.
            let bytes = bytes + overhead(&rows);
            piles[at].waiting.push(rows);
            piles[at].waiting_bytes += bytes;
            self.waiting.grow(bytes);
        }
        let account = &self.spill.account;
        if account.is_restless || self.waiting.bytes() >= account.portion(64).min(WAITING_BYTES_MAX) {
            piles.iter_mut().for_each(|pile| self.seal(pile));
        }
    }

    fn seal(&self, pile: &mut Pile) {
        self.waiting.shrink(std::mem::take(&mut pile.waiting_bytes));
        pile.blocks.extend(self.spill.write(std::mem::take(&mut pile.waiting)));
    }

    fn with<R: Default>(&self, pile: usize, act: impl FnOnce(&mut Vec<Block>) -> R) -> R {
        self.piles.lock().get_mut(pile).map_or_else(R::default, |pile| {
            self.seal(pile);
            act(&mut pile.blocks)
        })
    }

    /// All of a pile, which is then empty.
    pub fn take(&self, pile: usize) -> Vec<Block> {
        self.with(pile, std::mem::take)
    }

    /// All of a pile, which keeps it.
    pub fn blocks(&self, pile: usize) -> Vec<Block> {
        self.with(pile, |blocks| blocks.clone())
    }
}
