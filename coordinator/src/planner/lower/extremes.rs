//! EXISTS with one comparison beside its keys. Whether some row has `b > a` depends only on the greatest `b` of that key,
//! and whether some has `b <> a` only on the least and the greatest. So the subquery is grouped first, and the join never
//! tries a hot key's pairs.

use arrow::datatypes::DataType;
use datafusion_expr::utils::{conjunction, disjunction, split_conjunction};
use datafusion_expr::{BinaryExpr, Cast, Expr, Operator};
use datafusion_functions_aggregate::min_max::{max, min};
use evenkeel_common::Result;
use evenkeel_common::plan::{JoinKind, Side};

use super::Lowering;
use crate::planner::relation::{Relation, RelationOp};
use crate::sql::columns::{Col, Columns};
use crate::sql::meaning::substitute;

/// An aggregate function's name, and what makes a call of it.
type Extreme = (&'static str, fn(Expr) -> Expr);
const LEAST: Extreme = ("min", min);
const GREATEST: Extreme = ("max", max);

impl Lowering {
    pub(super) fn reduce_to_extremes(&mut self, relation: &mut Relation) -> Result<()> {
        let RelationOp::Join { left, right, join } = &mut *relation.node else { return Ok(()) };
        let (JoinKind::Semi(kept) | JoinKind::Anti(kept) | JoinKind::Mark(kept)) = join.kind else { return Ok(()) };
        let Some(residual) = join.residual.clone().filter(|residual| !residual.is_volatile()) else { return Ok(()) };
        let inner = if kept == Side::Probe { right } else { left };
        let mut terms = Vec::from_iter(split_conjunction(&residual).into_iter().cloned());
        let mut of_inner = terms.iter_mut().filter(|term| reads(term, inner));
        let (Some(term), None) = (of_inner.next(), of_inner.next()) else { return Ok(()) };
        let Some((value, extremes)) = deciding(term, inner, &self.columns) else { return Ok(()) };

        let (mut calls, mut tests) = (Vec::new(), Vec::new());
        for (name, extreme) in extremes {
            let (name, call) =
                (format!("{name}({})", self.columns.field(value).name()), extreme(self.columns.expr(value)));
            let column = self.columns.computed(&name, &call)?;
            tests.push(substitute(term.clone(), &|read| (read == value).then(|| self.columns.expr(column))));
            calls.push((column, call));
        }
        *term = disjunction(tests).expect("there is an extreme");
        join.residual = conjunction(terms);
        let keys = join.keys.iter().map(|(left, right)| if kept == Side::Probe { *right } else { *left }).collect();
        *inner = inner.take().aggregate(keys, calls, &self.columns);
        Ok(())
    }
}

fn reads(expr: &Expr, input: &Relation) -> bool {
    Col::read_by(expr).iter().any(|column| input.columns.contains(column))
}

/// The column of `inner` that `term` compares, and the extremes of it that decide whether any value passes.
fn deciding(term: &Expr, inner: &Relation, columns: &Columns) -> Option<(Col, Vec<Extreme>)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { return None };
    let (value, op) = match (reads(left, inner), reads(right, inner)) {
        (true, false) => (left, *op),
        (false, true) => (right, op.swap()?),
        _ => return None,
    };
    let is_exact = |of: &DataType| of.is_integer() || of.is_decimal();
    let value = match &**value {
        Expr::Cast(Cast { expr, field }) => {
            Col::of(expr).filter(|it| is_exact(columns.data_type(*it)) && is_exact(field.data_type()))?
        }
        plain => Col::of(plain)?,
    };
    let of = columns.data_type(value);
    let extremes = match op {
        _ if !(is_exact(of) || of.is_string() || matches!(of, DataType::Date32 | DataType::Timestamp(..))) => {
            return None;
        }
        Operator::Lt | Operator::LtEq => vec![LEAST],
        Operator::Gt | Operator::GtEq => vec![GREATEST],
        Operator::NotEq => vec![LEAST, GREATEST],
        _ => return None,
    };
    Some((value, extremes))
}
