//! The first phase: each worker has a table of its own, which it sends on when that outgrows the cache.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use evenkeel_common::Result;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{self, Aggregation};
use parking_lot::Mutex;

use super::groups::{Groups, Recipe};
use crate::kernels::batches::slices;
use crate::memory::{Reservation, Use};
use crate::operators::Setup;
use crate::task::{Activation, Context, Operator, steps};

/// A table is sent on when it has this many batches of groups.
const TABLE_BATCHES_MAX: usize = 48;
/// From this many on, a table in which nearly every row began a new group is not worth keeping.
const TRIAL_BATCHES: usize = 8;
/// The batches that then go on as they are, before a table is tried again.
const BYPASS_BATCHES: usize = 256;

/// However little memory there is, a table may be this large. Its direct index alone can be 8 MB.
const TABLE_BYTES_MIN: usize = 12 << 20;

struct Local {
    groups: Groups,
    rows: usize,
    bypasses_left: usize,
    memory: Reservation,
}

pub struct Aggregate {
    recipe: Arc<Recipe>,
    made: SchemaRef,
    locals: Vec<Mutex<Local>>,
    table_bytes_max: usize,
}

impl Aggregate {
    pub fn new(setup: &Setup, op: &plan::Operator, spec: &Aggregation) -> Result<Self> {
        let recipe = Recipe::new(spec)?;
        let local = |_| {
            let memory = setup.account.reserve(Use::Transit, 0);
            Ok(Mutex::new(Local { groups: Groups::new(&recipe)?, rows: 0, bypasses_left: 0, memory }))
        };
        let locals = (0..setup.workers).map(local).collect::<Result<_>>()?;
        let table_bytes_max = setup.account.portion(16 * setup.workers).max(TABLE_BYTES_MIN);
        Ok(Self { locals, made: op.made.0.clone(), recipe, table_bytes_max })
    }

    fn send_on(&self, local: &mut Local, cx: &Context) -> Result<()> {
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
        if table_batches >= TRIAL_BATCHES && local.groups.len() * 10 > local.rows * 9 && self.recipe.can_bypass() {
            local.bypasses_left = BYPASS_BATCHES;
        }
        let is_full = table_batches >= TABLE_BATCHES_MAX || local.memory.bytes() > self.table_bytes_max;
        if is_full || local.bypasses_left > 0 || self.recipe.is_ordered() {
            self.send_on(local, cx)?;
        }
        Ok(())
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let workers = (0..self.locals.len()).filter(|worker| self.locals[*worker].lock().rows > 0);
        Ok(steps(&self, workers, |this, worker, cx| this.send_on(&mut this.locals[worker].lock(), cx)))
    }
}
