//! A probe batch whose keys have been looked up, and dividing its pairs into slices of bounded size.

use std::collections::VecDeque;

use arrow::array::RecordBatch;

use super::Pass;
use crate::operators::join::run::{MatchRun, RowProgress};

/// What a join needs to know about a probe row's pairs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MatchGoal {
    /// All the pairs that pass the residual condition.
    Pairs,
    /// Those pairs, and whether there is any.
    PairsAndAnyMatch,
    /// Only whether any pair passes.
    AnyMatch,
}

/// Pairs that are still to be looked at.
pub struct Matches {
    pub batch: RecordBatch,
    pub runs: VecDeque<MatchRun>,
    pub pass: Pass,
}

/// The pairs that one activation looks at.
pub struct ProbeSlice {
    pub runs: Vec<MatchRun>,
    /// The rests of the runs that were cut before their row had matched. They are queued again once this slice shows
    /// whether it did.
    pub tails: Vec<MatchRun>,
}

impl Matches {
    /// Takes at most `pairs_max` pairs from the front.
    pub fn take(&mut self, pairs_max: usize, goal: MatchGoal) -> ProbeSlice {
        if goal != MatchGoal::AnyMatch
            && self.runs.len() <= pairs_max
            && self.runs.iter().map(|run| run.len as usize).sum::<usize>() <= pairs_max
        {
            return ProbeSlice { runs: std::mem::take(&mut self.runs).into(), tails: Vec::new() };
        }
        let mut piece = ProbeSlice { runs: Vec::with_capacity(self.runs.len().min(pairs_max)), tails: Vec::new() };
        let mut room = pairs_max as u32;
        while room > 0
            && let Some(mut run) = self.runs.pop_front()
        {
            // One passing pair settles the question, so a long run is tried in steps that start small.
            let step = if goal == MatchGoal::AnyMatch { 8 << (3 * run.cuts.min(8)) } else { u32::MAX };
            let len = room.min(step);
            if run.len > len && (goal == MatchGoal::Pairs || run.progress == RowProgress::Settled) {
                self.runs.push_front(run.split_off(len, RowProgress::Settled));
            } else if run.len > len {
                piece.tails.push(run.split_off(len, RowProgress::Unmatched));
            }
            room -= run.len;
            piece.runs.push(run);
        }
        piece
    }
}
