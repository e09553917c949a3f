//! What one query has done on this node: each operator's counters, the decisions of policies, and its trace.

mod hot_keys;
mod recorder;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use evenkeel_common::OpId;
use evenkeel_common::env::Clock;
use evenkeel_common::metrics::OperatorReport;
use evenkeel_common::metrics::trace::EventKind;
use parking_lot::Mutex;

use self::hot_keys::HotKeys;
pub use self::recorder::Recorder;

/// Aligned so that workers on different operators do not share a cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct OperatorMetrics {
    pub rows_in: AtomicU64,
    pub rows_out: AtomicU64,
    pub activations: AtomicU64,
    pub triggers: AtomicU64,
    pub busy_ns: AtomicU64,
    pub bytes_sent: AtomicU64,
    pub spilled_bytes: AtomicU64,
    pub hot_keys: HotKeys,
    /// The latest decision of each policy.
    decisions: Mutex<BTreeMap<&'static str, String>>,
}

impl OperatorMetrics {
    fn report(&self) -> OperatorReport {
        OperatorReport {
            rows_in: self.rows_in.load(Relaxed),
            rows_out: self.rows_out.load(Relaxed),
            activations: self.activations.load(Relaxed),
            busy_ns: self.busy_ns.load(Relaxed),
            bytes_sent: self.bytes_sent.load(Relaxed),
            spilled_bytes: self.spilled_bytes.load(Relaxed),
            decisions: self.decisions.lock().values().cloned().collect(),
            matches: self.hot_keys.matches.load(Relaxed),
            hot_key: self.hot_keys.hottest(),
        }
    }
}

pub struct QueryMetrics {
    operators: Vec<OperatorMetrics>,
    /// Present if the query is traced.
    pub recorder: Option<Recorder>,
    clock: Arc<dyn Clock>,
}

impl std::ops::Index<OpId> for QueryMetrics {
    type Output = OperatorMetrics;

    fn index(&self, op: OpId) -> &OperatorMetrics {
        &self.operators[op.index()]
    }
}

impl QueryMetrics {
    pub fn new(operators: usize, recorder: Option<Recorder>, clock: Arc<dyn Clock>) -> Arc<Self> {
        Arc::new(Self { operators: (0..operators).map(|_| OperatorMetrics::default()).collect(), recorder, clock })
    }

    /// Adds an event to the trace, if there is one.
    pub fn record(&self, event: impl FnOnce() -> EventKind) {
        if let Some(recorder) = &self.recorder {
            recorder.event(self.clock.now_ns(), event());
        }
    }

    /// Records what a policy decided, for EXPLAIN ANALYZE and the trace.
    pub fn decide(&self, op: OpId, policy: &'static str, decision: String) {
        let decision = format!("{policy}: {decision}");
        if self[op].decisions.lock().insert(policy, decision.clone()).as_ref() != Some(&decision) {
            self.record(|| EventKind::Decided { op: Some(op), decision });
        }
    }

    pub fn has_decided(&self, op: OpId, policy: &'static str) -> bool {
        self[op].decisions.lock().contains_key(policy)
    }

    pub fn busy_ns(&self) -> u64 {
        self.operators.iter().map(|op| op.busy_ns.load(Relaxed)).sum()
    }

    pub fn reports(&self) -> Vec<OperatorReport> {
        self.operators.iter().map(OperatorMetrics::report).collect()
    }
}
