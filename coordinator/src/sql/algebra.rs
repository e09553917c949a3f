//! The logical algebra that the binder builds.
//!
//! Columns have ids that are unique in a statement. An expression may read a column that its operator's inputs lack:
//! that is an *outer reference*, and a join whose left input supplies one to its right input is a *dependent join*.

use std::rc::Rc;

use arrow::datatypes::DataType;
use datafusion_common::Result;
use datafusion_expr::expr::{Sort, WindowFunction};
use datafusion_expr::{Expr, LogicalPlan, Operator, WindowFrame, binary_expr};
use datafusion_functions_aggregate::first_last::first_value_udaf;
use datafusion_functions_window::expr_fn::row_number;
use evenkeel_common::expr::functions::comparable::COMPARABLE;

use super::columns::{Col, ColSet, Columns};
use super::meaning::comparable;

/// An operator with its inputs. Copies share them.
#[derive(Clone)]
pub struct Tree(Rc<TreeNode>);

pub struct TreeNode {
    pub op: Op,
    pub inputs: Vec<Tree>,
    pub columns: Vec<Col>,
    /// The outer references in it and below it that nothing in it supplies.
    pub outer: ColSet,
    /// The outermost recursive query around it whose rows it reads.
    pub recursion: Option<usize>,
}

/// Where a variant has a list, its items make the last of the node's columns, by position.
#[derive(Clone)]
pub enum Op {
    /// A table, or a table function.
    Scan(LogicalPlan),
    /// Rows of constants.
    Values(Vec<Vec<Expr>>),
    /// The rows of a query that may have other readers.
    Shared(Rc<Shared>),
    /// The rows that the last round of a recursive query gave. The set is the outer references that they carry.
    WorkTable(usize, ColSet),
    /// Keeps the rows that pass all conditions. Each is a guard for those after it.
    Filter(Vec<Expr>),
    Project(Vec<Expr>),
    Join(JoinKind, Vec<Expr>),
    Aggregate {
        keys: Vec<Col>,
        calls: Vec<Expr>,
    },
    Window(Vec<Expr>),
    /// Gives a row for each position in some lists. With `keeps_empty`, also one where they have no items.
    Unnest {
        lists: Vec<Expr>,
        keeps_empty: bool,
    },
    /// ORDER BY, OFFSET and LIMIT, each of which may be absent.
    Sort {
        keys: Vec<Sort>,
        skip: usize,
        fetch: Option<usize>,
    },
    /// UNION ALL of inputs whose columns have the same types.
    Union,
    /// Its inputs are the first rows, and the query that makes more from a [`Op::WorkTable`].
    Recursive {
        id: usize,
        is_distinct: bool,
    },
}

#[derive(Clone, PartialEq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
    /// Each left row, with a column that says whether it has a match.
    Mark(Col),
    /// Each left row, with the nearest right row that passes this comparison.
    AsOf(Box<Expr>),
}

/// A named query, a view, or a part of the plan that decorrelation reads twice.
pub struct Shared {
    pub name: String,
    pub body: Tree,
    pub reuse: Reuse,
}

/// When the rows of a [`Shared`] query are stored. Otherwise each reader gets a copy of the query.
#[derive(Clone, Copy, PartialEq)]
pub enum Reuse {
    /// If copies could differ, or would multiply other copies. A copy can be filtered for its reader.
    IfNeeded,
    /// If it has several readers and is more than a scan.
    IfRepeated,
    Always,
}

impl std::ops::Deref for Tree {
    type Target = TreeNode;

    fn deref(&self) -> &TreeNode {
        &self.0
    }
}

impl Op {
    pub fn exprs(&self) -> Vec<&Expr> {
        match self {
            Self::Join(JoinKind::AsOf(comparison), on) => on.iter().chain([&**comparison]).collect(),
            Self::Filter(exprs)
            | Self::Project(exprs)
            | Self::Join(_, exprs)
            | Self::Aggregate { calls: exprs, .. }
            | Self::Window(exprs)
            | Self::Unnest { lists: exprs, .. } => exprs.iter().collect(),
            Self::Sort { keys, .. } => keys.iter().map(|key| &key.expr).collect(),
            Self::Scan(_) | Self::Values(_) | Self::Shared(_) | Self::WorkTable(..) | Self::Union => Vec::new(),
            Self::Recursive { .. } => Vec::new(),
        }
    }

    pub fn is_limit(&self) -> bool {
        matches!(self, Self::Sort { skip, fetch, .. } if *skip > 0 || fetch.is_some())
    }
}

pub fn not_distinct(left: Expr, right: Expr) -> Expr {
    binary_expr(left, Operator::IsNotDistinctFrom, right)
}

