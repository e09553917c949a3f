//! What each operator's rows are made from, and whether another run would make the same.

use datafusion_expr::Expr;
use evenkeel_common::OpId;
use evenkeel_common::plan::{Expression, Kind, Operator, Plan, Stage, Target};

/// The aggregates whose results do not depend on the order of their input, unless they add floats.
const COMMUTATIVE: [&str; 7] = ["count", "sum", "avg", "min", "max", "bool_and", "bool_or"];

/// The operators that `op` needs to have run: its producers, its partner, its step and the builds of its runtime filters.
pub fn inputs(plan: &Plan, op: OpId) -> impl Iterator<Item = OpId> {
    let named = match &plan[op].kind {
        Kind::Scan(scan) => scan.runtime_filters.iter().map(|(build, _)| *build).collect(),
        Kind::Choose { stores } => stores.clone(),
        _ => Vec::new(),
    };
    plan.producers(Target::Operator(op)).chain(plan.partner(op)).chain(plan.step_of(op)).chain(named)
}

/// For each operator, whether it is `chosen` or needs one that is.
pub fn depending_on(plan: &Plan, chosen: impl Fn(OpId, &Operator) -> bool) -> Vec<bool> {
    let mut depends = Vec::new();
    for (id, op) in plan.iter() {
        depends.push(chosen(id, op) || inputs(plan, id).any(|input| depends[input.index()]));
    }
    depends
}

pub fn has_limit(op: &Operator) -> bool {
    op.stages.iter().any(|stage| matches!(stage, Stage::Limit { .. }))
}

/// Whether an operator might emit other rows from the same input.
pub fn varies(op: &Operator) -> bool {
    let is_volatile = |stage: &Stage| match stage {
        Stage::Filter { predicate, .. } => predicate.is_volatile(),
        Stage::Project { exprs, .. } => exprs.iter().any(|expr| expr.is_volatile()),
        Stage::Limit { .. } => false,
    };
    let is_commutative = |call: &Expression| {
        let is_listed =
            matches!(call.0.clone().unalias(), Expr::AggregateFunction(it) if COMMUTATIVE.contains(&it.func.name()));
        is_listed && !call.is_volatile()
    };
    let by_kind = match &op.kind {
        Kind::Build(join) => join.residual.as_ref().is_some_and(|residual| residual.predicate.is_volatile()),
        Kind::Combine(spec) => {
            !spec.calls.iter().all(is_commutative) || op.input.fields().iter().any(|it| it.data_type().is_floating())
        }
        // Peers come in any order.
        Kind::Sort { skip, fetch, .. } => *skip > 0 || fetch.is_some(),
        kind => matches!(kind, Kind::Window { .. }),
    };
    by_kind || has_limit(op) || op.stages.iter().any(is_volatile)
}

/// Gives the operators that `op` names other ids. It no longer waits for one that gets none, nor sends it rows.
pub fn renumber(op: &mut Operator, new: impl Fn(OpId) -> Option<OpId>) {
    op.after = op.after.iter().filter_map(|blocker| new(*blocker)).collect();
    op.output.take_if(|edge| matches!(edge.to, Target::Operator(to) if new(to).is_none()));
    let mut named: Vec<&mut OpId> = match &mut op.kind {
        Kind::Scan(scan) => {
            let builds = scan.runtime_filters.iter_mut().map(|(build, _)| build);
            builds.chain(scan.top_n.iter_mut().map(|(top, _)| top)).collect()
        }
        Kind::Probe { build: other }
        | Kind::UnmatchedScan { probe: other }
        | Kind::Distribute { sample: other, .. }
        | Kind::Sort { buckets: other, .. }
        | Kind::Neighbours { buckets: other }
        | Kind::Window { neighbours: other, .. }
        | Kind::Replay { store: other }
        | Kind::Recursion { store: other, .. } => vec![other],
        Kind::RangeBuckets(spec) => spec.distribute.iter_mut().collect(),
        Kind::Choose { stores } => stores.iter_mut().collect(),
        Kind::Values(_) | Kind::Series(_) | Kind::Build(_) | Kind::Aggregate(_) | Kind::Combine(_) => Vec::new(),
        Kind::TopN(_) | Kind::Sample { .. } | Kind::Concatenate | Kind::Union | Kind::Store => Vec::new(),
        Kind::Inherit { .. } | Kind::Restore(_) | Kind::Unnest { .. } | Kind::Sink(_) => Vec::new(),
    };
    named.extend(&mut op.repeated_by);
    if let Some(Target::Operator(to)) = op.output.as_mut().map(|edge| &mut edge.to) {
        named.push(to);
    }
    named.into_iter().for_each(|id| *id = new(*id).expect("an operator is kept with those that it needs"));
}
