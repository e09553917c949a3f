//! Laying out a join's operators.

use evenkeel_common::plan::{self, Distribution, Expression, JoinColumn, KeyRange, Keys, Kind, Residual, Route, Side};
use evenkeel_common::policy::memory::{self, Costs};
use evenkeel_common::{OpId, Result, units};

use super::choose::is_kept;
use super::partitioning::{Partitioning, arrives_partitioned};
use super::sides::{InputSize, JoinLayout};
use super::{Flow, PlanBuilder, inequalities};
use crate::planner::relation::{Join, Relation};
use crate::sql::columns::{Col, ColSet};

const SMALL_SPAN: f64 = 1e6;
const SPAN_PER_ROW_MAX: f64 = 256.0;

/// A bucket of this size is built in cache.
const BUCKET_ROWS: f64 = 16_384.0;
const BUCKETS_PER_WORKER: usize = 16;
/// A small table gets fewer, since each has a fixed cost.
const BUCKET_ROWS_MIN: f64 = 1024.0;
/// Each batch of a build is sorted by bucket, which is no longer cheap with more than this many on a node.
const BUCKETS_PER_NODE_MAX: usize = 1024;
const BUCKET_BITS_MAX: u32 = 15;
const PARTITIONS_MIN: usize = 8;
const PARTITIONS_MAX: usize = 32;

/// A join with its sides chosen.
pub struct OrientedJoin<'a> {
    pub probe: &'a Relation,
    pub build: &'a Relation,
    /// With the probe side on the left.
    pub join: Join,
    /// The columns that it reads or gives.
    pub needed: ColSet,
    pub layout: JoinLayout,
    pub sizes: [InputSize; 2],
}

