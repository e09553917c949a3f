//! The union of a recursive query. It passes rows on as they come, and keeps them for the next iteration of its step.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use evenkeel_common::{OpId, Result};
use evenkeel_protocol::messages::NodeEvent;
use parking_lot::Mutex;

use super::OperatorSetup;
use super::passthrough::Store;
use crate::kernels::batches::compact;
use crate::kernels::key_table::KeyTable;
use crate::kernels::{hash, partition};
use crate::memory::{MemoryUse, Reservation};
use crate::task::{Activation, Context, Operator};

/// The bucket of the work table's store in which this iteration's rows wait.
const NEXT: u64 = Store::ROWS + 1;

pub struct Recursion {
    op: OpId,
    work_table: Arc<Store>,
    /// For UNION, the rows so far, in a table for each worker so that workers seldom wait for each other.
    seen: Vec<Mutex<KeyTable>>,
    seen_memory: Reservation,
}

impl Recursion {
    pub fn new(setup: &OperatorSetup, op: OpId, work_table: Arc<Store>, is_distinct: bool) -> Result<Self> {
        let table =
            |_| KeyTable::new(setup.plan[op].made.fields().iter().map(|field| field.data_type())).map(Mutex::new);
        let seen = (0..if is_distinct { setup.workers } else { 0 }).map(table).collect::<Result<_>>()?;
        Ok(Self { op, work_table, seen, seen_memory: setup.memory_pool.reserve(MemoryUse::Unspillable, 0) })
    }

    fn pass_on(&self, rows: RecordBatch, cx: &Context) -> Result<()> {
        if rows.num_rows() > 0 {
            self.work_table.0.add(NEXT, compact(&rows)?);
        }
        cx.emit(rows)
    }
}

impl Operator for Recursion {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        if self.seen.is_empty() {
            return self.pass_on(batch, cx);
        }
        let all = Vec::from_iter(0..batch.num_columns());
        for (at, rows) in partition::by_keys(&batch, &all, self.seen.len(), 0)? {
            let (mut seen, mut numbers) = (self.seen[at].lock(), Vec::new());
            let (known, bytes) = (seen.len(), seen.bytes());
            seen.intern(&hash::keys(&rows, &all), &mut numbers)?;
            let (mut is_taken, grown) = (vec![false; seen.len() - known], seen.bytes().saturating_sub(bytes));
            drop(seen);
            if grown > 0 {
                self.seen_memory.try_grow(grown, "a recursive UNION, which remembers its rows,")?;
            }
            let is_new = |number: usize| number >= known && !std::mem::replace(&mut is_taken[number - known], true);
            self.pass_on(
                filter_record_batch(&rows, &BooleanArray::new(numbers.into_iter().map(is_new).collect(), None))?,
                cx,
            )?;
        }
        Ok(())
    }

    /// The work table changes here and not when the step starts again, since other nodes may have started by then.
    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let Store(buckets) = &*self.work_table;
        if let Some(next) = buckets.take(..).pop().filter(|bucket| bucket.id == NEXT) {
            buckets.put(Store::ROWS, next.blocks);
            buckets.spill.memory_pool.uplink.send(NodeEvent::Iterated(self.op))?;
        }
        Ok(Vec::new())
    }
}
