//! Emitting the rows that an earlier run has committed.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use evenkeel_common::Result;
use evenkeel_common::plan::Target;
use evenkeel_common::{NodeId, OpId, SegmentId};
use evenkeel_protocol::messages::NodeEvent;
use parking_lot::Mutex;

use super::OperatorSetup;
use crate::backup::Segment;
use crate::task::{Activation, Operator};

/// Workers share a segment in runs of this many batches.
const RUN_BATCHES: usize = 16;

pub struct Restore {
    segments: Mutex<Vec<Arc<Segment>>>,
    run_batches: usize,
    made: SchemaRef,
}

impl Restore {
    pub fn new(setup: &OperatorSetup, id: OpId, segments: &[(SegmentId, NodeId)]) -> Self {
        let own = segments.iter().filter(|(_, holder)| *holder == setup.me);
        let segments: Option<Vec<_>> = own.map(|(segment, _)| setup.backups.get(setup.backup?, *segment)).collect();
        if segments.is_none() {
            setup.memory_pool.uplink.fail(NodeEvent::SegmentDropped);
        }
        // Sorted rows keep their order on the way to a breaker on one node.
        let op = &setup.plan[id];
        let may_be_sorted = matches!(op.output.as_ref().map(|edge| edge.to), Some(Target::Operator(to)) if setup.plan[to].home.len() == 1);
        Self {
            segments: Mutex::new(segments.unwrap_or_default()),
            run_batches: if may_be_sorted { usize::MAX } else { RUN_BATCHES },
            made: op.made.0.clone(),
        }
    }
}

impl Operator for Restore {
    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let mut runs = Vec::new();
        for segment in std::mem::take(&mut *self.segments.lock()) {
            for first in (0..segment.batches.len()).step_by(self.run_batches) {
                let (segment, made) = (segment.clone(), self.made.clone());
                let run = (first..segment.batches.len()).take(self.run_batches);
                runs.push(Activation::Stream(Box::new(run.map(move |at| segment.batches[at].clone().open(&made)))));
            }
        }
        Ok(runs)
    }
}
