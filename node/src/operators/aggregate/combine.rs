//! The second phase. States are cut into parts by key, so that each part merges on its own in a small table.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use evenkeel_common::dialect::batch_of;
use evenkeel_common::plan::Aggregation;
use evenkeel_common::{Result, plan};
use parking_lot::Mutex;

use super::groups::{Groups, Recipe};
use crate::kernels::batches::{compact, footprint, slices};
use crate::kernels::partition;
use crate::memory::Reservation;
use crate::operators::{Context, Operator, Setup, one_round};

const PART_GROUPS: f64 = 32_768.0;
const PARTS_MAX: usize = 128;
/// A part's states wait until there are this many batches of them, so that its table is brought into cache seldom.
const WAITING_BATCHES_MAX: usize = 8;

#[derive(Default)]
struct Waiting {
    batches: Vec<RecordBatch>,
    rows: usize,
}

struct Part {
    waiting: Mutex<Waiting>,
    groups: Mutex<Option<Groups>>,
    groups_memory: Reservation,
}

pub struct Combine {
    recipe: Arc<Recipe>,
    keys: Vec<usize>,
    made: SchemaRef,
    parts: Vec<Part>,
    waiting_memory: Reservation,
}

impl Combine {
    pub fn new(setup: &Setup, op: &plan::Operator, spec: &Aggregation) -> Result<Self> {
        let recipe = Recipe::new(spec)?;
        let by_size = (spec.groups_estimate / op.home.len() as f64 / PART_GROUPS) as usize;
        let parts = if spec.keys.is_empty() { 1 } else { by_size.min(PARTS_MAX).max(4 * setup.workers) };
        let reserve = || setup.account.reserve("an aggregation");
        let part = |_| Part { waiting: Mutex::default(), groups: Mutex::default(), groups_memory: reserve() };
        Ok(Self {
            keys: (0..recipe.key_count()).collect(),
            recipe,
            made: op.made.0.clone(),
            parts: (0..parts).map(part).collect(),
            waiting_memory: reserve(),
        })
    }

    fn merge(&self, part: &Part, groups: Option<Groups>, batch_rows: usize) -> Result<Groups> {
        let mut groups = groups.map_or_else(|| Groups::new(&self.recipe), Ok)?;
        let Waiting { batches, rows } = std::mem::take(&mut *part.waiting.lock());
        // A part gets a sliver of each batch. Accumulators are quick only on many rows at once.
        for slivers in batches.chunks((batches.len() * batch_rows).div_ceil(rows.max(1)).max(1)) {
            groups.merge(&concat_batches(slivers[0].schema_ref(), slivers)?)?;
        }
        self.waiting_memory.shrink(batches.iter().map(footprint).sum());
        part.groups_memory.resize(groups.bytes())?;
        Ok(groups)
    }
}

impl Operator for Combine {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        for (part, states) in partition::by_keys(&compact(&batch)?, &self.keys, self.parts.len())? {
            let part = &self.parts[part];
            self.waiting_memory.grow(footprint(&states))?;
            let is_due = {
                let mut waiting = part.waiting.lock();
                waiting.rows += states.num_rows();
                waiting.batches.push(states);
                waiting.rows >= WAITING_BATCHES_MAX * cx.batch_rows()
            };
            // If another worker is merging this part, these states are left for the next time.
            if is_due && let Some(mut groups) = part.groups.try_lock() {
                *groups = Some(self.merge(part, groups.take(), cx.batch_rows())?);
            }
        }
        Ok(())
    }

    fn triggers(&self, round: u32) -> Result<Vec<u32>> {
        let has_rows = |part: &Part| part.waiting.lock().rows > 0 || part.groups.lock().is_some();
        // Without keys there is a result row even for no input.
        one_round(round, (0..self.parts.len()).filter(|part| self.keys.is_empty() || has_rows(&self.parts[*part])))
    }

    fn trigger(self: Arc<Self>, part: u32, cx: &Context) -> Result<()> {
        let part = &self.parts[part as usize];
        let groups = part.groups.lock().take();
        let groups = self.merge(part, groups, cx.batch_rows())?;
        let rows = groups.len();
        let values = batch_of(&self.made, groups.into_values()?, rows)?;
        part.groups_memory.resize(0)?;
        cx.stream(slices(values, cx.batch_rows()))
    }
}
