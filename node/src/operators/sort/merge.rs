//! Merging sorted runs, a batch at a time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::row::Rows;
use evenkeel_common::Result;
use evenkeel_common::expr::batch_of;

use super::Sort;
use crate::kernels::batches::{compact, rows_that_fit};
use crate::kernels::gather::{Parts, RowAddress};
use crate::memory::{MemoryUse, Reservation};
use crate::spill::SpillBlock;
use crate::task::{Activation, Context};

/// An encoded key. Most comparisons are settled by its first bytes, without following the pointer.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Key<'a>(u128, &'a [u8]);

impl<'a> Key<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let (head, tail) = bytes.split_at(bytes.len().min(16));
        let mut padded = [0; 16];
        padded[..head.len()].copy_from_slice(head);
        Self(u128::from_be_bytes(padded), tail)
    }
}

/// What is left of a run.
struct RunCursor {
    rows: RecordBatch,
    keys: Rows,
    next: usize,
    /// The blocks that follow `rows`, in reverse order.
    blocks: Vec<SpillBlock>,
}

impl RunCursor {
    fn needs_block(&self) -> bool {
        self.next == self.rows.num_rows() && !self.blocks.is_empty()
    }
}

pub struct Merge {
    sources: Vec<RunCursor>,
    /// The columns of the cursors' current rows. They are valid until a cursor moves to its next block.
    columns: Option<Vec<Parts>>,
    rows_left: usize,
    /// The longer run that is being written, if this merge is not the final one.
    run: Option<Vec<SpillBlock>>,
    _blocks_memory: Reservation,
}

impl Merge {
    pub fn into_output(in_memory: Vec<(RecordBatch, Rows)>, on_disk: Vec<Vec<SpillBlock>>, sort: &Sort) -> Self {
        let block_bytes = on_disk.iter().filter_map(|blocks| blocks.first()).map(|block| 2 * block.bytes).sum();
        let spilled = on_disk.into_iter().map(|mut blocks| {
            blocks.reverse();
            let (rows, keys) = (RecordBatch::new_empty(sort.schema.clone()), sort.converter.empty_rows(0, 0));
            RunCursor { rows, keys, next: 0, blocks }
        });
        let resident = in_memory.into_iter().map(|(rows, keys)| RunCursor { rows, keys, next: 0, blocks: Vec::new() });
        Self {
            sources: spilled.chain(resident).collect(),
            columns: None,
            rows_left: sort.fetch,
            run: None,
            _blocks_memory: sort.spill.memory_pool.reserve(MemoryUse::Transit, block_bytes),
        }
    }

    pub fn into_run(on_disk: Vec<Vec<SpillBlock>>, sort: &Sort) -> Self {
        Self { run: Some(Vec::new()), ..Self::into_output(Vec::new(), on_disk, sort) }
    }

    /// Reads a block or gives a batch, and queues the rest.
    pub fn go_on(mut self, sort: Arc<Sort>, cx: &Context) -> Result<()> {
        if let Some(at) = self.sources.iter().position(RunCursor::needs_block).filter(|_| self.rows_left > 0) {
            let block = self.sources[at].blocks.pop().expect("it needs a block only if it has one");
            return cx.fetch(block, move |rows, cx| {
                let source = &mut self.sources[at];
                (source.keys, source.rows, source.next, self.columns) = (sort.encode(&rows)?, rows, 0, None);
                cx.suspend(Activation::step(move |cx| self.go_on(sort, cx)));
                Ok(())
            });
        }
        let columns = self.columns.take().unwrap_or_else(|| {
            let column = |at| Parts::new(self.sources.iter().map(|source| source.rows.column(at).clone()).collect());
            (0..sort.schema.fields().len()).filter(|_| !self.sources.is_empty()).map(column).collect()
        });
        let row_bytes = columns.iter().map(|column| column.widest_row).sum();
        let places = self.next_places(rows_that_fit(row_bytes, cx.batch_rows()));
        if places.is_empty() {
            sort.runs.lock().on_disk.extend(self.run);
            return Ok(());
        }
        let columns = self.columns.insert(columns).iter().map(|column| column.gather(places.iter().copied()));
        let batch = batch_of(&sort.schema, columns.collect::<Result<_>>()?, places.len())?;
        match &mut self.run {
            Some(run) => run.extend(sort.spill.write(vec![compact(&batch)?])),
            None => cx.emit(batch)?,
        }
        cx.suspend(Activation::step(move |cx| self.go_on(sort, cx)));
        Ok(())
    }

    /// The next rows in order. It stops where some cursor needs its next block.
    fn next_places(&mut self, rows_max: usize) -> Vec<RowAddress> {
        let head = |run: usize, row: usize| {
            let keys = &self.sources[run].keys;
            (row < keys.num_rows()).then(|| Reverse((Key::new(keys.row(row).data()), run, row)))
        };
        let heads = self.sources.iter().enumerate().filter_map(|(run, source)| head(run, source.next));
        let (mut heads, mut places) = (BinaryHeap::from_iter(heads), Vec::new());
        while places.len() < rows_max.min(self.rows_left)
            && let Some(Reverse((_, run, row))) = heads.pop()
        {
            places.push(RowAddress { part: run as u32, row: row as u32 });
            match head(run, row + 1) {
                Some(next) => heads.push(next),
                None if self.sources[run].blocks.is_empty() => {}
                None => break,
            }
        }
        places.iter().for_each(|place| self.sources[place.part as usize].next += 1);
        self.rows_left -= places.len();
        places
    }
}
