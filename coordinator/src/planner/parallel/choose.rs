//! Placing choose nodes. The stores that do not depend on each other's sizes share one, and all else waits for it. So when
//! a choose node decides, no work is under way that another plan would lose.

use std::collections::{BTreeMap, BTreeSet};

use evenkeel_common::OpId;
use evenkeel_common::plan::{Kind, Target};
use evenkeel_common::settings::Strategy;

use super::PlanBuilder;
use super::sides::JoinLayout;
use crate::planner::relation::{Relation, RelationOp};
use crate::planner::{estimate, rows_at_stake_min};
use crate::sql::columns::{Col, ColSet};

/// A build that is expected to take more than this share of the free memory is not stored first, which could spill it twice.
const STORED_SHARE_MAX: f64 = 0.125;

/// What a plan has made of its relations.
#[derive(Default)]
pub struct Outline {
    pub stored: BTreeMap<OpId, Stored>,
    /// For each join: its build's keys, its layout, and the order of its size.
    pub joins: BTreeSet<(ColSet, JoinLayout, u8)>,
}

pub struct Stored {
    pub relation: usize,
    pub columns: Vec<Col>,
    /// See [`Kept`](crate::planner::relation::Kept).
    pub filtered_by: Vec<(Col, f64)>,
}

impl PlanBuilder<'_> {
    /// Whether the size of a build's input, of about `bytes` on each node, is worth waiting for.
    pub(super) fn is_checkpoint(&self, input: &Relation, bytes: f64) -> bool {
        // Fixed processing runs the chains in the order that it was given.
        let may_choose =
            self.settings.choose_nodes && self.settings.strategy != Strategy::Fp && self.work_tables.is_empty();
        let is_known = estimate::is_measured(input) && self.filters_into(input).is_empty();
        may_choose
            && !is_known
            && bytes <= STORED_SHARE_MAX * self.free_bytes()
            && estimate::rows_max(input, self.columns) >= 2.0 * rows_at_stake_min(self.settings)
    }

    /// `roots`, and the operators that their rows come from. With `waits`, those that they wait for as well.
    fn closure(&self, roots: impl IntoIterator<Item = OpId>, waits: bool) -> BTreeSet<OpId> {
        let (mut found, mut unvisited) = (BTreeSet::new(), Vec::from_iter(roots));
        while let Some(op) = unvisited.pop() {
            if found.insert(op) {
                unvisited.extend(self.plan.producers(Target::Operator(op)).chain(self.plan.partner(op)));
                unvisited.extend(self.plan[op].after.iter().filter(|_| waits));
            }
        }
        found
    }

    /// Returns the relations that must be stored as well. The plan is of no use unless there are none.
    pub(super) fn add_choose_nodes(&mut self) -> Vec<usize> {
        let is = |op: &OpId, test: fn(&Kind) -> bool| test(&self.plan[*op].kind);
        let ops = Vec::from_iter(self.plan.iter().map(|(op, _)| op));
        let inherited =
            Vec::from_iter(ops.iter().copied().filter(|op| is(op, |it| matches!(it, Kind::Inherit { .. }))));
        let filters =
            ops.iter().copied().filter(|op| is(op, |it| matches!(it, Kind::Build(join) if join.only_filters)));
        let for_filters = BTreeSet::from_iter(filters.flat_map(|build| self.plan.producers(Target::Operator(build))));
        let mut waiting = Vec::from_iter(self.checkpoints.iter().map(|store| (*store, self.closure([*store], true))));
        let (mut ended, mut levels, mut unstored) = (BTreeSet::from_iter(inherited), Vec::new(), Vec::new());
        while !waiting.is_empty() {
            let left = BTreeSet::from_iter(waiting.iter().map(|(store, _)| *store));
            let (level, needs): (Vec<OpId>, Vec<_>) =
                waiting.extract_if(.., |(_, needs)| needs.intersection(&left).count() == 1).unzip();
            ended.extend(needs.into_iter().flatten());
            let consumed = self.closure(ended.iter().copied().filter(|op| self.outline.stored.contains_key(op)), false);
            unstored.extend(ended.difference(&consumed).filter_map(|build| self.unstored_builds.get(build)));
            let unread = ops.iter().filter(|op| !consumed.contains(op) && !for_filters.contains(op));
            let stores = unread
                .filter_map(|op| if let Kind::Replay { store } = self.plan[*op].kind { Some(store) } else { None });
            let stores = BTreeSet::from_iter(stores.filter(|store| ended.contains(store)));
            levels.push((level, stores, ended.clone()));
        }
        for (level, stores, ended) in levels {
            let mut home = self.everywhere();
            home.retain(|node| stores.iter().any(|op| self.plan[*op].home.contains(node)));
            let choose =
                self.add(Kind::Choose { stores: stores.into_iter().collect() }, home, Vec::new(), 0.0).producers[0];
            self.operator(choose).after = level;
            for op in ops.iter().filter(|op| !ended.contains(op)) {
                let op = self.operator(*op);
                op.after.extend(op.kind.starts_chain().then_some(choose));
            }
        }
        unstored
    }

    /// Whether the plan has a choose node, or goes on from one. All a query's plans then have all the nodes.
    pub(super) fn is_one_of_several(&self) -> bool {
        !self.checkpoints.is_empty() || self.inherits()
    }

    pub(super) fn inherits(&self) -> bool {
        self.plan.operators.iter().any(|op| matches!(op.kind, Kind::Inherit { .. }))
    }
}

/// Whether a relation is read from a store as it is.
pub fn is_kept(relation: &Relation) -> bool {
    matches!(*relation.node, RelationOp::Kept(_))
}
