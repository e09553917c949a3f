//! Dividing the conditions of a filter or a join into those that may move, and those that must wait for their guards.

use datafusion_common::Result;
use datafusion_common::ScalarValue;
use datafusion_expr::{BinaryExpr, Case, Expr, ExprSchemable, Operator, binary_expr, lit};

use super::algebra::{Op, Tree};
use super::columns::{Col, ColSet, Columns};
use super::meaning::guards::{is_pinned, needs_guards, pin};

/// The conditions of a filter or a join.
pub struct Staged {
    /// Those that may be evaluated anywhere.
    pub free: Vec<Expr>,
    /// Those that must wait for the free ones, and for each other in this order.
    pub guarded: Vec<Expr>,
}

pub fn stage(conditions: &[Expr], input: &Tree, columns: &Columns) -> Result<Staged> {
    let (mut staged, reads) =
        (Staged { free: Vec::new(), guarded: Vec::new() }, Vec::from_iter(conditions.iter().map(Col::read_by)));
    for (at, condition) in conditions.iter().enumerate() {
        let is_guarded = |expr: &Expr| needs_guards(expr, &reads[..at], columns);
        match condition {
            // A join's key has to be computed before the join, so only conditions on its own side can guard it.
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Eq | Operator::IsNotDistinctFrom), right })
                if is_guarded(condition) && are_joined(input, &Col::read_by(left), &Col::read_by(right)) =>
            {
                let key = |side: &Expr| -> Result<Expr> {
                    let (read, null) = (Col::read_by(side), lit(ScalarValue::try_from(side.get_type(columns)?)?));
                    let guards =
                        (0..at).filter(|guard| is_guarded(side) && is_one_input(input, &(&reads[*guard] | &read)));
                    let exits = Vec::from_iter(
                        guards.map(|guard| (conditions[guard].clone().is_not_true().into(), null.clone().into())),
                    );
                    Ok(if exits.is_empty() {
                        side.clone()
                    } else {
                        Expr::Case(Case::new(None, exits, Some(side.clone().into())))
                    })
                };
                staged.free.push(binary_expr(key(left)?, *op, key(right)?));
            }
            _ if is_guarded(condition) || is_pinned(&pin(condition.clone(), columns)?) => {
                staged.guarded.push(condition.clone())
            }
            _ => staged.free.push(condition.clone()),
        }
    }
    Ok(staged)
}

/// The lowest operator that has all of `read` and that a filter on them can reach.
fn lowest_with<'a>(tree: &'a Tree, read: &ColSet) -> &'a Tree {
    let passes_filters = matches!(tree.op, Op::Filter(_) | Op::Project(_) | Op::Join(..));
    let below = tree.inputs.iter().find(|input| passes_filters && read.iter().all(|column| input.has(*column)));
    below.map_or(tree, |input| lowest_with(input, read))
}

fn is_one_input(tree: &Tree, read: &ColSet) -> bool {
    !matches!(lowest_with(tree, read).op, Op::Join(..))
}

/// Whether the two sets of columns come from different sides of a join.
fn are_joined(tree: &Tree, one: &ColSet, other: &ColSet) -> bool {
    let meeting = lowest_with(tree, &(one | other));
    let side = |read: &ColSet| meeting.inputs.iter().position(|input| read.iter().all(|column| input.has(*column)));
    matches!(meeting.op, Op::Join(..)) && side(one).is_some() && side(other).is_some()
}
