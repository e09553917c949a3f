//! Splitting a spilled partition that does not fit in memory, by another hash.

use std::sync::Arc;

use arrow::array::RecordBatch;
use evenkeel_common::Result;
use evenkeel_common::plan::Keys;

use super::{Probed, SpilledPair, spilled_pair};
use crate::kernels::hash::Hashed;
use crate::kernels::partition;
use crate::operators::join::chunk::hashes_of;
use crate::operators::join::partitions::BuildSize;
use crate::spill::{Buckets, Spill, SpillBlock};
use crate::task::{Activation, block_steps};

const FAN_OUT_MAX: usize = 32;
/// A part that keeps this share of the rows is mostly one key, and is not split again.
const ONE_KEY_SHARE: f64 = 0.9;

pub struct Repartition {
    probe_keys: Keys,
    rows: usize,
    depth: u32,
    parts: usize,
    /// The parts of the build rows, and those of the probe rows.
    partitions: [Arc<Buckets>; 2],
}

impl Repartition {
    /// `rows` is the number of build rows to split.
    pub fn new(spill: &Spill, probe_keys: &Keys, rows: usize, depth: u32, parts: usize) -> Arc<Self> {
        let partitions = [(); 2].map(|()| Buckets::beside_table(spill, 0.0));
        Arc::new(Self { probe_keys: probe_keys.clone(), rows, depth, parts: parts.clamp(2, FAN_OUT_MAX), partitions })
    }

    pub fn steps(self: &Arc<Self>, build: Vec<SpillBlock>, probed: Probed) -> Vec<Activation> {
        let mut steps = block_steps(self, build, |cut, rows, _| cut.partition_rows(0, &rows, hashes_of(&rows)));
        let probed = probed.into_iter().map(|(block, _)| block).collect();
        steps.extend(block_steps(self, probed, |cut, rows, _| {
            cut.partition_rows(1, &rows, &Hashed::new(&rows, &cut.probe_keys)?.hashes)
        }));
        steps
    }

    fn partition_rows(&self, side: usize, rows: &RecordBatch, hashes: &[u64]) -> Result<()> {
        self.partitions[side].deal(partition::by_hashes(rows, hashes, self.parts, self.depth)?)
    }

    pub fn pieces(&self) -> impl Iterator<Item = SpilledPair> {
        let pieces = (0..self.parts as u64)
            .map(|part| (self.partitions[0].take_blocks(part), self.partitions[1].take_blocks(part)));
        pieces.filter(|(build, probe)| build.len() + probe.len() > 0).map(|(build, probe)| {
            let is_one_key = BuildSize::of(&build).rows as f64 > ONE_KEY_SHARE * self.rows as f64;
            spilled_pair(build, probe, (!is_one_key).then_some(self.depth))
        })
    }
}
