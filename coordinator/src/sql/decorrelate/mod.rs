//! Turning dependent joins into ordinary ones, from the top down.
//!
//! The method is Neumann and Kemper's (*Unnesting Arbitrary Queries*, 2015; *Improving Unnesting of Complex Queries*,
//! 2025). Three ways are tried, the cheapest first:
//!
//! 1. An operator at the top of the right input that works row by row moves above the join.
//! 2. The conditions that read outer columns are pulled up, and become the join's condition: see [`pull_up`].
//! 3. The *domain*, which is the set of different values of the outer columns, is pushed down to where they are read.
//!    The right input is then computed once for each value, and joined back on them: see [`push_down`].

mod pull_up;
mod push_down;

use std::collections::HashMap;
use std::rc::Rc;

use datafusion_common::Result;
use datafusion_expr::{BinaryExpr, Expr, ExprSchemable, Operator, lit};
use datafusion_functions::core::expr_fn::coalesce;
use datafusion_functions::string::expr_fn::uuid;
use evenkeel_common::expr::compile_call;
use evenkeel_common::limits;

use self::push_down::Domain;
use super::algebra::{JoinKind, Op, Reuse, Shared, Tree, not_distinct};
use super::columns::{Col, Columns};
use super::meaning::guards;

/// An equivalent tree without dependent joins.
pub fn decorrelate(tree: &Tree, columns: &mut Columns) -> Result<Tree> {
    Decorrelation { columns, done: HashMap::new() }.tree(tree)
}

struct Decorrelation<'a> {
    columns: &'a mut Columns,
    /// What each shared query has become. The old one is kept too, so that its address is not used again.
    done: HashMap<*const Shared, (Rc<Shared>, Rc<Shared>)>,
}

impl Decorrelation<'_> {
    /// `tree` has no outer references.
    fn tree(&mut self, tree: &Tree) -> Result<Tree> {
        limits::check()?;
        match (&tree.op, &tree.inputs[..]) {
            (Op::Shared(old), _) => {
                if !self.done.contains_key(&Rc::as_ptr(old)) {
                    let new = Rc::new(Shared { name: old.name.clone(), body: self.tree(&old.body)?, reuse: old.reuse });
                    self.done.insert(Rc::as_ptr(old), (old.clone(), new));
                }
                Ok(Tree::new(Op::Shared(self.done[&Rc::as_ptr(old)].1.clone()), Vec::new(), tree.columns.clone()))
            }
            (Op::Join(kind, on), [left, right]) if !right.outer.is_empty() => {
                let joined = self.dependent_join(left.clone(), kind, right, on.clone())?;
                Ok(self.tree(&joined)?.keep(&tree.columns, self.columns))
            }
            (_, inputs) => Ok(tree.with_inputs(inputs.iter().map(|input| self.tree(input)).collect::<Result<_>>()?)),
        }
    }

    /// Takes one step. The result has the join's columns, perhaps among others, and may hold dependent joins that
    /// were inside the right input.
    fn dependent_join(&mut self, left: Tree, kind: &JoinKind, right: &Tree, on: Vec<Expr>) -> Result<Tree> {
        if *kind == JoinKind::Inner {
            let below = || left.clone().join(JoinKind::Inner, right.input().clone(), Vec::new());
            match &right.op {
                Op::Filter(conditions) => return Ok(below().filter([conditions.clone(), on].concat())),
                Op::Project(_) => return Ok(below().extend(right.definitions(), self.columns).filter(on)),
                Op::Unnest { keeps_empty, .. } => {
                    return Ok(below().unnest(right.definitions(), *keeps_empty).filter(on));
                }
                _ => {}
            }
        }
        // Pulling a condition up lets rows that it guards against reach the operators above it. And a volatile call
        // must be made for each outer row.
        let in_correlated_part = |test: &dyn Fn(&Expr) -> bool| {
            right.any(&|tree| !tree.outer.is_empty() && tree.op.exprs().into_iter().any(test))
        };
        let has_volatile = in_correlated_part(&Expr::is_volatile);
        if !has_volatile
            && !in_correlated_part(&|expr| guards::may_fail(expr, self.columns))
            && let Some(joined) = pull_up::join(left.clone(), kind, right, &on, self.columns)?
        {
            return Ok(joined);
        }
        let mut outer = Vec::from_iter(right.outer.iter().copied());
        let (left, row_ids) = left.with(has_volatile.then(uuid), self.columns)?;
        outer.extend(row_ids);
        self.join_through_domain(left.shared("outer rows", Reuse::IfRepeated), kind, right, on, outer)
    }

    fn join_through_domain(
        &mut self,
        left: Tree,
        kind: &JoinKind,
        right: &Tree,
        on: Vec<Expr>,
        outer: Vec<Col>,
    ) -> Result<Tree> {
        // A row that fails a condition of its own has no match, so the subquery need not be run for it.
        let is_own =
            |condition: &&Expr| !condition.is_volatile() && Col::read_by(condition).iter().all(|c| left.has(*c));
        let values =
            left.clone().filter(on.iter().take_while(is_own).cloned().collect()).aggregate(outer.clone(), Vec::new());
        let domain = Domain { values: values.shared("domain", Reuse::IfRepeated), columns: &mut *self.columns };
        let (mut right, inner) = domain.pushed_into(right)?.rename(&outer, self.columns);

        let mut conditions = same_values(&outer, &inner, self.columns);
        for condition in on {
            // A join's keys either all take NULLs to be equal, or none does. Without the right's NULLs, both are the same.
            match split_equality(&condition, &right) {
                Some((Operator::Eq, own, other)) => {
                    right = right.filter(vec![own.clone().is_not_null()]);
                    conditions.push(not_distinct(other.clone(), own.clone()));
                }
                _ => conditions.push(condition),
            }
        }
        Ok(left.join(kind.clone(), right, conditions))
    }
}

