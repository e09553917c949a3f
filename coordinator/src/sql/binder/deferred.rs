//! Columns that expressions read before any operator computes them, and adding those operators.

use std::rc::Rc;

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_common::{ScalarValue, plan_err};
use datafusion_expr::utils::split_conjunction_owned;
use datafusion_expr::{BinaryExpr, Expr, ExprSchemable, Operator, lit};

use super::Binder;
use crate::sql::algebra::{JoinKind, Tree};
use crate::sql::columns::{Col, ColSet, Origin};
use crate::sql::meaning::{balanced, guards};

#[derive(Clone)]
pub enum Deferred {
    Aggregate(Expr),
    /// The arguments of GROUPING.
    Grouping(Vec<Expr>),
    Window(Expr),
    Unnest {
        list: Expr,
        keeps_empty: bool,
    },
    /// A call such as `random()`. As a column, it has one value in a row however often it is read.
    Volatile(Expr),
    /// One of the columns that a join with a subquery adds.
    Subquery(Rc<Subquery>),
}

#[derive(Clone)]
pub struct Subquery {
    pub kind: JoinKind,
    pub tree: Tree,
    pub on: Vec<Expr>,
}

impl Deferred {
    pub fn exprs(&self) -> &[Expr] {
        match self {
            Self::Aggregate(expr) | Self::Window(expr) | Self::Unnest { list: expr, .. } | Self::Volatile(expr) => {
                std::slice::from_ref(expr)
            }
            Self::Grouping(exprs) => exprs,
            Self::Subquery(subquery) => &subquery.on,
        }
    }

    /// The columns that computing it takes.
    pub fn reads(&self) -> ColSet {
        let read = self.exprs().iter().flat_map(Col::read_by);
        match self {
            Self::Subquery(it) => read.filter(|column| !it.tree.has(*column)).chain(it.tree.outer.clone()).collect(),
            _ => read.collect(),
        }
    }

    /// Whether both are the same call, which need be computed only once.
    fn is_same(&self, other: &Self) -> bool {
        let is_same_kind = match (self, other) {
            (Self::Unnest { keeps_empty, .. }, Self::Unnest { keeps_empty: others, .. }) => keeps_empty == others,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        };
        is_same_kind && self.exprs() == other.exprs()
    }
}

/// A place in a query, with the calls that it may have.
#[derive(Clone, Copy)]
pub struct Clause {
    pub name: &'static str,
    pub takes_windows: bool,
    pub takes_unnest: bool,
}

impl Clause {
    pub const SELECT: Self = Self { name: "this select list", takes_windows: true, takes_unnest: true };

    pub const fn plain(name: &'static str) -> Self {
        Self { name, takes_windows: false, takes_unnest: false }
    }
}

