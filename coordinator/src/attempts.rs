//! Starting a query on the nodes that are there, and again on those that are left if one is lost.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use evenkeel_common::settings::Settings;
use evenkeel_common::trace::now_ns;
use evenkeel_common::{Error, Result, catch_panic};

use crate::catalog::Table;
use crate::cluster::{Cluster, Members};
use crate::execution::{Failure, Running};
use crate::planner::{self, Planned};

const RETRIES_MAX: u32 = 4;

/// A query, with all that it takes to run it again.
pub struct Attempts {
    pub cluster: Arc<Cluster>,
    pub state: SessionState,
    pub query: LogicalPlan,
    pub settings: Settings,
    pub traced: bool,
    /// Tables that were opened before this, as those in a view were, are opened again.
    pub fresh_from_ns: u64,
    /// The pairs of nodes that have been found unable to reach each other.
    pub cuts: Vec<[String; 2]>,
    /// The keys of the builds that have outgrown their estimates.
    pub overgrown: Vec<String>,
    pub retries: u32,
}

impl Attempts {
    /// The members, less one end of each cut link: the end with more cuts, or else the one that could not be reached.
    fn members(&self) -> Members {
        let cuts_at = |name: &String| self.cuts.iter().filter(|cut| cut.contains(name)).count();
        let avoided: Vec<&String> =
            self.cuts.iter().map(|[from, to]| if cuts_at(from) > cuts_at(to) { from } else { to }).collect();
        self.cluster.members().into_iter().filter(|node| !avoided.contains(&&node.member.name)).collect()
    }

    pub async fn plan(&self) -> Result<(Planned, Members)> {
        let (query, members) = (self.with_fresh_tables().await?, self.members());
        if members.is_empty() {
            return Err(Error::cluster("the cluster has no nodes"));
        }
        let nodes: Vec<_> = members.iter().map(|node| node.member.clone()).collect();
        Ok((catch_panic(|| planner::plan(&self.state, &query, &nodes, &self.settings, &self.overgrown))?, members))
    }

    pub async fn start(&self) -> Result<(Running, SchemaRef)> {
        let (Planned { plan, schema }, members) = self.plan().await?;
        Ok((self.cluster.start(plan, members, &self.settings, self.traced)?, schema))
    }

    /// Starts again after a failure, if another plan or other nodes can do better.
    pub async fn retry(&mut self, failure: Failure) -> Result<Running> {
        let error = match failure {
            // A build is watched only until it is listed here, so this ends.
            Failure::Overgrown(key) => {
                self.overgrown.push(key);
                return self.start().await.map(|(running, _)| running);
            }
            Failure::Cut(ends, error) => {
                self.cuts.push(ends);
                error
            }
            Failure::Error(error) => error,
        };
        if !matches!(error, Error::Cluster(_)) || self.retries == RETRIES_MAX {
            return Err(error);
        }
        tracing::info!("running a query again: {error}");
        (self.retries, self.fresh_from_ns) = (self.retries + 1, now_ns());
        let started = self.start().await.map(|(running, _)| running);
        started.map_err(|cause| Error::cluster(format!("{error}; the query cannot run again, since {cause}")))
    }

    async fn with_fresh_tables(&self) -> Result<LogicalPlan> {
        let stale = |scan: &TableScan| {
            let provider = source_as_provider(&scan.source).ok()?;
            provider.downcast_ref::<Table>().filter(|table| table.opened_ns < self.fresh_from_ns).cloned()
        };
        let mut tables = Vec::new();
        self.query.apply_with_subqueries(|plan| {
            if let LogicalPlan::TableScan(scan) = plan {
                tables.extend(stale(scan).map(|table| (scan.table_name.clone(), table)));
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        if tables.is_empty() {
            return Ok(self.query.clone());
        }
        let mut fresh = Vec::new();
        for (name, table) in tables {
            let reopened = Table::open(table.place.clone()).await?;
            if reopened.schema != table.schema {
                return Err(Error::invalid(format!("the columns of {name} have changed; create its views again")));
            }
            fresh.push((table.files, Arc::new(reopened)));
        }
        let replaced = self.query.clone().transform_up_with_subqueries(|mut plan| {
            if let LogicalPlan::TableScan(scan) = &mut plan
                && let Some((_, table)) =
                    stale(scan).and_then(|old| fresh.iter().find(|(files, _)| Arc::ptr_eq(files, &old.files)))
            {
                scan.source = provider_as_source(table.clone());
            }
            Ok(Transformed::yes(plan))
        });
        Ok(replaced?.data)
    }
}