impl Tree {
    pub fn new(op: Op, inputs: Vec<Tree>, columns: Vec<Col>) -> Self {
        let mut outer: ColSet = op.exprs().into_iter().flat_map(Col::read_by).collect();
        outer.extend(inputs.iter().skip(1).flat_map(|input| &input.outer));
        if !outer.is_empty() {
            let suppliers = if matches!(op, Op::Union | Op::Recursive { .. }) { &[] } else { &inputs[..] };
            suppliers.iter().flat_map(|input| &input.columns).for_each(|column| _ = outer.remove(column));
        }
        outer.extend(inputs.first().into_iter().flat_map(|input| &input.outer));
        let mut recursion = inputs.iter().filter_map(|input| input.recursion).min();
        match &op {
            Op::WorkTable(id, carried) => (recursion, outer) = (Some(*id), carried.clone()),
            Op::Recursive { id, .. } => recursion = recursion.filter(|outermost| outermost != id),
            _ => {}
        }
        Self(Rc::new(TreeNode { op, inputs, columns, outer, recursion }))
    }

    /// One row without columns.
    pub fn unit() -> Self {
        Self::new(Op::Values(vec![Vec::new()]), Vec::new(), Vec::new())
    }

    pub fn is_unit(&self) -> bool {
        matches!(&self.op, Op::Values(rows) if rows.len() == 1 && self.columns.is_empty())
    }

    pub fn input(&self) -> &Tree {
        &self.inputs[0]
    }

    pub fn has(&self, column: Col) -> bool {
        self.columns.contains(&column)
    }

