//! A window's functions: their values for a bucket's rows, and their states for its summary.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Float64Array, RecordBatch, UInt16Array, UInt64Array};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{is_null, take};
use arrow::datatypes::SchemaRef;
use datafusion_physical_expr::PhysicalExpr;
use evenkeel_common::expr::{batch_of, conform, evaluate};
use evenkeel_common::plan::window::{Ranking, WindowCall, WindowFunction};
use evenkeel_common::plan::{Kind, Order};
use evenkeel_common::{Error, NodeId, OpId, Result};

use super::aggregate::WindowAggregate;
use super::entries::Entries;
use super::frames::Frames;
use crate::kernels::batches::detach;
use crate::kernels::expression::compile;
use crate::kernels::sort::{key_columns, runs};
use crate::memory::{MemoryUse, QueryMemoryPool, Reservation};
use crate::operators::OperatorSetup;

pub enum Function {
    Ranking(Ranking),
    Nth(Nth),
    Aggregate(WindowAggregate),
}

pub struct Functions {
    pub(super) order: Order,
    pub(super) calls: Vec<(WindowCall, Function)>,
    me: NodeId,
    summary: SchemaRef,
    memory_pool: Arc<QueryMemoryPool>,
}

impl Functions {
    /// The functions that the range buckets `op` are for.
    pub fn new(setup: &OperatorSetup, op: OpId) -> Result<Self> {
        let op = &setup.plan[op];
        let Kind::RangeBuckets(spec) = &op.kind else { return Err(Error::internal("a window has no range buckets")) };
        let compiled = |call: &WindowCall| {
            let function = match &call.function {
                WindowFunction::Ranking(ranking) => Function::Ranking(*ranking),
                WindowFunction::Nth { value, position, ignores_nulls, default } => Function::Nth(Nth {
                    value: compile(value, &op.input)?,
                    position: *position,
                    ignores_nulls: *ignores_nulls,
                    default: default.as_ref().map(|default| compile(default, &op.input)).transpose()?,
                }),
                WindowFunction::Aggregate(aggregate) => {
                    Function::Aggregate(WindowAggregate::new(aggregate, &op.input)?)
                }
            };
            Ok((call.clone(), function))
        };
        Ok(Self {
            order: spec.order.clone(),
            calls: spec.calls.iter().map(compiled).collect::<Result<_>>()?,
            me: setup.me,
            summary: op.made.0.clone(),
            memory_pool: setup.memory_pool.clone(),
        })
    }

    /// The summary of a bucket with these sorted rows.
    pub fn summarize(&self, id: u64, rows: &RecordBatch) -> Result<RecordBatch> {
        let (keys, count) = (key_columns(rows, &self.order.keys), rows.num_rows());
        let number = |number: u64| Arc::new(UInt64Array::from_value(number, 1)) as ArrayRef;
        let (holder, groups) =
            (UInt16Array::from_value(self.me.0, 1), runs(&keys[self.order.partition_keys..], count)?.len());
        let mut columns = vec![number(id), number(count as u64), Arc::new(holder), number(groups as u64)];
        columns.extend([0, count - 1].into_iter().flat_map(|row| keys.iter().map(move |key| key.slice(row, 1))));
        for (_, function) in self.calls.iter().filter(|(call, _)| !call.state.is_empty()) {
            match function {
                Function::Ranking(_) => {}
                Function::Nth(nth) => {
                    let (values, all) = (evaluate(&*nth.value, rows)?, Vec::from_iter(std::iter::once(0..count)));
                    columns.push(take(
                        &values,
                        &nth.choose(&values, &Frames { parts: vec![all], of_rows: None }),
                        None,
                    )?);
                }
                Function::Aggregate(aggregate) => columns.extend(aggregate.state_of(rows)?),
            }
        }
        detach(&batch_of(&self.summary, columns, 1)?)
    }

    /// Each call's values for the own rows, and the memory of those that can be far larger than the rows.
    pub fn evaluate(&self, entries: &Entries) -> Result<(Vec<ArrayRef>, Reservation)> {
        let memory = self.memory_pool.reserve(MemoryUse::Unspillable, 0);
        let mut known = None;
        let mut values_of = |(call, function): &(WindowCall, Function)| {
            if let Function::Ranking(ranking) = function {
                return ranks(*ranking, entries);
            }
            // Calls with one frame are mostly written side by side.
            let frames = match known.take().filter(|(frame, _)| *frame == call.frame) {
                Some((_, frames)) => frames,
                None => Frames::new(&call.frame, entries)?,
            };
            let (_, frames) = known.insert((call.frame, frames));
            match function {
                Function::Nth(nth) => nth.evaluate(entries, frames, call.state.clone().next()),
                Function::Aggregate(aggregate) => aggregate.evaluate(call, entries, frames, &memory),
                Function::Ranking(_) => unreachable!("it needs no frames"),
            }
        };
        Ok((self.calls.iter().map(&mut values_of).collect::<Result<_>>()?, memory))
    }
}

