//! Decorrelation without a domain, where outer columns are read only by conditions that can move up to the join.
//!
//! Any condition passes a projection or a join. An equality also passes a grouping, a window or a limit: its inner side
//! becomes one more key there.

use datafusion_common::Result;
use datafusion_expr::{Expr, binary_expr};

use super::{limit_each, split_equality, window_each, with_empty_groups};
use crate::sql::algebra::{JoinKind, Op, Tree};
use crate::sql::columns::{Col, ColSet, Columns};
use crate::sql::meaning::substitute;

/// A tree without outer references, and the conditions that were taken out of it.
type Pulled = (Tree, Vec<Expr>);

/// The ordinary join, or none if some outer reference cannot be pulled up.
pub fn join(left: Tree, kind: &JoinKind, right: &Tree, on: &[Expr], columns: &mut Columns) -> Result<Option<Tree>> {
    if let (JoinKind::Inner, Op::Aggregate { keys, .. }) = (kind, &right.op)
        && keys.is_empty()
    {
        let Some((groups, conditions)) = grouped(right, columns)? else { return Ok(None) };
        let joined = left.join(JoinKind::Left, groups, conditions);
        return Ok(Some(with_empty_groups(joined, &right.definitions(), columns)?.filter(on.to_vec())));
    }
    let pulled = pull_up(right, columns)?.filter(|_| !matches!(kind, JoinKind::AsOf(_)));
    Ok(pulled.map(|(right, conditions)| left.join(kind.clone(), right, [&conditions, on].concat())))
}

fn pull_up(tree: &Tree, columns: &mut Columns) -> Result<Option<Pulled>> {
    if tree.outer.is_empty() {
        return Ok(Some((tree.clone(), Vec::new())));
    }
    let is_correlated = |expr: &Expr| !Col::read_by(expr).is_disjoint(&tree.outer);
    let with_own = |conditions: &[Expr], pulled: &mut Vec<Expr>| {
        let (correlated, own): (Vec<Expr>, Vec<Expr>) = conditions.iter().cloned().partition(is_correlated);
        pulled.extend(correlated);
        own
    };
    let is_inner_join = matches!(tree.op, Op::Join(JoinKind::Inner, _));
    if !is_inner_join && !matches!(tree.op, Op::Filter(_)) && tree.op.exprs().into_iter().any(is_correlated) {
        return Ok(None);
    }
    match &tree.op {
        Op::Aggregate { keys, .. } if !keys.is_empty() => return grouped(tree, columns),
        Op::Filter(_) | Op::Project(_) | Op::Unnest { .. } | Op::Window(_) | Op::Sort { .. } => {}
        Op::Join(JoinKind::Inner, _) if tree.correlation().is_empty() => {}
        Op::Join(kind, _) if *kind != JoinKind::Full && tree.inputs[1].outer.is_disjoint(&tree.outer) => {}
        _ => return Ok(None),
    }
    let Some((input, mut pulled)) = pull_up(tree.input(), columns)? else { return Ok(None) };
    Ok(Some(match &tree.op {
        Op::Filter(conditions) => (input.filter(with_own(conditions, &mut pulled)), pulled),
        Op::Project(_) => {
            // The conditions' columns pass under new ids, since the projection may give their own another meaning.
            let read = pulled.iter().flat_map(Col::read_by).filter(|column| input.has(*column));
            let passed: Vec<(Col, Col)> =
                ColSet::from_iter(read).into_iter().map(|old| (old, columns.copy(old))).collect();
            let renamed = |old| passed.iter().find(|(other, _)| *other == old).map(|(_, new)| columns.expr(*new));
            let pulled = pulled.into_iter().map(|condition| substitute(condition, &renamed)).collect();
            let passed = passed.iter().map(|(old, new)| (*new, columns.expr(*old)));
            (input.project(tree.definitions().into_iter().chain(passed)), pulled)
        }
        Op::Unnest { keeps_empty, .. } => (input.unnest(tree.definitions(), *keeps_empty), pulled),
        Op::Join(JoinKind::Inner, on) if tree.correlation().is_empty() => {
            let Some((right, from_right)) = pull_up(&tree.inputs[1], columns)? else { return Ok(None) };
            pulled.extend(from_right);
            (input.join(JoinKind::Inner, right, with_own(on, &mut pulled)), pulled)
        }
        Op::Join(kind, on) => (input.join(kind.clone(), tree.inputs[1].clone(), with_own(on, &mut pulled)), pulled),
        Op::Sort { .. } if !tree.op.is_limit() => (input, pulled),
        _ => {
            let Some(((input, pulled), keys)) = with_keys(input, pulled, columns)? else { return Ok(None) };
            let keys = Vec::from_iter(keys.iter().map(|key| columns.expr(*key)));
            match tree.op {
                Op::Window(_) => (window_each(tree, input, &keys), pulled),
                _ => (limit_each(tree, input, &keys, columns)?, pulled),
            }
        }
    }))
}

/// An aggregation, with a group for each value that its conditions could be given.
fn grouped(tree: &Tree, columns: &mut Columns) -> Result<Option<Pulled>> {
    let Op::Aggregate { keys, calls } = &tree.op else { unreachable!("it is called for aggregations") };
    if calls.iter().any(|call| !Col::read_by(call).is_disjoint(&tree.outer)) {
        return Ok(None);
    }
    let Some((input, pulled)) = pull_up(tree.input(), columns)? else { return Ok(None) };
    // Without a key, the aggregation would have a row even where there is no input.
    let keyed = with_keys(input, pulled, columns)?.filter(|(_, more)| !keys.is_empty() || !more.is_empty());
    Ok(keyed.map(|((input, pulled), more)| (input.aggregate([&keys[..], &more].concat(), tree.definitions()), pulled)))
}

/// Makes a new column of the inner side of each equality. None if a condition reads `input` in another way.
fn with_keys(input: Tree, conditions: Vec<Expr>, columns: &mut Columns) -> Result<Option<(Pulled, Vec<Col>)>> {
    let (mut keys, mut pulled) = (Vec::new(), Vec::new());
    for condition in conditions {
        pulled.push(match split_equality(&condition, &input) {
            Some((operator, inner, outer)) => {
                let key = columns.named_after(inner)?;
                keys.push((key, inner.clone()));
                binary_expr(outer.clone(), operator, columns.expr(key))
            }
            None if Col::read_by(&condition).iter().any(|column| input.has(*column)) => return Ok(None),
            None => condition,
        });
    }
    let added = keys.iter().map(|(key, _)| *key).collect();
    Ok(Some(((input.extend(keys, columns), pulled), added)))
}
