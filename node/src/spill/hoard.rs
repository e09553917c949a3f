//! Rows that are only kept, in numbered parts: in memory while the grant allows, and beyond it on disk.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use evenkeel_common::Result;
use parking_lot::Mutex;

use super::{Block, Piles, Spill};
use crate::kernels::batches::footprint;
use crate::memory::{Claim, Elastic};

/// One batch, cut by part, in order.
type Slivers = Vec<(usize, RecordBatch)>;

pub struct Hoard {
    spill: Spill,
    /// Each with its size. Nothing moves to disk while this is locked.
    held: Mutex<Vec<(Slivers, usize)>>,
    piles: Piles,
    claim: Claim,
    bytes: AtomicUsize,
}

impl Hoard {
    pub fn new(spill: Spill) -> Arc<Self> {
        Arc::new_cyclic(|me: &Weak<Self>| Self {
            claim: Claim::new(&spill.account, spill.op, 0.0, me.clone()),
            held: Mutex::default(),
            bytes: AtomicUsize::new(0),
            piles: Piles::new(&spill),
            spill,
        })
    }

    /// Keeps the slivers of one compact batch.
    pub fn add(&self, slivers: Slivers) {
        let bytes = slivers.iter().map(|(_, rows)| footprint(rows)).sum();
        self.bytes.fetch_add(bytes, Relaxed);
        self.claim.held.grow(bytes);
        self.held.lock().push((slivers, bytes));
        self.claim.want(self.claim.held.bytes(), self.claim.held.bytes());
    }

    /// The size of all that it has been given.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Keeps what is in memory there, for one who takes it all at once: writing it out would then free nothing.
    pub fn pin(&self) {
        self.claim.pin(self.claim.held.bytes());
    }

    /// All of some parts. The blocks keep their rows where they are now.
    pub fn blocks(&self, parts: Range<usize>) -> Vec<Block> {
        let held = self.held.lock();
        let own = held.iter().flat_map(|(slivers, _)| {
            let [start, end] = [parts.start, parts.end].map(|bound| slivers.partition_point(|(part, _)| *part < bound));
            slivers[start..end].iter().map(|(_, rows)| rows.clone())
        });
        let resident = self.spill.blocks_of(own.collect());
        resident.into_iter().chain(parts.flat_map(|part| self.piles.blocks(part))).collect()
    }
}

impl Elastic for Hoard {
    fn adjust(&self) -> Result<bool> {
        let mut held = self.held.lock();
        let needed = self.claim.held.bytes();
        let Some((slivers, bytes)) = held.pop_if(|_| needed > self.claim.ask(needed)) else {
            return Ok(false);
        };
        self.piles.add(slivers);
        self.claim.held.shrink(bytes);
        Ok(true)
    }
}
