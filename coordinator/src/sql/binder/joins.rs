//! Joins in FROM.

use datafusion_common::Result;
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, not_impl_err, plan_err};
use datafusion_expr::{Expr, Operator, lit};
use datafusion_functions::core::expr_fn::coalesce;
use sqlparser::ast::{Join, JoinConstraint, JoinOperator};

use super::deferred::{Clause, Deferred, terms_of};
use super::scope::{ScopeEntry, column_named, find, not_found};
use super::{Binder, Bound, refuse};
use crate::sql::algebra::{JoinKind, Reuse, Tree, not_distinct};
use crate::sql::columns::{Col, ColSet};
use crate::sql::meaning::{self, balanced, compare, substitute};

const ON: Clause = Clause::plain("the condition of a join");

impl Binder<'_> {
    /// `earlier` are the columns of FROM before `left`.
    pub(super) fn join(&mut self, left: Bound, join: &Join, earlier: &[ScopeEntry]) -> Result<Bound> {
        use JoinOperator as Written;
        // GLOBAL only says how a join is distributed.
        let Join { relation, global: _, join_operator } = join;
        let right = self.table_factor(relation, &[earlier, &left.entries].concat())?;
        self.set_scope([&left.entries[..], &right.entries].concat());
        // A join that keeps its right rows is one that keeps its left rows, with its inputs exchanged.
        let (kind, is_mirrored, constraint) = match join_operator {
            Written::Join(it) | Written::Inner(it) | Written::CrossJoin(it @ JoinConstraint::None) => {
                (JoinKind::Inner, false, it)
            }
            Written::Left(it) | Written::LeftOuter(it) => (JoinKind::Left, false, it),
            Written::Right(it) | Written::RightOuter(it) => (JoinKind::Left, true, it),
            Written::FullOuter(it) => (JoinKind::Full, false, it),
            Written::Semi(it) | Written::LeftSemi(it) => (JoinKind::Semi, false, it),
            Written::RightSemi(it) => (JoinKind::Semi, true, it),
            Written::Anti(it) | Written::LeftAnti(it) => (JoinKind::Anti, false, it),
            Written::RightAnti(it) => (JoinKind::Anti, true, it),
            Written::AsOf { match_condition, constraint } => {
                (JoinKind::AsOf(Box::new(self.condition(match_condition, "MATCH_CONDITION")?)), false, constraint)
            }
            _ => return not_impl_err!("{} is not supported", join.to_string().trim()),
        };
        if (is_mirrored || kind == JoinKind::Full) && right.tree.outer.iter().any(|column| left.tree.has(*column)) {
            return plan_err!("a join that keeps the rows of a lateral item cannot give it the columns to its left");
        }
        let pairs = matched_by_name(&left, constraint, &right)?;
        let condition = match constraint {
            JoinConstraint::On(condition) => self.condition(condition, "ON")?,
            JoinConstraint::None if !matches!(kind, JoinKind::Inner | JoinKind::AsOf(_)) => {
                return plan_err!("{} needs ON or USING", join.to_string().trim());
            }
            _ => {
                let sides = pairs
                    .iter()
                    .map(|(l, r)| [left.entries[*l].column, right.entries[*r].column].map(|it| self.columns.expr(it)));
                balanced(
                    Operator::And,
                    sides.map(|[l, r]| compare(l, Operator::Eq, r, &self.columns)).collect::<Result<_>>()?,
                )
            }
        };
        let (kept, other) = if is_mirrored { (&right, &left) } else { (&left, &right) };
        let mut tree = self.join_on(kept.tree.clone(), kind.clone(), other.tree.clone(), condition)?;
        if matches!(kind, JoinKind::Semi | JoinKind::Anti) {
            return Ok(Bound { tree, entries: kept.entries.clone() });
        }

        // A column that is matched by name appears once, in the left one's place, with the value of a side that is kept.
        let (mut entries, mut merged) = ([&left.entries[..], &right.entries].concat(), Vec::new());
        for (l, r) in pairs.into_iter().map(|(l, r)| (l, left.entries.len() + r)) {
            entries[r].needs_table = true;
            let column = match kind {
                JoinKind::Full => {
                    let either = coalesce(self.columns.exprs(&[entries[l].column, entries[r].column]));
                    let (with_either, found) =
                        tree.with([meaning::resolve(either, &self.columns)?], &mut self.columns)?;
                    tree = with_either;
                    found[0]
                }
                _ if is_mirrored => entries[r].column,
                _ => continue,
            };
            entries[l].needs_table = true;
            merged.push((l, ScopeEntry::new(None, &entries[l].name, column)));
        }
        merged.sort_by_key(|(place, _)| std::cmp::Reverse(*place));
        merged.into_iter().for_each(|(place, entry)| entries.insert(place, entry));
        Ok(Bound { tree, entries })
    }

    fn join_on(&mut self, mut left: Tree, kind: JoinKind, mut right: Tree, condition: Expr) -> Result<Tree> {
        if kind == JoinKind::Inner {
            return self.restrict(left.join(kind, right, Vec::new()), condition, ON);
        }
        let mut terms = terms_of(condition.clone());
        let comparison = if let JoinKind::AsOf(comparison) = &kind { Some(&**comparison) } else { None };
        let (mut for_left, mut for_right, mut calls) = (ColSet::new(), ColSet::new(), Vec::new());
        for column in terms.iter().chain(comparison).flat_map(Col::read_by).collect::<ColSet>() {
            let read = self.reads_in_depth(&self.columns.expr(column));
            match (self.level().deferred.get(&column), [&left, &right].map(|side| read.iter().any(|it| side.has(*it))))
            {
                (None, _) => {}
                (Some(Deferred::Volatile(call)), _) => calls.push((column, call.clone())),
                (_, [_, false]) => _ = for_left.insert(column),
                (_, [false, true]) => _ = for_right.insert(column),
                (_, [true, true]) => return self.join_through_pairs(left, kind, right, condition),
            }
        }
        // A volatile call is made for each pair of rows, so here it cannot be a column.
        for (column, call) in calls {
            let mut places = 0;
            for term in &terms {
                term.apply(|part| {
                    places += usize::from(Col::of(part) == Some(column));
                    Ok(TreeNodeRecursion::Continue)
                })?;
            }
            refuse([(places != 1, "a volatile call that is compared twice in the condition of an outer join")])?;
            terms = terms
                .into_iter()
                .map(|term| substitute(term, &|read| (read == column).then(|| call.clone())))
                .collect();
        }
        (left, right) = (self.provide(left, for_left, ON)?, self.provide(right, for_right, ON)?);
        Ok(left.join(kind, right, terms))
    }

    /// For a condition with a subquery that reads both sides. An inner join finds the values that match, and each side is
    /// then joined with those.
    fn join_through_pairs(&mut self, left: Tree, kind: JoinKind, right: Tree, condition: Expr) -> Result<Tree> {
        refuse([(matches!(kind, JoinKind::AsOf(_)), "a subquery that reads both sides of an ASOF JOIN")])?;
        let read = self.reads_in_depth(&condition).into_iter().chain(right.outer.iter().copied()).collect::<ColSet>();
        let read = Vec::from_iter(read.into_iter().filter(|column| left.has(*column) || right.has(*column)));
        let [left, right] = [left, right].map(|side| side.shared("side of a join", Reuse::IfRepeated));
        let pairs = self.restrict(left.clone().join(JoinKind::Inner, right.clone(), Vec::new()), condition, ON)?;
        let (pairs, copies) = pairs.aggregate(read.clone(), Vec::new()).rename(&read, &mut self.columns);
        let (pairs, is_pair) = pairs.with([lit(true)], &mut self.columns)?;
        let [on_left, on_right] = [&left, &right].map(|side| {
            let own = read.iter().zip(&copies).filter(|(column, _)| side.has(**column));
            Vec::from_iter(own.map(|(column, copy)| not_distinct(self.columns.expr(*column), self.columns.expr(*copy))))
        });
        Ok(match kind {
            JoinKind::Semi | JoinKind::Anti => left.join(kind, pairs, on_left),
            _ => left.join(JoinKind::Left, pairs, on_left).join(
                kind,
                right,
                [on_right, self.columns.exprs(&is_pair)].concat(),
            ),
        })
    }
}

/// The positions on each side of the columns that USING or NATURAL matches.
fn matched_by_name(left: &Bound, constraint: &JoinConstraint, right: &Bound) -> Result<Vec<(usize, usize)>> {
    let names: Vec<Column> = match constraint {
        JoinConstraint::On(_) | JoinConstraint::None => Vec::new(),
        JoinConstraint::Natural => {
            let common = left.visible().filter(|entry| right.visible().any(|other| other.name == entry.name));
            common.map(|entry| Column::from_name(&entry.name)).collect()
        }
        JoinConstraint::Using(names) => {
            refuse([(names.iter().any(|name| name.0.len() != 1), "a table's name in USING")])?;
            names.iter().map(|name| column_named(&Vec::from_iter(name.0[0].as_ident().cloned()))).collect()
        }
    };
    let position =
        |side: &Bound, name: &Column| find(&side.entries, name)?.ok_or_else(|| not_found(name.clone(), side.visible()));
    let mut pairs = Vec::new();
    for name in &names {
        let pair = (position(left, name)?, position(right, name)?);
        if pairs.contains(&pair) {
            return plan_err!("USING names column '{name}' twice");
        }
        pairs.push(pair);
    }
    Ok(pairs)
}