impl PlanBuilder<'_> {
    /// There are far more buckets than workers, so that one bucket is a small part of anyone's load. Without `rows`, they only route.
    pub(super) fn bucket_bits(&self, rows: Option<f64>, nodes: usize) -> u8 {
        let workers = nodes * self.nodes.iter().map(|node| node.workers).max().unwrap_or(1);
        let worth =
            rows.map_or(usize::MAX, |rows| (rows / BUCKET_ROWS_MIN) as usize).max(BUCKETS_PER_WORKER * nodes.max(2));
        let for_workers = (BUCKETS_PER_WORKER * workers).min(worth);
        let for_rows = ((rows.unwrap_or(0.0) / BUCKET_ROWS) as usize).min(BUCKETS_PER_NODE_MAX * nodes);
        for_workers.max(for_rows).max(64 * (nodes - 1).min(1)).next_power_of_two().ilog2().min(BUCKET_BITS_MAX) as u8
    }

    /// Each partition costs a slice of every batch, so there are few unless the table may not fit in memory.
    fn partition_bits(&self, node_bytes: f64) -> u8 {
        let for_memory = (PARTITIONS_MAX as f64 * node_bytes / self.free_bytes()) as usize;
        let for_workers = self.nodes.iter().map(|node| node.workers).max().unwrap_or(1);
        for_memory.max(for_workers).clamp(PARTITIONS_MIN, PARTITIONS_MAX).next_power_of_two().ilog2() as u8
    }

    /// The range of a build's key, if an index of two bits for each integer in it is small or no larger than a hashed one.
    pub(super) fn key_range(&self, keys: &[Col], rows: f64, bucket_bits: u8) -> Option<KeyRange> {
        let [key] = keys else { return None };
        let (least, greatest) = self.columns.integer_bounds(*key)?;
        let span = greatest.checked_sub(least)?.checked_add(1).filter(|span| (1..=1 << 32).contains(span))? as u64;
        let bits = bucket_bits.max(span.next_power_of_two().ilog2() as u8);
        // Unlike rows, the index does not shrink when a partition is cut again.
        let span_max = SMALL_SPAN.max((rows * SPAN_PER_ROW_MAX).min(self.free_bytes() / 2.0));
        (span as f64 <= span_max).then_some(KeyRange { least, bits })
    }

    /// Also returns the reason, if a lack of memory has changed the choice.
    fn orient<'a>(&self, inputs: [&'a Relation; 2], join: &Join, wanted: &[Col]) -> (OrientedJoin<'a>, Option<String>) {
        let needed: ColSet = join.reads().into_iter().chain(wanted.iter().copied()).collect();
        let ways = [join.clone(), join.swapped()];
        let mut sizes = [0, 1].map(|at| InputSize {
            rows: self.rows_left(inputs[at]),
            width: self.columns.width(inputs[at].columns.iter().filter(|column| needed.contains(column))),
            passing: self.passing_share(inputs[at], inputs[1 - at], &ways[at]).unwrap_or(1.0),
            is_partitioned: arrives_partitioned(inputs[at], &Vec::from_iter(ways[at].keys.iter().map(|(own, _)| *own))),
            varies: self.varies(inputs[at]),
        });
        let [(swap, layout), with_room] =
            [self.free_bytes(), f64::INFINITY].map(|free| self.choose_sides(join, sizes, free));
        let decision = ((swap, layout) != with_room).then(|| {
            let change = if layout == with_room.1 { "built on the other side" } else { "distributed in the other way" };
            format!("choose: {change}, since only {} is free", units::bytes(self.free_bytes() as u64))
        });
        let first = usize::from(swap);
        sizes.rotate_left(first);
        (
            OrientedJoin {
                probe: inputs[first],
                build: inputs[1 - first],
                join: ways[first].clone(),
                needed,
                layout,
                sizes,
            },
            decision,
        )
    }

    /// A join's buckets. They are those of a join above on the same keys, if its table can do with them.
    fn buckets_of(&self, OrientedJoin { join, layout, sizes: [_, build], .. }: &OrientedJoin) -> Partitioning {
        let (keys, is_partitioned) =
            (Vec::from_iter(join.keys.iter().map(|(_, key)| *key)), *layout == JoinLayout::Partitioned);
        let bucket_bits = if keys.is_empty() {
            0
        } else {
            self.bucket_bits(Some(build.rows), if is_partitioned { self.nodes.len() } else { 1 })
        };
        let range = self.key_range(&keys, build.rows, bucket_bits).filter(|_| !join.nulls_match);
        let covers = |ahead: KeyRange| {
            let bounds = self.columns.integer_bounds(keys[0]).filter(|_| range.is_some());
            bounds.is_some_and(|(least, greatest)| {
                least >= ahead.least && greatest.abs_diff(ahead.least) >> ahead.bits == 0
            })
        };
        let suits = |ahead: &&Partitioning| {
            is_partitioned
                && ahead.has_keys(&join.keys)
                && ahead.bucket_bits + 2 >= bucket_bits
                && ahead.range.is_none_or(covers)
        };
        let (bucket_bits, range) =
            self.partitionings_ahead.iter().rfind(suits).map_or((bucket_bits, range), |it| (it.bucket_bits, it.range));
        Partitioning { keys: join.keys.iter().map(|(probe, build)| [*probe, *build]).collect(), bucket_bits, range }
    }

    /// Lays out a join's inputs, the build side first. Its build gets its id in between, since the probe side waits for it.
    fn inputs_of(&mut self, oriented: &OrientedJoin) -> Result<(Flow, OpId, Flow)> {
        let OrientedJoin { probe, build: input, needed, sizes: [_, size], .. } = oriented;
        self.filter_build_side(oriented)?;
        let single_keys = self.filters_by_single_keys(oriented);
        let is_checkpoint = self.is_checkpoint(input, size.rows * size.width / self.nodes.len() as f64);
        let is_stored = is_checkpoint || !single_keys.is_empty() || self.to_store.contains(&input.id);
        if is_stored {
            let store = self.own_store(input, needed)?;
            self.checkpoints.extend((is_checkpoint && !self.checkpoints.contains(&store)).then_some(store));
            single_keys.into_iter().for_each(|filter| self.add_filter(store, filter));
        }
        let built = self.flow(input, needed)?;
        let build = self.add(Kind::Union, Vec::new(), Vec::new(), size.rows).producers[0];
        if !self.store_of.contains_key(&input.id) && !is_kept(input) {
            self.unstored_builds.insert(build, input.id);
        }
        self.filter_probe_side(oriented, build);
        Ok((built, build, self.flow(probe, needed)?))
    }

    pub(super) fn join(&mut self, inputs: [&Relation; 2], join: &Join, wanted: &[Col], rows: f64) -> Result<Flow> {
        let (oriented, decision) = self.orient(inputs, join, wanted);
        let (buckets, OrientedJoin { join, layout, sizes, .. }) = (self.buckets_of(&oriented), &oriented);
        let (probe_keys, build_keys): (Vec<Col>, Vec<Col>) = join.keys.iter().copied().unzip();
        self.outline.joins.insert((build_keys.iter().copied().collect(), *layout, buckets.bucket_bits / 2));

        let (is_partitioned, ahead) = (*layout == JoinLayout::Partitioned, self.partitionings_ahead.len());
        self.partitionings_ahead.extend(is_partitioned.then(|| buckets.clone()));
        let (built, build, probed) = self.inputs_of(&oriented)?;
        self.partitionings_ahead.truncate(ahead);

        let mut decisions = Vec::from_iter(decision);
        let home = match layout {
            JoinLayout::Partitioned => {
                let (home, why) =
                    self.join_home([(&built, sizes[1].rows), (&probed, sizes[0].rows)], rows, sizes[1].table_bytes());
                decisions.push(why);
                home
            }
            JoinLayout::Replicated => self.home(&probed),
            JoinLayout::Gathered => self.best(1),
        };
        let keys = |flow: &Flow, keys: &[Col]| Keys {
            columns: flow.positions(keys),
            nulls_match: join.nulls_match,
            bucket_bits: buckets.bucket_bits,
            range: buckets.range,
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
        let [probe_input, build_input] =
            sizes.map(|it| memory::Input { rows: it.rows, bytes: it.rows * it.width.max(1.0) });
        let kind = join.kind;
        // An operator that keeps rows cannot wait, or the chain before it would too.
        let can_wait = |op: &OpId| !self.plan[*op].kind.keeps_rows() && !self.plan.iterates(*op);
        let movable =
            is_partitioned && home.len() > 1 && self.work_tables.is_empty() && probed.producers.iter().all(can_wait);
        let node_bytes = sizes[1].table_bytes() / if is_partitioned { home.len() as f64 } else { 1.0 };
        let spec = plan::Join {
            partition_bits: self.partition_bits(node_bytes).min(buckets.bucket_bits),
            movable,
            memory_coefficient: memory::coefficient(build_input, probe_input, Costs::USUAL),
            kind,
            distribution: if is_partitioned { Distribution::Partitioned } else { Distribution::Replicated },
            only_filters: false,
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
        self.watch(probe, sizes[0].rows.max(sizes[1].rows));
        // A chain starts only when all its tables are ready. Otherwise its first rows would just sit in queues.
        for op in probed.starters.iter().chain(probed.producers.iter().filter(|_| movable)).chain([&probe]) {
            let after = &mut self.operator(*op).after;
            after.extend((!after.contains(&build)).then_some(build));
        }
        (flow.starters, flow.partitioning) =
            (probed.starters, if is_partitioned { Some(buckets) } else { probed.partitioning });

        if kind.tracks_matches_of(Side::Build) {
            let unmatched =
                self.add(Kind::UnmatchedScan { probe }, home, wanted.to_vec(), rows.min(sizes[1].rows)).producers[0];
            self.operator(unmatched).after.push(probe);
            if !kind.emits_pairs() {
                (flow.producers, flow.starters) = (Vec::new(), Vec::new());
            }
            flow.producers.push(unmatched);
        }
        Ok(flow)
    }
}
