//! Turning the nodes' reports on a pipeline's waves into commits.

use std::collections::BTreeSet;

use evenkeel_common::plan::{Plan, Target};
use evenkeel_common::{NodeId, OpId, SegmentId};
use evenkeel_protocol::waves::{Dues, Settled};

use super::pipeline::{Pipeline, has_parts};

/// A segment of the backup, and the names of the nodes that have it.
pub struct Segment {
    pub id: SegmentId,
    pub bytes: u64,
    pub holders: Vec<String>,
    /// False once a copy has failed for lack of memory.
    pub may_copy: bool,
}

/// Says that its segments are all that a pipeline makes of some input. It is of use only while none of them is lost.
/// The client's rows need no segments.
pub struct Commit {
    pub end: Target,
    /// The input: parts of sources, and sources without parts.
    pub parts: Vec<(OpId, u32)>,
    pub sources: Vec<OpId>,
    pub segments: Vec<Segment>,
    /// The time that it took, by node and operator.
    pub work: Vec<(String, OpId, u64)>,
    /// Whether its segments are worth a copy on a second node.
    pub is_copied: bool,
}

impl Commit {
    fn new(end: Target) -> Self {
        let (parts, sources, segments, work) = Default::default();
        Self { end, parts, sources, segments, work, is_copied: false }
    }

    fn merge(mut self, other: Self) -> Self {
        self.parts.extend(other.parts);
        self.segments.extend(other.segments);
        self.work.extend(other.work);
        self
    }

    pub fn bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.bytes).sum()
    }

    pub fn is_whole(&self) -> bool {
        self.segments.iter().all(|segment| !segment.holders.is_empty())
    }

    /// The operators whose output it holds some of.
    pub fn inputs(&self) -> impl Iterator<Item = OpId> {
        self.parts.iter().map(|(op, _)| *op).chain(self.sources.iter().copied())
    }

    pub fn renumber(&mut self, new: impl Fn(OpId) -> OpId) {
        let ops = self.parts.iter_mut().map(|(op, _)| op).chain(&mut self.sources);
        ops.chain(self.work.iter_mut().map(|(_, op, _)| op)).for_each(|op| *op = new(*op));
        if let Target::Operator(breaker) = &mut self.end {
            *breaker = new(*breaker);
        }
    }
}

/// A pipeline of a running plan.
pub struct PipelineProgress {
    pub pipeline: Pipeline,
    /// By node, what has been reported since the last commit.
    shares: Vec<Commit>,
    /// By node, the time of each operator at the last report.
    busy_ns: Vec<Vec<u64>>,
    /// The sources without parts, until they are committed.
    whole_sources: Vec<OpId>,
    /// The batches and the steals between nodes, at the last commit.
    crossings: u64,
    parts_begun: usize,
    /// Set once an operator has put rows off until its end. Only the pipeline's end can then be committed.
    defers_rows: bool,
}

impl PipelineProgress {
    pub fn new(pipeline: Pipeline, plan: &Plan, nodes: usize) -> Self {
        Self {
            shares: (0..nodes).map(|_| Commit::new(pipeline.end)).collect(),
            busy_ns: vec![vec![0; pipeline.ops.len()]; nodes],
            whole_sources: Vec::from_iter(pipeline.sources(plan).filter(|op| !has_parts(&plan[*op]))),
            crossings: 0,
            parts_begun: 0,
            defers_rows: false,
            pipeline,
        }
    }

    pub fn has_ended(&self, ended: &BTreeSet<OpId>) -> bool {
        self.pipeline.ops.iter().all(|op| ended.contains(op))
    }

    /// Whether parts are running through it, and it would come to rest if no more were begun.
    pub fn can_end_wave(&self, plan: &Plan, ended: &BTreeSet<OpId>) -> bool {
        let is_unblocked = |op: &OpId| plan[*op].after.iter().all(|blocker| ended.contains(blocker));
        !self.defers_rows
            && self.pipeline.ops.iter().all(is_unblocked)
            && self.whole_sources.iter().all(|op| ended.contains(op))
            && self.pipeline.sources(plan).any(|op| !ended.contains(&op))
    }

    /// The time that its other parts will take, by those so far.
    pub fn work_left_ns(&self, plan: &Plan) -> u64 {
        let parts: usize = self.pipeline.ops.iter().map(|op| plan[*op].open_parts().count()).sum();
        let busy_ns: u64 = self.busy_ns.iter().flatten().sum();
        busy_ns.checked_div(self.parts_begun as u64).unwrap_or(0) * (parts - self.parts_begun) as u64
    }

    pub fn on_report(&mut self, (node, name): (NodeId, &str), round: u32, report: &Settled) {
        let share = &mut self.shares[node.index()];
        for (op, known_ns) in self.pipeline.ops.iter().zip(&mut self.busy_ns[node.index()]) {
            let (wave, busy_ns) = (&report.ops[op], report.busy_ns[op.index()]);
            share.parts.extend(wave.parts.iter().map(|part| (*op, *part)));
            share.work.push((name.to_owned(), *op, busy_ns - std::mem::replace(known_ns, busy_ns)));
            self.parts_begun += wave.parts.len();
            self.defers_rows |= wave.defers_rows;
        }
        for (breaker, bytes) in report.segments.iter().filter(|(to, _)| Target::Operator(*to) == share.end) {
            let (id, holders) = (SegmentId { round, breaker: *breaker, node }, bytes.map(|_| name.to_owned()));
            share.segments.push(Segment {
                id,
                bytes: bytes.unwrap_or(0),
                holders: Vec::from_iter(holders),
                may_copy: true,
            });
        }
    }

    /// The commits of a wave that has ended with these `dues`. The pipeline `had_ended` if that was so before the wave's first round.
    pub fn commit(&mut self, dues: &Dues, had_ended: bool) -> Vec<Commit> {
        if self.defers_rows && !had_ended {
            return Vec::new();
        }
        let own =
            dues.iter().filter(|((to, _), _)| matches!(to, Target::Operator(op) if self.pipeline.ops.contains(op)));
        let crossings = own.map(|(_, due)| due.batches + due.steals).sum();
        let has_crossed = std::mem::replace(&mut self.crossings, crossings) != crossings;
        let shares = self.shares.iter_mut().map(|share| std::mem::replace(share, Commit::new(self.pipeline.end)));
        // While rows stay on their nodes, a node's segments come from its own parts, and do not depend on another's.
        let commits = match has_crossed || !self.whole_sources.is_empty() {
            true => {
                let sources = std::mem::take(&mut self.whole_sources);
                vec![shares.fold(Commit { sources, ..Commit::new(self.pipeline.end) }, Commit::merge)]
            }
            false => shares.collect(),
        };
        commits.into_iter().filter(|commit| commit.is_whole() && commit.inputs().next().is_some()).collect()
    }
}
