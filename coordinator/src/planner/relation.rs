//! The planner's own algebra. A relation offers all the columns below it; those that nobody reads are dropped later.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::DataType;
use datafusion_expr::Expr;
use evenkeel_common::plan::window::{Frame, WindowFunction};
use evenkeel_common::plan::{JoinKind, Series, Side};
use evenkeel_common::{NodeId, OpId, Result};

use crate::catalog::Table;
use crate::sql::columns::{Col, ColSet, Columns};

#[derive(Clone)]
pub struct Relation {
    pub node: Box<RelationOp>,
    pub columns: Vec<Col>,
    /// An estimate.
    pub rows: f64,
    /// Its place in the statement, once that has been numbered.
    pub id: usize,
}

/// Where a variant reads columns by position, they are the relation's `columns`.
#[derive(Clone)]
pub enum RelationOp {
    Scan {
        name: String,
        table: Table,
        fields: Vec<usize>,
    },
    Values(RecordBatch),
    Series(Series),
    Filter {
        input: Relation,
        predicate: Expr,
        /// Over a scan, the rows of its table's sample that pass.
        sampled: Option<Sampled>,
    },
    /// Adds computed columns.
    Map {
        input: Relation,
        computed: Vec<(Col, Expr)>,
    },
    Join {
        left: Relation,
        right: Relation,
        join: Join,
    },
    Aggregate {
        input: Relation,
        keys: Vec<Col>,
        calls: Vec<(Col, Expr)>,
    },
    Sort {
        input: Relation,
        keys: Vec<SortKey>,
        skip: usize,
        fetch: Option<usize>,
    },
    /// Adds a column for each call.
    Window {
        input: Relation,
        window: Window,
    },
    Limit {
        input: Relation,
        skip: usize,
        fetch: Option<usize>,
    },
    /// Each input's columns go to the union's by position.
    Union(Vec<(Relation, Vec<Col>)>),
    /// Reads one of the statement's stores.
    Replay(usize),
    /// Rows that an earlier plan of this query has stored.
    Kept(Kept),
    /// Its columns are those of the input by position, with items in place of the `lists`.
    Unnest {
        input: Export,
        lists: Vec<usize>,
        keeps_empty: bool,
    },
    /// The rows that the last iteration of the recursion with this name gave.
    WorkTable(String),
    /// The first rows and those of the step, each with the columns that go to the recursion's by position.
    Recursion {
        name: String,
        terms: [(Relation, Vec<Col>); 2],
        is_distinct: bool,
    },
}

#[derive(Clone)]
pub struct Sampled {
    pub passing: BooleanBuffer,
    /// Whether the sample has told the share that passes, and not a guess.
    pub is_decisive: bool,
}

#[derive(Clone)]
pub struct Kept {
    pub store: OpId,
    /// The relation that they are the rows of, which still tells how many values its columns have.
    pub was: Arc<Relation>,
    pub home: Vec<NodeId>,
    /// The joins further up whose runtime filters it has passed, each by its build's first key, with the share of rows
    /// that it was expected to let through. They will not drop those rows again.
    pub filtered_by: Vec<(Col, f64)>,
}

/// Window functions with one partitioning and one order.
#[derive(Clone)]
pub struct Window {
    pub partition: Vec<Col>,
    pub order: Vec<SortKey>,
    pub calls: Vec<WindowCall>,
    /// If only each partition's first rows are read: how many, and whether with the last one's peers.
    pub top: Option<(usize, bool)>,
}

#[derive(Clone)]
pub struct WindowCall {
    pub column: Col,
    pub name: String,
    pub function: WindowFunction,
    pub frame: Frame,
    /// The types of a short state that stands for any number of rows, if the function has one.
    pub state: Vec<DataType>,
}

/// A join, as if the left input probed the right. Which does is decided last.
#[derive(Clone)]
pub struct Join {
    pub kind: JoinKind,
    pub keys: Vec<(Col, Col)>,
    pub nulls_match: bool,
    pub residual: Option<Expr>,
    pub mark: Option<Col>,
    /// Whether a rewrite has put it where it is, so that it must not be ordered again.
    pub is_placed: bool,
}

