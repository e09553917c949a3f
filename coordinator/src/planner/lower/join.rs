//! Lowering joins. Inner, semi and anti joins go into a graph to be ordered; the others stay where they are written.

use arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality, ScalarValue};
use datafusion::logical_expr::utils::{conjunction, disjunction, split_conjunction_owned};
use datafusion::logical_expr::{self as logical, Expr, lit, when};
use evenkeel_common::plan::{JoinKind, Side};
use evenkeel_common::{Error, Result};

use super::{Lowering, Open, Scope};
use crate::planner::columns::{Col, Origin};
use crate::planner::order::Graph;
use crate::planner::relation::{Export, Join, Relation};

impl Lowering<'_> {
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
        while left.graph.size() + right.graph.size() > Graph::SIZE_MAX {
            let larger = if left.graph.size() > right.graph.size() { &mut left.graph } else { &mut right.graph };
            *larger = std::mem::take(larger).order(&mut self.columns)?.into();
        }
        let scopes = [Scope(plan.left.schema(), &left.positions), Scope(plan.right.schema(), &right.positions)];
        let residual = plan.filter.as_ref().map(|filter| self.bind(filter, &scopes, &mut left.graph)).transpose()?;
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
        let join = Join { kind, keys: left_keys.into_iter().zip(right_keys).collect(), nulls_match, residual, mark };

        let shown = [(Side::Probe, left.positions), (Side::Build, right.positions)].into_iter();
        let mut positions: Vec<Col> =
            shown.filter(|(side, _)| kind.emits_pairs() || kind.judges(*side)).flat_map(|(_, at)| at).collect();
        positions.extend(mark);

        if kind == JoinKind::Inner && !nulls_match {
            left_graph.inputs.extend(right_graph.inputs);
            left_graph.sieves.extend(right_graph.sieves);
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
        let value_keys =
            &join.keys[..if plan.null_aware { plan.null_aware_value_keys.max(1).min(join.keys.len()) } else { 0 }];
        if plan.null_aware && (value_keys.is_empty() || !kind.judges(Side::Probe)) {
            return Err(Error::invalid("this form of NOT IN is not supported; use NOT EXISTS"));
        }
        // Within a graph, joins only drop and repeat rows, so a column that has no NULL in its input never has one.
        let is_never_null = |(l, r): &(Col, Col)| {
            left_graph.inputs.iter().any(|input| input.is_never_null(*l)) && right.is_never_null(*r)
        };
        if !value_keys.iter().all(is_never_null) {
            let (value_keys, left) = (value_keys.len(), left_graph.order(&mut self.columns)?);
            let (relation, verdict) = self.null_aware_mark(left, right, &join, value_keys)?;
            if mark.is_none() {
                return Ok(Open::new(
                    relation.filter(vec![self.columns.expr(verdict).is_false()], &self.columns),
                    positions,
                ));
            }
            positions.pop();
            positions.push(verdict);
            return Ok(Open::new(relation, positions));
        }
        if matches!(kind, JoinKind::Semi(Side::Probe) | JoinKind::Anti(Side::Probe)) && !is_volatile {
            left_graph.sieves.push((right, join));
            return Ok(Open { graph: left_graph, positions });
        }
        let left = left_graph.order(&mut self.columns)?;
        Ok(Open::new(left.join(right, join, &self.columns), positions))
    }

    /// The value of `x IN (subquery)` where there may be NULLs: TRUE if some row equals `x`, else NULL if some row
    /// might, else FALSE. A row might if it differs nowhere that both have a value, which takes a NULL in it or in `x`.
    ///
    /// So this is three ordinary mark joins with one stored subquery: for equal rows, for rows with a NULL, and for an
    /// `x` with a NULL. Each can be distributed and shared like any other, and all use the correlated keys to hash on.
    fn null_aware_mark(
        &mut self,
        mut left: Relation,
        right: Relation,
        join: &Join,
        value_keys: usize,
    ) -> Result<(Relation, Col)> {
        let read: Vec<Col> = join.reads().into_iter().filter(|column| right.columns.contains(column)).collect();
        self.stores.push(Export::new(right, read.clone(), &mut self.columns));
        let mut marks = Vec::new();
        for case in ["equal", "null_in_subquery", "null_in_value"] {
            let mut right = self.replay(self.stores.len() - 1);
            let mut join = self.rebound(join, &read, &right.columns)?;
            if case != "equal" {
                let values = join.keys.drain(..value_keys).map(|(l, r)| (self.columns.expr(l), self.columns.expr(r)));
                let (xs, rows): (Vec<Expr>, Vec<Expr>) = values.unzip();
                let any_null = |values: &[Expr]| disjunction(values.iter().cloned().map(Expr::is_null)).expect("a key");
                let might_equal = xs.iter().zip(&rows).map(|(x, row)| x.clone().eq(row.clone()).is_not_false());
                // A single value that is NULL might equal anything.
                join.residual = conjunction(might_equal.filter(|_| value_keys > 1).chain(join.residual));
                if case == "null_in_subquery" {
                    right = right.filter(vec![any_null(&rows)], &self.columns);
                }
                if join.keys.is_empty() && join.residual.is_none() {
                    right = right.limit(0, Some(1));
                }
                if case == "null_in_value" {
                    // A key that is NULL for the other rows, which then match nothing at no cost.
                    let (l, r);
                    (left, l) = left.with_one("has_null", when(any_null(&xs), lit(true)).end()?, &mut self.columns)?;
                    (right, r) = right.with_one("always", lit(true), &mut self.columns)?;
                    join.keys.push((l, r));
                }
            }
            let mark = self.columns.add(case, &DataType::Boolean, Origin::Unknown);
            left =
                left.join(right, Join { kind: JoinKind::Mark(Side::Probe), mark: Some(mark), ..join }, &self.columns);
            marks.push(self.columns.expr(mark));
        }
        let might = marks[1].clone().or(marks[2].clone());
        let verdict =
            when(marks[0].clone(), lit(true)).when(might, lit(ScalarValue::Boolean(None))).otherwise(lit(false))?;
        left.with_one("is_in", verdict, &mut self.columns)
    }

    /// `join`, reading the columns `to` in place of `from`.
    fn rebound(&self, join: &Join, from: &[Col], to: &[Col]) -> Result<Join> {
        use datafusion::common::tree_node::{Transformed, TreeNode};

        let moved = |column: Col| from.iter().position(|old| *old == column).map_or(column, |at| to[at]);
        let rename = |expr: Expr| {
            Ok(Col::of(&expr).map_or(Transformed::no(expr), |old| Transformed::yes(self.columns.expr(moved(old)))))
        };
        let residual = join.residual.clone().map(|residual| residual.transform(rename)).transpose()?;
        let keys = join.keys.iter().map(|(left, right)| (*left, moved(*right))).collect();
        Ok(Join { keys, residual: residual.map(|residual| residual.data), ..join.clone() })
    }
}
