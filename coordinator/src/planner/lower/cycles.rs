//! A cycle of three joins, whose first can be far larger than its result where keys are skewed.
//!
//! Each row of one input has partners in the other two. It is joined first to the one in which it has fewer, and the other
//! then only checks the pairs. That is the ternary expansion of Birler, Kemper and Neumann's *Robust Join Processing with
//! Diamond Hardened Joins* (2024), and makes at most `n^1.5` pairs of `n` different rows.

use datafusion_expr::lit;
use datafusion_functions_aggregate::expr_fn::count;
use evenkeel_common::Result;
use evenkeel_common::plan::JoinKind;

use super::Lowering;
use crate::planner::order::is_free;
use crate::planner::relation::{Join, Relation, RelationOp};
use crate::sql::columns::Col;

/// Counting the partners and reading each input twice costs about as much as this many pairs for each row.
const PAIRS_PER_ROW_MIN: f64 = 16.0;

type Keys = Vec<(Col, Col)>;

fn is_plain(join: &Join) -> bool {
    join.kind == JoinKind::Inner && is_free(join)
}

/// Those of `keys` that have a column of `input`, with that column first.
fn keys_of(input: &Relation, keys: &[(Col, Col)]) -> Keys {
    keys.iter().flat_map(|(a, b)| [(*a, *b), (*b, *a)]).filter(|(own, _)| input.columns.contains(own)).collect()
}

impl Lowering {
    pub(super) fn split_by_degree(&mut self, relation: &mut Relation) -> Result<()> {
        let RelationOp::Join { left, right, join: closing } = &mut *relation.node else { return Ok(()) };
        let (wedges, third) = if left.rows > right.rows { (left, right) } else { (right, left) };
        let RelationOp::Join { left: first, right: second, join: opening } = &mut *wedges.node else { return Ok(()) };
        let (to_second, to_third, between) =
            (keys_of(first, &opening.keys), keys_of(first, &closing.keys), keys_of(second, &closing.keys));
        let rows = first.rows + second.rows + third.rows;
        let is_cycle = is_plain(opening) && is_plain(closing) && !to_third.is_empty() && !between.is_empty();
        if !is_cycle || opening.residual.is_some() || wedges.rows < (PAIRS_PER_ROW_MIN * rows).max(self.rows_min) {
            return Ok(());
        }
        let [first, second, third] = [first, second, third].map(|input| {
            let all = input.columns.iter().copied().collect();
            self.stored(input.take(), all)
        });
        let (with_one, in_second) = self.with_degree(first(), second(), &to_second)?;
        let (with_both, in_third) = self.with_degree(with_one, third(), &to_third)?;
        let kept = first().columns.into_iter().chain([in_second, in_third]).collect();
        let counted = self.stored(with_both, kept);

        let is_second_fewer = self.columns.expr(in_second).lt_eq(self.columns.expr(in_third));
        let turned = Vec::from_iter(between.iter().map(|(a, b)| (*b, *a)));
        let ways = [
            (is_second_fewer.clone(), second(), to_second.clone(), third(), [to_third.clone(), between].concat()),
            (!is_second_fewer, third(), to_third, second(), [to_second, turned].concat()),
        ];
        let branches = ways.map(|(is_chosen, expanded, expanding, checked, checking)| {
            let join = |keys, residual| Join { is_placed: true, ..Join::new(JoinKind::Inner, keys, residual) };
            let pairs = counted().filter(vec![is_chosen], &self.columns).join_giving(
                expanded,
                join(expanding, None),
                PAIRS_PER_ROW_MIN * rows,
            );
            pairs.join_giving(checked, join(checking, closing.residual.clone()), relation.rows / 2.0)
        });
        *relation = Relation::union(branches.into(), relation.columns.clone());
        Ok(())
    }

    /// Those of `rows` that have partners, with a column for how many.
    fn with_degree(&mut self, rows: Relation, partners: Relation, keys: &Keys) -> Result<(Relation, Col)> {
        let degree = self.columns.computed("partners", &count(lit(1i64)))?;
        let groups = partners.aggregate(
            keys.iter().map(|(_, theirs)| *theirs).collect(),
            vec![(degree, count(lit(1i64)))],
            &self.columns,
        );
        let count = rows.rows;
        Ok((
            rows.join_giving(groups, Join { is_placed: true, ..Join::new(JoinKind::Inner, keys.clone(), None) }, count),
            degree,
        ))
    }
}