impl Binder<'_> {
    pub(super) fn defer(&mut self, call: Deferred, name: &str, data_type: &DataType) -> Expr {
        self.defer_in(self.levels.len() - 1, call, name, data_type)
    }

    fn defer_in(&mut self, level: usize, call: Deferred, name: &str, data_type: &DataType) -> Expr {
        let level = &mut self.levels[level];
        let may_reuse = level.reuses_volatile_calls || !matches!(call, Deferred::Volatile(_));
        let same = level.deferred.iter().find(|(_, other)| may_reuse && other.is_same(&call));
        let column = same.map_or_else(|| self.columns.add(name, data_type, Origin::Unknown), |(column, _)| *column);
        level.deferred.insert(column, call);
        self.columns.expr(column)
    }

    pub(super) fn defer_volatile(&mut self, call: Expr) -> Result<Expr> {
        let (name, data_type) = (call.schema_name().to_string(), call.get_type(&self.columns)?);
        Ok(self.defer(Deferred::Volatile(call), &name, &data_type))
    }

    pub(super) fn defer_unnest(&mut self, list: Expr, keeps_empty: bool) -> Result<Expr> {
        match list.get_type(&self.columns)? {
            DataType::List(item)
            | DataType::LargeList(item)
            | DataType::FixedSizeList(item, _)
            | DataType::ListView(item)
            | DataType::LargeListView(item) => {
                Ok(self.defer(Deferred::Unnest { list, keeps_empty }, "item", item.data_type()))
            }
            DataType::Struct(_) => plan_err!("unnest of a struct must be a whole item of the select list"),
            other => plan_err!("unnest takes a list or a struct, and not {other}"),
        }
    }

    /// An aggregate belongs to the innermost query whose columns it reads.
    pub(super) fn defer_aggregate(&mut self, call: Deferred, name: &str, data_type: &DataType) -> Expr {
        let read = call.reads();
        let owner = self.levels.iter().rposition(|level| read.iter().any(|column| level.owns(*column)));
        self.defer_in(owner.unwrap_or(self.levels.len() - 1), call, name, data_type)
    }

    /// The columns that `expr` reads, and those that the deferred ones among them read in turn.
    pub(super) fn reads_in_depth(&mut self, expr: &Expr) -> ColSet {
        let (mut found, mut unseen) = (ColSet::new(), Vec::from_iter(Col::read_by(expr)));
        while let Some(column) = unseen.pop() {
            if found.insert(column) {
                unseen.extend(self.level().deferred.get(&column).into_iter().flat_map(Deferred::reads));
            }
        }
        found
    }

    /// `tree`, with the deferred columns that `exprs` read.
    pub(super) fn provide_for<'e>(
        &mut self,
        tree: Tree,
        exprs: impl IntoIterator<Item = &'e Expr>,
        clause: Clause,
    ) -> Result<Tree> {
        self.provide(tree, exprs.into_iter().flat_map(Col::read_by).collect(), clause)
    }

    pub(super) fn provide(&mut self, mut tree: Tree, needed: ColSet, clause: Clause) -> Result<Tree> {
        let (mut windows, mut lists, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for column in needed.into_iter().filter(|column| !tree.has(*column)) {
            match self.level().deferred.get(&column).cloned() {
                None if self.level().owns(column) => return self.not_grouped(column),
                None => {}
                Some(Deferred::Window(call)) if clause.takes_windows => windows.push((column, call)),
                Some(Deferred::Unnest { list, keeps_empty }) if clause.takes_unnest => {
                    lists.push(((column, list), keeps_empty))
                }
                Some(Deferred::Window(_)) => return plan_err!("a window function is not allowed in {}", clause.name),
                Some(Deferred::Unnest { .. }) => return plan_err!("unnest is not allowed in {}", clause.name),
                Some(Deferred::Aggregate(_) | Deferred::Grouping(_)) => {
                    return plan_err!("an aggregate function is not allowed in {}", clause.name);
                }
                Some(other) => others.push((column, other)),
            }
        }
        if !windows.is_empty() {
            let operands = windows.iter().map(|(_, call)| call);
            tree = self.provide_for(tree, operands, Clause::plain("a window function"))?.window(windows);
        }
        if let Some((_, keeps_empty)) = lists.first().cloned() {
            if lists.iter().any(|(_, other)| *other != keeps_empty) {
                return plan_err!("unnest and unnest_outer cannot be used together");
            }
            tree = self.provide_for(tree, lists.iter().map(|((_, list), _)| list), clause)?;
            let lists = Vec::from_iter(lists.into_iter().map(|(list, _)| list).filter(|(item, _)| !tree.has(*item)));
            tree = tree.unnest(lists, keeps_empty);
        }
        for (column, deferred) in others {
            tree = self.provide(tree, deferred.reads(), clause)?;
            tree = match deferred {
                _ if tree.has(column) => tree,
                Deferred::Subquery(subquery) => self.join_subquery(tree, &subquery),
                call => tree.extend(vec![(column, call.exprs()[0].clone())], &self.columns),
            };
        }
        Ok(tree)
    }

    fn not_grouped(&mut self, column: Col) -> Result<Tree> {
        let entry = self.level().scope.iter().find(|entry| entry.column == column);
        let name = entry.map_or_else(String::new, |entry| entry.full_name().flat_name());
        plan_err!("column '{name}' must be in GROUP BY, or inside an aggregate function")
    }

    /// A subquery that can fail is run only for the rows in which some expression gets to it.
    fn join_subquery(&mut self, tree: Tree, Subquery { kind, tree: right, on }: &Subquery) -> Tree {
        let fails = |part: &Tree| part.op.exprs().into_iter().any(|expr| guards::may_fail(expr, &self.columns));
        if right.outer.is_empty() || !right.any(&fails) {
            return tree.join(kind.clone(), right.clone(), on.clone());
        }
        let level = self.levels.last().expect("clauses are bound inside a level");
        let given = if let JoinKind::Mark(mark) = kind { &[*mark][..] } else { &right.columns };
        let is_known = |condition: &Expr| Col::read_by(condition).iter().all(|it| tree.has(*it) || !level.owns(*it));
        let places =
            level.bound.iter().chain(level.deferred.values().flat_map(Deferred::exprs).filter(|it| !on.contains(it)));
        let places = places.flat_map(|expr| given.iter().flat_map(|column| guards::conditions_for(expr, *column)));
        let places = Vec::from_iter(places.map(|conditions| Vec::from_iter(conditions.into_iter().filter(is_known))));
        if places.is_empty() || places.iter().any(Vec::is_empty) {
            return tree.join(kind.clone(), right.clone(), on.clone());
        }
        let is_needed = balanced(Operator::Or, places.into_iter().map(|it| balanced(Operator::And, it)).collect());
        let kind = if *kind == JoinKind::Inner { JoinKind::Left } else { kind.clone() };
        tree.join(kind, right.clone(), [&[is_needed], &on[..]].concat())
    }

    /// The rows of `tree` for which `condition` is true.
    pub(super) fn restrict(&mut self, mut tree: Tree, condition: Expr, clause: Clause) -> Result<Tree> {
        // StealPlan that need no operator come first, so that subqueries see fewer rows.
        let (mut plain, mut waiting) = (Vec::new(), Vec::new());
        for term in terms_of(condition) {
            let is_ready = Col::read_by(&term).into_iter().all(|it| tree.has(it) || !self.level().owns(it));
            let may_lead = waiting.is_empty() || !guards::may_fail(&term, &self.columns);
            (if is_ready && may_lead { &mut plain } else { &mut waiting }).push(term);
        }
        tree = tree.filter(plain);
        for term in waiting {
            let (mark, kind) = match &term {
                Expr::Not(mark) => (Col::of(mark), JoinKind::Anti),
                mark => (Col::of(mark), JoinKind::Semi),
            };
            tree = match mark.filter(|mark| !tree.has(*mark)).and_then(|mark| self.level().deferred.get(&mark).cloned())
            {
                Some(ref test @ Deferred::Subquery(ref subquery)) if matches!(subquery.kind, JoinKind::Mark(_)) => {
                    self.provide(tree, test.reads(), clause)?.join(kind, subquery.tree.clone(), subquery.on.clone())
                }
                _ => self.provide_for(tree, [&term], clause)?.filter(vec![term]),
            };
        }
        Ok(tree)
    }
}

/// The terms that must all be true for `condition` to be.
pub fn terms_of(condition: Expr) -> Vec<Expr> {
    split_conjunction_owned(true_when(condition, true)).into_iter().filter(|term| *term != lit(true)).collect()
}

/// An expression that is true when `condition` has the value `wanted`. Where it is not, NULL and false are all one,
/// which spares a filter most of the work of IN.
fn true_when(condition: Expr, wanted: bool) -> Expr {
    match condition {
        Expr::Not(inner) => true_when(*inner, !wanted),
        Expr::Literal(ScalarValue::Boolean(value), _) => lit(value == Some(wanted)),
        Expr::BinaryExpr(BinaryExpr { left, op: joint @ (Operator::And | Operator::Or), right }) => {
            let needs_both = (joint == Operator::And) == wanted;
            match [true_when(*left, wanted), true_when(*right, wanted)] {
                [neutral, other] | [other, neutral] if neutral == lit(needs_both) => other,
                [decisive, _] | [_, decisive] if decisive == lit(!needs_both) => decisive,
                [left, right] if needs_both => left.and(right),
                [left, right] => left.or(right),
            }
        }
        other if wanted => other,
        other => !other,
    }
}
