//! UNION, INTERSECT, EXCEPT and VALUES, which all give rows of several sources one type.

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::{ScalarValue, plan_err};
use datafusion_expr::binary::{type_union_coercion, type_union_resolution};
use datafusion_expr::{Expr, ExprSchemable, lit};
use sqlparser::ast::{self, SetOperator, SetQuantifier};

use super::deferred::Clause;
use super::scope::ScopeEntry;
use super::{Binder, Bound, refuse};
use crate::sql::algebra::{JoinKind, Op, Tree, not_distinct};
use crate::sql::columns::Origin;
use crate::sql::meaning::{comparable, time};

/// A tree, and a value over it for each column of a result.
type InputColumn = (Tree, Vec<Expr>);

impl Binder<'_> {
    pub(super) fn set_operation(
        &mut self,
        left: Bound,
        operator: SetOperator,
        quantifier: SetQuantifier,
        right: Bound,
    ) -> Result<Bound> {
        let (keeps_copies, is_by_name) = match quantifier {
            SetQuantifier::None | SetQuantifier::Distinct => (false, false),
            SetQuantifier::All => (true, false),
            SetQuantifier::ByName | SetQuantifier::DistinctByName => (false, true),
            SetQuantifier::AllByName => (true, true),
        };
        let mut entries = Vec::from_iter(left.visible().cloned());
        if is_by_name {
            entries.extend(right.visible().filter(|entry| left.visible().all(|it| it.name != entry.name)).cloned());
        } else if entries.len() != right.visible().count() {
            return plan_err!("the queries of {operator} have a different number of columns");
        }
        let source = |side: &Bound| {
            let by_name =
                |wanted: &ScopeEntry| match Vec::from_iter(side.visible().filter(|it| it.name == wanted.name))[..] {
                    [] => Ok(lit(ScalarValue::Null)),
                    [own] => Ok(self.columns.expr(own.column)),
                    _ => plan_err!("BY NAME cannot match two columns named '{}'", wanted.name),
                };
            let values = match is_by_name {
                true => entries.iter().map(by_name).collect::<Result<_>>()?,
                false => side.visible().map(|entry| self.columns.expr(entry.column)).collect(),
            };
            Ok((side.tree.clone(), values))
        };
        let sources = [&left, &right].into_iter().map(source).collect::<Result<_>>()?;
        let mut sides = self.with_common_types(sources, type_union_coercion, &operator.to_string())?;
        let (right, left) = (sides.remove(1), sides.remove(0));
        let (tree, columns) = match operator {
            SetOperator::Union => {
                let columns = Vec::from_iter(left.columns.iter().map(|column| self.columns.copy(*column)));
                (Tree::union([left, right].into_iter().flat_map(inputs_of_union).collect(), columns.clone()), columns)
            }
            SetOperator::Intersect => {
                (self.matched(left.clone(), JoinKind::Semi, right, keeps_copies)?, left.columns.clone())
            }
            SetOperator::Except | SetOperator::Minus => {
                (self.matched(left.clone(), JoinKind::Anti, right, keeps_copies)?, left.columns.clone())
            }
        };
        let tree = if keeps_copies { tree } else { tree.group(&columns, Vec::new(), &mut self.columns)? };
        Ok(Bound {
            tree,
            entries: entries.into_iter().zip(columns).map(|(entry, column)| ScopeEntry { column, ..entry }).collect(),
        })
    }

    /// A semi or anti join on all columns. To count copies, each side numbers a row's copies, and that is joined on too.
    fn matched(&mut self, left: Tree, kind: JoinKind, right: Tree, counts_copies: bool) -> Result<Tree> {
        let mut side = |tree: Tree| -> Result<InputColumn> {
            let keys = tree.columns.iter().map(|column| comparable(self.columns.expr(*column), &self.columns));
            let keys = keys.collect::<Result<Vec<_>>>()?;
            if !counts_copies {
                return Ok((tree, keys));
            }
            let (tree, number) = tree.numbered(&keys, Vec::new(), &mut self.columns)?;
            Ok((tree, [keys, vec![number]].concat()))
        };
        let ((left, own), (right, others)) = (side(left)?, side(right)?);
        Ok(left.join(kind, right, own.into_iter().zip(others).map(|(own, other)| not_distinct(own, other)).collect()))
    }

    /// The type that holds each column's values from all `rows`.
    fn common_types(&self, rows: &[&[Expr]], common: CommonType, clause: &str) -> Result<Vec<DataType>> {
        let column = |at: usize| {
            rows.iter().try_fold(DataType::Null, |so_far, row| match row[at].get_type(&self.columns)? {
                own if so_far.is_null() => Ok(own),
                own if own == so_far || own.is_null() => Ok(so_far),
                own => match common(&so_far, &own) {
                    Some(common) => Ok(time::common_type(common, [&so_far, &own])),
                    None => plan_err!("column {} of {clause} cannot hold both {so_far} and {own}", at + 1),
                },
            })
        };
        (0..rows[0].len()).map(column).collect()
    }

    /// For each source, a tree of just its values, in types that all share.
    fn with_common_types(&mut self, sources: Vec<InputColumn>, common: CommonType, clause: &str) -> Result<Vec<Tree>> {
        let types = self.common_types(&Vec::from_iter(sources.iter().map(|(_, row)| &row[..])), common, clause)?;
        let conformed = |(tree, row): InputColumn| {
            let row = row.into_iter().zip(&types).map(|(value, to)| value.cast_to(to, &self.columns));
            let row = row.collect::<Result<Vec<_>>>()?;
            let (tree, columns) = tree.with(row, &mut self.columns)?;
            Ok(if tree.columns == columns { tree } else { tree.keep(&columns, &self.columns) })
        };
        sources.into_iter().map(conformed).collect()
    }

    pub(super) fn values(
        &mut self,
        ast::Values { explicit_row: _, value_keyword, rows }: &ast::Values,
    ) -> Result<Bound> {
        refuse([(*value_keyword, "VALUE, for VALUES,")])?;
        let mut sources = Vec::<InputColumn>::new();
        for row in rows {
            if row.content.is_empty() || row.content.len() != rows[0].content.len() {
                return plan_err!("the rows of VALUES must all have the same number of values, and at least one");
            }
            sources.push(self.in_level(|this| {
                let cells = row.content.iter().map(|cell| this.expr(cell)).collect::<Result<Vec<_>>>()?;
                Ok((this.provide_for(Tree::unit(), &cells, Clause::plain("VALUES"))?, cells))
            })?);
        }
        let common: CommonType = |a, b| type_union_resolution(&[a.clone(), b.clone()]);
        let types = self.common_types(&Vec::from_iter(sources.iter().map(|(_, row)| &row[..])), common, "VALUES")?;
        let entries = Vec::from_iter((1..).zip(&types).map(|(number, data_type)| {
            let name = format!("column{number}");
            ScopeEntry::new(None, &name, self.columns.add(&name, data_type, Origin::Unknown))
        }));
        let columns = entries.iter().map(|entry| entry.column).collect();
        if sources.iter().flat_map(|(_, row)| row).any(Expr::any_column_refs) {
            return Ok(Bound {
                tree: Tree::union(self.with_common_types(sources, common, "VALUES")?, columns),
                entries,
            });
        }
        let conformed = |(_, row): InputColumn| {
            row.into_iter().zip(&types).map(|(cell, to)| cell.cast_to(to, &self.columns)).collect()
        };
        let rows = sources.into_iter().map(conformed).collect::<Result<_>>()?;
        Ok(Bound { tree: Tree::new(Op::Values(rows), Vec::new(), columns), entries })
    }
}

type CommonType = fn(&DataType, &DataType) -> Option<DataType>;

/// Keeps a long chain of UNION ALL one operator.
fn inputs_of_union(tree: Tree) -> Vec<Tree> {
    if matches!(tree.op, Op::Union) { tree.inputs.clone() } else { vec![tree] }
}
