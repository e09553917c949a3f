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

/// What one worker has done for one operator. Aligned so that no other worker writes to its cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct WorkerCounts {
    pub rows_in: AtomicU64,
    pub rows_out: AtomicU64,
    pub activations: AtomicU64,
    pub busy_ns: AtomicU64,
}

#[derive(Default)]
pub struct OperatorMetrics {
    pub by_worker: Box<[WorkerCounts]>,
    pub triggers: AtomicU64,
    pub bytes_sent: AtomicU64,
    pub spilled_bytes: AtomicU64,
    pub hot_keys: HotKeys,
    /// The latest decision of each policy.
    decisions: Mutex<BTreeMap<&'static str, String>>,
}

impl OperatorMetrics {
    fn total(&self, counter: fn(&WorkerCounts) -> &AtomicU64) -> u64 {
        self.by_worker.iter().map(|counts| counter(counts).load(Relaxed)).sum()
    }

    pub fn rows_in(&self) -> u64 {
        self.total(|counts| &counts.rows_in)
    }

    pub fn busy_ns(&self) -> u64 {
        self.total(|counts| &counts.busy_ns)
    }

    fn report(&self) -> OperatorReport {
        OperatorReport {
            rows_in: self.rows_in(),
            rows_out: self.total(|counts| &counts.rows_out),
            activations: self.total(|counts| &counts.activations),
            busy_ns: self.busy_ns(),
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
    pub fn new([operators, workers]: [usize; 2], recorder: Option<Recorder>, clock: Arc<dyn Clock>) -> Arc<Self> {
        let by_worker = || (0..workers).map(|_| WorkerCounts::default()).collect();
        let operators =
            (0..operators).map(|_| OperatorMetrics { by_worker: by_worker(), ..OperatorMetrics::default() });
        Arc::new(Self { operators: operators.collect(), recorder, clock })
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
        self.operators.iter().map(OperatorMetrics::busy_ns).sum()
    }

    pub fn reports(&self) -> Vec<OperatorReport> {
        self.operators.iter().map(OperatorMetrics::report).collect()
    }
}
