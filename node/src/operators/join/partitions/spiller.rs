//! Spilling a join's partitions and reading them back, to fit its memory grant.
//!
//! A background job does this. It prepares each move without the lock, and commits it only if the join has not entered
//! another phase meanwhile. So a worker does not wait for a disk here, and always finds a row in exactly one place.

use std::sync::Arc;

use evenkeel_common::plan::Side;
use evenkeel_common::{BucketId, Result};

use super::{JoinPhase, PartitionSet, PartitionState};
use crate::memory::{MemoryUse, Spillable};
use crate::operators::join::JoinState;
use crate::operators::join::chunk::{BuildInput, Chunk, to_spilled};
use crate::spill::SpillBlock;

impl JoinState {
    fn tell(&self, state: &PartitionState) {
        let phase = if state.phase == JoinPhase::Filling { "build" } else { "probe" };
        let (out, all) = (state.on_disk.count_ones(), state.sizes.len());
        self.spill
            .decide("spill", format!("{out} of {all} partitions on disk in the {phase}; {} came back", state.returns));
    }

    /// The smallest partition on disk, if the grant has room for it and `spare` besides.
    fn fitting(&self, state: &PartitionState, grant: usize, spare: usize) -> Option<usize> {
        let smallest = state.members(state.on_disk & !state.marked).min_by_key(|at| state.sizes[*at].bytes)?;
        let fits = self.wants(state) <= grant || self.needs(state, !state.on_disk | 1 << smallest) + spare <= grant;
        fits.then_some(smallest)
    }

    fn adjust_build(&self) -> Result<bool> {
        let mut state = self.partition_state.lock();
        let (grant, before) = (self.memory_grant.ask(self.wants(&state)), state.on_disk);
        if state.phase != JoinPhase::Filling {
            return Ok(true);
        }
        // Every eviction copies all the chunks, so it frees a quarter of the grant at once.
        if self.needs(&state, !state.on_disk) > grant {
            while self.needs(&state, !state.on_disk) > grant / 4 * 3
                && let Some(largest) = state.members(!state.on_disk).max_by_key(|at| state.sizes[*at].bytes)
            {
                (state.on_disk, state.settled) = (state.on_disk | 1 << largest, 0);
            }
        } else if let Some(partition) = self.fitting(&state, grant, grant / 2) {
            (state.on_disk, state.returns) = (state.on_disk & !(1 << partition), state.returns + 1);
            state.returning.extend(self.spilled_build.take(partition));
        }
        let on_disk = state.on_disk;
        if on_disk != before {
            self.tell(&state);
            return Ok(true);
        }
        while state.chunks.get(state.settled).is_some_and(|chunk| !self.has_rows_in(chunk, on_disk)) {
            state.settled += 1;
        }
        let (at, block) = (state.settled, state.returning.last().cloned());
        let misplaced = state.chunks.get(at).cloned();
        drop(state);
        let chunk = match (&misplaced, block) {
            (Some(chunk), _) => chunk.clone(),
            (_, Some(block)) => Arc::new(Chunk::of_spilled(&block.read()?, self.spec.build_keys.bucket_bits)?),
            _ => return Ok(false),
        };
        let (dealt, state) = (self.partition_rows(&chunk, on_disk)?, &mut *self.partition_state.lock());
        // While the join is filling, workers only add chunks at the end.
        if state.phase == JoinPhase::Filling {
            match misplaced {
                Some(_) => self.memory_grant.held.shrink(state.chunks.swap_remove(at).bytes),
                None => drop(state.returning.pop()),
            }
            self.put(state, dealt);
        }
        Ok(true)
    }

    fn adjust_table(&self) -> Result<bool> {
        let state = self.partition_state.lock();
        let grant = self.memory_grant.ask(self.wants(&state));
        let largest = state.members(!state.on_disk).max_by_key(|at| state.sizes[*at].bytes);
        let evicted = largest.filter(|_| self.needs(&state, !state.on_disk) > grant);
        let regained = self.fitting(&state, grant, grant / 16).filter(|_| state.phase == JoinPhase::Probing);
        drop(state);
        match (evicted, regained) {
            (Some(partition), _) => self.evict(partition),
            (_, Some(partition)) => self.regain(partition),
            _ => Ok(false),
        }
    }

    fn evict(&self, partition: usize) -> Result<bool> {
        let (table, keeps_marks) = (self.table(), self.spec.kind.tracks_matches_of(Side::Build));
        let (mut marks_only, mut slices) = (Vec::new(), Vec::new());
        for id in self.buckets_of(partition).filter(|id| self.is_own[*id]).map(BucketId::at) {
            let bucket = &table.buckets[id.index()];
            let origins = (1..=bucket.rows.num_rows() as u32).map(|origin| origin * u32::from(keeps_marks)).collect();
            let hashes = bucket.row_hashes(id, &self.spec.build_keys);
            slices.push((partition, to_spilled(&self.spilled_schema, &bucket.rows, hashes, origins)?));
            marks_only.push((id, bucket.marks_only()));
        }
        let state = &mut *self.partition_state.lock();
        if state.phase == JoinPhase::Frozen {
            return Ok(false);
        }
        state.on_disk |= 1 << partition;
        state.marked |= PartitionSet::from(keeps_marks) << partition;
        self.spilled_build.add(slices);
        self.replace(state, marks_only);
        self.tell(state);
        Ok(true)
    }

    fn regain(&self, partition: usize) -> Result<bool> {
        let keys = &self.spec.build_keys;
        let read = |block: &SpillBlock| Ok(Arc::new(Chunk::of_spilled(&block.read()?, keys.bucket_bits)?));
        let input = BuildInput::new(self.spilled_build.blocks(partition).iter().map(read).collect::<Result<_>>()?);
        let _memory = self.spill.memory_pool.reserve(MemoryUse::Granted, 2 * input.bytes());
        let built = input
            .groups()
            .concat()
            .into_iter()
            .map(|id| Ok((id, self.bounds.index(input.build(id, keys, &self.stored_keys)?)?)));
        let (built, state) = (built.collect::<Result<_>>()?, &mut *self.partition_state.lock());
        if state.phase == JoinPhase::Probing {
            (state.on_disk, state.returns) = (state.on_disk & !(1 << partition), state.returns + 1);
            self.spilled_build.take(partition);
            self.replace(state, built);
            // The true size is recorded, so that an underestimated partition is not evicted and read back again and
            // again.
            let bytes = self.table().own_bytes(|bucket| bucket >> self.partition_shift() == partition);
            state.sizes[partition].bytes = state.sizes[partition].bytes.max(bytes);
            self.tell(state);
        }
        Ok(true)
    }
}

impl Spillable for JoinState {
    fn adjust(&self) -> Result<bool> {
        let phase = self.partition_state.lock().phase;
        match phase {
            JoinPhase::Filling => self.adjust_build(),
            JoinPhase::Probing | JoinPhase::Closing => self.adjust_table(),
            JoinPhase::Building | JoinPhase::Frozen => Ok(false),
        }
    }
}
