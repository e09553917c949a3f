//! Measuring a fragment's pipeline chains, so that an I/O-bound one can be paired with a CPU-bound one.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use evenkeel_common::OpId;
use evenkeel_common::policy::pairing::Task;

use super::Fragment;
use crate::operators::Scan;
use crate::task::Activation;

impl Fragment {
    /// The scans that have parts left. Each comes with its chain's measured rate, once it has begun a part.
    pub fn chains(&self) -> Vec<(OpId, Option<Task>)> {
        let chain = |op: OpId| {
            let state = self.state(op);
            state.priority_ns.store(0, Relaxed);
            let scan = state.operator_as::<Scan>().filter(|_| self.settings.pairing)?;
            let mut left = 0.0;
            state.queues.inspect(|activation| left += f64::from(matches!(activation, Activation::Trigger(_))));
            let (begun, seconds) = (self.metrics[op].triggers.load(Relaxed) as f64, self.chain_ns(op) / 1e9);
            let task = Task { rate: scan.disk_bytes() as f64 / seconds, seconds: seconds * left / begun };
            (left > 0.0 && !state.is_stopped.load(SeqCst)).then_some((op, (begun > 0.0).then_some(task)))
        };
        self.plan.iter().filter_map(|(op, _)| chain(op)).collect()
    }

    /// The time so far of an operator and of those that its rows pass through.
    pub fn chain_ns(&self, first: OpId) -> f64 {
        1.0 + self.plan.chain_from(first).map(|op| self.metrics[op].busy_ns() as f64).sum::<f64>()
    }

    /// Lets a chain run before all others for `ns` of the workers' time. Its operators share that in proportion to
    /// their time so far.
    pub fn give_priority(&self, scan: OpId, ns: f64, why: Option<String>) {
        let whole_ns = self.chain_ns(scan);
        for op in self.plan.chain_from(scan) {
            let share = self.metrics[op].busy_ns() as f64 / whole_ns;
            self.state(op).priority_ns.store(1 + (ns * share) as i64, Relaxed);
        }
        why.into_iter().for_each(|why| self.metrics.decide(scan, "pairing", why));
    }
}