    /// The columns that the operator's list makes, each with its item.
    pub fn made<'a>(&'a self, exprs: &'a [Expr]) -> impl Iterator<Item = (Col, &'a Expr)> {
        self.columns[self.columns.len() - exprs.len()..].iter().copied().zip(exprs)
    }

    /// The same as a list of its own.
    pub fn definitions(&self) -> Vec<(Col, Expr)> {
        let exprs = self.op.exprs();
        self.columns[self.columns.len() - exprs.len()..].iter().copied().zip(exprs.into_iter().cloned()).collect()
    }

    /// Whether `test` holds for it or for an operator below it. Shared queries are not looked into.
    pub fn any(&self, test: &impl Fn(&Tree) -> bool) -> bool {
        test(self) || self.inputs.iter().any(|input| input.any(test))
    }

    /// The same operator over other inputs with the same columns.
    pub fn with_inputs(&self, inputs: Vec<Tree>) -> Self {
        Self::new(self.op.clone(), inputs, self.columns.clone())
    }

    /// An operator that has its input's columns, and then `added`.
    fn over(self, op: Op, added: Vec<Col>) -> Self {
        let columns = [self.columns.clone(), added].concat();
        Self::new(op, vec![self], columns)
    }

    pub fn filter(self, conditions: Vec<Expr>) -> Self {
        if conditions.is_empty() { self } else { self.over(Op::Filter(conditions), Vec::new()) }
    }

    pub fn project(self, outputs: impl IntoIterator<Item = (Col, Expr)>) -> Self {
        let (columns, exprs) = outputs.into_iter().unzip();
        Self::new(Op::Project(exprs), vec![self], columns)
    }

    /// Just the columns `kept`, in that order.
    pub fn keep(self, kept: &[Col], columns: &Columns) -> Self {
        self.project(columns.unchanged(kept))
    }

    /// Adds computed columns. One that is there already is replaced.
    pub fn extend(self, added: Vec<(Col, Expr)>, columns: &Columns) -> Self {
        if added.is_empty() {
            return self;
        }
        let mut outputs = columns.unchanged(&self.columns);
        outputs.retain(|(column, _)| added.iter().all(|(new, _)| new != column));
        self.project(outputs.into_iter().chain(added))
    }

    /// This tree with a different column for each of `exprs`, computed unless it is one of its own already.
    pub fn with(self, exprs: impl IntoIterator<Item = Expr>, columns: &mut Columns) -> Result<(Self, Vec<Col>)> {
        let (mut found, mut added) = (Vec::new(), Vec::new());
        for expr in exprs {
            found.push(match Col::of(&expr).filter(|column| self.has(*column) && !found.contains(column)) {
                Some(column) => column,
                None => {
                    added.push((columns.named_after(&expr)?, expr));
                    added[added.len() - 1].0
                }
            });
        }
        Ok((self.extend(added, columns), found))
    }

    /// The same tree with new ids for `old`, and those ids.
    pub fn rename(self, old: &[Col], columns: &mut Columns) -> (Self, Vec<Col>) {
        let new: Vec<Col> = old.iter().map(|column| columns.copy(*column)).collect();
        let renamed = |column: &Col| old.iter().position(|other| other == column).map_or(*column, |at| new[at]);
        let outputs = Vec::from_iter(self.columns.iter().map(|column| (renamed(column), columns.expr(*column))));
        (self.project(outputs), new)
    }

    pub fn join(self, kind: JoinKind, right: Self, on: Vec<Expr>) -> Self {
        let added = match kind {
            JoinKind::Inner if self.is_unit() => return right.filter(on),
            JoinKind::Inner if right.is_unit() => return self.filter(on),
            JoinKind::Semi | JoinKind::Anti => Vec::new(),
            JoinKind::Mark(mark) => vec![mark],
            _ => right.columns.clone(),
        };
        let columns = [self.columns.clone(), added].concat();
        Self::new(Op::Join(kind, on), vec![self, right], columns)
    }

    /// The columns of a join's left input that its right input reads.
    pub fn correlation(&self) -> Vec<Col> {
        match (&self.op, &self.inputs[..]) {
            (Op::Join(..), [left, right]) => right.outer.iter().copied().filter(|column| left.has(*column)).collect(),
            _ => Vec::new(),
        }
    }

    /// Groups by the bits of `keys`.
    pub fn aggregate(self, keys: Vec<Col>, calls: Vec<(Col, Expr)>) -> Self {
        let (made, calls): (Vec<Col>, Vec<Expr>) = calls.into_iter().unzip();
        let columns = [keys.clone(), made].concat();
        Self::new(Op::Aggregate { keys, calls }, vec![self], columns)
    }

    /// Groups as SQL does: intervals of one length are one group, which shows any of them.
    pub fn group(self, keys: &[Col], mut calls: Vec<(Col, Expr)>, columns: &mut Columns) -> Result<Self> {
        let (intervals, plain): (Vec<Col>, Vec<Col>) =
            keys.iter().partition(|key| matches!(columns.data_type(**key), DataType::Interval(_)));
        let lengths = Vec::from_iter(intervals.iter().map(|key| COMPARABLE.call([columns.expr(*key)])));
        let (tree, lengths) = self.with(lengths, columns)?;
        calls.extend(intervals.iter().map(|key| (*key, first_value_udaf().call(vec![columns.expr(*key)]))));
        Ok(tree.aggregate([plain, lengths].concat(), calls))
    }

    pub fn window(self, calls: Vec<(Col, Expr)>) -> Self {
        let (made, calls) = calls.into_iter().unzip();
        self.over(Op::Window(calls), made)
    }

    /// Adds the number of each row within its partition, from 1.
    pub fn numbered(self, partition: &[Expr], order: Vec<Sort>, columns: &mut Columns) -> Result<(Self, Expr)> {
        let Expr::WindowFunction(mut call) = row_number() else { unreachable!("it is a window function") };
        let WindowFunction { params, .. } = &mut *call;
        params.partition_by = partition.iter().map(|key| comparable(key.clone(), columns)).collect::<Result<_>>()?;
        (params.window_frame, params.order_by) = (WindowFrame::new(None), order);
        let call = Expr::WindowFunction(call);
        let number = columns.computed("row_number", &call)?;
        Ok((self.window(vec![(number, call)]), columns.expr(number)))
    }

    pub fn unnest(self, lists: Vec<(Col, Expr)>, keeps_empty: bool) -> Self {
        let (made, lists) = lists.into_iter().unzip();
        self.over(Op::Unnest { lists, keeps_empty }, made)
    }

    pub fn sort(self, keys: Vec<Sort>) -> Self {
        if keys.is_empty() { self } else { self.over(Op::Sort { keys, skip: 0, fetch: None }, Vec::new()) }
    }

    /// The limit joins a sort that has none yet, so that one operator says which rows are meant.
    pub fn limit(self, skip: usize, fetch: Option<usize>) -> Self {
        let mut below = &self;
        while let Op::Project(_) = below.op {
            below = below.input();
        }
        let is_sorted = matches!(below.op, Op::Sort { .. }) && !below.op.is_limit();
        match &self.op {
            _ if skip == 0 && fetch.is_none() => self,
            Op::Project(_) if is_sorted => self.with_inputs(vec![self.input().clone().limit(skip, fetch)]),
            Op::Sort { keys, .. } if is_sorted => {
                self.input().clone().over(Op::Sort { keys: keys.clone(), skip, fetch }, Vec::new())
            }
            _ => self.over(Op::Sort { keys: Vec::new(), skip, fetch }, Vec::new()),
        }
    }

    pub fn union(inputs: Vec<Tree>, columns: Vec<Col>) -> Self {
        Self::new(Op::Union, inputs, columns)
    }

    /// A tree with the same columns whose copies all give the same rows. What depends on the rows around it cannot be
    /// stored, and is returned as it is.
    pub fn shared(self, name: &str, reuse: Reuse) -> Self {
        if !self.outer.is_empty() || self.recursion.is_some() {
            return self;
        }
        let columns = self.columns.clone();
        Self::new(Op::Shared(Rc::new(Shared { name: name.to_owned(), body: self, reuse })), Vec::new(), columns)
    }
}
