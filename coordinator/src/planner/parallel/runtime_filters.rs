//! Runtime filters: which builds' keys filter which scans.
//!
//! A join's table filters the scans on its probe side by all its keys together, for nothing. Two more kinds have a build of
//! their own, which reads stored rows and has no probe: one for each of several keys, and one that goes the other way, from a
//! small part of the probe side to the scans on the build side.

use evenkeel_common::plan::{self, Distribution, JoinKind, Keys, Kind, Route, Side};
use evenkeel_common::{OpId, Result};

use super::PlanBuilder;
use super::join::OrientedJoin;
use crate::planner::relation::{Join, Relation, RelationOp};
use crate::planner::{estimate, rows_at_stake_min};
use crate::sql::columns::{Col, ColSet, Columns};

/// A join's table gives a filter if that is expected to let through no more than this share of rows. A scan stops using one
/// that proves useless.
const PASSING_SHARE_MAX: f64 = 0.7;
/// A filter with a build of its own must do better, and be made from this many times fewer rows than it tests.
const OWN_PASSING_SHARE_MAX: f64 = 0.3;
const ROWS_PER_KEY_MIN: f64 = 8.0;
/// Above this many keys, each node builds a part of a filter.
const ONE_NODE_KEYS_MAX: f64 = 50_000.0;

pub struct RuntimeFilter {
    pub build: OpId,
    /// The id of the relation whose keys it has.
    pub source: usize,
    /// The build's first key.
    pub key: Col,
    /// The key columns of each scan that applies it.
    pub targets: Vec<Vec<Col>>,
    /// The share of rows that should pass, of those that pass the filters before it.
    pub share: f64,
}

/// A filter by one stored column, which is yet to get its build.
pub struct Proposal {
    key: Col,
    targets: Vec<Vec<Col>>,
    share: f64,
}

