//! Choosing the side of a join that is built, and how the two sides meet.

use evenkeel_common::plan::{JoinKind, Side};
use evenkeel_common::policy::memory::Costs;
use evenkeel_common::settings::JoinDistribution;

use super::PlanBuilder;
use crate::planner::INDEX_ROW_BYTES;
use crate::planner::relation::Join;

// Rough costs in nanoseconds. Only their proportions matter.
pub const BUILD_ROW_NS: f64 = 20.0;
const BUILD_BYTE_NS: f64 = 0.5;
pub const PROBE_ROW_NS: f64 = 5.0;
pub const DEAL_ROW_NS: f64 = 4.0;
const SEND_BYTE_NS: f64 = 1.2;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum JoinLayout {
    Partitioned,
    Replicated,
    /// Both sides go to one node: the only way for a join without keys that must know if a build row ever matched.
    Gathered,
}

/// What is expected of one input.
#[derive(Clone, Copy)]
pub struct InputSize {
    pub rows: f64,
    /// The bytes in a row.
    pub width: f64,
    /// The share of its rows that a runtime filter of the other input's keys would let through.
    pub passing: f64,
    /// Whether its rows are on the nodes of their buckets already.
    pub is_partitioned: bool,
    /// Whether it differs between the iterations of a recursion.
    pub varies: bool,
}

impl InputSize {
    pub fn table_bytes(self) -> f64 {
        self.rows * (self.width + INDEX_ROW_BYTES)
    }
}

impl PlanBuilder<'_> {
    /// The cost of a distribution, summed over all nodes, or none if it is not valid for this join.
    fn cost(
        &self,
        kind: JoinKind,
        has_keys: bool,
        layout: JoinLayout,
        [probe, build]: [InputSize; 2],
        free_bytes: f64,
    ) -> Option<f64> {
        let nodes = self.nodes.len() as f64;
        let (probing, probe) = (probe.rows * PROBE_ROW_NS, InputSize { rows: probe.rows * probe.passing, ..probe });
        let building = build.rows * (BUILD_ROW_NS + BUILD_BYTE_NS * build.width);
        let sending = |input: InputSize| input.rows * input.width * SEND_BYTE_NS * (nodes - 1.0);
        let shuffling =
            [build, probe].into_iter().filter(|input| !input.is_partitioned).map(sending).sum::<f64>() / nodes;

        // What does not fit is written and read again, with the probe rows that belong to it.
        let spilling = |tables: f64, copies: f64| {
            let share = (1.0 - free_bytes * tables / build.table_bytes()).max(0.0);
            let moving = |input: InputSize| input.rows * (2.0 * input.width * Costs::USUAL.io + Costs::USUAL.row);
            share * (moving(build) * copies + moving(probe))
        };
        match layout {
            JoinLayout::Replicated if nodes == 1.0 || !kind.tracks_matches_of(Side::Build) => {
                Some(building * nodes + sending(build) + probing + spilling(1.0, nodes))
            }
            JoinLayout::Partitioned if nodes > 1.0 && has_keys => {
                Some(building + probing + shuffling + (build.rows + probe.rows) * DEAL_ROW_NS + spilling(nodes, 1.0))
            }
            JoinLayout::Gathered if nodes > 1.0 && !has_keys && kind.tracks_matches_of(Side::Build) => {
                Some((building + probing + spilling(1.0, 1.0)) * nodes + shuffling)
            }
            _ => None,
        }
    }

    /// Chooses whether to build on the left input, and the distribution. Each node has `free_bytes` of memory. In a
    /// recursion, an input that does not vary is built if it can be, since that is done only once.
    pub(super) fn choose_sides(
        &self,
        join: &Join,
        [left, right]: [InputSize; 2],
        free_bytes: f64,
    ) -> (bool, JoinLayout) {
        let asked_for = match self.settings.join_distribution {
            JoinDistribution::Auto => None,
            JoinDistribution::Partitioned => Some(JoinLayout::Partitioned),
            JoinDistribution::Replicated => Some(JoinLayout::Replicated),
        };
        let ways =
            [JoinLayout::Replicated, JoinLayout::Partitioned, JoinLayout::Gathered].into_iter().flat_map(|layout| {
                [(false, join.kind, [left, right]), (true, join.kind.swapped(), [right, left])].map(
                    |(swap, kind, sizes)| {
                        let cost = self.cost(kind, !join.keys.is_empty(), layout, sizes, free_bytes)?;
                        Some(((sizes[1].varies, Some(layout) != asked_for, cost.to_bits()), swap, layout))
                    },
                )
            });
        let (_, swap, layout) = ways.flatten().min_by_key(|(rank, ..)| *rank).expect("every join can be done some way");
        (swap, layout)
    }
}
