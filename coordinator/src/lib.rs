//! The coordinator: it knows the tables, plans statements, and sees each query through on the nodes.
//!
//! Each module imports only those above it in this list, which is also roughly the way that a statement goes.
//!
//! - `cluster` knows which nodes are members, and passes their messages to the queries that they concern.
//! - `limits` bound the time and the memory that planning a statement may take.
//! - `catalog` finds a session's tables and views.
//! - `sql` parses a statement, settles what it means, and turns its subqueries into joins.
//! - `planner` orders the joins, and lays the operators out on the nodes.
//! - `admission` makes a query wait until the nodes have memory for it.
//! - `recovery` knows which of a statement's work is committed, and plans the remainder for other nodes.
//! - `execution` starts the plan, brokers stealing, detects the ends of operators and waves, and recovers from faults.
//! - `session` does all this for one client's statements, and [`server`] gives sessions to remote clients.

mod admission;
mod catalog;
mod cluster;
mod execution;
mod limits;
mod planner;
mod recovery;
pub mod server;
mod session;
mod sql;

pub use self::catalog::{OwnedTables, TableSources, Warehouse};
pub use self::cluster::Cluster;
pub use self::execution::Coordinator;
pub use self::session::{Answer, Outcome, Session};
pub use self::sql::copy::CopyTo;
pub use self::sql::script::{is_complete, statements};
