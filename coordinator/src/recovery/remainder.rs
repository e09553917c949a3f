//! Planning what is left of a statement, for the nodes that are there.

use std::collections::BTreeSet;

use evenkeel_common::plan::{Edge, Kind, Operator, Plan, Route, Target};
use evenkeel_common::{NodeId, OpId};
use evenkeel_protocol::messages::Member;

use super::commit::Commit;
use super::lineage;
use super::pipeline::{has_parts, is_streaming};

/// The operators that must still run.
pub struct Needed(Vec<bool>);

impl Needed {
    /// Those that the `roots` need, given the `commits`.
    pub fn new(plan: &Plan, roots: &[OpId], commits: &[Commit]) -> Self {
        let mut committed = vec![0; plan.operators.len()];
        commits.iter().flat_map(Commit::inputs).for_each(|op| committed[op.index()] += 1);
        let mut has_rows_left = Vec::<bool>::new();
        for (id, op) in plan.iter() {
            has_rows_left.push(match op {
                _ if is_streaming(op) => plan.producers(Target::Operator(id)).any(|from| has_rows_left[from.index()]),
                _ if has_parts(op) => committed[id.index()] < op.open_parts().count(),
                _ => committed[id.index()] == 0,
            });
        }
        let (mut needed, mut unvisited) = (vec![false; plan.operators.len()], roots.to_vec());
        unvisited.retain(|op| has_rows_left[op.index()]);
        while let Some(op) = unvisited.pop() {
            if !std::mem::replace(&mut needed[op.index()], true) {
                unvisited.extend(lineage::inputs(plan, op).filter(|input| has_rows_left[input.index()]));
            }
        }
        Self(needed)
    }

    pub fn has(&self, op: OpId) -> bool {
        self.0[op.index()]
    }
}

/// A plan for the work that is not committed.
pub struct Remainder {
    pub plan: Plan,
    /// For each of its operators, the one in the whole plan. One that restores rows has none.
    pub origins: Vec<Option<OpId>>,
}

impl Remainder {
    /// `whole` was made for the nodes with these `names`. None if some part can be read only by a node that is not a member.
    pub fn new(
        whole: &Plan,
        names: &[String],
        needed: &Needed,
        commits: &[Commit],
        members: &[Member],
    ) -> Option<Self> {
        let member = |name: &String| members.iter().position(|member| member.name == *name).map(NodeId::at);
        let everywhere = Vec::from_iter((0..members.len()).map(NodeId::at));
        let speeds = members.iter().map(|member| member.workers as f64).collect();
        let mut this = Self { plan: Plan { speeds, ..Plan::default() }, origins: Vec::new() };
        for (id, op) in whole.iter().filter(|(id, _)| needed.has(*id)) {
            // Edges are local only within one node, or into a home that includes the producer's. Both stay true.
            let home = match op.home[..] {
                [only] => vec![member(&names[only.index()]).unwrap_or(NodeId::at(only.index() % members.len()))],
                _ => everywhere.clone(),
            };
            let into_it = commits.iter().filter(|commit| commit.end == Target::Operator(id));
            let segments = Vec::from_iter(into_it.flat_map(|commit| &commit.segments).map(|segment| {
                (
                    segment.id,
                    segment.holders.iter().find_map(member).expect("only members are asked for their segments"),
                )
            }));
            if !segments.is_empty() {
                let holders = BTreeSet::from_iter(segments.iter().map(|(_, holder)| *holder));
                this.add(restore(whole, id, Kind::Restore(segments), holders.into_iter().collect()), None);
            }
            let parts = commits.iter().flat_map(|commit| &commit.parts).filter(|(source, _)| *source == id);
            let committed_parts = Vec::from_iter(BTreeSet::from_iter(parts.map(|(_, part)| *part)));
            let mut op = Operator { home, committed_parts, busy_ns_max: None, decisions: Vec::new(), ..op.clone() };
            this.deal(&mut op, |owner| member(&names[owner.index()]))?;
            this.add(op, Some(id));
        }
        let mut new_ids = vec![None; whole.operators.len()];
        for (at, origin) in this.origins.iter().enumerate() {
            origin.inspect(|origin| new_ids[origin.index()] = Some(OpId::at(at)));
        }
        this.plan.operators.iter_mut().for_each(|op| lineage::renumber(op, |old| new_ids[old.index()]));
        Some(this)
    }

    fn add(&mut self, op: Operator, origin: Option<OpId>) {
        self.plan.operators.push(op);
        self.origins.push(origin);
    }

    /// Gives a scan's open parts to the nodes of its home by turns, and a part on a node's own disk to that `owner`.
    fn deal(&self, op: &mut Operator, owner: impl Fn(NodeId) -> Option<NodeId>) -> Option<()> {
        let open = Vec::from_iter(op.open_parts());
        let Kind::Scan(scan) = &mut op.kind else { return Some(()) };
        for (part, turn) in open.into_iter().zip(self.plan.turns(&op.home)) {
            let part = &mut scan.parts[part as usize];
            part.node = if scan.files[part.file].listed.is_some() { turn } else { owner(part.node)? };
        }
        Some(())
    }
}

/// An operator that sends rows to `breaker` as its producers do.
fn restore(whole: &Plan, breaker: OpId, kind: Kind, home: Vec<NodeId>) -> Operator {
    let (to, rows) = (Target::Operator(breaker), &whole[breaker].input);
    let edge =
        whole.producers(to).find_map(|producer| whole[producer].output.clone()).expect("its rows came by an edge");
    Operator {
        kind,
        home,
        after: Vec::new(),
        input: Default::default(),
        made: rows.clone(),
        stages: Vec::new(),
        output: Some(if whole[breaker].home.len() == 1 { Edge { to, route: Route::Broadcast } } else { edge }),
        repeated_by: None,
        committed_parts: Vec::new(),
        rows_estimate: whole.producers(to).map(|producer| whole[producer].rows_estimate).sum(),
        work_estimate_ns: 0.0,
        busy_ns_max: None,
        decisions: Vec::new(),
    }
}
