//! A probe batch whose keys have been looked up, and cutting its work into pieces of bounded size.

use std::collections::VecDeque;
use std::ops::Range;

use arrow::array::RecordBatch;
use evenkeel_common::BucketId;

use super::probe::Pass;
use crate::kernels::gather::Place;

/// How far the work on a probe row has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Progress {
    /// None of its pairs has been looked at, so another node could take the row as it is.
    Untouched,
    /// Some have, and none passed the residual. Whoever has the rest must also say if the row matched.
    Unmatched,
    /// Whether it matched is known or of no interest.
    Settled,
}

/// A probe row, and build rows that have its key.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub row: u32,
    pub start: u32,
    pub len: u32,
    pub bucket: BucketId,
    pub progress: Progress,
    /// How many times it has been cut.
    cuts: u8,
}

impl Run {
    #[inline(always)]
    pub fn new(row: u32, bucket: BucketId, start: u32, len: u32) -> Self {
        Self { row, start, len, bucket, progress: Progress::Untouched, cuts: 0 }
    }

    #[inline(always)]
    pub fn rows(&self) -> Range<u32> {
        self.start..self.start + self.len
    }

    #[inline(always)]
    pub fn first(&self) -> Place {
        Place { part: self.bucket.0.into(), row: self.start }
    }

    /// This run, cut before each of the build rows `starts` that is inside it.
    pub fn cut_at(&self, starts: &[u32]) -> Vec<Run> {
        let inner = starts.iter().copied().filter(|start| self.start < *start && *start < self.rows().end);
        let bounds: Vec<u32> = [self.start].into_iter().chain(inner).chain([self.rows().end]).collect();
        bounds.windows(2).map(|pair| Run { start: pair[0], len: pair[1] - pair[0], ..*self }).collect()
    }

    pub fn split_off(&mut self, len: u32, progress: Progress) -> Run {
        let rest =
            Run { start: self.start + len, len: self.len - len, progress, cuts: self.cuts.saturating_add(1), ..*self };
        self.len = len;
        rest
    }
}

/// What a join wants from the pairs of a probe row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quest {
    /// All that pass the residual.
    Pairs,
    /// All that pass, and to know if none does.
    PairsAndVerdict,
    /// Only to know if any passes.
    Verdict,
}

/// Pairs that are still to be looked at.
pub struct Matches {
    pub batch: RecordBatch,
    pub runs: VecDeque<Run>,
    pub pass: Pass,
}

/// What one activation does.
pub struct Piece {
    pub runs: Vec<Run>,
    /// The rest of the runs that were cut while their verdict was open. They wait for it.
    pub tails: Vec<Run>,
}

impl Matches {
    /// Takes at most `pairs_max` pairs from the front.
    pub fn take(&mut self, pairs_max: usize, quest: Quest) -> Piece {
        if quest != Quest::Verdict
            && self.runs.len() <= pairs_max
            && self.runs.iter().map(|run| run.len as usize).sum::<usize>() <= pairs_max
        {
            return Piece { runs: std::mem::take(&mut self.runs).into(), tails: Vec::new() };
        }
        let mut piece = Piece { runs: Vec::with_capacity(self.runs.len().min(pairs_max)), tails: Vec::new() };
        let mut room = pairs_max as u32;
        while room > 0
            && let Some(mut run) = self.runs.pop_front()
        {
            // One passing pair is enough for a verdict, so a long run is tried in steps that start small.
            let step = if quest == Quest::Verdict { 8 << (3 * run.cuts.min(8)) } else { u32::MAX };
            let len = room.min(step);
            if run.len > len && (quest == Quest::Pairs || run.progress == Progress::Settled) {
                self.runs.push_front(run.split_off(len, Progress::Settled));
            } else if run.len > len {
                piece.tails.push(run.split_off(len, Progress::Unmatched));
            }
            room -= run.len;
            piece.runs.push(run);
        }
        piece
    }
}
