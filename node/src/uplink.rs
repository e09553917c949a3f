//! One query's messages to the coordinator, and whether the query has failed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use evenkeel_common::{Error, NodeId, OpId, QueryId, Result};
use evenkeel_protocol::messages::{BatchPayload, NodeEvent, Start, ToCoordinator};
use evenkeel_protocol::transport::Outbox;

pub struct Uplink {
    pub query: QueryId,
    pub me: NodeId,
    outbox: Outbox<ToCoordinator>,
    has_failed: AtomicBool,
}

impl Uplink {
    pub fn new(start: &Start, outbox: Outbox<ToCoordinator>) -> Arc<Self> {
        Arc::new(Self { query: start.query, me: start.me, outbox, has_failed: AtomicBool::new(false) })
    }

    pub fn send(&self, notice: NodeEvent) -> Result<()> {
        self.outbox.send(ToCoordinator::Query(self.query, self.me, notice))
    }

    /// Sends rows of the result, which control messages do not wait behind.
    pub fn send_result(&self, op: OpId, payload: BatchPayload) -> Result<()> {
        self.outbox.send_bulk(ToCoordinator::Query(self.query, self.me, NodeEvent::Rows { op, payload }))
    }

    pub fn is_in_process(&self) -> bool {
        self.outbox.is_in_process()
    }

    /// Fails the query if `result` is an error. The coordinator hears of it before any later report of this node's.
    pub fn check<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.fail(NodeEvent::Failed(error))).ok()
    }

    /// Fails the query because the connection to `peer` has broken.
    pub fn fail_on_peer(&self, peer: NodeId, cause: &Error) {
        self.fail(NodeEvent::Cut { peer, cause: cause.to_string() });
    }

    /// Stops the query here, with a `notice` that tells the coordinator why.
    pub fn fail(&self, notice: NodeEvent) {
        // The message goes before the flag is set, so a thread that sees the flag knows that the coordinator will hear.
        if !self.has_failed() {
            self.send(notice).or_else(|unsendable| self.send(NodeEvent::Failed(unsendable))).ok();
        }
        self.has_failed.store(true, SeqCst);
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }
}
