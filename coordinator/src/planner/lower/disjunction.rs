//! A join on `a = x OR b = y` as a hash join for each alternative. Both inputs are stored, and read by each.

use arrow::datatypes::DataType;
use datafusion_expr::utils::{conjunction, disjunction, split_binary, split_conjunction};
use datafusion_expr::{Expr, Operator};
use evenkeel_common::Result;
use evenkeel_common::plan::{JoinKind, Side};

use super::Lowering;
use crate::planner::estimate;
use crate::planner::order::key_sides;
use crate::planner::relation::{Join, Relation, RelationOp};
use crate::sql::columns::{Col, ColSet, Origin};

const ALTERNATIVES_MAX: usize = 16;
/// With fewer rows than this on one side for each alternative, trying every pair is cheaper.
const ROWS_PER_ALTERNATIVE_MIN: f64 = 8.0;

/// One operand of the OR, with the equalities in it between the left input and the right.
struct Alternative {
    condition: Expr,
    keys: Vec<[Expr; 2]>,
}

impl Lowering {
    pub(super) fn split_disjunction(&mut self, relation: &mut Relation) -> Result<()> {
        let RelationOp::Join { left, right, join } = &mut *relation.node else { return Ok(()) };
        let residual = join.residual.clone().filter(|residual| join.keys.is_empty() && !residual.is_volatile());
        let mut terms = residual.iter().flat_map(split_conjunction);
        let Some(alternatives) = terms.find_map(|term| self.alternatives(term, [left, right])) else { return Ok(()) };
        let (join, readers) = (
            join.clone(),
            [left.take(), right.take()].map(|input| {
                let all = input.columns.iter().copied().collect();
                self.stored(input, all)
            }),
        );
        let read = |side: Side| readers[usize::from(side == Side::Build)]();

        let mut branches = Vec::new();
        for (at, Alternative { keys, .. }) in alternatives.iter().enumerate().filter(|_| join.kind.emits_pairs()) {
            // A pair belongs to the first alternative that it passes.
            let earlier = alternatives[..at].iter().map(|other| other.condition.clone().is_not_true());
            let condition = conjunction(residual.iter().chain([&alternatives[at].condition]).cloned().chain(earlier));
            let inner = Join::new(JoinKind::Inner, Vec::new(), condition);
            branches.push(self.join_on([read(Side::Probe), read(Side::Build)], keys.iter().cloned(), inner)?);
        }
        for (side, other) in [(Side::Probe, Side::Build), (Side::Build, Side::Probe)] {
            if !join.kind.tracks_matches_of(side) {
                continue;
            }
            let (mut rows, mut marks) = (read(side), Vec::new());
            let own = rows.columns.clone();
            for Alternative { keys, .. } in &alternatives {
                let mark = self.columns.add("mark", &DataType::Boolean, Origin::Unknown);
                let keys = keys
                    .iter()
                    .cloned()
                    .map(|[left, right]| if side == Side::Probe { [left, right] } else { [right, left] });
                let marking =
                    Join { mark: Some(mark), ..Join::new(JoinKind::Mark(Side::Probe), Vec::new(), residual.clone()) };
                rows = self.join_on([rows, read(other)], keys, marking)?;
                marks.push(self.columns.expr(mark));
            }
            let is_matched = disjunction(marks).expect("there are alternatives");
            let nulls = read(other).columns.into_iter().filter(|_| join.kind.emits_pairs());
            let nulls = nulls.map(|column| Ok((column, self.null_like(column)?))).collect::<Result<_>>()?;
            branches.push(match join.mark {
                Some(mark) => rows.project(&own, vec![(mark, is_matched)]),
                None if join.kind.emits_alone(side, true) => {
                    rows.filter(vec![is_matched], &self.columns).project(&own, nulls)
                }
                None => rows.filter(vec![!is_matched], &self.columns).project(&own, nulls),
            });
        }
        *relation = Relation::union(branches, relation.columns.clone());
        Ok(())
    }

    fn alternatives(&self, term: &Expr, [left, right]: [&Relation; 2]) -> Option<Vec<Alternative>> {
        let [left_columns, right_columns] = [left, right].map(|input| ColSet::from_iter(input.columns.iter().copied()));
        let is_over = |expr: &Expr, input: &ColSet| expr.any_column_refs() && Col::read_by(expr).is_subset(input);
        let alternative = |condition: &Expr| {
            let sides = split_conjunction(condition).into_iter().filter_map(|term| key_sides(term, &self.columns));
            let turns = sides.flat_map(|[a, b]| [[a, b], [b, a]]);
            let keys = Vec::from_iter(
                turns
                    .filter(|[a, b]| is_over(a, &left_columns) && is_over(b, &right_columns))
                    .map(|keys| keys.map(Expr::clone)),
            );
            (!keys.is_empty()).then(|| Alternative { condition: condition.clone(), keys })
        };
        let operands = split_binary(term, Operator::Or);
        let pays = left.rows.min(right.rows) >= ROWS_PER_ALTERNATIVE_MIN * operands.len() as f64;
        (pays && (2..=ALTERNATIVES_MAX).contains(&operands.len()))
            .then(|| operands.into_iter().map(alternative).collect())?
    }

    fn join_on(
        &mut self,
        [mut left, mut right]: [Relation; 2],
        keys: impl Iterator<Item = [Expr; 2]>,
        mut join: Join,
    ) -> Result<Relation> {
        for [of_left, of_right] in keys {
            let (with_left, with_right) = (
                left.with_one("key", of_left, &mut self.columns)?,
                right.with_one("key", of_right, &mut self.columns)?,
            );
            join.keys.push((with_left.1, with_right.1));
            (left, right) = (with_left.0, with_right.0);
        }
        // The residual repeats the keys, and would be taken to drop most pairs.
        let rows = estimate::join_rows(&left, &right, &Join { residual: None, ..join.clone() }, &self.columns);
        Ok(left.join_giving(right, join, rows))
    }
}
