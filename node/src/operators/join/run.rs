//! The result of a lookup: a probe row, and the run of build rows that have its key.

use std::ops::Range;

use evenkeel_common::BucketId;

use crate::kernels::gather::RowAddress;

/// How far the work on a probe row has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RowProgress {
    /// None of its pairs has been looked at, so another node could take the row as it is.
    Untouched,
    /// Some pairs have been looked at, and none passed the residual. Whoever has the rest must also decide whether the
    /// row matched.
    Unmatched,
    /// Whether it matched is known or of no interest.
    Settled,
}

/// A probe row, and build rows that have its key.
#[derive(Clone, Copy, Debug)]
pub struct MatchRun {
    pub row: u32,
    pub start: u32,
    pub len: u32,
    pub bucket: BucketId,
    pub progress: RowProgress,
    /// How many times it has been cut.
    pub cuts: u8,
}

impl MatchRun {
    #[inline(always)]
    pub fn new(row: u32, bucket: BucketId, start: u32, len: u32) -> Self {
        Self { row, start, len, bucket, progress: RowProgress::Untouched, cuts: 0 }
    }

    #[inline(always)]
    pub fn rows(&self) -> Range<u32> {
        self.start..self.start + self.len
    }

    #[inline(always)]
    pub fn first(&self) -> RowAddress {
        RowAddress { part: self.bucket.0.into(), row: self.start }
    }

    /// This run, cut before each of the build rows `starts` that is inside it.
    pub fn cut_at(&self, starts: &[u32]) -> Vec<MatchRun> {
        let inner = starts.iter().copied().filter(|start| self.start < *start && *start < self.rows().end);
        let bounds: Vec<u32> = [self.start].into_iter().chain(inner).chain([self.rows().end]).collect();
        bounds.windows(2).map(|pair| MatchRun { start: pair[0], len: pair[1] - pair[0], ..*self }).collect()
    }

    pub fn split_off(&mut self, len: u32, progress: RowProgress) -> MatchRun {
        let rest = MatchRun {
            start: self.start + len,
            len: self.len - len,
            progress,
            cuts: self.cuts.saturating_add(1),
            ..*self
        };
        self.len = len;
        rest
    }
}
