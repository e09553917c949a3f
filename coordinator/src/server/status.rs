//! The state of a cluster at one moment.

use std::net::SocketAddr;

use evenkeel_common::units;
use serde::{Deserialize, Serialize};

use super::Server;

/// The nodes, and the running and recent statements.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// Whether the coordinator is an unoptimized binary.
    pub unoptimized: bool,
    /// In name order.
    pub nodes: Vec<NodeStatus>,
    /// The newest first.
    pub queries: Vec<QueryStatus>,
}

/// A node, as it last reported.
#[derive(Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names say it")]
pub struct NodeStatus {
    pub name: String,
    pub address: Option<SocketAddr>,
    pub workers: usize,
    /// The share of the last second that its workers worked.
    pub busy: f64,
    pub memory_bytes: u64,
    pub memory_bytes_max: u64,
    pub queries: usize,
}

/// A statement.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names say it")]
pub struct QueryStatus {
    pub id: u64,
    /// Its beginning, if it is long.
    pub sql: String,
    pub state: State,
    pub error: Option<String>,
    pub elapsed_ms: f64,
    pub rows: u64,
    pub has_trace: bool,
}

/// How far a statement has come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "the names say it")]
pub enum State {
    Running,
    Done,
    Failed,
    Cancelled,
}

impl State {
    pub(super) fn name(self) -> &'static str {
        ["running", "done", "failed", "cancelled"][self as usize]
    }
}

impl Status {
    /// The nodes as a table, with its header first.
    pub fn node_table(&self) -> Vec<Vec<String>> {
        let rows = self.nodes.iter().map(|node| {
            vec![
                node.name.clone(),
                node.address.map(|address| address.to_string()).unwrap_or_default(),
                node.workers.to_string(),
                format!("{:.0}%", node.busy * 100.0),
                format!("{} of {}", units::bytes(node.memory_bytes), units::bytes(node.memory_bytes_max)),
                node.queries.to_string(),
            ]
        });
        [["node", "address", "workers", "busy", "memory", "queries"].map(String::from).to_vec()]
            .into_iter()
            .chain(rows)
            .collect()
    }
}

impl Server {
    pub(super) fn status(&self) -> Status {
        let members = self.coordinator.cluster.members();
        let nodes = members.iter().map(|node| {
            let load = *node.load.lock();
            NodeStatus {
                name: node.member.name.clone(),
                address: node.member.address,
                workers: node.member.workers,
                busy: load.busy.min(1.0),
                memory_bytes: load.memory_bytes,
                memory_bytes_max: node.member.memory_bytes,
                queries: load.queries,
            }
        });
        Status { unoptimized: units::UNOPTIMIZED, nodes: nodes.collect(), queries: self.history.list() }
    }
}
