//! Merging the states that went to disk, a pile for each worker at a time. One that outgrows its room is cut again.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use arrow::array::RecordBatch;
use evenkeel_common::Result;
use parking_lot::Mutex;

use super::Combine;
use super::groups::Groups;
use crate::kernels::partition;
use crate::memory::{Reservation, Use};
use crate::spill::{Block, Piles};
use crate::task::{Activation, Context, steps};

const FAN_OUT: usize = 16;
/// A pile that is still too large here is a few groups with large states.
const DEPTH_MAX: u32 = 5;
/// A table takes up to this many times the size of its states.
const TABLE_GROWTH: usize = 4;

/// The piles that wait, each with the times that it has been cut.
#[derive(Default)]
pub struct Spilled {
    piles: Mutex<Vec<(Vec<Block>, u32)>>,
    has_begun: AtomicBool,
}

impl Spilled {
    pub fn add(&self, blocks: Vec<Block>, depth: u32) {
        self.has_begun.store(true, SeqCst);
        self.piles.lock().extend((!blocks.is_empty()).then_some((blocks, depth)));
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun.load(SeqCst)
    }
}

enum Sink {
    Table(Groups, Reservation),
    Piles(Piles),
}

struct Job {
    blocks: Vec<Block>,
    depth: u32,
    room: usize,
    sink: Sink,
}

impl Combine {
    pub(super) fn next_spilled(self: &Arc<Self>) -> Vec<Activation> {
        let mut waiting = self.spilled.piles.lock();
        let first = waiting.len().saturating_sub(self.workers);
        let piles = waiting.split_off(first);
        let bytes: usize = piles.iter().flat_map(|(blocks, _)| blocks).map(|block| block.bytes).sum();
        let room = self.claim.room(TABLE_GROWTH * bytes) / piles.len().max(1);
        steps(self, piles.into_iter().map(|pile| (pile, room)), |this, ((blocks, depth), room), cx| {
            let sink = Sink::Table(Groups::new(&this.recipe)?, this.spill.account.reserve(Use::Granted, 0));
            this.go_on(Job { blocks, depth, room, sink }, cx)
        })
    }

    fn go_on(self: Arc<Self>, mut job: Job, cx: &Context) -> Result<()> {
        let Some(block) = job.blocks.pop() else {
            match job.sink {
                Sink::Table(groups, _) => return self.emit(groups, cx),
                Sink::Piles(piles) => (0..FAN_OUT).for_each(|at| self.spilled.add(piles.take(at), job.depth + 1)),
            }
            return Ok(());
        };
        cx.fetch(block, move |states, cx| {
            let job = self.take_in(job, states)?;
            cx.suspend(Activation::step(move |cx| self.go_on(job, cx)));
            Ok(())
        })
    }

    fn take_in(&self, mut job: Job, mut states: RecordBatch) -> Result<Job> {
        let piles = match job.sink {
            Sink::Piles(piles) => piles,
            Sink::Table(mut groups, mut memory) => {
                groups.merge(&states)?;
                let can_be_cut = groups.len() > 1 && job.depth < DEPTH_MAX;
                let must_be_cut = groups.bytes() > job.room && !job.blocks.is_empty();
                if must_be_cut && !can_be_cut {
                    memory = self.spill.account.reserve(Use::Rigid, groups.bytes());
                    self.spill.account.check_rigid("the state of one group")?;
                }
                if !(must_be_cut && can_be_cut) {
                    memory.resize(groups.bytes());
                    return Ok(Job { sink: Sink::Table(groups, memory), ..job });
                }
                self.spill.decide("overflow", format!("a part was cut again, at depth {}", job.depth));
                states = self.states_of(groups)?;
                Piles::new(&self.spill)
            }
        };
        piles.add(partition::by_keys(&states, &self.keys, FAN_OUT, job.depth)?);
        job.sink = Sink::Piles(piles);
        Ok(job)
    }
}
