//! Fitting a join to its grant.
//!
//! A thread that is not a worker does the moving. It prepares each move without the lock, and makes it only if the join
//! has not gone on meanwhile, so a worker never waits for a disk and never finds rows in mid-air.

use std::sync::Arc;

use evenkeel_common::plan::Side;
use evenkeel_common::{BucketId, Result};

use super::{Residence, Set, Stage};
use crate::memory::{Elastic, Use};
use crate::operators::join::Join;
use crate::operators::join::chunk::{Chunk, Input, to_spilled};
use crate::spill::Block;

impl Join {
    fn tell(&self, state: &Residence) {
        let phase = if state.stage == Stage::Filling { "build" } else { "probe" };
        let (out, all) = (state.on_disk.count_ones(), state.sizes.len());
        self.spill
            .decide("spill", format!("{out} of {all} partitions on disk in the {phase}; {} came back", state.returns));
    }

    /// The smallest partition on disk, if the grant has room for it and `spare` besides.
    fn fitting(&self, state: &Residence, grant: usize, spare: usize) -> Option<usize> {
        let smallest = state.members(state.on_disk & !state.marked).min_by_key(|at| state.sizes[*at].bytes)?;
        let fits = self.wants(state) <= grant || self.needs(state, !state.on_disk | 1 << smallest) + spare <= grant;
        fits.then_some(smallest)
    }

    fn adjust_build(&self) -> Result<bool> {
        let mut state = self.residence.lock();
        let (grant, before) = (self.claim.ask(self.wants(&state)), state.on_disk);
        if state.stage != Stage::Filling {
            return Ok(true);
        }
        // Every eviction copies all the chunks, so it makes room for a while.
        if self.needs(&state, !state.on_disk) > grant {
            while self.needs(&state, !state.on_disk) > grant / 4 * 3
                && let Some(largest) = state.members(!state.on_disk).max_by_key(|at| state.sizes[*at].bytes)
            {
                (state.on_disk, state.settled) = (state.on_disk | 1 << largest, 0);
            }
        } else if let Some(partition) = self.fitting(&state, grant, grant / 2) {
            (state.on_disk, state.returns) = (state.on_disk & !(1 << partition), state.returns + 1);
            state.returning.extend(self.build_piles.take(partition));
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
        let (dealt, state) = (self.deal(&chunk, on_disk)?, &mut *self.residence.lock());
        // While the join is filling, workers only add chunks at the end.
        if state.stage == Stage::Filling {
            match misplaced {
                Some(_) => self.claim.held.shrink(state.chunks.swap_remove(at).bytes),
                None => drop(state.returning.pop()),
            }
            self.put(state, dealt);
        }
        Ok(true)
    }

    fn adjust_table(&self) -> Result<bool> {
        let state = self.residence.lock();
        let grant = self.claim.ask(self.wants(&state));
        let largest = state.members(!state.on_disk).max_by_key(|at| state.sizes[*at].bytes);
        let evicted = largest.filter(|_| self.needs(&state, !state.on_disk) > grant);
        let regained = self.fitting(&state, grant, grant / 16).filter(|_| state.stage == Stage::Probing);
        drop(state);
        match (evicted, regained) {
            (Some(partition), _) => self.evict(partition),
            (_, Some(partition)) => self.regain(partition),
            _ => Ok(false),
        }
    }

    fn evict(&self, partition: usize) -> Result<bool> {
        let (table, keeps_marks) = (self.table(), self.spec.kind.judges(Side::Build));
        let (mut hollow, mut slivers) = (Vec::new(), Vec::new());
        for id in self.buckets_of(partition).filter(|id| self.is_own[*id]).map(BucketId::at) {
            let bucket = &table.buckets[id.index()];
            let origins = (1..=bucket.rows.num_rows() as u32).map(|origin| origin * u32::from(keeps_marks)).collect();
            let hashes = bucket.row_hashes(id, &self.spec.build_keys);
            slivers.push((partition, to_spilled(&self.spilled_schema, &bucket.rows, hashes, origins)?));
            hollow.push((id, bucket.hollow()));
        }
        let state = &mut *self.residence.lock();
        if state.stage == Stage::Frozen {
            return Ok(false);
        }
        state.on_disk |= 1 << partition;
        state.marked |= Set::from(keeps_marks) << partition;
        self.build_piles.add(slivers);
        self.replace(state, hollow);
        self.tell(state);
        Ok(true)
    }

    fn regain(&self, partition: usize) -> Result<bool> {
        let keys = &self.spec.build_keys;
        let read = |block: &Block| Ok(Arc::new(Chunk::of_spilled(&block.read()?, keys.bucket_bits)?));
        let input = Input::new(self.build_piles.blocks(partition).iter().map(read).collect::<Result<_>>()?);
        let _memory = self.spill.account.reserve(Use::Granted, 2 * input.bytes());
        let built = input.groups().concat().into_iter().map(|id| Ok((id, input.build(id, keys, &self.stored_keys)?)));
        let (built, state) = (built.collect::<Result<_>>()?, &mut *self.residence.lock());
        if state.stage == Stage::Probing {
            (state.on_disk, state.returns) = (state.on_disk & !(1 << partition), state.returns + 1);
            self.build_piles.take(partition);
            self.replace(state, built);
            // So that it does not go again at once, if the guess at its size was too low.
            let bytes = self.table().own_bytes(|bucket| bucket >> self.partition_shift() == partition);
            state.sizes[partition].bytes = state.sizes[partition].bytes.max(bytes);
            self.tell(state);
        }
        Ok(true)
    }
}

impl Elastic for Join {
    fn adjust(&self) -> Result<bool> {
        let stage = self.residence.lock().stage;
        match stage {
            Stage::Filling => self.adjust_build(),
            Stage::Probing | Stage::Closing => self.adjust_table(),
            Stage::Building | Stage::Frozen => Ok(false),
        }
    }
}
