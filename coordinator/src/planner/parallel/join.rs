//! Laying out a join: which side is built, how the sides are distributed, and the join's operators.

use evenkeel_common::plan::{
    self, Distribution, Expression, JoinColumn, JoinKind, KeyRange, Keys, Kind, Residual, Route, Side,
};
use evenkeel_common::policy::memory::{self, Costs};
use evenkeel_common::settings::JoinDistribution;
use evenkeel_common::{Result, units};

use super::{Flow, PlanBuilder, inequalities, runtime_filters};
use crate::planner::relation::{Join, Relation};
use crate::planner::{INDEX_ROW_BYTES, estimate};
use crate::sql::columns::{Col, ColSet};

// Rough costs in nanoseconds. Only their proportions matter.
pub const BUILD_ROW_NS: f64 = 20.0;
const BUILD_BYTE_NS: f64 = 0.5;
pub const PROBE_ROW_NS: f64 = 5.0;
pub const DEAL_ROW_NS: f64 = 4.0;
const SEND_BYTE_NS: f64 = 1.2;

/// Scans get a runtime filter from a build if it is expected to let through no more than this share of rows.
const FILTERED_SHARE_MAX: f64 = 0.55;

const SMALL_SPAN: f64 = 1e6;
const SPAN_PER_ROW_MAX: f64 = 256.0;

/// A bucket of this size is built in cache.
const BUCKET_ROWS: f64 = 16_384.0;
const BUCKETS_PER_WORKER: usize = 16;
const BUCKET_BITS_MAX: u32 = 12;

#[derive(Clone, Copy, PartialEq)]
enum JoinLayout {
    Partitioned,
    Replicated,
    /// Both sides go to one node: the only way for a join without keys that must know if a build row ever matched.
    Gathered,
}

/// An input's estimated rows, and the bytes in each.
#[derive(Clone, Copy)]
struct InputSize(f64, f64);

impl InputSize {
    fn table_bytes(self) -> f64 {
        self.0 * (self.1 + INDEX_ROW_BYTES)
    }
}

/// The rows beyond which a replicated build has so far outgrown its estimate that planning again is cheaper.
fn rows_max(build: &Relation) -> f64 {
    (10.0 * build.rows).max(1e6)
}

