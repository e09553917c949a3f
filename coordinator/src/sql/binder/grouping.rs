//! GROUP BY. Grouping sets become one ordinary aggregation, over a copy of each row for each set. Where
//! the functions allow, those are the rows of the finest grouping.

use std::rc::Rc;

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{ScalarValue, not_impl_err, plan_err};
use datafusion_expr::{Expr, lit, when};
use sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr, GroupByWithModifier};

use super::deferred::{Clause, Deferred, Subquery};
use super::functions::name_of;
use super::{Binder, Item};
use crate::sql::algebra::{JoinKind, Op, Tree};
use crate::sql::columns::{Col, ColSet, Origin};
use crate::sql::reaggregation::two_phases;

const SETS_MAX: usize = 4096;

/// The keys of each grouping set.
type Sets = Vec<Vec<Expr>>;

/// The keys of a grouping, each with the column that has its value afterwards.
pub struct GroupKeys(pub Vec<(Expr, Col)>);

impl Binder<'_> {
    /// None if there is no GROUP BY.
    pub(super) fn grouping_sets(&mut self, syntax: &GroupByExpr, items: &[Item]) -> Result<Option<Sets>> {
        let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = syntax;
        self.level().reuses_volatile_calls = true;
        let parts = match syntax {
            GroupByExpr::Expressions(keys, _) => keys.iter().map(|key| self.sets_of(key, items)).collect(),
            GroupByExpr::All(_) => {
                let keys = items
                    .iter()
                    .filter(|item| item.value.any_column_refs() && !self.is_computed_after_grouping(&item.value));
                Ok(keys.map(|item| vec![vec![item.value.clone()]]).collect())
            }
        };
        self.level().reuses_volatile_calls = false;
        let parts: Vec<Sets> = parts?;
        if parts.is_empty() && modifiers.is_empty() {
            return Ok(None);
        }
        let lists = || parts.iter().map(|sets| sets.concat()).collect();
        let are_plain = parts.iter().all(|sets| sets.len() == 1);
        Ok(Some(match &modifiers[..] {
            [] => parts.iter().try_fold(vec![Vec::new()], |sets, more| product(&sets, more))?,
            [GroupByWithModifier::Rollup] if are_plain => rollup(lists()),
            [GroupByWithModifier::Cube] if are_plain => cube(lists())?,
            // Here the list before it only says which keys the sets have.
            [GroupByWithModifier::GroupingSets(sets)] => self.sets_of(sets, items)?,
            [.., last] => return not_impl_err!("{last} is not supported here"),
        }))
    }

    fn is_computed_after_grouping(&mut self, value: &Expr) -> bool {
        let read = self.reads_in_depth(value);
        let mut deferred = read.iter().filter_map(|column| self.levels.last()?.deferred.get(column));
        deferred.any(|it| matches!(it, Deferred::Aggregate(_) | Deferred::Grouping(_) | Deferred::Window(_)))
    }

    fn sets_of(&mut self, syntax: &ast::Expr, items: &[Item]) -> Result<Sets> {
        let mut list = |list: &[ast::Expr]| {
            list.iter().try_fold(vec![Vec::new()], |sets, key| product(&sets, &self.sets_of(key, items)?))
        };
        let mut lists = |lists: &[Vec<ast::Expr>]| lists.iter().map(|it| list(it)).collect::<Result<Vec<Sets>>>();
        Ok(match syntax {
            ast::Expr::Tuple(keys) => lists(std::slice::from_ref(keys))?.concat(),
            ast::Expr::GroupingSets(sets) => lists(sets)?.concat(),
            ast::Expr::Rollup(keys) => rollup(lists(keys)?.concat()),
            ast::Expr::Cube(keys) => cube(lists(keys)?.concat())?,
            // Inside GROUPING SETS, the parser takes these for functions.
            ast::Expr::Function(call @ ast::Function { args: FunctionArguments::List(arguments), .. })
                if matches!(&*name_of(call), "rollup" | "cube") =>
            {
                let keys = arguments.args.iter().map(|argument| match argument {
                    FunctionArg::Unnamed(FunctionArgExpr::Expr(key)) => Ok(vec![key.clone()]),
                    other => plan_err!("{other} cannot be a key"),
                });
                let keys = lists(&keys.collect::<Result<Vec<_>>>()?)?.concat();
                if name_of(call) == "cube" { cube(keys)? } else { rollup(keys) }
            }
            key => vec![vec![self.item_or_expr(key, items, "GROUP BY")?]],
        })
    }

    /// Whether an aggregate function has been called for this level.
    pub(super) fn has_aggregates(&mut self) -> bool {
        self.level().deferred.values().any(|it| matches!(it, Deferred::Aggregate(_) | Deferred::Grouping(_)))
    }

    /// Groups `tree`, and computes all the level's aggregates.
    pub(super) fn group(&mut self, tree: Tree, sets: &Sets) -> Result<(Tree, GroupKeys)> {
        let mut exprs = Vec::<Expr>::new();
        sets.iter().flatten().for_each(|key| exprs.extend((!exprs.contains(key)).then(|| key.clone())));
        let (mut calls, mut groupings) = (Vec::new(), Vec::new());
        for (column, deferred) in &self.level().deferred {
            match deferred {
                Deferred::Aggregate(call) => calls.push((*column, call.clone())),
                Deferred::Grouping(arguments) => groupings.push((*column, grouping_values(arguments, sets)?)),
                _ => {}
            }
        }
        let tree = self.provide_for(tree, &exprs, Clause { takes_unnest: true, ..Clause::plain("GROUP BY") })?;
        let tree =
            self.provide_for(tree, calls.iter().map(|(_, call)| call), Clause::plain("an aggregate function"))?;
        let (tree, columns) = tree.with(exprs.clone(), &mut self.columns)?;
        let keys = GroupKeys(exprs.into_iter().zip(columns.iter().copied()).collect());
        if sets.len() > 1 {
            // The finest groups are then a part of the result, so no sum overflows in them that would not anyway.
            let has_finest =
                sets.iter().any(|set| keys.0.iter().all(|(key, _)| set.contains(key))) && !keys.0.is_empty();
            let Some(phases) = has_finest.then(|| two_phases(&calls, &mut self.columns)).transpose()?.flatten() else {
                return Ok((self.group_by_sets(tree, &keys, sets, calls, groupings)?, keys));
            };
            let finest = tree.group(&columns, phases.first, &mut self.columns)?;
            let groups = self.group_by_sets(finest, &keys, sets, phases.second, groupings)?;
            return Ok((groups.extend(phases.results, &self.columns), keys));
        }
        let groupings = groupings.into_iter().map(|(column, mut values)| (column, values.remove(0))).collect();
        Ok((tree.group(&columns, calls, &mut self.columns)?.extend(groupings, &self.columns), keys))
    }

    /// `per_set` are columns with a constant for each set.
    fn group_by_sets(
        &mut self,
        input: Tree,
        GroupKeys(keys): &GroupKeys,
        sets: &Sets,
        mut calls: Vec<(Col, Expr)>,
        mut per_set: Vec<(Col, Vec<Expr>)>,
    ) -> Result<Tree> {
        let numbers = (0..sets.len()).map(|number| lit(number as u32)).collect();
        per_set.push((self.columns.add("grouping_set", &DataType::UInt32, Origin::Unknown), numbers));
        let mut group_keys = Vec::from_iter(per_set.iter().map(|(column, _)| *column));
        let (mut masked, mut restored) = (Vec::new(), Vec::new());
        for (expr, key) in keys {
            if sets.iter().all(|set| set.contains(expr)) {
                group_keys.push(*key);
                continue;
            }
            let (is_in_set, copy) =
                (self.columns.add("in_set", &DataType::Boolean, Origin::Unknown), self.columns.copy(*key));
            per_set.push((is_in_set, sets.iter().map(|set| lit(set.contains(expr))).collect()));
            masked.push((copy, when(self.columns.expr(is_in_set), self.columns.expr(*key)).end()?));
            restored.push((*key, self.columns.expr(copy)));
            group_keys.push(copy);
        }
        let table = (0..sets.len()).map(|set| per_set.iter().map(|(_, values)| values[set].clone()).collect());
        let table = Tree::new(Op::Values(table.collect()), Vec::new(), per_set.iter().map(|(it, _)| *it).collect());
        let mut copies = input.join(JoinKind::Inner, table, Vec::new()).extend(masked, &self.columns);

        // An empty set has a result row even for no input. A row that every function ignores sees to that.
        if sets.iter().any(Vec::is_empty) {
            let (tree, is_real) = copies.with([lit(true)], &mut self.columns)?;
            for (_, call) in &mut calls {
                if let Expr::AggregateFunction(call) = call {
                    let own = call.params.filter.take().into_iter();
                    call.params.filter =
                        Some(Box::new(own.fold(self.columns.expr(is_real[0]), |real, own| real.and(*own))));
                }
            }
            let read = calls.iter().flat_map(|(_, call)| Col::read_by(call)).filter(|column| tree.has(*column));
            let kept = Vec::from_iter(read.chain(group_keys.iter().copied()).collect::<ColSet>());
            let cell = |set: usize, column: &Col| match per_set.iter().find(|(other, _)| other == column) {
                Some((_, values)) => Ok(values[set].clone()),
                None => ScalarValue::try_from(self.columns.data_type(*column)).map(lit),
            };
            let rows = (0..sets.len())
                .filter(|set| sets[*set].is_empty())
                .map(|set| kept.iter().map(|it| cell(set, it)).collect());
            let stand_ins = Tree::new(Op::Values(rows.collect::<Result<_>>()?), Vec::new(), kept.clone());
            copies = Tree::union(vec![tree.keep(&kept, &self.columns), stand_ins], kept);
        }
        Ok(copies.group(&group_keys, calls, &mut self.columns)?.extend(restored, &self.columns))
    }

    /// `expr` over the columns of a grouping. The deferred columns that it reads are changed in the same way.
    pub(super) fn after_grouping(&mut self, expr: Expr, keys: &GroupKeys) -> Result<Expr> {
        let key_of = |expr: &Expr| keys.0.iter().find(|(key, _)| key == expr).map(|(_, column)| *column);
        if let Some(key) = key_of(&expr) {
            return Ok(self.columns.expr(key));
        }
        // A constant inside an expression is itself, even where it is also a key that some grouping sets lack.
        let replaced = expr.transform_down(|part| {
            Ok(match key_of(&part).filter(|_| part.any_column_refs()) {
                Some(key) => Transformed::new(self.columns.expr(key), true, TreeNodeRecursion::Jump),
                None => Transformed::no(part),
            })
        })?;
        for column in Col::read_by(&replaced.data).into_iter().filter(|read| keys.0.iter().all(|(_, key)| key != read))
        {
            let changed = match self.level().deferred.get(&column).cloned() {
                Some(Deferred::Window(call)) => Deferred::Window(self.after_grouping(call, keys)?),
                Some(Deferred::Unnest { list, keeps_empty }) => {
                    Deferred::Unnest { list: self.after_grouping(list, keys)?, keeps_empty }
                }
                Some(Deferred::Subquery(subquery)) => {
                    let on = subquery.on.iter().map(|term| self.after_grouping(term.clone(), keys));
                    Deferred::Subquery(Rc::new(Subquery { on: on.collect::<Result<_>>()?, ..(*subquery).clone() }))
                }
                _ => continue,
            };
            self.level().deferred.insert(column, changed);
        }
        Ok(replaced.data)
    }
}

