//! The client's end of a running query.

use std::fmt;
use std::sync::Arc;

use evenkeel_common::metrics::NodeReport;
use evenkeel_common::metrics::trace::{Events, NodeTrace};
use evenkeel_common::plan::Plan;
use evenkeel_common::{Error, NodeId, OpId, QueryId, Result};
use evenkeel_protocol::messages::BatchPayload;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};

use super::Launch;
use crate::cluster::{ClusterNode, Members, QueryEvent};
use crate::recovery::{Commit, Epoch};

/// The rows of a result that its client has.
#[derive(Clone, Copy, PartialEq)]
pub enum Output {
    None,
    /// It can tell them when they come again, if the files are the same.
    Remembered,
    /// Some must not come again.
    Committed,
}

/// Why a query ended without its result.
pub enum Failure {
    Error(Error),
    /// A link between two nodes broke. This holds the node that noticed, the node at the other end, and the error.
    Cut([Arc<ClusterNode>; 2], Error),
    /// The others are waiting for this node, and this is what is wrong with it.
    Straggler(Arc<ClusterNode>, &'static str),
    /// It is to go on with other nodes, for this reason. All the rows that have gone out are committed.
    Moved(String),
    /// The query was given few nodes and has far more work than was estimated, and no row has gone out yet.
    WorkEstimateExceeded,
}

impl Failure {
    /// Whether the query may succeed if it is planned and run again.
    pub fn is_transient(&self) -> bool {
        !matches!(self, Self::Error(Error::Invalid(_) | Error::File { .. } | Error::Internal(_)))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error(error) | Self::Cut(_, error) => error.fmt(f),
            Self::Straggler(node, fault) => write!(f, "{} {fault}", node.member.name),
            Self::Moved(reason) => f.write_str(reason),
            Self::WorkEstimateExceeded => f.write_str("it has more work than was estimated"),
        }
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
    Choice(Choice),
    /// The rows so far are all that the parts of these commits give.
    Committed(Vec<Commit>),
    LastRow,
    Reports(Reports),
    /// What the nodes had done when the query was given up, to be run again.
    Abandoned(Reports),
}

/// A choose node that has found sizes far from their estimates. Its plan waits until it is resumed or replaced.
pub struct Choice {
    pub query: QueryId,
    pub op: OpId,
    /// The rows of each of its stores.
    pub sizes: Vec<(OpId, u64)>,
}

/// What a running query has for its client.
pub enum Progress {
    Rows(BatchPayload),
    Choice(Choice),
    /// No later run will give the rows so far again.
    Committed,
    End,
}

/// The nodes' metrics and traces of a finished query. Times are on the coordinator's clock.
#[derive(Default)]
pub struct Reports {
    pub reports: Vec<NodeReport>,
    pub traces: Vec<NodeTrace>,
    pub events: Events,
    /// Whether no operator was stopped before its end.
    pub has_read_all: bool,
}

/// The client's end of a query. Dropping it cancels the query.
pub struct Running {
    pub query: QueryId,
    pub plan: Arc<Plan>,
    pub(super) members: Members,
    /// The cluster's other nodes.
    pub(super) unused_nodes: Members,
    pub(super) epoch: Epoch,
    /// What the nodes had done, if it has failed in a way that another run may mend.
    pub abandoned: Reports,
    deliveries: UnboundedReceiver<Result<Delivery, Failure>>,
    events: UnboundedSender<QueryEvent>,
    has_all_rows: bool,
}

impl Running {
    pub(super) fn new(
        query: QueryId,
        launch: &Launch,
        deliveries: UnboundedReceiver<Result<Delivery, Failure>>,
        events: UnboundedSender<QueryEvent>,
    ) -> Self {
        Self {
            query,
            plan: launch.plan.clone(),
            members: launch.members.clone(),
            unused_nodes: launch.unused_nodes.clone(),
            epoch: launch.epoch.clone(),
            abandoned: Reports::default(),
            deliveries,
            events,
            has_all_rows: false,
        }
    }

    /// An empty report for each node that it does not run on.
    pub fn unused_nodes(&self) -> impl Iterator<Item = NodeReport> {
        self.unused_nodes.iter().map(|node| NodeReport {
            name: node.member.name.clone(),
            workers: node.member.workers,
            ..NodeReport::default()
        })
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

    pub async fn next(&mut self) -> Result<Progress, Failure> {
        match if self.has_all_rows { Delivery::LastRow } else { self.receive().await? } {
            Delivery::Rows { node, op, payload } => {
                self.events.send(QueryEvent::Taken { node, op, bytes: payload.credit_bytes() }).ok();
                Ok(Progress::Rows(payload))
            }
            Delivery::Choice(choice) => Ok(Progress::Choice(choice)),
            Delivery::Committed(commits) => {
                commits.into_iter().for_each(|commit| self.epoch.commit(commit));
                Ok(Progress::Committed)
            }
            _ => {
                self.has_all_rows = true;
                Ok(Progress::End)
            }
        }
    }

    pub(super) fn resume(&self) {
        self.events.send(QueryEvent::Resumed).ok();
    }

    /// Ends a plan whose stores another has inherited. If it has failed meanwhile, they may have been gone by then.
    pub async fn give_way(&mut self) -> Result<Reports, Failure> {
        self.events.send(QueryEvent::Replaced).ok();
        loop {
            if let Delivery::Reports(reports) = self.receive().await? {
                return Ok(reports);
            }
        }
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
