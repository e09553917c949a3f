//! The first phase of an aggregation. Each worker has a table of its own, and emits its states when it outgrows the
//! cache.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use evenkeel_common::Result;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{self, Aggregation};
use parking_lot::Mutex;

use super::groups::{AggregateSpec, Groups};
use crate::kernels::batches::slices;
use crate::memory::{MemoryUse, Reservation};
use crate::operators::OperatorSetup;
use crate::task::{Activation, Context, Operator, steps};

/// A table is emitted when it has this many batches of groups.
const TABLE_BATCHES_MAX: usize = 48;
/// After this many batches, a table in which nearly every row began a new group is given up.
const TRIAL_BATCHES: usize = 16;
/// This many batches are then passed on without grouping, before a table is tried again.
const BYPASS_BATCHES: usize = 256;
/// A short input would be over before its trial. So a worker's first table is given up, for the length of a trial, if
/// at most one row in this many has met its group when the table has a batch of them.
const FIRST_TRIAL_ROWS_PER_REPEAT: usize = 200;

/// A table's direct index alone can be 8 MB, so a table gets this much even if that takes a larger share of the memory.
const TABLE_BYTES_WANTED: usize = 12 << 20;

/// Many workers share the last cache, and each sees too few rows of a group for a large table to pay. Their tables get this much
/// together, and each at least the second figure.
const ALL_TABLES_BYTES: [usize; 2] = [256 << 20, 2 << 20];

struct WorkerGroups {
    groups: Groups,
    rows: usize,
    bypasses_left: usize,
    is_first: bool,
    memory: Reservation,
}

pub struct Aggregate {
    recipe: Arc<AggregateSpec>,
    made: SchemaRef,
    locals: Vec<Mutex<WorkerGroups>>,
    /// Without keys it is less, because one group's state leaves as one row, which cannot be split.
    table_bytes_max: usize,
}

impl Aggregate {
    pub fn new(setup: &OperatorSetup, op: &plan::Operator, spec: &Aggregation) -> Result<Self> {
        let share_of_all = (ALL_TABLES_BYTES[0] / setup.workers).max(ALL_TABLES_BYTES[1]);
        let recipe = AggregateSpec::new(spec, share_of_all / 2)?;
        let local = |_| {
            let memory = setup.memory_pool.reserve(MemoryUse::Transit, 0);
            let groups = Groups::new(&recipe)?;
            Ok(Mutex::new(WorkerGroups { groups, rows: 0, bypasses_left: 0, is_first: true, memory }))
        };
        let locals = (0..setup.workers).map(local).collect::<Result<_>>()?;
        let table_bytes_max = match spec.keys.is_empty() {
            true => setup.memory_pool.portion(64 * setup.workers).max(setup.memory_pool.limits.batch_bytes),
            false => {
                let share = |parts| setup.memory_pool.portion(parts * setup.workers);
                TABLE_BYTES_WANTED.clamp(share(16), share(4)).min(share_of_all)
            }
        };
        Ok(Self { locals, made: op.made.0.clone(), recipe, table_bytes_max })
    }

    fn send_on(&self, local: &mut WorkerGroups, cx: &Context) -> Result<()> {
        let groups = std::mem::replace(&mut local.groups, Groups::new(&self.recipe)?);
        let rows = groups.len();
        local.rows = 0;
        local.memory.resize(0);
        cx.stream(slices(batch_of(&self.made, groups.into_states()?, rows)?, cx.batch_rows()))
    }
}

impl Operator for Aggregate {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        if let Some(states) = self.recipe.states_of_sorted(&batch)? {
            let groups = states[0].len();
            return cx.emit(batch_of(&self.made, states, groups)?);
        }
        let local = &mut *self.locals[cx.worker].lock();
        if local.bypasses_left > 0 {
            local.bypasses_left -= 1;
            return cx.emit(batch_of(&self.made, local.groups.bypass(&batch)?, batch.num_rows())?);
        }
        local.groups.update(&batch)?;
        local.rows += batch.num_rows();
        local.memory.resize(local.groups.bytes());

        let table_batches = local.groups.len() / cx.batch_rows();
        if table_batches > 0 && self.recipe.can_bypass() {
            let repeats = local.rows.saturating_sub(local.groups.len());
            if std::mem::take(&mut local.is_first) && repeats * FIRST_TRIAL_ROWS_PER_REPEAT < local.rows {
                local.bypasses_left = TRIAL_BATCHES;
            } else if table_batches >= TRIAL_BATCHES && repeats * 10 < local.rows {
                local.bypasses_left = BYPASS_BATCHES;
            }
        }
        let is_full = table_batches >= TABLE_BATCHES_MAX || local.memory.bytes() > self.table_bytes_max;
        if is_full || local.bypasses_left > 0 || self.recipe.is_ordered() {
            self.send_on(local, cx)?;
        }
        Ok(())
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let workers = (0..self.locals.len()).filter(|worker| self.locals[*worker].lock().rows > 0);
        Ok(steps(&self, workers, |this, worker, cx| {
            let local = &mut *this.locals[worker].lock();
            // At the end of a wave, more input may have come since, and taken the groups along.
            if local.rows == 0 { Ok(()) } else { this.send_on(local, cx) }
        }))
    }
}