impl Join {
    pub fn new(kind: JoinKind, keys: Vec<(Col, Col)>, residual: Option<Expr>) -> Self {
        Self { kind, keys, nulls_match: false, residual, mark: None, is_placed: false }
    }

    /// The same join with its inputs exchanged.
    pub fn swapped(&self) -> Self {
        Self {
            kind: self.kind.swapped(),
            keys: self.keys.iter().map(|(left, right)| (*right, *left)).collect(),
            ..self.clone()
        }
    }

    /// The column of `input` that `key` equals in every pair, or else `key` itself.
    pub fn twin_in(&self, input: &Relation, key: Col) -> Col {
        let mut pairs = self.keys.iter().flat_map(|(left, right)| [(*left, *right), (*right, *left)]);
        pairs.find(|(own, twin)| *own == key && input.columns.contains(twin)).map_or(key, |(_, twin)| twin)
    }

    /// Whether every row of its result has had a partner.
    pub fn needs_partners(&self) -> bool {
        matches!(self.kind, JoinKind::Inner | JoinKind::Semi(_))
    }

    /// The columns of both inputs that its condition reads.
    pub fn reads(&self) -> ColSet {
        let keys = self.keys.iter().flat_map(|(left, right)| [*left, *right]);
        keys.chain(self.residual.iter().flat_map(Col::read_by)).collect()
    }
}

#[derive(Clone, Copy)]
pub struct SortKey {
    pub column: Col,
    pub descending: bool,
    pub nulls_first: bool,
}

impl SortKey {
    pub fn ascending(column: Col) -> Self {
        Self { column, descending: false, nulls_first: false }
    }
}

/// A relation for a reader that takes columns by position. `sources` may repeat, so each has a name of its own.
#[derive(Clone)]
pub struct Export {
    pub relation: Relation,
    pub sources: Vec<Col>,
    pub names: Vec<Col>,
}

impl Export {
    pub fn new(relation: Relation, sources: Vec<Col>, columns: &mut Columns) -> Self {
        Self { relation, names: sources.iter().map(|source| columns.copy(*source)).collect(), sources }
    }
}

impl Relation {
    pub fn new(node: RelationOp, columns: Vec<Col>, rows: f64) -> Self {
        Self { node: Box::new(node), columns, rows: rows.clamp(1.0, 1e30), id: 0 }
    }

    /// A relation with this one's columns.
    pub fn under(self, rows: f64, node: impl FnOnce(Self) -> RelationOp) -> Self {
        let columns = self.columns.clone();
        Self::new(node(self), columns, rows)
    }

    /// This relation with a column for each of `exprs`, computed unless it is one already.
    pub fn with(self, exprs: Vec<(String, Expr)>, columns: &mut Columns) -> Result<(Self, Vec<Col>)> {
        let mut computed = Vec::new();
        let found = exprs.into_iter().map(|(name, expr)| {
            if let Some(column) = Col::of(&expr) {
                return Ok(column);
            }
            let column = columns.computed(&name, &expr)?;
            computed.push((column, expr));
            Ok(column)
        });
        let found = found.collect::<Result<_>>()?;
        if computed.is_empty() {
            return Ok((self, found));
        }
        let (all, rows) =
            (self.columns.iter().chain(computed.iter().map(|(column, _)| column)).copied().collect(), self.rows);
        Ok((Self::new(RelationOp::Map { input: self, computed }, all, rows), found))
    }

    /// The same for one expression.
    pub fn with_one(self, name: &str, expr: Expr, columns: &mut Columns) -> Result<(Self, Col)> {
        self.with(vec![(name.to_owned(), expr)], columns).map(|(relation, found)| (relation, found[0]))
    }

