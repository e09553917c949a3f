//! A table of groups and their running states, which DataFusion's accumulators keep.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{filter, lexsort_to_indices, take_arrays};
use arrow::datatypes::SchemaRef;
use datafusion_expr::{Accumulator, EmitTo, GroupsAccumulator};
use evenkeel_common::Result;
use evenkeel_common::plan::Aggregation;

use super::numbering::{Numbering, sorted_runs};
use crate::kernels::call::Call;
use crate::kernels::hash;

/// An aggregation, compiled.
pub struct AggregateSpec {
    keys: Vec<usize>,
    key_schema: SchemaRef,
    calls: Vec<Call>,
    /// Each call's columns in a batch of states.
    states: Vec<Range<usize>>,
    direct_bytes_max: usize,
}

impl AggregateSpec {
    pub fn new(spec: &Aggregation, direct_bytes_max: usize) -> Result<Arc<Self>> {
        let calls = spec.calls.iter().map(|call| Call::new(call, &spec.rows)).collect::<Result<Vec<_>>>()?;
        let mut states = Vec::<Range<usize>>::new();
        for call in &calls {
            let start = states.last().map_or(spec.keys.len(), |last| last.end);
            states.push(start..start + call.function.state_fields()?.len());
        }
        let key_schema = Arc::new(spec.rows.project(&spec.keys)?);
        Ok(Arc::new(Self { keys: spec.keys.clone(), key_schema, calls, states, direct_bytes_max }))
    }

    /// Whether some function needs all its rows in order. A state then takes only one sorted batch, and states are
    /// merged in order.
    pub fn is_ordered(&self) -> bool {
        self.calls.iter().any(|call| !call.order.is_empty())
    }

    /// Whether there are keys, and every function can cheaply turn a row into a state.
    pub fn can_bypass(&self) -> bool {
        !self.keys.is_empty() && self.calls.iter().all(|call| call.function.groups_accumulator_supported())
    }

    /// The keys and states of a batch that is sorted by its key. Each run is a group, and no table is needed.
    pub fn states_of_sorted(&self, batch: &RecordBatch) -> Result<Option<Vec<ArrayRef>>> {
        let keys = hash::keys(batch, &self.keys);
        let Some(mut starts) = sorted_runs(&keys).filter(|_| !self.is_ordered()) else { return Ok(None) };
        let mut group_of_row = vec![0; batch.num_rows()];
        starts.pop();
        starts[1..].iter().for_each(|start| group_of_row[*start as usize] = 1);
        (1..group_of_row.len()).for_each(|row| group_of_row[row] += group_of_row[row - 1]);
        let mut columns = take_arrays(&keys, &UInt32Array::from(starts), None)?;
        for call in &self.calls {
            let ((arguments, kept), mut accumulator) = (call.inputs(batch)?, call.accumulator()?);
            accumulator.update_batch(&arguments, &group_of_row, kept.as_ref(), columns[0].len())?;
            columns.extend(accumulator.state(EmitTo::All)?);
        }
        Ok(Some(columns))
    }

    pub fn key_count(&self) -> usize {
        self.keys.len()
    }
}

enum States {
    /// Without keys there is one group, whose accumulators take whole columns.
    One(Vec<Box<dyn Accumulator>>),
    Many {
        keys: Numbering,
        accumulators: Vec<Box<dyn GroupsAccumulator>>,
    },
}

pub struct Groups {
    recipe: Arc<AggregateSpec>,
    states: States,
    group_of_row: Vec<usize>,
}

impl Groups {
    pub fn new(recipe: &Arc<AggregateSpec>) -> Result<Self> {
        let calls = recipe.calls.iter();
        let states = if recipe.keys.is_empty() {
            States::One(calls.map(|call| call.function.create_accumulator()).collect::<Result<_, _>>()?)
        } else {
            let keys = Numbering::new(
                recipe.key_schema.fields().iter().map(|field| field.data_type()),
                recipe.direct_bytes_max,
            )?;
            States::Many { keys, accumulators: calls.map(Call::accumulator).collect::<Result<_>>()? }
        };
        Ok(Self { recipe: recipe.clone(), states, group_of_row: Vec::new() })
    }