impl PlanBuilder<'_> {
    /// There are far more buckets than workers, so that one bucket is a small part of anyone's load.
    pub(super) fn bucket_bits(&self, rows: f64, nodes: usize) -> u8 {
        let for_workers = BUCKETS_PER_WORKER * nodes * self.nodes.iter().map(|node| node.workers).max().unwrap_or(1);
        let for_rows = (rows / BUCKET_ROWS).min(1024.0) as usize;
        for_workers.max(for_rows).max(64 * (nodes - 1).min(1)).next_power_of_two().ilog2().min(BUCKET_BITS_MAX) as u8
    }

    /// The range of a build's key, if an index of two bits for each integer in it is small or no larger than a hashed one.
    fn key_range(&self, keys: &[Col], join: &Join, rows: f64, bucket_bits: u8) -> Option<KeyRange> {
        let ([key], false) = (keys, join.nulls_match) else { return None };
        let (least, greatest) = self.columns.integer_bounds(*key)?;
        let span = greatest.checked_sub(least)?.checked_add(1).filter(|span| (1..=1 << 32).contains(span))? as u64;
        let bits = bucket_bits.max(span.next_power_of_two().ilog2() as u8);
        // Unlike rows, the index does not shrink when a partition is cut again.
        let span_max = SMALL_SPAN.max((rows * SPAN_PER_ROW_MAX).min(self.free_bytes() / 2.0));
        (span as f64 <= span_max).then_some(KeyRange { least, bits })
    }

    /// The cost of a distribution, summed over all nodes, or none if it is not valid for this join.
    fn cost(
        &self,
        kind: JoinKind,
        has_keys: bool,
        layout: JoinLayout,
        [probe, build]: [InputSize; 2],
        passing: f64,
        free_bytes: f64,
    ) -> Option<f64> {
        let nodes = self.nodes.len() as f64;
        let (probing, probe) = (probe.0 * PROBE_ROW_NS, InputSize(probe.0 * passing, probe.1));
        let building = build.0 * (BUILD_ROW_NS + BUILD_BYTE_NS * build.1);
        let sending = |InputSize(rows, width): InputSize| rows * width * SEND_BYTE_NS * (nodes - 1.0);
        let shuffling = (sending(build) + sending(probe)) / nodes;

        // What does not fit is written and read again, with the probe rows that belong to it.
        let spilling = |tables: f64, copies: f64| {
            let share = (1.0 - free_bytes * tables / build.table_bytes()).max(0.0);
            let moving = |InputSize(rows, width): InputSize| rows * (2.0 * width * Costs::USUAL.io + Costs::USUAL.row);
            share * (moving(build) * copies + moving(probe))
        };
        match layout {
            JoinLayout::Replicated if nodes == 1.0 || !kind.tracks_matches_of(Side::Build) => {
                Some(building * nodes + sending(build) + probing + spilling(1.0, nodes))
            }
            JoinLayout::Partitioned if nodes > 1.0 && has_keys => {
                Some(building + probing + shuffling + (build.0 + probe.0) * DEAL_ROW_NS + spilling(nodes, 1.0))
            }
            JoinLayout::Gathered if nodes > 1.0 && !has_keys && kind.tracks_matches_of(Side::Build) => {
                Some((building + probing + spilling(1.0, 1.0)) * nodes + shuffling)
            }
            _ => None,
        }
    }

    /// Chooses whether to build on the left input, and the distribution. Each node has `free_bytes` of memory. In a
    /// recursion, an input that is not `varying` is built if it can be, since that is done only once.
    fn choose(
        &self,
        join: &Join,
        [left, right]: [InputSize; 2],
        passing: [f64; 2],
        free_bytes: f64,
        varying: [bool; 2],
    ) -> (bool, JoinLayout) {
        let asked_for = match self.settings.join_distribution {
            JoinDistribution::Auto => None,
            JoinDistribution::Partitioned => Some(JoinLayout::Partitioned),
            JoinDistribution::Replicated => Some(JoinLayout::Replicated),
        };
        let ways =
            [JoinLayout::Replicated, JoinLayout::Partitioned, JoinLayout::Gathered].into_iter().flat_map(|layout| {
                let cost =
                    |kind, sizes, passing| self.cost(kind, !join.keys.is_empty(), layout, sizes, passing, free_bytes);
                let as_written = (cost(join.kind, [left, right], passing[0]), false);
                [as_written, (cost(join.kind.swapped(), [right, left], passing[1]), true)].map(|(cost, swap)| {
                    Some(((varying[usize::from(!swap)], Some(layout) != asked_for, cost?.to_bits()), swap, layout))
                })
            });
        let (_, swap, layout) = ways.flatten().min_by_key(|(rank, ..)| *rank).expect("every join can be done some way");
        (swap, layout)
    }

    pub(super) fn join(&mut self, mut inputs: [&Relation; 2], join: &Join, wanted: &[Col], rows: f64) -> Result<Flow> {
        let needed: ColSet = join.reads().into_iter().chain(wanted.iter().copied()).collect();
        let is_underestimated = |input: &Relation| {
            let mut first_keys = join.keys.first().into_iter().flat_map(|(left, right)| [left, right]);
            first_keys.any(|key| {
                input.columns.contains(key) && self.underestimated_builds.contains(self.columns.field(*key).name())
            })
        };
        // An underestimated input is known only to be large, so it is taken to be as large as the other.
        let rows_of = |input: &Relation| {
            if is_underestimated(input) { rows_max(input).max(inputs[0].rows).max(inputs[1].rows) } else { input.rows }
        };
        let size = |input: &Relation| {
            InputSize(rows_of(input), self.columns.width(input.columns.iter().filter(|at| needed.contains(at))))
        };
        let is_first_try = !inputs.into_iter().any(is_underestimated);
        // For each input as the probe side, the share of it that a filter of the other's keys would let through.
        let passing = [Side::Probe, Side::Build].map(|side| {
            let may_filter = !join.keys.is_empty() && !join.nulls_match && !join.kind.emits_alone(side, false);
            let may_filter = may_filter && self.work_tables.is_empty();
            let share =
                may_filter.then(|| estimate::partnered_share(inputs[0], inputs[1], &join.keys, side, self.columns));
            share.filter(|share| *share <= FILTERED_SHARE_MAX)
        });
        let (mut sizes, varying) = (inputs.map(size), inputs.map(|input| self.varies(input)));
        let [(swap, layout), with_room] = [self.free_bytes(), f64::INFINITY]
            .map(|free_bytes| self.choose(join, sizes, passing.map(|share| share.unwrap_or(1.0)), free_bytes, varying));
        let mut decisions = Vec::from_iter(((swap, layout) != with_room).then(|| {
            let change = if layout == with_room.1 { "built on the other side" } else { "distributed in the other way" };
            format!("choose: {change}, since only {} is free", units::bytes(self.free_bytes() as u64))
        }));
        let (mut probe_keys, mut build_keys): (Vec<Col>, Vec<Col>) = join.keys.iter().copied().unzip();
        let kind = if swap { join.kind.swapped() } else { join.kind };
        if swap {
            inputs.reverse();
            sizes.reverse();
            std::mem::swap(&mut probe_keys, &mut build_keys);
        }

        // The build gets its id before the probe's chain, which waits for it. It is filled in once that chain's columns
        // are known.
        let built = self.flow(inputs[1], &needed)?;
        let build = self.add(Kind::Union, Vec::new(), Vec::new(), inputs[1].rows).producers[0];
        if let Some(share) = passing[usize::from(swap)] {
            self.runtime_filters.extend(
                runtime_filters::sources(inputs[0], &probe_keys, self.columns)
                    .into_iter()
                    .map(|keys| (build, keys, share)),
            );
        }
        let probed = self.flow(inputs[0], &needed)?;

        let (home, distribution) = match layout {
            JoinLayout::Partitioned => {
                let flows = [(&built, sizes[1].0), (&probed, sizes[0].0)];
                let (home, why) = self.join_home(flows, rows, sizes[1].table_bytes());
                decisions.push(why);
                (home, Distribution::Partitioned)
            }
            JoinLayout::Replicated => (self.home(&probed), Distribution::Replicated),
            JoinLayout::Gathered => (self.best(1), Distribution::Replicated),
        };
        let sharers = if layout == JoinLayout::Partitioned { home.len() } else { 1 };
        let bucket_bits = if join.keys.is_empty() { 0 } else { self.bucket_bits(inputs[1].rows, sharers) };
        let range = self.key_range(&build_keys, join, inputs[1].rows, bucket_bits);
        let keys = |flow: &Flow, keys: &[Col]| Keys {
            columns: flow.positions(keys),
            nulls_match: join.nulls_match,
            bucket_bits,
            range,
        };
        let source = |column: &Col| {
            let within = |flow: &Flow| flow.columns.iter().position(|other| other == column);
            within(&probed).map(JoinColumn::Probe).or(within(&built).map(JoinColumn::Build)).unwrap_or(JoinColumn::Mark)
        };
        let residual = join.residual.as_ref().map(|predicate| {
            let read = Vec::from_iter(Col::read_by(predicate));
            Residual {
                predicate: Expression(predicate.clone()),
                sources: read.iter().map(source).collect(),
                shape: self.columns.shape(&read),
            }
        });
        let (build_keys, probe_keys) = (keys(&built, &build_keys), keys(&probed, &probe_keys));
        let (build_route, probe_route) = match layout {
            JoinLayout::Partitioned => (Route::Hash(build_keys.clone()), Route::Hash(probe_keys.clone())),
            JoinLayout::Replicated => (Route::Broadcast, Route::Local),
            JoinLayout::Gathered => (Route::Broadcast, Route::Broadcast),
        };
        let is_guess =
            self.settings.join_distribution == JoinDistribution::Auto && is_first_try && !join.keys.is_empty();
        let build_rows_max =
            (is_guess && layout == JoinLayout::Replicated && home.len() > 1).then(|| rows_max(inputs[1]) as u64);
        let [probe_input, build_input] =
            sizes.map(|InputSize(rows, width)| memory::Input { rows, bytes: rows * width.max(1.0) });
        let spec = plan::Join {
            memory_coefficient: memory::coefficient(build_input, probe_input, Costs::USUAL),
            kind,
            distribution,
            build_rows_max,
            build_keys,
            probe_keys,
            residual,
            inequalities: join
                .residual
                .as_ref()
                .map_or_else(Vec::new, |it| inequalities::find(it, [&probed.columns, &built.columns], self.columns)),
            output: wanted.iter().map(source).collect(),
        };
        (self.operator(build).kind, self.operator(build).home) = (Kind::Build(Box::new(spec)), home.clone());
        self.operator(build).decisions = decisions;
        self.connect(&built, build, &build_route);

        let mut flow = self.add(Kind::Probe { build }, home.clone(), wanted.to_vec(), rows);
        let probe = flow.producers[0];
        self.connect(&probed, probe, &probe_route);
        self.watch(probe, sizes[0].0.max(sizes[1].0));
        // A chain starts only when all its tables are ready. Otherwise its first rows would just sit in queues.
        for op in probed.starters.iter().chain([&probe]) {
            let after = &mut self.operator(*op).after;
            after.extend((!after.contains(&build)).then_some(build));
        }
        flow.starters = probed.starters;

        if kind.tracks_matches_of(Side::Build) {
            let unmatched =
                self.add(Kind::UnmatchedScan { probe }, home, wanted.to_vec(), rows.min(inputs[1].rows)).producers[0];
            self.operator(unmatched).after.push(probe);
            if !kind.emits_pairs() {
                (flow.producers, flow.starters) = (Vec::new(), Vec::new());
            }
            flow.producers.push(unmatched);
        }
        Ok(flow)
    }
}
