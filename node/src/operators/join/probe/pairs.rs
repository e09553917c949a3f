//! A batch's worth of pairs of a probe row and a build row, and the columns of those pairs.

use std::borrow::Cow;
use std::cell::OnceCell;

use arrow::array::{Array, ArrayRef, BooleanArray, UInt32Array};
use arrow::compute::take;
use evenkeel_common::Result;
use evenkeel_common::expr::true_rows;

use crate::kernels::gather::{Parts, RowAddress, repeat};
use crate::operators::join::run::MatchRun;

/// From this length on, runs are copied as wholes.
const LONG_RUN: usize = 8;

pub struct Pairs<'a> {
    pub runs: Cow<'a, [MatchRun]>,
    pub count: usize,
    /// Each pair's probe row, unless that is every row of the batch once, as on a foreign key.
    rows: OnceCell<Option<UInt32Array>>,
}

impl<'a> Pairs<'a> {
    fn new(runs: Cow<'a, [MatchRun]>, count: usize) -> Self {
        Self { runs, count, rows: OnceCell::new() }
    }

    /// The pairs of `runs`, at most `count_max` at a time.
    pub fn of(mut runs: &'a [MatchRun], count_max: usize) -> impl Iterator<Item = Self> {
        let mut begun: Option<MatchRun> = None;
        std::iter::from_fn(move || {
            let front = &runs[..runs.len().min(count_max)];
            if begun.is_none() && front.iter().fold(0, |lens, run| lens | run.len) == 1 {
                runs = &runs[front.len()..];
                return Some(Self::new(front.into(), front.len()));
            }
            let (mut taken, mut room) = (Vec::new(), count_max as u32);
            while room > 0
                && let Some(mut run) = begun.take().or_else(|| runs.split_off_first().copied())
            {
                begun = (run.len > room).then(|| run.split_off(room, run.progress));
                room -= run.len;
                taken.push(run);
            }
            (!taken.is_empty()).then(|| Self::new(taken.into(), count_max - room as usize))
        })
    }

    /// The pairs for which `passes` is true.
    pub fn filter(&self, passes: &BooleanArray) -> Self {
        let passes = true_rows(passes);
        let (mut run, mut first) = (0, 0);
        let single = |pair: usize| {
            while pair >= first + self.runs[run].len as usize {
                (run, first) = (run + 1, first + self.runs[run].len as usize);
            }
            let MatchRun { row, bucket, start, .. } = self.runs[run];
            MatchRun::new(row, bucket, start + (pair - first) as u32, 1)
        };
        Self::new(passes.set_indices().map(single).collect(), passes.count_set_bits())
    }

    fn has_long_runs(&self) -> bool {
        self.count >= LONG_RUN * self.runs.len()
    }

    pub fn of_probe(&self, column: &ArrayRef) -> Result<ArrayRef> {
        if self.has_long_runs()
            && let Some(repeated) = repeat(column, self.runs.iter().map(|run| (run.row, run.len)), self.count)?
        {
            return Ok(repeated);
        }
        let rows = self.rows.get_or_init(|| {
            if self.count == self.runs.len() {
                let rows = self.runs.iter().map(|run| run.row);
                return (self.count != column.len() || !rows.clone().eq(0..self.count as u32))
                    .then(|| rows.collect::<Vec<_>>().into());
            }
            let mut rows = Vec::with_capacity(self.count);
            self.runs.iter().for_each(|run| rows.extend(run.rows().map(|_| run.row)));
            Some(rows.into())
        });
        Ok(rows.as_ref().map_or(Ok(column.clone()), |rows| take(column, rows, None))?)
    }

    pub fn of_build(&self, column: &Parts) -> Result<ArrayRef> {
        if self.count == self.runs.len() {
            return column.gather(self.runs.iter().map(MatchRun::first));
        }
        if self.has_long_runs()
            && let Some(copied) = column.copy(self.runs.iter().map(|run| (run.first(), run.len)), self.count)?
        {
            return Ok(copied);
        }
        let mut places = Vec::with_capacity(self.count);
        self.runs.iter().for_each(|run| places.extend(run.rows().map(|row| RowAddress { row, ..run.first() })));
        column.gather(places.iter().copied())
    }
}