impl PlanBuilder<'_> {
    /// The filters so far that some scan of a relation applies. Those from within it are in its estimate already.
    pub(super) fn filters_into(&self, relation: &Relation) -> Vec<&RuntimeFilter> {
        let all = relation.all();
        let scans = all.iter().filter(|it| matches!(*it.node, RelationOp::Scan { .. }));
        let scanned = Vec::from_iter(scans.map(|scan| &scan.columns));
        let is_applied = |keys: &Vec<Col>| scanned.iter().any(|columns| columns.contains(&keys[0]));
        let from_outside = self.runtime_filters.iter().filter(|filter| all.iter().all(|it| it.id != filter.source));
        from_outside.filter(|filter| filter.targets.iter().any(is_applied)).collect()
    }

    /// The rows of a relation, less those that the filters so far will drop.
    pub(super) fn rows_left(&self, relation: &Relation) -> f64 {
        self.rows_left_beside(relation, &[])
    }

    fn rows_left_beside(&self, relation: &Relation, ignored: &[&RuntimeFilter]) -> f64 {
        match self.store_of.get(&relation.id) {
            Some(store) => self.plan[*store].rows_estimate,
            None => {
                let filters = self.filters_into(relation).into_iter();
                let own = filters.filter(|filter| ignored.iter().all(|other| other.build != filter.build));
                (relation.rows * own.map(|filter| filter.share).product::<f64>()).max(1.0)
            }
        }
    }

    /// The share of `tested` that has one of the `keys` of `source`. The filters that both pass tell nothing new.
    fn share(&self, tested: &Relation, source: &Relation, keys: &[(Col, Col)]) -> f64 {
        let rows = self.rows_left_beside(source, &self.filters_into(tested));
        estimate::partnered_share(tested, source, rows, keys, self.columns)
    }

    /// Whether a join may drop the rows of one side by their keys.
    fn may_filter(&self, join: &Join, side: Side) -> bool {
        !join.keys.is_empty() && !join.nulls_match && !join.kind.emits_alone(side, false) && self.work_tables.is_empty()
    }

    /// The share of `probe` that a filter of the keys of `build` lets through, if one is worth making.
    pub(super) fn passing_share(&self, probe: &Relation, build: &Relation, join: &Join) -> Option<f64> {
        let share = self.may_filter(join, Side::Probe).then(|| self.share(probe, build, &join.keys));
        share.filter(|share| *share <= PASSING_SHARE_MAX)
    }

    /// The scan columns that a filter on `keys` of `relation` can go to. A scan that has been laid out takes no more.
    fn targets(&self, relation: &Relation, keys: &[Col]) -> Vec<Vec<Col>> {
        let closed = ColSet::from_iter(self.inside_stores(relation).flat_map(|it| it.columns.iter().copied()));
        sources(relation, keys, self.columns).into_iter().filter(|keys| !closed.contains(&keys[0])).collect()
    }

    pub(super) fn filter_probe_side(
        &mut self,
        OrientedJoin { probe, build: input, join, .. }: &OrientedJoin,
        build: OpId,
    ) {
        // Filters by single keys may have left it little to do.
        let of_keys = self.runtime_filters.iter().filter(|it| join.keys.iter().any(|(_, key)| *key == it.key));
        let earlier: f64 = of_keys.map(|filter| filter.share).product();
        if let Some(share) = self.passing_share(probe, input, join) {
            let targets = self.targets(probe, &Vec::from_iter(join.keys.iter().map(|(key, _)| *key)));
            self.runtime_filters.push(RuntimeFilter {
                build,
                source: input.id,
                key: join.keys[0].1,
                targets,
                share: (share / earlier).min(1.0),
            });
        }
    }

    /// A filter for `tested` from a column of `source`, if it is worth its own build.
    fn propose(&self, (tested, tested_key): (&Relation, Col), (source, key): (&Relation, Col)) -> Option<Proposal> {
        let targets = self.targets(tested, &[tested_key]);
        let rows: f64 = targets.iter().filter_map(|keys| self.columns.table_rows(keys[0])).sum();
        let is_cheap = rows >= rows_at_stake_min(self.settings).max(ROWS_PER_KEY_MIN * self.rows_left(source));
        let share = is_cheap.then(|| self.share(tested, source, &[(tested_key, key)]))?;
        (share <= OWN_PASSING_SHARE_MAX).then_some(Proposal { key, targets, share })
    }

    /// One key alone reaches the scans that lack the others, and is quicker to test.
    pub(super) fn filters_by_single_keys(
        &self,
        OrientedJoin { probe, build, join, .. }: &OrientedJoin,
    ) -> Vec<Proposal> {
        let keys = join.keys.iter().filter(|_| join.keys.len() > 1 && self.may_filter(join, Side::Probe));
        keys.filter_map(|(tested, key)| self.propose((probe, *tested), (build, *key))).collect()
    }

    /// Stores a small relation on the probe side ahead of its turn, if its keys rule out much of the build side.
    pub(super) fn filter_build_side(
        &mut self,
        OrientedJoin { probe, build, join, needed, .. }: &OrientedJoin,
    ) -> Result<()> {
        if !self.may_filter(join, Side::Build) || self.rows_left(build) < rows_at_stake_min(self.settings) {
            return Ok(());
        }
        for (key, tested) in &join.keys {
            let proposals = suppliers(probe, *key, needed.clone()).into_iter().filter_map(|(source, key, needed)| {
                let is_small = ROWS_PER_KEY_MIN / 2.0 * self.rows_left(source) <= self.rows_left(build);
                let is_open =
                    self.store_of.contains_key(&source.id) || self.inside_stores(probe).all(|it| it.id != source.id);
                Some((source, needed, self.propose((build, *tested), (source, key)).filter(|_| is_small && is_open)?))
            });
            let work = |source: &Relation| source.all().iter().map(|it| it.rows).sum::<f64>();
            if let Some((source, needed, proposal)) = proposals.min_by(|a, b| work(a.0).total_cmp(&work(b.0))) {
                let store = self.own_store(source, &needed)?;
                self.add_filter(store, proposal);
            }
        }
        Ok(())
    }

    /// The relations at or below `top` that have been stored, and all those below them.
    fn inside_stores<'r>(&self, top: &'r Relation) -> impl Iterator<Item = &'r Relation> {
        top.all().into_iter().filter(|it| self.store_of.contains_key(&it.id)).flat_map(Relation::all)
    }

    pub(super) fn add_filter(&mut self, store: OpId, Proposal { key, targets, share }: Proposal) {
        let (rows, all) = (self.plan[store].rows_estimate, self.read_store(store));
        let flow = self.project(all, self.columns.unchanged(&[key]));
        // Every node gets the finished filter, so a small one is built on one.
        let home = if rows > ONE_NODE_KEYS_MAX { self.home(&flow) } else { self.best_from(&self.home(&flow), 1) };
        let bucket_bits = self.bucket_bits(Some(rows), home.len());
        let keys = Keys {
            columns: vec![0],
            nulls_match: false,
            bucket_bits,
            range: self.key_range(&[key], rows, bucket_bits),
        };
        let spec = plan::Join {
            kind: JoinKind::Semi(Side::Probe),
            distribution: Distribution::Partitioned,
            only_filters: true,
            partition_bits: 0,
            movable: false,
            memory_coefficient: 1.0,
            build_keys: keys.clone(),
            probe_keys: keys.clone(),
            residual: None,
            inequalities: Vec::new(),
            output: Vec::new(),
        };
        let build = self.add(Kind::Build(Box::new(spec)), home, Vec::new(), rows).producers[0];
        self.connect(&flow, build, &Route::Hash(keys));
        self.runtime_filters.push(RuntimeFilter {
            build,
            source: self.outline.stored[&store].relation,
            key,
            targets,
            share,
        });
    }
}