fn ranks(ranking: Ranking, entries: &Entries) -> Result<ArrayRef> {
    let positions = entries.positions();
    let numbers = if ranking == Ranking::DenseRank { entries.group_numbers()? } else { Vec::new() };
    let looks_at_peers = !matches!(ranking, Ranking::RowNumber | Ranking::Ntile(_));
    let groups = if looks_at_peers { entries.peer_groups()? } else { &entries.partitions };
    let (mut counts, mut shares, mut partitions) = (Vec::new(), Vec::new(), &entries.partitions[..]);
    for group in groups {
        partitions = &partitions[usize::from(partitions[0].end <= group.start)..];
        let (first, own) = (partitions[0].start, entries.own_of(group));
        let [rows, before, through] =
            [partitions[0].end, group.start, group.end].map(|at| positions[at] - positions[first]);
        let places = own.clone().map(|row| positions[row] - positions[first]);
        match ranking {
            Ranking::RowNumber => counts.extend(places.map(|place| place + 1)),
            Ranking::Ntile(tiles) => counts.extend(places.map(|place| tile(place, rows, tiles))),
            Ranking::Rank => counts.extend(own.map(|_| before + 1)),
            Ranking::DenseRank => counts.extend(own.map(|row| numbers[row] - numbers[first] + 1)),
            Ranking::PercentRank => shares.extend(own.map(|_| before as f64 / (rows - 1).max(1) as f64)),
            Ranking::CumeDist => shares.extend(own.map(|_| through as f64 / rows as f64)),
        }
    }
    Ok(if shares.is_empty() { Arc::new(UInt64Array::from(counts)) } else { Arc::new(Float64Array::from(shares)) })
}

/// The first tiles get one more row each, until none is left over.
fn tile(place: u64, rows: u64, tiles: u64) -> u64 {
    let (size, larger) = (rows / tiles, rows % tiles);
    1 + if place < larger * (size + 1) { place / (size + 1) } else { (place - larger) / size }
}

pub struct Nth {
    value: Arc<dyn PhysicalExpr>,
    position: i64,
    ignores_nulls: bool,
    default: Option<Arc<dyn PhysicalExpr>>,
}

impl Nth {
    /// `state` is the column of a summary that has the value which the whole bucket would give.
    fn evaluate(&self, entries: &Entries, frames: &Frames, state: Option<usize>) -> Result<ArrayRef> {
        let values = entries.spread(evaluate(&*self.value, &entries.rows)?, state)?;
        let mut chosen: ArrayRef = Arc::new(self.choose(&values, frames));
        if let Some(of_rows) = &frames.of_rows {
            chosen = take(&chosen, of_rows, None)?;
        }
        let found = take(&values, &chosen, None)?;
        let Some(default) = &self.default else { return Ok(found) };
        let defaults = conform(evaluate(&**default, &entries.own_rows())?, found.data_type())?;
        Ok(zip(&is_null(&chosen)?, &defaults, &found)?)
    }

    /// Each frame's entry, if it has enough.
    fn choose(&self, values: &dyn Array, frames: &Frames) -> UInt64Array {
        // With NULLs to pass over, frames are counted in the entries that have values.
        let valid = values.logical_nulls().filter(|_| self.ignores_nulls).map(|valid| {
            let mut before = vec![0];
            valid.iter().for_each(|is_valid| before.push(before[before.len() - 1] + usize::from(is_valid)));
            (before, Vec::from_iter(valid.valid_indices()))
        });
        let counted = |part: Range<usize>| {
            valid.as_ref().map_or(part.clone(), |(before, _)| before[part.start]..before[part.end])
        };
        let choose = |frame: usize| {
            let (mut entries, skipped) =
                (frames.get(frame).flat_map(counted), self.position.unsigned_abs().checked_sub(1)?);
            let at =
                if self.position > 0 { entries.nth(skipped as usize) } else { entries.nth_back(skipped as usize) }?;
            Some(valid.as_ref().map_or(at, |(_, entries)| entries[at]) as u64)
        };
        (0..frames.len()).map(choose).collect()
    }
}
