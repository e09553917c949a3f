//! Decorrelation in general: pushing the domain down until no operator above it has an outer reference.
//!
//! The domain's columns keep the ids of the outer columns, so no expression has to be rewritten.

use datafusion_common::Result;
use datafusion_common::not_impl_err;
use datafusion_expr::Expr;
use datafusion_functions::core::expr_fn::coalesce;
use evenkeel_common::limits;

use super::{limit_each, same_values, window_each, with_empty_groups};
use crate::sql::algebra::{JoinKind, Op, Tree};
use crate::sql::columns::{Col, Columns};

pub struct Domain<'a> {
    /// The different values of the outer columns.
    pub values: Tree,
    pub columns: &'a mut Columns,
}

impl Domain<'_> {
    /// For each of the domain's rows, the rows that `tree` gives for it, with the outer columns beside their own.
    pub fn pushed_into(mut self, tree: &Tree) -> Result<Tree> {
        self.push(tree)
    }

    fn push(&mut self, tree: &Tree) -> Result<Tree> {
        limits::check()?;
        let outer = self.values.columns.clone();
        let (keys, all) = (self.columns.exprs(&outer), [&tree.columns[..], &outer].concat());
        Ok(match &tree.op {
            _ if tree.outer.is_empty() => tree.clone().join(JoinKind::Inner, self.values.clone(), Vec::new()),
            Op::Scan(_) | Op::Values(_) | Op::Shared(_) => unreachable!("these have no outer references"),
            Op::WorkTable(id, _) => Tree::new(Op::WorkTable(*id, Default::default()), Vec::new(), all),
            Op::Filter(conditions) => self.push(tree.input())?.filter(conditions.clone()),
            Op::Project(_) => {
                self.push(tree.input())?.project([tree.definitions(), self.columns.unchanged(&outer)].concat())
            }
            Op::Unnest { keeps_empty, .. } => self.push(tree.input())?.unnest(tree.definitions(), *keeps_empty),
            Op::Window(_) => window_each(tree, self.push(tree.input())?, &keys),
            Op::Sort { .. } => limit_each(tree, self.push(tree.input())?, &keys, self.columns)?,
            Op::Aggregate { keys, .. } => {
                let groups = self.push(tree.input())?.aggregate([&keys[..], &outer].concat(), tree.definitions());
                if !keys.is_empty() {
                    return Ok(groups);
                }
                let (groups, inner) = groups.rename(&outer, self.columns);
                let joined =
                    self.values.clone().join(JoinKind::Left, groups, same_values(&outer, &inner, self.columns));
                with_empty_groups(joined, &tree.definitions(), self.columns)?
            }
            Op::Join(kind, on) => self.join(tree, kind, on)?,
            Op::Union => Tree::union(self.aligned(&tree.inputs)?, all),
            Op::Recursive { id, .. } => {
                let terms = [tree.input().clone(), self.carrying_outer_columns(&tree.inputs[1], *id)];
                Tree::new(tree.op.clone(), self.aligned(&terms)?, all)
            }
        })
    }

    /// Pushes into inputs that are read by position. The outer columns come last in each.
    fn aligned(&mut self, inputs: &[Tree]) -> Result<Vec<Tree>> {
        let push = |input: &Tree| {
            let all = [&input.columns[..], &self.values.columns].concat();
            Ok(self.push(input)?.keep(&all, self.columns))
        };
        inputs.iter().map(push).collect()
    }

    /// In a recursive term, each row of the work table already belongs to one row of the domain.
    fn carrying_outer_columns(&self, tree: &Tree, recursion: usize) -> Tree {
        match tree.op {
            Op::WorkTable(id, _) if id == recursion => {
                let carried = self.values.columns.iter().copied().collect();
                Tree::new(Op::WorkTable(id, carried), Vec::new(), tree.columns.clone())
            }
            _ if tree.recursion.is_none() => tree.clone(),
            _ => tree
                .with_inputs(tree.inputs.iter().map(|input| self.carrying_outer_columns(input, recursion)).collect()),
        }
    }

    fn join(&mut self, tree: &Tree, kind: &JoinKind, on: &[Expr]) -> Result<Tree> {
        let (left, right, outer) = (tree.input(), &tree.inputs[1], self.values.columns.clone());
        // A dependent join stays one, and now finds all that its right input reads in its left. Its turn comes next.
        let is_dependent = !tree.correlation().is_empty();
        if is_dependent || (right.outer.is_empty() && *kind != JoinKind::Full) {
            return Ok(self.push(left)?.join(kind.clone(), right.clone(), on.to_vec()));
        }
        if left.outer.is_empty() && *kind == JoinKind::Inner {
            return Ok(left.clone().join(JoinKind::Inner, self.push(right)?, on.to_vec()));
        }
        if let JoinKind::AsOf(_) = kind {
            return not_impl_err!("the right side of an ASOF JOIN cannot refer to an enclosing query");
        }
        let (left, (right, twins)) = (self.push(left)?, self.push(right)?.rename(&outer, self.columns));
        let joined = left.join(kind.clone(), right, [&same_values(&outer, &twins, self.columns), on].concat());
        if *kind != JoinKind::Full {
            return Ok(joined);
        }
        let either = |(own, twin): (&Col, &Col)| (*own, coalesce(self.columns.exprs(&[*own, *twin])));
        Ok(joined.extend(outer.iter().zip(&twins).map(either).collect(), self.columns))
    }
}
