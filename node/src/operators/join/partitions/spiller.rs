//! Evicting partitions from a join's table and bringing them back, to fit its memory grant.
//!
//! A background job does this. It prepares each move without the lock, and commits it only if the join has not entered
//! another phase meanwhile. So a worker does not wait for a disk here, and always finds a row in exactly one place.

use evenkeel_common::plan::Side;
use evenkeel_common::{BucketId, Result};

use super::{BuildSize, JoinPhase, PartitionState, Place};
use crate::memory::{MemoryUse, Spillable};
use crate::operators::join::JoinState;
use crate::operators::join::chunk::{BuildInput, Chunk, with_hashes};
use crate::spill::SpillBlock;

/// A grant depends on what is asked for, so a partition can fit while it is on disk and not once it is back. This ends such a cycle.
const RETURNS_PER_PARTITION_MAX: usize = 4;

impl JoinState {
    pub(super) fn tell(&self, state: &PartitionState) {
        let (out, all) = (state.on_disk().count(), state.partitions.len());
        self.spill.decide("spill", format!("{out} of {all} partitions on disk; {} came back", state.returns));
    }

    fn evict(&self, partition: usize) -> Result<bool> {
        let (table, keeps_marks) = (self.table(), self.spec.kind.tracks_matches_of(Side::Build));
        let (mut marks_only, mut rows) = (Vec::new(), Vec::new());
        for (id, bucket) in self.map.buckets_of(partition).map(|id| (id, &table.buckets[id.index()])) {
            let hashes = bucket.row_hashes(id, &self.spec.build_keys);
            rows.push(with_hashes(&self.hashed_schema, &bucket.rows, hashes, true)?);
            marks_only.push((id, bucket.marks_only()));
        }
        let (blocks, state) = (self.spill.blocks_of(rows), &mut *self.partition_state.lock());
        if matches!(state.phase, JoinPhase::Probing | JoinPhase::Closing) {
            state.move_to(partition, if keeps_marks { Place::DiskWithMarks } else { Place::Disk });
            self.unbuilt.put_on_disk(partition as u64, blocks);
            self.replace(state, marks_only);
            self.tell(state);
        }
        Ok(true)
    }

    fn regain(&self, partition: usize, size: BuildSize) -> Result<bool> {
        let (keys, id) = (&self.spec.build_keys, partition as u64);
        let _memory = self.spill.memory_pool.reserve(MemoryUse::Granted, 2 * size.bytes);
        let read = |block: &SpillBlock| Chunk::of_hashed(&block.read()?, &self.stored_schema, keys.bucket_bits);
        let chunks = self.unbuilt.blocks(id..=id).iter().map(read).collect::<Result<_>>()?;
        let input = BuildInput::new(chunks, keys.bucket_bits);
        let build = |id: BucketId| Ok((id, self.bounds.index(input.build(id, keys, &self.stored_keys)?)?));
        let built = input.groups().concat().into_iter().map(build).collect::<Result<Vec<_>>>()?;
        let state = &mut *self.partition_state.lock();
        if state.phase == JoinPhase::Probing {
            // The true size is recorded, so that an underestimated partition is not evicted and read back again and again.
            let bytes = built.iter().map(|(_, bucket)| bucket.bytes).sum::<usize>().max(size.bytes);
            state.partitions.insert(partition, (Place::Table, BuildSize { bytes, ..size }));
            state.returns += 1;
            self.unbuilt.take_blocks(id);
            self.replace(state, built);
            self.tell(state);
        }
        Ok(true)
    }
}

impl Spillable for JoinState {
    fn adjust(&self) -> Result<bool> {
        let state = self.partition_state.lock();
        if matches!(state.phase, JoinPhase::Building | JoinPhase::Frozen) {
            return Ok(false);
        }
        let (wanted, bytes) = (self.wants(&state), |(_, size): &(usize, BuildSize)| size.bytes);
        let grant = self.memory_grant.ask(wanted);
        let evicted = state.at(Place::Table).max_by_key(bytes).filter(|_| self.needs(None.into_iter()) > grant);
        let fits = |it: &(usize, BuildSize)| wanted <= grant || self.needs([*it].into_iter()) + grant / 16 <= grant;
        let may_return =
            state.phase == JoinPhase::Probing && state.returns < RETURNS_PER_PARTITION_MAX * state.partitions.len();
        let regained = state.at(Place::Disk).min_by_key(bytes).filter(|it| may_return && fits(it));
        drop(state);
        match (evicted, regained) {
            (Some((partition, _)), _) => self.evict(partition),
            (_, Some((partition, size))) => self.regain(partition, size),
            _ => Ok(false),
        }
    }
}