/// The value of GROUPING in each set: a bit for each argument that the set lacks.
fn grouping_values(arguments: &[Expr], sets: &Sets) -> Result<Vec<Expr>> {
    if arguments.len() > 31 || !arguments.iter().all(|argument| sets.iter().any(|set| set.contains(argument))) {
        return plan_err!("GROUPING takes up to 31 keys of GROUP BY");
    }
    let value =
        |set: &Vec<Expr>| arguments.iter().fold(0, |bits, argument| bits << 1 | i32::from(!set.contains(argument)));
    Ok(sets.iter().map(|set| lit(value(set))).collect())
}

fn product(left: &Sets, right: &Sets) -> Result<Sets> {
    if left.len() * right.len() > SETS_MAX {
        return plan_err!("a query may have {SETS_MAX} grouping sets");
    }
    Ok(left.iter().flat_map(|left| right.iter().map(move |right| [&left[..], right].concat())).collect())
}

fn rollup(lists: Vec<Vec<Expr>>) -> Sets {
    (0..=lists.len()).map(|count| lists[..count].concat()).collect()
}

fn cube(lists: Vec<Vec<Expr>>) -> Result<Sets> {
    lists.into_iter().try_fold(vec![Vec::new()], |sets, list| product(&sets, &vec![Vec::new(), list]))
}
