//! The parallel plan: a graph of operators, each with a home, joined by pipelined edges and blocking constraints.

mod explain;
mod expression;
mod join;
mod order;
mod scan;
mod sink;
pub mod text;
mod turns;
mod version;
pub mod window;
mod wire;

use serde::{Deserialize, Serialize};

pub use self::explain::{describe, explain, explain_until};
pub use self::expression::Expression;
pub use self::join::{Distribution, Inequality, Join, JoinColumn, JoinKind, Residual, Side};
pub use self::order::{Order, RangeBuckets, SortKey, TopN};
pub use self::scan::{Format, Part, Piece, Records, Scan, ScanFile, Series};
pub use self::sink::{Codec, Sink, Write, WriteFormat, WriteOptions, Written};
pub use self::version::FileVersion;
pub use self::wire::{Rows, Shape};
use crate::{NodeId, OpId, SegmentId};

/// What the nodes run for one query.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Plan {
    /// Each operator comes after all those that it depends on.
    pub operators: Vec<Operator>,
    /// How much work each node does in a given time, in proportion to the others. If this is empty, all do the same.
    pub speeds: Vec<f64>,
    /// What was decided for the query as a whole.
    pub decisions: Vec<String>,
}

impl std::ops::Index<OpId> for Plan {
    type Output = Operator;

    fn index(&self, op: OpId) -> &Operator {
        &self.operators[op.index()]
    }
}

impl Plan {
    /// The operators with their ids.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (OpId, &Operator)> {
        self.operators.iter().enumerate().map(|(index, operator)| (OpId::at(index), operator))
    }

    /// The operators whose rows go to `target`.
    pub fn producers(&self, target: Target) -> impl Iterator<Item = OpId> {
        self.iter().filter(move |(_, op)| op.output.as_ref().is_some_and(|edge| edge.to == target)).map(|(id, _)| id)
    }

    /// The operator with the same home that keeps the hash table or the rows that `op` works on.
    pub fn partner(&self, op: OpId) -> Option<OpId> {
        match self[op].kind {
            Kind::Probe { build } => Some(build),
            Kind::UnmatchedScan { probe } => Some(probe),
            Kind::Replay { store } | Kind::Recursion { store, .. } => Some(store),
            Kind::Distribute { sample, .. } => Some(sample),
            Kind::RangeBuckets(ref spec) => spec.distribute,
            Kind::Sort { buckets, .. } | Kind::Neighbours { buckets } => Some(buckets),
            Kind::Window { neighbours, .. } => Some(neighbours),
            _ => None,
        }
    }

    /// Whether nothing looks at a store again once `replay` has begun.
    pub fn is_last_reader(&self, replay: OpId) -> bool {
        let store = self.partner(replay);
        let needs_it = |(id, op): (OpId, &Operator)| match &op.kind {
            Kind::Choose { stores } => stores.iter().any(|it| Some(*it) == store) && !self[replay].after.contains(&id),
            _ => id != replay && self.partner(id) == store,
        };
        !self.iterates(replay) && !self.iter().any(needs_it)
    }

    /// The operators that run again in each iteration of `recursion`.
    pub fn step_of(&self, recursion: OpId) -> impl Iterator<Item = OpId> {
        self.iter().filter(move |(_, op)| op.repeated_by == Some(recursion)).map(|(id, _)| id)
    }

    /// Whether `op` can run more than once.
    pub fn iterates(&self, op: OpId) -> bool {
        self[op].repeated_by.is_some() || matches!(self[op].kind, Kind::Recursion { .. })
    }

    /// `op`, and the operators that its rows pass through until one keeps them: the rest of its pipeline chain.
    pub fn chain_from(&self, op: OpId) -> impl Iterator<Item = OpId> {
        std::iter::successors(Some(op), move |at| match self[*at].output.as_ref()?.to {
            Target::Operator(consumer) if *at == op || !self[*at].kind.keeps_rows() => Some(consumer),
            _ => None,
        })
    }

    /// A node's entry in `speeds`.
    pub fn speed(&self, node: NodeId) -> f64 {
        self.speeds.get(node.index()).copied().unwrap_or(1.0)
    }

    /// The nodes of `home` by turns, without end. Each comes up in proportion to its speed.
    pub fn turns<'a>(&self, home: &'a [NodeId]) -> impl Iterator<Item = NodeId> + use<'a> {
        turns::by_weight(home.iter().map(|node| self.speed(*node)).collect()).map(|at| home[at])
    }

    /// The ownership map: for each bucket of `keys`, the node of `home` that its rows go to.
    pub fn owners(&self, home: &[NodeId], keys: &Keys) -> Vec<NodeId> {
        self.turns(home).take(1 << keys.bucket_bits).collect()
    }

    /// The join that `op` is a part of.
    pub fn join_of(&self, op: OpId) -> Option<&Join> {
        match &self[op].kind {
            Kind::Build(join) => Some(join),
            Kind::Probe { build: earlier } | Kind::UnmatchedScan { probe: earlier } => self.join_of(*earlier),
            _ => None,
        }
    }
}

