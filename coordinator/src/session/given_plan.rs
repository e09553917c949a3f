//! Running a plan that was made by hand, as the simulator's experiments do.

use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::plan::Plan;
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, QueryId, Result};
use futures::future::BoxFuture;

use super::Outcome;
use super::plans::{Ended, Plans, Until};
use crate::execution::{Coordinator, Failure, Progress};

/// The nanoseconds that a plan has taken, and how it went.
type Timed = (u64, Outcome);

impl Coordinator {
    /// Starts a plan that has no result, on the members at the positions `nodes`. It is not run again after a fault.
    pub fn run_plan(
        &self,
        plan: Plan,
        nodes: &[usize],
        settings: &Settings,
        traced: bool,
    ) -> Result<(QueryId, BoxFuture<'static, Result<Timed>>)> {
        let (env, began_ns) = (self.env().clone(), self.env().now_ns());
        let mut running = self.start_plan(plan, nodes, settings, traced)?;
        let query = running.query;
        let ending = async move {
            match running.next().await {
                Ok(Progress::End) => {}
                Err(Failure::Error(error) | Failure::Cut(_, error)) => return Err(error),
                _ => return Err(Error::internal("a plan that was made by hand needs a client")),
            }
            let (elapsed_ns, mut plans) = (env.now_ns() - began_ns, Plans::default());
            plans.add(Ended { plan: running.plan.clone(), until: Until::End, reports: running.reports().await });
            let trace = plans.take_trace(began_ns)?.map(|trace| QueryTrace { elapsed_ns, unoptimized: false, ..trace });
            Ok((elapsed_ns, Outcome { nodes: plans.reports(), retries: 0, trace }))
        };
        Ok((query, Box::pin(ending)))
    }
}