fn same_values(left: &[Col], right: &[Col], columns: &Columns) -> Vec<Expr> {
    left.iter().zip(right).map(|(left, right)| not_distinct(columns.expr(*left), columns.expr(*right))).collect()
}

/// For an equality of an expression over `tree` with one over other columns: its operator, and these two.
fn split_equality<'a>(condition: &'a Expr, tree: &Tree) -> Option<(Operator, &'a Expr, &'a Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Eq | Operator::IsNotDistinctFrom), right }) = condition
    else {
        return None;
    };
    let reads_only = |expr: &Expr, is_own: bool| {
        let read = Col::read_by(expr);
        !read.is_empty() && read.iter().all(|column| tree.has(*column) == is_own)
    };
    let mut turns = [(left, right), (right, left)].into_iter();
    turns
        .find(|(own, other)| reads_only(own, true) && reads_only(other, false))
        .map(|(own, other)| (*op, &**own, &**other))
}

/// An aggregation without keys has a row even for no input, but after a left join with its groups, such a row is all
/// NULL. This gives functions such as `count` their value there.
fn with_empty_groups(joined: Tree, calls: &[(Col, Expr)], columns: &Columns) -> Result<Tree> {
    let mut patched = Vec::new();
    for (column, call) in calls {
        let schema = columns.shape(&Vec::from_iter(Col::read_by(call))).0;
        let empty = compile_call(call, &schema)?.aggregate.create_accumulator()?.evaluate()?;
        if !empty.is_null() {
            let empty = lit(empty).cast_to(columns.data_type(*column), columns)?;
            patched.push((*column, coalesce(vec![columns.expr(*column), empty])));
        }
    }
    Ok(joined.extend(patched, columns))
}

/// A limit within each group of rows that agree in `partition`.
fn limit_each(tree: &Tree, input: Tree, partition: &[Expr], columns: &mut Columns) -> Result<Tree> {
    let Op::Sort { keys, skip, fetch } = &tree.op else { unreachable!("only a sort has a limit") };
    if !tree.op.is_limit() {
        return Ok(input);
    }
    let (numbered, number) = input.numbered(partition, keys.clone(), columns)?;
    let last = fetch.map(|fetch| number.clone().lt_eq(lit(skip.saturating_add(fetch) as u64)));
    Ok(numbered.filter((*skip > 0).then(|| number.gt(lit(*skip as u64))).into_iter().chain(last).collect()))
}

/// The window functions of `tree`, each within groups of rows that agree in `partition`.
fn window_each(tree: &Tree, input: Tree, partition: &[Expr]) -> Tree {
    let mut calls = tree.definitions();
    for (_, call) in &mut calls {
        if let Expr::WindowFunction(call) = call {
            call.params.partition_by.extend_from_slice(partition);
        }
    }
    input.window(calls)
}
