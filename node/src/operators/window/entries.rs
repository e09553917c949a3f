//! What a bucket's functions see: a sequence of *entries* in order, each of them a row or a whole other bucket.

use std::cell::OnceCell;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::compute::concat;
use arrow::datatypes::UInt64Type;
use evenkeel_common::Result;
use evenkeel_common::expr::conform;
use evenkeel_common::plan::Order;
use evenkeel_common::plan::window::summary;

use crate::kernels::sort::{key_columns, runs};

/// Some neighbouring entries.
pub enum Segment {
    /// These of the rows.
    Rows(Range<usize>),
    /// These of the summaries, each of which stands for a bucket.
    Buckets(RecordBatch),
}

pub struct Entries {
    pub rows: RecordBatch,
    segments: Vec<Segment>,
    /// The entries whose results are wanted, and the first of them in `rows`.
    pub own: Range<usize>,
    first_own_row: usize,
    pub order: Order,
    /// The entries' keys. A bucket has those of its first row.
    pub keys: Vec<ArrayRef>,
    pub partitions: Vec<Range<usize>>,
    peer_groups: OnceCell<Vec<Range<usize>>>,
}

impl Entries {
    /// Sorted rows that are whole partitions.
    pub fn of_partitions(rows: RecordBatch, order: &Order) -> Result<Self> {
        let all = 0..rows.num_rows();
        Self::new(rows, vec![Segment::Rows(all.clone())], all, 0, order)
    }

    pub fn new(
        rows: RecordBatch,
        segments: Vec<Segment>,
        own: Range<usize>,
        first_own_row: usize,
        order: &Order,
    ) -> Result<Self> {
        let (keys, partitions, peer_groups) = Default::default();
        let mut entries =
            Self { rows, segments, own, first_own_row, order: order.clone(), keys, partitions, peer_groups };
        // Where other buckets stand in, all is one partition.
        let (has_buckets, length) = (entries.has_buckets(), entries.len());
        let keys = key_columns(&entries.rows, &order.keys);
        entries.partitions = runs(&keys[..if has_buckets { 0 } else { order.partition_keys }], length)?;
        let keys = keys.into_iter().zip(summary::KEYS..).skip(if has_buckets { order.partition_keys } else { 0 });
        entries.keys = keys.map(|(key, column)| entries.spread(key, Some(column))).collect::<Result<_>>()?;
        Ok(entries)
    }

    pub fn len(&self) -> usize {
        let length = |segment: &Segment| match segment {
            Segment::Rows(rows) => rows.len(),
            Segment::Buckets(summaries) => summaries.num_rows(),
        };
        self.segments.iter().map(length).sum()
    }

    pub fn has_buckets(&self) -> bool {
        self.segments.iter().any(|segment| matches!(segment, Segment::Buckets(_)))
    }

    pub fn own_rows(&self) -> RecordBatch {
        self.rows.slice(self.first_own_row, self.own.len())
    }

    /// A value for each entry: a row's is in `of_rows`, and a bucket's is in a `column` of its summary or else NULL.
    pub fn spread(&self, of_rows: ArrayRef, column: Option<usize>) -> Result<ArrayRef> {
        if !self.has_buckets() {
            return Ok(of_rows);
        }
        let pieces = self.segments.iter().map(|segment| match (segment, column) {
            (Segment::Rows(rows), _) => Ok(of_rows.slice(rows.start, rows.len())),
            (Segment::Buckets(summaries), Some(at)) => conform(summaries.column(at).clone(), of_rows.data_type()),
            (Segment::Buckets(summaries), None) => Ok(new_null_array(of_rows.data_type(), summaries.num_rows())),
        });
        let pieces = pieces.collect::<Result<Vec<_>>>()?;
        Ok(concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?)
    }

    /// A bucket that has several peer groups has all of each, so it is no other entry's peer.
    pub fn peer_groups(&self) -> Result<&[Range<usize>]> {
        if self.peer_groups.get().is_none() {
            self.peer_groups.set(runs(&self.keys, self.len())?).ok();
        }
        Ok(self.peer_groups.get().expect("it has just been set"))
    }

    /// The own entries of a partition or a peer group.
    pub fn own_of(&self, group: &Range<usize>) -> Range<usize> {
        group.start.max(self.own.start)..group.end.min(self.own.end)
    }

    /// For each entry and for the end, the number of rows before it.
    pub fn positions(&self) -> Vec<u64> {
        self.with_hidden(0.., summary::ROWS)
    }

    /// For each entry, the number of peer groups before its own.
    pub fn group_numbers(&self) -> Result<Vec<u64>> {
        let numbers =
            self.peer_groups()?.iter().zip(0..).flat_map(|(peers, number)| peers.clone().map(move |_| number));
        Ok(self.with_hidden(numbers, summary::GROUPS))
    }

    /// Corrects `numbers` that count each bucket as one, by the true counts in a `column` of the summaries.
    fn with_hidden(&self, mut numbers: impl Iterator<Item = u64>, column: usize) -> Vec<u64> {
        let (mut corrected, mut hidden) = (Vec::with_capacity(self.len() + 1), 0);
        for segment in &self.segments {
            match segment {
                Segment::Rows(rows) => {
                    corrected.extend(numbers.by_ref().take(rows.len()).map(|number| number + hidden))
                }
                Segment::Buckets(summaries) => {
                    for (count, number) in
                        summaries.column(column).as_primitive::<UInt64Type>().values().iter().zip(numbers.by_ref())
                    {
                        corrected.push(number + hidden);
                        hidden += count - 1;
                    }
                }
            }
        }
        corrected.extend(numbers.next().map(|number| number + hidden));
        corrected
    }
}
