//! The planner's own algebra. A relation offers all the columns below it; those that nobody reads are dropped later.

use arrow::array::RecordBatch;
use datafusion::logical_expr::Expr;
use evenkeel_common::Result;
use evenkeel_common::plan::{JoinKind, Program, Side, Split};

use crate::catalog::Table;
use crate::sql::columns::{Col, ColSet, Columns};

pub struct Relation {
    pub node: Box<RelationOp>,
    pub columns: Vec<Col>,
    /// An estimate.
    pub rows: f64,
}

/// Where a variant reads columns by position, they are the relation's `columns`.
pub enum RelationOp {
    Scan {
        name: String,
        table: Table,
        fields: Vec<usize>,
    },
    Values(RecordBatch),
    Filter {
        input: Relation,
        predicate: Expr,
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
        fetch: Option<usize>,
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
    /// Its columns are those of the input by position, with items in place of the `lists`.
    Unnest {
        input: Export,
        lists: Vec<usize>,
        keeps_empty: bool,
    },
    Delegate {
        label: String,
        program: Program,
        inputs: Vec<Export>,
        split: Split,
    },
}

/// A join, as if the left input probed the right. Which does is decided last.
#[derive(Clone)]
pub struct Join {
    pub kind: JoinKind,
    pub keys: Vec<(Col, Col)>,
    pub nulls_match: bool,
    pub residual: Option<Expr>,
    pub mark: Option<Col>,
}

impl Join {
    pub fn new(kind: JoinKind, keys: Vec<(Col, Col)>, residual: Option<Expr>) -> Self {
        Self { kind, keys, nulls_match: false, residual, mark: None }
    }

    /// The columns of both inputs that its condition reads.
    pub fn reads(&self) -> ColSet {
        let keys = self.keys.iter().flat_map(|(left, right)| [*left, *right]);
        keys.chain(self.residual.iter().flat_map(Col::read_by)).collect()
    }
}

pub struct SortKey {
    pub column: Col,
    pub descending: bool,
    pub nulls_first: bool,
}

/// A relation for a reader that takes columns by position. `sources` may repeat, so each has a name of its own.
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
        Self { node: Box::new(node), columns, rows: rows.clamp(1.0, 1e30) }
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

    pub fn limit(self, skip: usize, fetch: Option<usize>) -> Self {
        let rows = (self.rows - skip as f64).min(fetch.map_or(f64::MAX, |fetch| fetch as f64));
        self.under(rows, |input| RelationOp::Limit { input, skip, fetch })
    }
}
