//! Laying out a sort or a window, and the top-N that may come before either.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use evenkeel_common::plan::window::{self, Bound, Units, WindowFunction, summary};
use evenkeel_common::plan::{self, Edge, Kind, Order, RangeBuckets, Route, Shape, Side, Stage, Target, TopN};
use evenkeel_common::settings::{HomeSize, Sharing};
use evenkeel_common::{OpId, Result};

use super::homes::NODE_ROWS_MIN;
use super::{Flow, PlanBuilder, Together};
use crate::planner::relation::{Relation, SortKey, Window, WindowCall};
use crate::sql::columns::{Col, ColSet};

/// Each worker of a top-N holds this many rows or fewer for little cost, however few rows there seem to be.
const SMALL_FETCH_MAX: usize = 16_384;
const RANGES_PER_WORKER: usize = 8;
const RANGE_BATCHES: usize = 8;
const RANGES_MAX: usize = 1024;
/// With less memory than this for each range, a worker would send it too few rows at a time.
const RANGE_MEMORY_BYTES: usize = 512 << 10;
const SAMPLES_PER_RANGE: usize = 64;

/// `shape` with more columns, which are the operators' own.
fn extended(shape: &Shape, types: impl IntoIterator<Item = DataType>) -> Shape {
    let mut fields = shape.fields().to_vec();
    types.into_iter().for_each(|to| fields.push(Arc::new(Field::new(format!("own#{}", fields.len()), to, true))));
    Shape(Arc::new(Schema::new(fields)))
}

