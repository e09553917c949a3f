//! The unmatched-rows scan, which EXPLAIN calls a sweep. Once the probe has ended everywhere and the marks of all
//! copies have returned, it emits the build rows that the join preserves.

use std::sync::Arc;

use evenkeel_common::plan::Side;
use evenkeel_common::{BucketId, OpId, Result};

use super::Probe;
use super::probe::overflow::Overflow;
use crate::operators::OperatorSetup;
use crate::task::{Activation, Operator, block_steps, steps};

pub struct UnmatchedScan {
    probe: Arc<Probe>,
    overflow: Arc<Overflow>,
}

impl UnmatchedScan {
    pub fn new(setup: &OperatorSetup, id: OpId, probe: Arc<Probe>) -> Self {
        Self { overflow: Overflow::new(setup.spill(id), probe.join.spec.memory_coefficient), probe }
    }

    /// Takes in the marks that another node made in its copies.
    pub fn merge_marks(&self, buckets: &[(BucketId, Vec<u64>)]) {
        let table = self.probe.join.table();
        buckets.iter().for_each(|(id, words)| table.buckets[id.index()].merge_marks(words));
    }
}

impl Operator for UnmatchedScan {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        let (probe, join) = (&self.probe, &self.probe.join);
        if round == 0 {
            let table = join.freeze();
            self.overflow.remember_marks(&table);
            self.overflow.add(join.spilled());
            let own = join.map.buckets().filter(|id| !table.copies.contains(id)).map(|id| &table.buckets[id.index()]);
            let mut resident = steps(probe, own.filter(|bucket| !bucket.is_empty()).cloned(), |probe, bucket, cx| {
                probe.emit_build_rows((bucket.rows.clone(), bucket.marks()), cx)
            });
            resident.extend(block_steps(probe, join.null_key_rows.blocks(..), |probe, rows, cx| {
                cx.emit(probe.join.alone(Side::Build, &rows, false, &probe.made)?)
            }));
            if !resident.is_empty() {
                return Ok(resident);
            }
        }
        join.release();
        self.overflow.next(probe)
    }
}
