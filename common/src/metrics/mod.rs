//! What a node tells about its share of a finished query.

pub mod trace;

use serde::{Deserialize, Serialize};

/// One node's metrics for one query.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeReport {
    /// The node's name.
    pub name: String,
    /// Its number of workers.
    pub workers: usize,
    /// From the plan's arrival to the report.
    pub elapsed_ns: u64,
    /// Rows that were looked up in hash tables here.
    pub rows_probed: u64,
    /// How often it stole work.
    pub steals: u64,
    /// The bytes of hash tables that it sent to others.
    pub table_bytes_shipped: u64,
    /// The most memory that the query held at once.
    pub peak_memory_bytes: u64,
    /// The time of its work that was lost, and was done again by some node.
    #[serde(default)]
    pub redone_ns: u64,
    /// The bytes that it sent to each node.
    pub bytes_to: Vec<u64>,
    /// The metrics of each operator of the plan.
    pub operators: Vec<OperatorReport>,
}

/// One operator's metrics on one node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OperatorReport {
    /// Rows taken from its queues.
    pub rows_in: u64,
    /// Rows that left its last stage.
    pub rows_out: u64,
    /// The activations that were run.
    pub activations: u64,
    /// The time that they took.
    pub busy_ns: u64,
    /// Bytes sent to other processes.
    pub bytes_sent: u64,
    /// Bytes written to spill files.
    #[serde(default)]
    pub spilled_bytes: u64,
    /// The latest decision of each policy that acted on it.
    #[serde(default)]
    pub decisions: Vec<String>,
    /// For a probe of a traced query, an estimate of the pairs of rows whose keys matched.
    #[serde(default)]
    pub matches: u64,
    /// The key that had the most of those, as text, and how many it had. It is absent if no key stood out.
    #[serde(default)]
    pub hot_key: Option<(String, u64)>,
}

impl NodeReport {
    /// Counts in what the node did in an earlier plan of the same statement. That plan's operators come last.
    pub fn add_earlier_plan(&mut self, earlier: Self) {
        self.elapsed_ns += earlier.elapsed_ns;
        self.rows_probed += earlier.rows_probed;
        self.steals += earlier.steals;
        self.table_bytes_shipped += earlier.table_bytes_shipped;
        self.peak_memory_bytes = self.peak_memory_bytes.max(earlier.peak_memory_bytes);
        self.operators.extend(earlier.operators);
    }

    /// The time that its workers spent on the query, added up.
    pub fn busy_ns(&self) -> u64 {
        self.operators.iter().fold(0, |sum, op| sum.saturating_add(op.busy_ns))
    }

    /// The rest of its workers' time.
    pub fn idle_ns(&self) -> u64 {
        self.elapsed_ns.saturating_mul(self.workers as u64).saturating_sub(self.busy_ns())
    }

    /// The bytes that it wrote to spill files.
    pub fn spilled_bytes(&self) -> u64 {
        self.operators.iter().fold(0, |sum, op| sum.saturating_add(op.spilled_bytes))
    }

    /// The bytes that it sent to other processes: rows, results, stolen work and tables.
    pub fn bytes_sent(&self) -> u64 {
        self.operators.iter().fold(0, |sum, op| sum.saturating_add(op.bytes_sent))
    }
}