impl PlanBuilder<'_> {
    fn order(&self, flow: &Flow, keys: &[SortKey], partition_keys: usize, may_span: bool) -> Order {
        let keys = keys.iter().zip(flow.positions(keys.iter().map(|key| &key.column)));
        let keys = keys.map(|(key, column)| plan::SortKey {
            column,
            descending: key.descending,
            nulls_first: key.nulls_first,
        });
        Order { keys: keys.collect(), partition_keys, may_span }
    }

    fn workers(&self) -> usize {
        self.nodes.iter().map(|node| node.workers).sum()
    }

    pub(super) fn sort(
        &mut self,
        mut flow: Flow,
        mut rows: f64,
        keys: &[SortKey],
        skip: usize,
        fetch: Option<usize>,
    ) -> Flow {
        let (order, columns) = (self.order(&flow, keys, 0, true), flow.columns.clone());
        let wanted = fetch.map_or(usize::MAX, |fetch| fetch.saturating_add(skip).max(1));
        let candidates = wanted as f64 * self.workers() as f64;
        let is_top = wanted <= SMALL_FETCH_MAX || 4.0 * candidates <= rows;
        if is_top {
            rows = rows.min(candidates);
            flow = self.top_n(&flow, TopN { order: order.clone(), fetch: wanted, keeps_ties: false }, rows);
        }
        let is_asked_to =
            self.settings.sharing == Sharing::Always || (self.home_size() == HomeSize::Maximum && !is_top);
        let spec = RangeBuckets { order, distribute: None, calls: Vec::new() };
        let sizes = extended(&Shape::default(), [DataType::UInt64, DataType::UInt64]);
        let buckets = self.range_buckets(&flow, spec, sizes, rows, rows > NODE_ROWS_MIN || is_asked_to);
        if !is_top {
            self.watch(buckets, rows);
        }

        let (shape, rows) = (self.columns.shape(&columns), (rows - skip as f64).clamp(1.0, wanted as f64));
        let is_spread = self.plan[buckets].home.len() > 1;
        let made = extended(&shape, is_spread.then_some(DataType::UInt64));
        let mut last = self.follow(buckets, Route::Broadcast, Kind::Sort { buckets, skip, fetch }, made, rows);
        if is_spread {
            last = self.follow(last, Route::Broadcast, Kind::Concatenate, shape, rows);
            self.operator(last).home = self.best(1);
        }
        Flow::new(vec![last], columns)
    }

    pub(super) fn window(&mut self, input: &Relation, spec: &Window, wanted: &[Col]) -> Result<Flow> {
        let calls = Vec::from_iter(spec.calls.iter().filter(|call| wanted.contains(&call.column)));
        let kept = Vec::from_iter(wanted.iter().copied().filter(|column| input.columns.contains(column)));
        if calls.is_empty() {
            return self.flow(input, &kept.into_iter().collect());
        }
        let keys =
            Vec::from_iter(spec.partition.iter().copied().map(SortKey::ascending).chain(spec.order.iter().copied()));
        let needed = kept
            .iter()
            .copied()
            .chain(keys.iter().map(|key| key.column))
            .chain(calls.iter().flat_map(|call| reads(call)));
        let mut flow = self.flow(input, &needed.collect())?;
        let order = self.order(&flow, &keys, spec.partition.len(), calls.iter().all(|call| may_span(call)));
        if let Some((fetch, keeps_ties)) = spec.top {
            flow = self.top_n(&flow, TopN { order: order.clone(), fetch, keeps_ties }, input.rows);
        }

        let key_types = keys.iter().map(|key| self.columns.data_type(key.column).clone());
        let mut types = vec![DataType::UInt64; summary::KEYS];
        types[summary::HOLDER] = DataType::UInt16;
        types.extend(key_types.clone().chain(key_types));
        let planned = calls.iter().map(|WindowCall { name, function, frame, state, .. }| {
            types.extend(state.iter().cloned());
            let state = types.len() - state.len()..types.len();
            window::WindowCall { name: name.clone(), function: function.clone(), frame: *frame, state }
        });
        let spec = RangeBuckets { order, distribute: None, calls: planned.collect() };
        let is_spread =
            self.home(&flow).len() > 1 || input.rows > NODE_ROWS_MIN || self.settings.sharing == Sharing::Always;
        let buckets = self.range_buckets(&flow, spec, extended(&Shape::default(), types), input.rows, is_spread);

        let copies = extended(&self.columns.shape(&flow.columns), [DataType::UInt64, DataType::UInt16]);
        let neighbours = self.follow(buckets, Route::Broadcast, Kind::Neighbours { buckets }, copies, 1.0);
        let kind = Kind::Window { neighbours, kept: flow.positions(&kept) };
        let columns = Vec::from_iter(kept.into_iter().chain(calls.iter().map(|call| call.column)));
        let window = self.follow(neighbours, Route::Addressed, kind, self.columns.shape(&columns), input.rows);
        Ok(Flow::new(vec![window], columns))
    }

    /// Adds the range buckets of `rows` rows: on several nodes if they are to be `spread`, and otherwise on one.
    fn range_buckets(
        &mut self,
        flow: &Flow,
        mut spec: RangeBuckets,
        summary: Shape,
        rows: f64,
        is_spread: bool,
    ) -> OpId {
        let near = self.home(flow);
        let home = self.best_from(&near, self.scan_width(rows).max(near.len()));
        if !is_spread || home.len() == 1 {
            let buckets = self.then(flow, &Together::All, Kind::RangeBuckets(spec), Vec::new(), rows).producers[0];
            self.operator(buckets).made = summary;
            return buckets;
        }
        let worker_bytes = self.nodes.iter().map(|node| node.memory_bytes as usize / node.workers).min().unwrap_or(0);
        let wanted =
            (RANGES_PER_WORKER * self.workers()).max(rows as usize / (RANGE_BATCHES * self.settings.batch_rows));
        let buckets_max = wanted.min(worker_bytes / RANGE_MEMORY_BYTES).max(4 * home.len()).min(RANGES_MAX);
        let input = self.columns.shape(&flow.columns);
        let keys = spec.order.keys.iter().map(|key| input.field(key.column).data_type().clone());
        let samples = SAMPLES_PER_RANGE * buckets_max / home.len();

        let sample = self
            .add(Kind::Sample { order: spec.order.clone(), rows: samples }, home, Vec::new(), samples as f64)
            .producers[0];
        self.connect(flow, sample, &Route::Local);
        self.operator(sample).made =
            extended(&Shape::default(), keys.chain([DataType::UInt64, DataType::UInt16, DataType::Float64]));
        let addressed = extended(&input, [DataType::UInt64, DataType::UInt16]);
        let distribute =
            self.follow(sample, Route::Broadcast, Kind::Distribute { sample, buckets_max }, addressed, rows);
        spec.distribute = Some(distribute);
        self.follow(distribute, Route::Addressed, Kind::RangeBuckets(spec), summary, rows)
    }

    /// Adds an operator with the home of `producer` that takes its rows as they are made.
    fn follow(&mut self, producer: OpId, route: Route, kind: Kind, made: Shape, rows: f64) -> OpId {
        let home = self.plan[producer].home.clone();
        let route = if home.len() == 1 { Route::Local } else { route };
        let op = self.add(kind, home, Vec::new(), rows).producers[0];
        self.operator(producer).output = Some(Edge { to: Target::Operator(op), route });
        (self.operator(op).input, self.operator(op).made) = (self.plan[producer].made.clone(), made);
        op
    }

    fn top_n(&mut self, flow: &Flow, spec: TopN, rows: f64) -> Flow {
        // A bound holds for one iteration of a recursion only.
        let first = spec.order.keys.first().filter(|_| spec.order.partition_keys == 0 && self.work_tables.is_empty());
        let key = first.map(|key| self.columns.field(flow.columns[key.column]).name().clone());
        let top = self.then(flow, &Together::None, Kind::TopN(spec), flow.columns.clone(), rows);
        if let Some(key) = key {
            flow.producers.iter().for_each(|producer| self.bound_scans(*producer, top.producers[0], &key));
        }
        top
    }

    /// Has the scans that `op` gets the column `key` from apply a top-N's bound, where dropping a row there drops only
    /// rows with its key.
    fn bound_scans(&mut self, op: OpId, top: OpId, key: &str) {
        let (marks_build, at) =
            (self.plan.join_of(op).is_some_and(|join| join.kind.tracks_matches_of(Side::Build)), self.operator(op));
        match &mut at.kind {
            _ if marks_build || at.stages.iter().any(|stage| matches!(stage, Stage::Limit { .. })) => {}
            Kind::Scan(scan) => scan.top_n = at.made.index_of(key).ok().map(|column| (top, column)),
            Kind::Probe { .. } => {
                Vec::from_iter(self.plan.producers(Target::Operator(op)))
                    .into_iter()
                    .for_each(|op| self.bound_scans(op, top, key));
            }
            _ => {}
        }
    }
}

fn reads(call: &WindowCall) -> ColSet {
    match &call.function {
        WindowFunction::Ranking(_) => ColSet::new(),
        WindowFunction::Nth { value, default, .. } => {
            [value].into_iter().chain(default).flat_map(|it| Col::read_by(it)).collect()
        }
        WindowFunction::Aggregate(call) => Col::read_by(call),
    }
}

/// A partition may span buckets if those that a frame covers can be summarized, or are only a few.
fn may_span(WindowCall { function, frame, state, .. }: &WindowCall) -> bool {
    let is_near = frame.units == Units::Rows && ![frame.start, frame.end].contains(&Bound::Unbounded);
    matches!(function, WindowFunction::Ranking(_)) || !state.is_empty() || is_near
}
