//! The summaries of all nodes' spanning buckets, and which of those buckets need each other's rows.

use std::ops::Range;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::sort_to_indices;
use arrow::datatypes::{UInt16Type, UInt64Type};
use evenkeel_common::plan::Order;
use evenkeel_common::plan::window::{Bound, Frame, Offset, Units, WindowCall, WindowFunction, summary};
use evenkeel_common::{NodeId, Result};

use super::axis::Axis;
use super::entries::{Entries, Segment};
use super::functions::Functions;
use crate::kernels::batches::take_rows;
use crate::kernels::sort::runs;

pub struct Summary {
    pub id: u64,
    rows: usize,
    pub holder: NodeId,
    /// The summaries of its partition.
    partition: Range<usize>,
    /// The summaries whose rows it needs, in order. It is one of them.
    pub needs: Vec<usize>,
}

impl Summary {
    /// The ids of its rows.
    pub fn ids(&self) -> Range<u64> {
        self.id..self.id + self.rows as u64
    }
}

pub struct Summaries {
    /// Both are in the order of the buckets.
    batch: RecordBatch,
    pub buckets: Vec<Summary>,
}

impl Summaries {
    pub fn new(arrived: &RecordBatch, Functions { order, calls, .. }: &Functions) -> Result<Self> {
        let batch = take_rows(arrived, &sort_to_indices(arrived.column(summary::ID), None, None)?)?;
        let number = |column: usize, at: usize| batch.column(column).as_primitive::<UInt64Type>().value(at);
        let mut buckets = Vec::new();
        for partition in runs(&batch.columns()[summary::KEYS..][..order.partition_keys], batch.num_rows())? {
            buckets.extend(partition.clone().map(|at| Summary {
                id: number(summary::ID, at),
                rows: number(summary::ROWS, at) as usize,
                holder: NodeId(batch.column(summary::HOLDER).as_primitive::<UInt16Type>().value(at)),
                partition: partition.clone(),
                needs: vec![at],
            }));
            for (call, _) in calls {
                let needs = needs_of(call, &batch.slice(partition.start, partition.len()), order)?;
                for (at, needed) in needs {
                    buckets[partition.start + at].needs.push(partition.start + needed);
                }
            }
        }
        for Summary { needs, .. } in &mut buckets {
            needs.sort_unstable();
            needs.dedup();
        }
        Ok(Self { batch, buckets })
    }

    /// The summary of the bucket that an id belongs to.
    pub fn position_of(&self, id: u64) -> Option<usize> {
        let at = self.buckets.partition_point(|bucket| bucket.id <= id).checked_sub(1)?;
        self.buckets[at].ids().contains(&id).then_some(at)
    }

    /// The entries of one bucket's partition, given the `rows` of all that it needs.
    pub fn entries(&self, at: usize, rows: RecordBatch, order: &Order) -> Result<Entries> {
        let Summary { partition, needs, .. } = &self.buckets[at];
        let stand_ins =
            |from: usize, to: usize| (from < to).then(|| Segment::Buckets(self.batch.slice(from, to - from)));
        let (mut segments, mut next, mut row, mut entry, mut own) = (Vec::new(), partition.start, 0, 0, (0..0, 0));
        for needed in needs.iter().copied() {
            let count = self.buckets[needed].rows;
            segments.extend(stand_ins(next, needed).into_iter().chain([Segment::Rows(row..row + count)]));
            entry += needed - next;
            if needed == at {
                own = (entry..entry + count, row);
            }
            (next, row, entry) = (needed + 1, row + count, entry + count);
        }
        segments.extend(stand_ins(next, partition.end));
        Entries::new(rows, segments, own.0, own.1, order)
    }
}

/// The pairs of one partition's buckets of which the first needs the rows of the second, for one call.
fn needs_of(call: &WindowCall, summaries: &RecordBatch, order: &Order) -> Result<Vec<(usize, usize)>> {
    let Frame { units, start, end, .. } = call.frame;
    let offsets = [start, end].map(|bound| if let Bound::Offset(offset) = bound { Some(offset) } else { None });
    if matches!(call.function, WindowFunction::Ranking(_)) || offsets == [None, None] {
        return Ok(Vec::new());
    }
    let (axis, firsts, lasts) = extents(units, summaries, order)?;
    let mut needs = Vec::new();
    for at in 0..firsts.len() {
        // Where a bound of the bucket's frames can be, and the buckets that reach into such a stretch.
        let stretch = |offset| {
            let slack = axis.slack(offset);
            [
                axis.shifted(firsts[at], offset).saturating_sub(slack),
                axis.shifted(lasts[at], offset).saturating_add(slack),
            ]
        };
        let touching = |[from, to]: [i128; 2]| {
            lasts.partition_point(|last| *last < from)..firsts.partition_point(|first| *first <= to)
        };
        if call.state.is_empty() {
            let [starts, ends] = offsets.map(|offset| stretch(offset.unwrap_or(Offset::Whole(0))));
            needs.extend(touching([starts[0], ends[1]]).map(|other| (at, other)));
            continue;
        }
        for (offset, is_end) in offsets.into_iter().zip([false, true]) {
            let Some([from, to]) = offset.map(stretch) else { continue };
            // A bound at the very edge of a bucket leaves it whole.
            let is_cut = |other: &usize| {
                let (first, last) = (firsts[*other], lasts[*other]);
                first < last && if is_end { from < last } else { first < to }
            };
            needs.extend(touching([from, to]).filter(is_cut).map(|other| (at, other)));
        }
    }
    Ok(needs)
}

/// The coordinates of each bucket's first row and of its last.
fn extents(units: Units, summaries: &RecordBatch, order: &Order) -> Result<(Axis, Vec<i128>, Vec<i128>)> {
    let (keys, count) = (&summaries.columns()[summary::KEYS..], order.keys.len());
    if let (Units::Range, Some(key)) = (units, order.keys.last()) {
        let (axis, firsts) = Axis::of_values(&keys[count - 1], key)?;
        return Ok((axis, firsts, Axis::of_values(&keys[2 * count - 1], key)?.1));
    }
    // Buckets of one peer group have one place among the groups.
    let (column, alike) = match units {
        Units::Rows => (summary::ROWS, Vec::from_iter((0..summaries.num_rows()).map(|at| at..at + 1))),
        _ => (summary::GROUPS, runs(&keys[..count], summaries.num_rows())?),
    };
    let (mut firsts, mut lasts) = (Vec::new(), Vec::<i128>::new());
    for buckets in alike {
        let first = lasts.last().map_or(0, |last| last + 1);
        let length = summaries.column(column).as_primitive::<UInt64Type>().value(buckets.start);
        firsts.resize(buckets.end, first);
        lasts.resize(buckets.end, first + i128::from(length) - 1);
    }
    Ok((Axis::of_counts(), firsts, lasts))
}
