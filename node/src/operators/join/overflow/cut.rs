//! Cutting a partition that does not fit, by another hash.

use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::Result;
use evenkeel_common::plan::Keys;

use super::{Job, Probed, job, size_of};
use crate::kernels::hash::Hashed;
use crate::kernels::partition;
use crate::operators::join::chunk::hashes_of;
use crate::spill::{Block, Piles, Spill};
use crate::task::{Activation, block_steps};

const FAN_OUT_MAX: usize = 32;
/// A piece that has this share of what it was cut from is not cut again.
const LUMP_SHARE: f64 = 0.9;

pub(super) struct Cut {
    probe_keys: Keys,
    rows: usize,
    depth: u32,
    parts: usize,
    /// Of build rows, and of probe rows.
    piles: [Piles; 2],
}

impl Cut {
    /// For a job with `rows` build rows.
    pub fn new(spill: &Spill, probe_keys: &Keys, rows: usize, depth: u32, parts: usize) -> Arc<Self> {
        let piles = [(); 2].map(|()| Piles::new(spill));
        Arc::new(Self { probe_keys: probe_keys.clone(), rows, depth, parts: parts.clamp(2, FAN_OUT_MAX), piles })
    }

    pub fn steps(self: &Arc<Self>, build: Vec<Block>, probed: Probed) -> Vec<Activation> {
        let mut steps = block_steps(self, build, |cut, rows, _| cut.deal(0, &rows, hashes_of(&rows)));
        let probed = probed.into_iter().map(|(block, _)| block).collect();
        steps.extend(block_steps(self, probed, |cut, rows, _| {
            cut.deal(1, &rows, &Hashed::new(&rows, &cut.probe_keys)?.hashes)
        }));
        steps
    }

    fn deal(&self, side: usize, rows: &RecordBatch, hashes: &[u64]) -> Result<()> {
        self.piles[side].add(partition::by_hashes(rows, hashes, self.parts, self.depth)?);
        Ok(())
    }

    pub fn pieces(&self) -> impl Iterator<Item = Job> {
        let pieces = (0..self.parts).map(|part| (self.piles[0].take(part), self.piles[1].take(part)));
        pieces.filter(|(build, probe)| build.len() + probe.len() > 0).map(|(build, probe)| {
            let is_lump = size_of(&build).rows as f64 > LUMP_SHARE * self.rows as f64;
            job(build, probe, (!is_lump).then_some(self.depth))
        })
    }
}
