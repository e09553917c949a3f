//! The client's end of a running query.

use std::sync::Arc;

use evenkeel_common::metrics::NodeReport;
use evenkeel_common::metrics::trace::{Events, NodeTrace};
use evenkeel_common::plan::Plan;
use evenkeel_common::{Error, NodeId, OpId, Result};
use evenkeel_protocol::messages::BatchPayload;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};

use crate::cluster::{ClusterNode, Members, QueryEvent};

/// Why a query ended without its result.
pub enum Failure {
    Error(Error),
    /// A link between two nodes broke. This holds the node that noticed, the node at the other end, and the error.
    Cut([String; 2], Error),
    /// The replicated build with this first key is far larger than was estimated, and no row has gone out yet.
    BuildEstimateExceeded(String),
    /// The query was given few nodes and has far more work than was estimated, and no row has gone out yet.
    WorkEstimateExceeded,
}

impl Failure {
    /// Whether the query may succeed if it is planned and run again.
    pub fn is_transient(&self) -> bool {
        !matches!(self, Self::Error(Error::Invalid(_) | Error::File { .. } | Error::Internal(_)))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// What the supervisor passes to the client. Rows that wait here still hold their edge's credit, which bounds them.
pub enum Delivery {
    Rows {
        node: NodeId,
        op: OpId,
        payload: BatchPayload,
    },
    LastRow,
    Reports(Reports),
    /// What the nodes had done when the query was given up, to be run again.
    Abandoned(Vec<NodeReport>),
}

/// The nodes' metrics and traces of a finished query. Times are on the coordinator's clock.
#[derive(Default)]
pub struct Reports {
    pub reports: Vec<NodeReport>,
    pub traces: Vec<NodeTrace>,
    pub events: Events,
}

/// The client's end of a query. Dropping it cancels the query.
pub struct Running {
    pub plan: Arc<Plan>,
    /// An empty report for each node that it does not run on.
    pub unused_nodes: Vec<NodeReport>,
    /// What the nodes had done, if it has failed in a way that another run may mend.
    pub abandoned: Vec<NodeReport>,
    deliveries: UnboundedReceiver<Result<Delivery, Failure>>,
    events: UnboundedSender<QueryEvent>,
    has_all_rows: bool,
}

impl Running {
    pub(super) fn new(
        plan: Arc<Plan>,
        unused_nodes: &Members,
        deliveries: UnboundedReceiver<Result<Delivery, Failure>>,
        events: UnboundedSender<QueryEvent>,
    ) -> Self {
        let empty = |node: &Arc<ClusterNode>| NodeReport {
            name: node.member.name.clone(),
            workers: node.member.workers,
            ..NodeReport::default()
        };
        Self {
            plan,
            unused_nodes: unused_nodes.iter().map(empty).collect(),
            abandoned: Vec::new(),
            deliveries,
            events,
            has_all_rows: false,
        }
    }

    async fn receive(&mut self) -> Result<Delivery, Failure> {
        loop {
            match self.deliveries.recv().await {
                Some(Ok(Delivery::Abandoned(reports))) => self.abandoned = reports,
                Some(delivery) => return delivery,
                None => return Err(Error::internal("the query ended without a result or an error").into()),
            }
        }
    }

    pub async fn next(&mut self) -> Result<Option<BatchPayload>, Failure> {
        if !self.has_all_rows
            && let Delivery::Rows { node, op, payload } = self.receive().await?
        {
            self.events.send(QueryEvent::Taken { node, op, bytes: payload.credit_bytes() }).ok();
            return Ok(Some(payload));
        }
        self.has_all_rows = true;
        Ok(None)
    }

    /// Waits for the nodes' reports, after the last row. A node that is lost now costs only the reports, since the
    /// result is whole.
    pub async fn reports(&mut self) -> Reports {
        if let Ok(Delivery::Reports(reports)) = self.receive().await { reports } else { Reports::default() }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.events.send(QueryEvent::Failed(Error::invalid("cancelled"))).ok();
    }
}