    pub fn join_giving(self, right: Self, join: Join, rows: f64) -> Self {
        let shown = [(Side::Probe, &self), (Side::Build, &right)].into_iter();
        let shown = shown.filter(|(side, _)| join.kind.emits_pairs() || join.kind.tracks_matches_of(*side));
        let columns = shown.flat_map(|(_, input)| &input.columns).chain(&join.mark).copied().collect();
        Self::new(RelationOp::Join { left: self, right, join }, columns, rows)
    }

    pub fn limit(mut self, skip: usize, fetch: Option<usize>) -> Self {
        let rows = (self.rows - skip as f64).min(fetch.map_or(f64::MAX, |fetch| fetch as f64));
        // A sort knows each row's position, and need not put those that are skipped in order.
        if let RelationOp::Sort { skip: own_skip, fetch: own_fetch, .. } = &mut *self.node {
            *own_fetch = own_fetch.map(|own| own.saturating_sub(skip)).into_iter().chain(fetch).min();
            *own_skip = own_skip.saturating_add(skip);
            return Self::new(*self.node, self.columns, rows);
        }
        self.under(rows, |input| RelationOp::Limit { input, skip, fetch })
    }

    /// This relation with just the columns `kept`, and the `computed` ones.
    pub fn project(self, kept: &[Col], computed: Vec<(Col, Expr)>) -> Self {
        let (all, rows) = (kept.iter().chain(computed.iter().map(|(column, _)| column)).copied().collect(), self.rows);
        Self::new(RelationOp::Map { input: self, computed }, all, rows)
    }

    pub fn window(self, window: Window) -> Self {
        let (all, rows) =
            (self.columns.iter().copied().chain(window.calls.iter().map(|call| call.column)).collect(), self.rows);
        Self::new(RelationOp::Window { input: self, window }, all, rows)
    }

    /// UNION ALL of relations that all have `columns`.
    pub fn union(inputs: Vec<Self>, columns: Vec<Col>) -> Self {
        let rows = inputs.iter().map(|input| input.rows).sum();
        Self::new(RelationOp::Union(inputs.into_iter().map(|input| (input, columns.clone())).collect()), columns, rows)
    }
}

/// Lists a relation's inputs, by shared or by mutable references.
macro_rules! inputs {
    ($node:expr, $iter:ident) => {
        match $node {
            RelationOp::Filter { input, .. }
            | RelationOp::Map { input, .. }
            | RelationOp::Aggregate { input, .. }
            | RelationOp::Sort { input, .. }
            | RelationOp::Window { input, .. }
            | RelationOp::Limit { input, .. }
            | RelationOp::Unnest { input: Export { relation: input, .. }, .. } => vec![input],
            RelationOp::Join { left, right, .. } => vec![left, right],
            RelationOp::Union(inputs) => inputs.$iter().map(|(input, _)| input).collect(),
            RelationOp::Recursion { terms, .. } => terms.$iter().map(|(input, _)| input).collect(),
            RelationOp::Scan { .. } | RelationOp::Values(_) | RelationOp::Series(_) => Vec::new(),
            RelationOp::Replay(_) | RelationOp::Kept(_) | RelationOp::WorkTable(_) => Vec::new(),
        }
    };
}

impl Relation {
    pub fn inputs(&self) -> Vec<&Self> {
        inputs!(&*self.node, iter)
    }

    pub fn inputs_mut(&mut self) -> Vec<&mut Self> {
        inputs!(&mut *self.node, iter_mut)
    }

    /// Itself and all relations below it.
    pub fn all(&self) -> Vec<&Self> {
        let (mut all, mut at) = (vec![self], 0);
        while let Some(relation) = all.get(at) {
            all.extend(relation.inputs());
            at += 1;
        }
        all
    }

    /// The runtime filters from further up that its kept rows have passed.
    pub fn filtered_by(&self) -> impl Iterator<Item = (Col, f64)> {
        let of = |relation: &Self| {
            if let RelationOp::Kept(kept) = &*relation.node { kept.filtered_by.clone() } else { Vec::new() }
        };
        self.all().into_iter().flat_map(of)
    }

    /// Takes the relation out, and leaves one that is only good for being replaced.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(RelationOp::Union(Vec::new()), Vec::new(), 0.0))
    }
}