    pub fn len(&self) -> usize {
        match &self.states {
            States::One(_) => 1,
            States::Many { keys, .. } => keys.table.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        match &self.states {
            States::One(accumulators) => accumulators.iter().map(|one| one.size()).sum(),
            States::Many { keys, accumulators } => keys.bytes() + accumulators.iter().map(|a| a.size()).sum::<usize>(),
        }
    }

    /// What a few large states take at the most. To grow, a state is copied to a buffer of twice its size.
    pub fn peak_bytes(&self) -> usize {
        3 * self.bytes()
    }

    /// Makes room for so many more groups.
    pub fn reserve(&mut self, groups: usize) -> Result<()> {
        if let States::Many { keys, .. } = &mut self.states { keys.table.reserve(groups) } else { Ok(()) }
    }

    /// Adds rows of input.
    pub fn update(&mut self, batch: &RecordBatch) -> Result<()> {
        if let States::Many { keys, .. } = &mut self.states {
            keys.number(&hash::keys(batch, &self.recipe.keys), &mut self.group_of_row)?;
        }
        for (at, call) in self.recipe.calls.iter().enumerate() {
            let (mut arguments, mut kept) = call.inputs(batch)?;
            let mut reordered = None;
            if !call.order.is_empty() {
                let keys = call.order.iter().map(|key| key.evaluate_to_sort_column(batch));
                let order = lexsort_to_indices(&keys.collect::<Result<Vec<_>, _>>()?, None)?;
                arguments = take_arrays(&arguments, &order, None)?;
                kept = kept.map(|kept| order.values().iter().map(|row| kept.value(*row as usize)).collect());
                let groups = order.values().iter().filter_map(|row| self.group_of_row.get(*row as usize));
                reordered = Some(groups.copied().collect::<Vec<_>>());
            }
            match &mut self.states {
                States::One(accumulators) => {
                    if let Some(kept) = kept {
                        arguments = arguments.iter().map(|column| filter(column, &kept)).collect::<Result<_, _>>()?;
                    }
                    accumulators[at].update_batch(&arguments)?;
                }
                States::Many { keys, accumulators } => {
                    let groups = reordered.as_ref().unwrap_or(&self.group_of_row);
                    accumulators[at].update_batch(&arguments, groups, kept.as_ref(), keys.table.len())?;
                }
            }
        }
        Ok(())
    }

    /// Turns rows of input into keys and states one for one, leaving the table as it is.
    pub fn bypass(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let mut columns = hash::keys(batch, &self.recipe.keys);
        if let States::Many { accumulators, .. } = &self.states {
            for (call, accumulator) in self.recipe.calls.iter().zip(accumulators) {
                let (arguments, kept) = call.inputs(batch)?;
                columns.extend(accumulator.convert_to_state(&arguments, kept.as_ref())?);
            }
        }
        Ok(columns)
    }

    /// Adds rows of keys and states.
    pub fn merge(&mut self, batch: &RecordBatch) -> Result<()> {
        let states = self.recipe.states.iter().map(|states| &batch.columns()[states.clone()]);
        match &mut self.states {
            States::One(accumulators) => {
                accumulators.iter_mut().zip(states).try_for_each(|(one, states)| one.merge_batch(states))?;
            }
            States::Many { keys, accumulators } => {
                keys.table.intern(&batch.columns()[..self.recipe.keys.len()], &mut self.group_of_row)?;
                for (accumulator, states) in accumulators.iter_mut().zip(states) {
                    accumulator.merge_batch(states, &self.group_of_row, keys.table.len())?;
                }
            }
        }
        Ok(())
    }

    /// The keys, and each function's states.
    pub fn into_states(self) -> Result<Vec<ArrayRef>> {
        self.into_columns(|one| one.state()?.iter().map(|state| state.to_array()).collect(), |a| a.state(EmitTo::All))
    }

    /// The keys, and each function's value.
    pub fn into_values(self) -> Result<Vec<ArrayRef>> {
        self.into_columns(|one| Ok(vec![one.evaluate()?.to_array()?]), |many| Ok(vec![many.evaluate(EmitTo::All)?]))
    }

    fn into_columns(
        self,
        of_one: fn(&mut dyn Accumulator) -> datafusion_common::Result<Vec<ArrayRef>>,
        of_many: fn(&mut dyn GroupsAccumulator) -> datafusion_common::Result<Vec<ArrayRef>>,
    ) -> Result<Vec<ArrayRef>> {
        let columns: Result<Vec<_>, _> = match self.states {
            States::One(mut accumulators) => accumulators.iter_mut().map(|one| of_one(&mut **one)).collect(),
            States::Many { keys, mut accumulators } => {
                let states = accumulators.iter_mut().map(|many| of_many(&mut **many));
                std::iter::once(Ok(keys.table.into_keys()?)).chain(states).collect()
            }
        };
        Ok(columns?.concat())
    }
}
