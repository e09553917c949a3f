//! Lowering joins. Inner, semi and anti joins go into a graph to be ordered; the others stay where they are written.

use arrow::datatypes::DataType;
use datafusion_common::{JoinType, NullEquality};
use datafusion_expr as logical;
use datafusion_expr::Expr;
use datafusion_expr::utils::split_conjunction_owned;
use evenkeel_common::Result;
use evenkeel_common::plan::{JoinKind, Side};

use super::{Lowering, Open, Scope};
use crate::planner::order::JoinGraph;
use crate::planner::relation::Join;
use crate::sql::columns::{Col, Origin};

impl Lowering {
    pub(super) fn join(&mut self, plan: &logical::Join) -> Result<Open> {
        let kind = match plan.join_type {
            JoinType::Inner => JoinKind::Inner,
            JoinType::Full => JoinKind::Full,
            JoinType::Left => JoinKind::Outer(Side::Probe),
            JoinType::Right => JoinKind::Outer(Side::Build),
            JoinType::LeftSemi => JoinKind::Semi(Side::Probe),
            JoinType::RightSemi => JoinKind::Semi(Side::Build),
            JoinType::LeftAnti => JoinKind::Anti(Side::Probe),
            JoinType::RightAnti => JoinKind::Anti(Side::Build),
            JoinType::LeftMark => JoinKind::Mark(Side::Probe),
            JoinType::RightMark => JoinKind::Mark(Side::Build),
        };
        let (mut left, mut right) = (self.open(&plan.left)?, self.open(&plan.right)?);
        while left.graph.size() + right.graph.size() > JoinGraph::SIZE_MAX {
            let larger = if left.graph.size() > right.graph.size() { &mut left.graph } else { &mut right.graph };
            *larger = std::mem::take(larger).order(&mut self.columns)?.into();
        }
        let scopes = [Scope(plan.left.schema(), &left.positions), Scope(plan.right.schema(), &right.positions)];
        let residual = plan.filter.as_ref().map(|filter| self.bind(filter, &scopes)).transpose()?;
        let nulls_match = plan.null_equality == NullEquality::NullEqualsNull;
        let (mut left_graph, left_keys) = self.compute(left.graph, scopes[0], plan.on.iter().map(|(key, _)| key))?;
        let (mut right_graph, mut right_keys) =
            self.compute(right.graph, scopes[1], plan.on.iter().map(|(_, key)| key))?;
        if left_keys.iter().zip(&right_keys).any(|(l, r)| self.columns.data_type(*l) != self.columns.data_type(*r)) {
            let cast = |(l, r): (&Col, &Col)| ("key".into(), self.columns.expr_as(*r, self.columns.data_type(*l)));
            let casts = left_keys.iter().zip(&right_keys).map(cast).collect();
            let (relation, keys) = right_graph.order(&mut self.columns)?.with(casts, &mut self.columns)?;
            (right_graph, right_keys) = (relation.into(), keys);
        }
        let mark =
            matches!(kind, JoinKind::Mark(_)).then(|| self.columns.add("mark", &DataType::Boolean, Origin::Unknown));
        let join =
            Join { nulls_match, mark, ..Join::new(kind, left_keys.into_iter().zip(right_keys).collect(), residual) };

        let shown = [(Side::Probe, left.positions), (Side::Build, right.positions)].into_iter();
        let mut positions: Vec<Col> = shown
            .filter(|(side, _)| kind.emits_pairs() || kind.tracks_matches_of(*side))
            .flat_map(|(_, at)| at)
            .collect();
        positions.extend(mark);

        if kind == JoinKind::Inner && !nulls_match {
            left_graph.inputs.extend(right_graph.inputs);
            left_graph.semi_joins.extend(right_graph.semi_joins);
            left_graph.predicates.extend(right_graph.predicates);
            left_graph
                .predicates
                .extend(join.keys.iter().map(|(l, r)| self.columns.expr(*l).eq(self.columns.expr(*r))));
            for term in join.residual.into_iter().flat_map(split_conjunction_owned) {
                self.restrict(&mut left_graph, term)?;
            }
            return Ok(Open { graph: left_graph, positions });
        }
        let right = right_graph.order(&mut self.columns)?;
        let is_volatile = join.residual.as_ref().is_some_and(Expr::is_volatile);
        if matches!(kind, JoinKind::Semi(Side::Probe) | JoinKind::Anti(Side::Probe)) && !is_volatile {
            left_graph.semi_joins.push((right, join));
            return Ok(Open { graph: left_graph, positions });
        }
        let left = left_graph.order(&mut self.columns)?;
        Ok(Open::new(left.join(right, join, &self.columns), positions))
    }
}