/// One vertex of the plan.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operator {
    /// What it does.
    pub kind: Kind,
    /// The nodes that may run it.
    pub home: Vec<NodeId>,
    /// Its queues are blocked until these have ended: the blocking edge from its partner, and scheduling constraints.
    pub after: Vec<OpId>,
    /// The schema of its input.
    pub input: Shape,
    /// The schema of the batches that it makes, before the stages.
    pub made: Shape,
    /// What is done to each batch that it makes, while that is still in cache.
    pub stages: Vec<Stage>,
    /// The pipelined edge. An operator that only fills a table has none.
    pub output: Option<Edge>,
    /// The innermost recursion whose step it is a part of.
    pub repeated_by: Option<OpId>,
    /// The parts of a scan or a series that an earlier run has committed, in order. They are left out.
    pub committed_parts: Vec<u32>,
    /// The planner's guess at the rows that leave it.
    pub rows_estimate: f64,
    /// The planner's guess at the time that it takes on one worker.
    pub work_estimate_ns: f64,
    /// Set if it got few nodes because it seemed small. If it takes longer on one node, the query is planned again on
    /// all.
    pub busy_ns_max: Option<u64>,
    /// What the planner's policies decided for it, and why.
    pub decisions: Vec<String>,
}

impl Operator {
    /// The numbers of a scan's or a series' parts that are still to be run.
    pub fn open_parts(&self) -> impl Iterator<Item = u32> {
        let parts = match &self.kind {
            Kind::Scan(scan) => scan.parts.len() as u32,
            Kind::Series(series) => series.parts,
            _ => 0,
        };
        (0..parts).filter(|part| self.committed_parts.binary_search(part).is_err())
    }
}

/// The kinds of operator.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum Kind {
    /// Reads a table.
    Scan(Scan),
    /// Emits rows that the statement itself holds.
    Values(Rows),
    /// Emits evenly spaced numbers or times.
    Series(Series),
    /// Fills a join's hash table.
    Build(Box<Join>),
    /// Looks rows up in the table of `build`.
    Probe { build: OpId },
    /// Emits the preserved build rows, once `probe` has marked those that matched.
    UnmatchedScan { probe: OpId },
    /// The first phase of an aggregation: rows in, states out, wherever the rows are.
    Aggregate(Aggregation),
    /// The second phase: merges the states of each group.
    Combine(Aggregation),
    /// Drops rows that cannot be among the first of an order. The sort or window after it finds exactly which are.
    TopN(TopN),
    /// Keeps a node's rows, and emits the keys of about `rows` of them, each with the rows that it stands for.
    Sample { order: Order, rows: usize },
    /// Takes all nodes' samples, chooses up to `buckets_max` ranges, and sends each row that `sample` kept to the owner
    /// of its range.
    Distribute { sample: OpId, buckets_max: usize },
    /// Keeps rows in buckets by range, splits those that are too large, and emits summaries of them.
    RangeBuckets(RangeBuckets),
    /// Takes all nodes' summaries, sorts the `buckets` that have some of the `fetch` rows after the first `skip`, and
    /// emits those rows. One node emits them in order. Several add each row's position.
    Sort { buckets: OpId, skip: usize, fetch: Option<usize> },
    /// Emits a sort's rows in the order of their positions.
    Concatenate,
    /// Takes all nodes' summaries, and sends copies of `buckets` to the nodes whose window frames begin or end in them.
    Neighbours { buckets: OpId },
    /// Takes those copies, and emits for each row its `kept` columns and the values of the window functions.
    Window { neighbours: OpId, kept: Vec<usize> },
    /// Passes on the rows of its producers.
    Union,
    /// Keeps rows for several readers.
    Store,
    /// A store with the rows that `store` had in the query's last plan.
    Inherit { store: OpId },
    /// Holds the `stores` that the rest of the plan reads, and tells their sizes. All that rest waits for its end, so the
    /// coordinator can put another plan in its place.
    Choose { stores: Vec<OpId> },
    /// Emits the rows that `store` kept on this node.
    Replay { store: OpId },
    /// Emits rows that an earlier run has committed. Each segment comes with the node that has it.
    Restore(Vec<(SegmentId, NodeId)>),
    /// Gives a row for each item of the `lists`, which are columns and are read side by side. With `keeps_empty`, a row
    /// without items gives one with NULLs.
    Unnest { lists: Vec<usize>, keeps_empty: bool },
    /// Passes on a recursive query's rows, and only new ones if it `is_distinct`. Each iteration's rows replace those
    /// in `store`, and the step that reads them runs again, until there are none.
    Recursion { store: OpId, is_distinct: bool },
    /// Keeps the result from the client, and emits a [`Written`] for each file or part that it makes of it.
    Sink(Sink),
}

