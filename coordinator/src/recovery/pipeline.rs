//! The pipelines of a plan whose output can be committed.

use evenkeel_common::OpId;
use evenkeel_common::plan::{Kind, Operator, Plan, Target};

use super::lineage;

/// All the operators whose rows flow into one breaker, or to the client, without being kept on the way.
pub struct Pipeline {
    pub end: Target,
    /// Each comes after its producers.
    pub ops: Vec<OpId>,
}

/// Whether an operator keeps all its input, in any order and on any node of its route.
fn is_breaker(op: &Operator) -> bool {
    match &op.kind {
        Kind::RangeBuckets(spec) => spec.distribute.is_none(),
        kind => matches!(kind, Kind::Store | Kind::Build(_) | Kind::Combine(_) | Kind::Sample { .. }),
    }
}

/// Whether an operator's outputs for the pieces of its input together do as well as its output for the whole.
pub fn is_streaming(op: &Operator) -> bool {
    matches!(op.kind, Kind::Probe { .. } | Kind::Union | Kind::Unnest { .. } | Kind::Aggregate(_) | Kind::TopN(_))
}

/// Whether a source can be committed part by part. Any other is committed as a whole, once it has ended.
pub fn has_parts(op: &Operator) -> bool {
    op.open_parts().next().is_some()
}

impl Pipeline {
    pub fn all(plan: &Plan) -> Vec<Self> {
        let breakers = plan.iter().filter(|(_, op)| is_breaker(op)).map(|(id, _)| Target::Operator(id));
        let all = breakers.chain([Target::Client]).map(|end| Self::to(plan, end));
        all.filter(|pipeline| pipeline.is_committable(plan)).collect()
    }

    fn to(plan: &Plan, end: Target) -> Self {
        let (mut ops, mut consumers) = (Vec::new(), vec![end]);
        while let Some(consumer) = consumers.pop() {
            for op in plan.producers(consumer).filter(|op| !matches!(plan[*op].kind, Kind::Restore(_))) {
                ops.push(op);
                consumers.extend(is_streaming(&plan[op]).then_some(Target::Operator(op)));
            }
        }
        ops.sort();
        Self { end, ops }
    }

    fn is_committable(&self, plan: &Plan) -> bool {
        let ops = || self.ops.iter().map(|op| &plan[*op]);
        let does_work = ops().any(|op| !matches!(op.kind, Kind::Replay { .. } | Kind::Values(_)));
        // A limit's count and an iteration are state that no backup holds.
        let is_stateless = ops().all(|op| op.repeated_by.is_none() && !lineage::has_limit(op));
        // Rows that the client has cannot be taken back, so they must agree with any later run.
        let suits_client = || {
            let varying = lineage::depending_on(plan, |_, op| lineage::varies(op));
            self.sources(plan).all(|op| has_parts(&plan[op])) && !self.ops.iter().any(|op| varying[op.index()])
        };
        does_work && is_stateless && (self.end != Target::Client || suits_client())
    }

    pub fn sources<'a>(&'a self, plan: &'a Plan) -> impl Iterator<Item = OpId> + 'a {
        self.ops.iter().copied().filter(|op| !is_streaming(&plan[*op]))
    }

    /// The operators whose output is the pipeline's.
    pub fn last_ops<'a>(&'a self, plan: &'a Plan) -> impl Iterator<Item = OpId> + 'a {
        self.ops.iter().copied().filter(|op| plan[*op].output.as_ref().is_some_and(|edge| edge.to == self.end))
    }
}