/// The relations at or below `relation` that have every value of its column `key`. Each comes with the column that has them,
/// and with all that are needed of it.
fn suppliers(relation: &Relation, key: Col, mut needed: ColSet) -> Vec<(&Relation, Col, ColSet)> {
    if !relation.columns.contains(&key) {
        return Vec::new();
    }
    let mut found = vec![(relation, key, needed.clone())];
    match &*relation.node {
        RelationOp::Map { input, computed } => {
            let read =
                computed.iter().filter(|(column, _)| needed.contains(column)).flat_map(|(_, expr)| Col::read_by(expr));
            needed.extend(Vec::from_iter(read));
            found.extend(suppliers(input, key, needed));
        }
        RelationOp::Join { left, right, join } => {
            needed.extend(join.reads());
            for input in [left, right] {
                let key = if join.needs_partners() { join.twin_in(input, key) } else { key };
                found.extend(suppliers(input, key, needed.clone()));
            }
        }
        _ => {}
    }
    found
}

/// The sets of scan columns that `keys` of `relation` come from, or are equal to. A row that is dropped there takes with
/// it only rows that have its keys, or turns them into rows with NULL keys, which match nothing either.
fn sources(relation: &Relation, keys: &[Col], columns: &Columns) -> Vec<Vec<Col>> {
    if !keys.iter().all(|key| relation.columns.contains(key)) {
        return Vec::new();
    }
    match &*relation.node {
        RelationOp::Scan { .. } => vec![keys.to_vec()],
        RelationOp::Filter { input, .. } | RelationOp::Map { input, .. } | RelationOp::Aggregate { input, .. } => {
            sources(input, keys, columns)
        }
        RelationOp::Join { left, right, join } => {
            // Where a row must have a partner, or only its partners matter to it, its keys stand for theirs.
            let is_plain = !matches!(join.kind, JoinKind::Outer(_) | JoinKind::Full);
            let within = |input: &Relation| {
                sources(
                    input,
                    &Vec::from_iter(keys.iter().map(|key| if is_plain { join.twin_in(input, *key) } else { *key })),
                    columns,
                )
            };
            [within(left), within(right)].concat()
        }
        RelationOp::Union(inputs) => {
            let within = |(input, by_position): &(Relation, Vec<Col>)| {
                let source = |key: &Col| {
                    let source = by_position[relation.columns.iter().position(|column| column == key)?];
                    (columns.data_type(source) == columns.data_type(*key)).then_some(source)
                };
                Some(sources(input, &keys.iter().map(source).collect::<Option<Vec<_>>>()?, columns))
            };
            inputs.iter().filter_map(within).flatten().collect()
        }
        RelationOp::Window { input, window } if keys.iter().all(|key| window.partition.contains(key)) => {
            sources(input, keys, columns)
        }
        RelationOp::Sort { input, skip: 0, fetch: None, .. } => sources(input, keys, columns),
        // What a limit or a partition gives depends on all the rows that it sees, and a store has other readers.
        _ => Vec::new(),
    }
}