impl Kind {
    /// Whether it emits rows without getting any.
    pub fn starts_chain(&self) -> bool {
        matches!(self, Self::Scan(_) | Self::Values(_) | Self::Series(_) | Self::Replay { .. } | Self::Restore(_))
    }

    /// Whether it emits nothing before its input has ended, and so ends one pipeline chain and begins another.
    pub fn keeps_rows(&self) -> bool {
        use Kind::*;
        matches!(self, Combine(_) | Sample { .. } | Distribute { .. } | RangeBuckets(_))
            || matches!(self, Sort { .. } | Concatenate | Neighbours { .. } | Window { .. })
    }
}

/// A step that is fused into the operator before it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "a variant's text covers its fields")]
pub enum Stage {
    /// Keeps the rows where `predicate` holds, and of them the columns in `keep`.
    Filter { predicate: Expression, keep: Vec<usize> },
    /// Computes the columns of `shape`.
    Project { exprs: Vec<Expression>, shape: Shape },
    /// Drops a node's first `skip` rows, and all after the next `fetch`.
    Limit { skip: usize, fetch: Option<usize> },
}

/// Where an operator's rows go.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Edge {
    /// The consumer.
    pub to: Target,
    /// Which node of the consumer's home gets a row.
    pub route: Route,
}

/// The end of an edge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Target {
    /// An operator's queues.
    Operator(OpId),
    /// Whoever ran the statement.
    Client,
}

/// How rows are distributed to the nodes of a home.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Route {
    /// A row stays on its node.
    Local,
    /// Every node gets every row. For a home of one node, this gathers.
    Broadcast,
    /// A row goes to a holder of its bucket.
    Hash(Keys),
    /// A row goes to the node that its last column names.
    Addressed,
}

/// The columns that are hashed, and how hashes become buckets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Keys {
    /// Positions in the batch.
    pub columns: Vec<usize>,
    /// Whether NULL equals NULL. If not, a row with a NULL key matches nothing and need not travel.
    pub nulls_match: bool,
    /// There are `1 << bucket_bits` buckets.
    pub bucket_bits: u8,
    /// Given if there is one integer key, and it is known to lie in a narrow range on the build side.
    pub range: Option<KeyRange>,
}

/// The `1 << bits` integers from `least` on. A table of such keys is indexed directly.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyRange {
    /// The first.
    pub least: i64,
    /// At least the bits that choose a bucket, and at most 32.
    pub bits: u8,
}

impl KeyRange {
    /// Neighbouring keys go to a bucket in blocks of `1 << block_bits`, so that sorted keys stay close.
    pub fn block_bits(self, bucket_bits: u8) -> u8 {
        const BLOCKS_PER_BUCKET: u32 = 16;
        (self.bits - bucket_bits).saturating_sub(BLOCKS_PER_BUCKET.ilog2() as u8)
    }
}

/// What both phases of an aggregation need to know. Between them, a batch holds the keys and then all states.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Aggregation {
    /// The rows that the first phase takes.
    pub rows: Shape,
    /// The positions of the group keys in `rows`.
    pub keys: Vec<usize>,
    /// The aggregate functions, over `rows`.
    pub calls: Vec<Expression>,
    /// The planner's guess at the number of groups.
    pub groups_estimate: f64,
}
