//! Sort and top-k. Workers sort runs as the rows come, and one stream merges them, so the output is in order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{SortOptions, concat_batches};
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, Rows, SortField};
use evenkeel_common::dialect::batch_of;
use evenkeel_common::plan::SortKey;
use evenkeel_common::{Result, plan};
use parking_lot::Mutex;

use super::{Context, Operator, Setup, one_round};
use crate::kernels::batches::{compact, footprint, take_rows};
use crate::kernels::gather::{Parts, Place};
use crate::kernels::hash;
use crate::memory::Reservation;

const RUN_BATCHES: usize = 8;

pub struct Sort {
    schema: SchemaRef,
    keys: Vec<usize>,
    fetch: usize,
    /// Encodes keys as bytes that compare in the order of the sort.
    converter: RowConverter,
    unsorted: Mutex<Vec<RecordBatch>>,
    runs: Mutex<Vec<(RecordBatch, Rows)>>,
    memory: Reservation,
}

impl Sort {
    pub fn new(setup: &Setup, op: &plan::Operator, keys: &[SortKey], fetch: Option<usize>) -> Result<Self> {
        let field = |key: &SortKey| {
            let options = SortOptions { descending: key.descending, nulls_first: key.nulls_first };
            SortField::new_with_options(op.input.field(key.column).data_type().clone(), options)
        };
        Ok(Self {
            schema: op.input.0.clone(),
            keys: keys.iter().map(|key| key.column).collect(),
            fetch: fetch.unwrap_or(usize::MAX),
            converter: RowConverter::new(keys.iter().map(field).collect())?,
            unsorted: Mutex::default(),
            runs: Mutex::default(),
            memory: setup.account.reserve("a sort"),
        })
    }

    fn encode(&self, batch: &RecordBatch) -> Result<Rows> {
        Ok(self.converter.convert_columns(&hash::keys(batch, &self.keys))?)
    }

    /// The first `fetch` of these rows, in order.
    fn sort(&self, batches: &[RecordBatch]) -> Result<RecordBatch> {
        let batch = concat_batches(&self.schema, batches)?;
        let keys = self.encode(&batch)?;
        let mut order: Vec<_> = keys.iter().zip(0u32..).map(|(key, row)| (Key::new(key.data()), row)).collect();
        if self.fetch < order.len() {
            order.select_nth_unstable(self.fetch);
            order.truncate(self.fetch);
        }
        order.sort_unstable();
        compact(&take_rows(&batch, &UInt32Array::from_iter_values(order.iter().map(|(_, row)| *row)))?)
    }

    fn keep_run(&self, run: RecordBatch) -> Result<()> {
        let keys = self.encode(&run)?;
        self.memory.grow(footprint(&run) + keys.size())?;
        self.runs.lock().push((run, keys));
        Ok(())
    }
}

impl Operator for Sort {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        let run_rows = RUN_BATCHES * cx.batch_rows();
        let batches = {
            let mut unsorted = self.unsorted.lock();
            unsorted.push(batch);
            if unsorted.iter().map(RecordBatch::num_rows).sum::<usize>() < run_rows {
                return Ok(());
            }
            std::mem::take(&mut *unsorted)
        };
        let run = self.sort(&batches)?;
        if self.fetch > run_rows / 2 {
            return self.keep_run(run);
        }
        // The best so far compete with the next rows, so a top-k never holds more than a run.
        self.unsorted.lock().push(run);
        Ok(())
    }

    fn triggers(&self, round: u32) -> Result<Vec<u32>> {
        one_round(round, [0])
    }

    fn trigger(self: Arc<Self>, _: u32, cx: &Context) -> Result<()> {
        let unsorted = std::mem::take(&mut *self.unsorted.lock());
        self.keep_run(self.sort(&unsorted)?)?;
        let (runs, keys): (Vec<_>, Vec<_>) = std::mem::take(&mut *self.runs.lock()).into_iter().unzip();
        let column = |at| Parts::new(runs.iter().map(|run: &RecordBatch| run.column(at).clone()).collect());
        let columns = (0..self.schema.fields().len()).map(column).collect();
        let (next, rows_left) = (vec![0; keys.len()], self.fetch);
        cx.stream(Box::new(Merge { sort: self, columns, keys, next, rows_left, batch_rows: cx.batch_rows() }))
    }
}

/// An encoded key. Most comparisons are settled by its first bytes, without following the pointer.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key<'a>(u128, &'a [u8]);

impl<'a> Key<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        let (head, tail) = bytes.split_at(bytes.len().min(16));
        let mut padded = [0; 16];
        padded[..head.len()].copy_from_slice(head);
        Self(u128::from_be_bytes(padded), tail)
    }
}

struct Merge {
    sort: Arc<Sort>,
    columns: Vec<Parts>,
    keys: Vec<Rows>,
    next: Vec<usize>,
    rows_left: usize,
    batch_rows: usize,
}

impl Iterator for Merge {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let head = |run: usize, row: usize| {
            (row < self.keys[run].num_rows()).then(|| Reverse((Key::new(self.keys[run].row(row).data()), run)))
        };
        let mut heads: BinaryHeap<_> = self.next.iter().enumerate().filter_map(|(run, row)| head(run, *row)).collect();
        let mut places = Vec::new();
        while places.len() < self.batch_rows.min(self.rows_left)
            && let Some(Reverse((_, run))) = heads.pop()
        {
            places.push(Place { part: run as u32, row: self.next[run] as u32 });
            self.next[run] += 1;
            heads.extend(head(run, self.next[run]));
        }
        self.rows_left -= places.len();
        let columns = self.columns.iter().map(|column| column.gather(places.iter().copied()));
        (!places.is_empty()).then(|| batch_of(&self.sort.schema, columns.collect::<Result<_>>()?, places.len()))
    }
}
