//! Merging spilled states, one partition for each worker at a time. A partition that outgrows its memory is
//! repartitioned.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use arrow::array::RecordBatch;
use evenkeel_common::Result;
use parking_lot::Mutex;

use crate::kernels::partition;
use crate::memory::{MemoryUse, Reservation};
use crate::operators::aggregate::Combine;
use crate::operators::aggregate::groups::Groups;
use crate::spill::{SpillBlock, SpillPartitions};
use crate::task::{Activation, Context, steps};

const FAN_OUT: usize = 16;
/// A partition that is still too large at this depth has a few groups with large states, and repartitioning cannot
/// help.
const DEPTH_MAX: u32 = 5;
/// A table takes up to this many times the size of its states.
const TABLE_GROWTH: usize = 4;

/// The spilled partitions that wait to be merged, each with how often it has been repartitioned.
#[derive(Default)]
pub struct Spilled {
    partitions: Mutex<Vec<(Vec<SpillBlock>, u32)>>,
    has_begun: AtomicBool,
}

impl Spilled {
    pub fn add(&self, blocks: Vec<SpillBlock>, depth: u32) {
        self.has_begun.store(true, SeqCst);
        self.partitions.lock().extend((!blocks.is_empty()).then_some((blocks, depth)));
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun.load(SeqCst)
    }
}

enum Sink {
    GroupTable(Groups, Reservation),
    SpillPartitions(SpillPartitions),
}

struct SpilledGroups {
    blocks: Vec<SpillBlock>,
    depth: u32,
    room: usize,
    sink: Sink,
}

impl Combine {
    pub(super) fn next_spilled(self: &Arc<Self>) -> Vec<Activation> {
        let mut waiting = self.spilled.partitions.lock();
        let first = waiting.len().saturating_sub(self.workers);
        let partitions = waiting.split_off(first);
        let bytes: usize = partitions.iter().flat_map(|(blocks, _)| blocks).map(|block| block.bytes).sum();
        let room = self.memory_grant.room(TABLE_GROWTH * bytes) / partitions.len().max(1);
        steps(self, partitions.into_iter().map(|partition| (partition, room)), |this, ((blocks, depth), room), cx| {
            let sink =
                Sink::GroupTable(Groups::new(&this.recipe)?, this.spill.memory_pool.reserve(MemoryUse::Granted, 0));
            this.go_on(SpilledGroups { blocks, depth, room, sink }, cx)
        })
    }

    fn go_on(self: Arc<Self>, mut job: SpilledGroups, cx: &Context) -> Result<()> {
        let Some(block) = job.blocks.pop() else {
            match job.sink {
                Sink::GroupTable(groups, _) => return self.emit(groups, cx),
                Sink::SpillPartitions(partitions) => {
                    (0..FAN_OUT).for_each(|at| self.spilled.add(partitions.take(at), job.depth + 1))
                }
            }
            return Ok(());
        };
        cx.fetch(block, move |states, cx| {
            let job = self.take_in(job, states)?;
            cx.suspend(Activation::step(move |cx| self.go_on(job, cx)));
            Ok(())
        })
    }

    fn take_in(&self, mut job: SpilledGroups, mut states: RecordBatch) -> Result<SpilledGroups> {
        let partitions = match job.sink {
            Sink::SpillPartitions(partitions) => partitions,
            Sink::GroupTable(mut groups, mut memory) => {
                groups.merge(&states)?;
                let can_be_cut = groups.len() > 1 && job.depth < DEPTH_MAX;
                let must_be_cut = groups.bytes() > job.room && !job.blocks.is_empty();
                if must_be_cut && !can_be_cut {
                    memory = self.spill.memory_pool.reserve(MemoryUse::Unspillable, 0);
                }
                if !(must_be_cut && can_be_cut) {
                    memory.resize(if must_be_cut { groups.peak_bytes() } else { groups.bytes() });
                    if must_be_cut {
                        self.spill.memory_pool.check_unspillable("the state of one group")?;
                    }
                    return Ok(SpilledGroups { sink: Sink::GroupTable(groups, memory), ..job });
                }
                self.spill.decide("overflow", format!("a part was cut again, at depth {}", job.depth));
                states = self.states_of(groups)?;
                SpillPartitions::new(&self.spill)
            }
        };
        partitions.add(partition::by_keys(&states, &self.keys, FAN_OUT, job.depth)?);
        job.sink = Sink::SpillPartitions(partitions);
        Ok(job)
    }
}
