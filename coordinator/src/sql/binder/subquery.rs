//! Subqueries in expressions. Each becomes a join, whose columns are deferred.

use std::rc::Rc;

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::{ScalarValue, not_impl_err, plan_err};
use datafusion_expr::utils::split_conjunction_owned;
use datafusion_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, lit, when};
use datafusion_functions_aggregate::count::count;
use datafusion_functions_aggregate::first_last::first_value_udaf;
use datafusion_functions_aggregate::min_max::{max, min};
use evenkeel_common::expr::functions::SINGLE_VALUE;
use sqlparser::ast::{self, BinaryOperator, Query};

use super::Binder;
use super::deferred::{Deferred, Subquery};
use crate::sql::algebra::{JoinKind, Op, Reuse, Tree};
use crate::sql::columns::{Col, Origin};
use crate::sql::meaning::{balanced, compare, fields_of_row, row, substitute};

impl Binder<'_> {
    /// The heading and the value of `syntax`, if it is a subquery or a test of one.
    pub(super) fn subquery(&mut self, syntax: &ast::Expr) -> Result<Option<(String, Expr)>> {
        let negated_if = |is_negated: bool, name: &str, test: Expr| {
            Some(if is_negated { (format!("NOT {name}"), !test) } else { (name.to_owned(), test) })
        };
        Ok(match syntax {
            ast::Expr::Subquery(query) => Some(self.scalar(query)?),
            ast::Expr::Exists { subquery, negated } => {
                let mut tree = self.query(subquery)?.tree;
                while matches!(tree.op, Op::Project(_) | Op::Sort { skip: 0, fetch: None | Some(1..), .. }) {
                    tree = tree.input().clone();
                }
                negated_if(*negated, "EXISTS", self.exists(tree, Vec::new()))
            }
            ast::Expr::InSubquery { expr, subquery, negated } => {
                negated_if(*negated, "IN", self.any(expr, Operator::Eq, subquery)?)
            }
            ast::Expr::AnyOp { left, compare_op, right, is_some: _ } | ast::Expr::AllOp { left, compare_op, right } => {
                let ast::Expr::Subquery(query) = &**right else { return Ok(None) };
                let (operator, opposite) = comparison(compare_op)?;
                let test = match syntax {
                    ast::Expr::AllOp { .. } => !self.any(left, opposite, query)?,
                    _ => self.any(left, operator, query)?,
                };
                Some((syntax.to_string(), test))
            }
            _ => None,
        })
    }

    fn defer_subquery(&mut self, subquery: Subquery, columns: Vec<Col>) {
        let subquery = Deferred::Subquery(Rc::new(subquery));
        self.level().deferred.extend(columns.into_iter().map(|column| (column, subquery.clone())));
    }

    /// Whether some row of `tree` passes `on`. It is never NULL.
    fn exists(&mut self, tree: Tree, on: Vec<Expr>) -> Expr {
        let mark = self.columns.add("exists", &DataType::Boolean, Origin::Unknown);
        self.defer_subquery(Subquery { kind: JoinKind::Mark(mark), tree, on }, vec![mark]);
        self.columns.expr(mark)
    }

    fn scalar(&mut self, query: &Query) -> Result<(String, Expr)> {
        let (mut tree, entries) = self.query(query)?.positional(&mut self.columns)?;
        let Some(name) = entries.first().map(|entry| entry.name.clone()) else {
            return plan_err!("a subquery that is used as a value must have a column");
        };
        let mut values = self.columns.exprs(&tree.columns);
        let mut below = &tree;
        while let Op::Project(_) = below.op {
            below = below.input();
        }
        let kind = if below.is_unit() || matches!(&below.op, Op::Aggregate { keys, .. } if keys.is_empty()) {
            // There is always one row. What is computed from it joins the expression around it, under that one's guards.
            while matches!(&tree.op, Op::Project(exprs) if !exprs.iter().any(Expr::is_volatile)) {
                let definitions = tree.definitions();
                let definition =
                    |read| definitions.iter().find(|(column, _)| *column == read).map(|(_, it)| it.clone());
                values = values.into_iter().map(|value| substitute(value, &definition)).collect();
                tree = tree.input().clone();
            }
            JoinKind::Inner
        } else if matches!(below.op, Op::Sort { fetch: Some(0 | 1), .. }) {
            JoinKind::Left
        } else {
            (tree, values) = self.single_row(tree)?;
            JoinKind::Inner
        };
        let columns = tree.columns.clone();
        self.defer_subquery(Subquery { kind, tree, on: Vec::new() }, columns);
        Ok((name, row(values)))
    }

    /// Makes one row of a query's rows. Reading a value of it fails if there were several.
    fn single_row(&mut self, tree: Tree) -> Result<(Tree, Vec<Expr>)> {
        let any_of = |column: &Col| match self.columns.data_type(*column) {
            nested if nested.is_nested() || nested.is_null() => {
                first_value_udaf().call(vec![self.columns.expr(*column)])
            }
            _ => max(self.columns.expr(*column)),
        };
        let calls = Vec::from_iter(tree.columns.iter().map(any_of).chain([count(lit(1i64))]));
        let made = calls.iter().map(|call| self.columns.computed("value", call)).collect::<Result<Vec<_>, _>>()?;
        let (rows, values) = made.split_last().expect("the count is there");
        let values = Vec::from_iter(values.iter().map(|value| SINGLE_VALUE.call(self.columns.exprs(&[*value, *rows]))));
        let tree = if tree.outer.is_empty() { tree.limit(0, Some(2)) } else { tree };
        Ok((tree.aggregate(Vec::new(), made.into_iter().zip(calls).collect()), values))
    }

    /// `operand operator ANY (query)`: true if the comparison is true for some row, else NULL if it is NULL for some
    /// row, else false. Each of these is a join of its own, so that the first can use a hash table.
    fn any(&mut self, operand: &ast::Expr, operator: Operator, query: &Query) -> Result<Expr> {
        let operand = self.expr(operand)?;
        let (tree, _) = self.query(query)?.positional(&mut self.columns)?;
        if tree.columns.len() != 1 && fields_of_row(&operand).is_none_or(|fields| fields.len() != tree.columns.len()) {
            return plan_err!(
                "the subquery has {} columns, which is not as many as it is compared with",
                tree.columns.len()
            );
        }
        let test = compare(operand, operator, row(self.columns.exprs(&tree.columns)), &self.columns)?;
        let (tree, test) = self.without_inner_values(tree, test)?;
        let (tree, terms) = (tree.shared("subquery", Reuse::IfRepeated), split_conjunction_owned(test.clone()));
        let is_true = self.exists(tree.clone(), terms.clone());
        let sides = terms.iter().map(|term| match term {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => {
                Some(((**left).clone().is_null(), (**right).clone().is_null()))
            }
            _ => None,
        });
        let is_null = match sides.collect::<Option<(Vec<_>, Vec<_>)>>().filter(|_| tree.outer.is_empty()) {
            // Without a NULL on one side, an equality is not NULL. So only rows with one are compared in pairs.
            Some((in_operand, in_row)) => {
                let is_unknown = Vec::from_iter((terms.len() > 1).then(|| test.is_null()));
                let by_row = self.exists(tree.clone().filter(vec![balanced(Operator::Or, in_row)]), is_unknown.clone());
                // This key is NULL for all other operands, which then cost the join nothing.
                let key = when(balanced(Operator::Or, in_operand), lit(1i32)).end()?;
                let tree = if is_unknown.is_empty() { tree.limit(0, Some(1)) } else { tree };
                let (tree, one) = tree.with([lit(1i32)], &mut self.columns)?;
                by_row.or(self.exists(tree, [vec![key.eq(self.columns.expr(one[0]))], is_unknown].concat()))
            }
            None => self.exists(tree, vec![test.is_null()]),
        };
        Ok(is_true.or(is_null.and(lit(ScalarValue::Boolean(None)))))
    }

    /// For an inequality, only the least or greatest value of an uncorrelated subquery matters, and whether it has a NULL.
    fn without_inner_values(&mut self, tree: Tree, test: Expr) -> Result<(Tree, Expr)> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = &test else { return Ok((tree, test)) };
        let extreme = match op {
            _ if !tree.outer.is_empty() || right.get_type(&self.columns)?.primitive_width().is_none() => {
                return Ok((tree, test));
            }
            Operator::Gt | Operator::GtEq => min((**right).clone()),
            Operator::Lt | Operator::LtEq => max((**right).clone()),
            _ => return Ok((tree, test)),
        };
        let (tree, is_null) = tree.with([right.clone().is_null()], &mut self.columns)?;
        let column = self.columns.computed("extreme", &extreme)?;
        Ok((
            tree.aggregate(is_null, vec![(column, extreme)]),
            binary_expr((**left).clone(), *op, self.columns.expr(column)),
        ))
    }
}

/// A comparison, and the one that is true where it is false.
fn comparison(written: &BinaryOperator) -> Result<(Operator, Operator)> {
    Ok(match written {
        BinaryOperator::Eq => (Operator::Eq, Operator::NotEq),
        BinaryOperator::NotEq => (Operator::NotEq, Operator::Eq),
        BinaryOperator::Lt => (Operator::Lt, Operator::GtEq),
        BinaryOperator::LtEq => (Operator::LtEq, Operator::Gt),
        BinaryOperator::Gt => (Operator::Gt, Operator::LtEq),
        BinaryOperator::GtEq => (Operator::GtEq, Operator::Lt),
        other => return not_impl_err!("{other} with ANY or ALL is not supported"),
    })
}
