//! Going on after a run has ended without its result: with the remainder if any work is committed, and otherwise from the start.

use std::sync::Arc;
use std::time::Duration;

use evenkeel_common::{Error, Result, SegmentId, units};
use evenkeel_protocol::messages::{Question, Reply};
use futures::future::join_all;

use super::attempts::Attempts;
use super::running::{Failure, Output, Running};
use crate::cluster::{Members, has};
use crate::recovery::Epoch;

/// A query fails after this many faults in a row that have left it no further. Work that is committed only at its end needs a
/// pause between faults, and where they come at random, that can take dozens of tries.
const FRUITLESS_RETRIES_MAX: u32 = 128;
/// Its nodes are halved after each so many of those.
const FRUITLESS_RETRIES_PER_HALVING: u32 = 4;

const RERUNS_FOR_CHANGES_MAX: u32 = 4;
/// A node answers once it has freed the last run's memory. It gets this long, unless faults have repeated.
const FREEING_TIME_MAX: Duration = Duration::from_secs(1);

impl Attempts {
    /// Goes on after the `failure` of a run, if another plan or other nodes can do better.
    pub async fn retry(&mut self, failed: &Running, failure: Failure, output: Output) -> Result<Running> {
        let (cause, history) = (failure.to_string(), &mut self.history);
        let keeps_plan = !matches!(failure, Failure::WorkEstimateExceeded | Failure::Error(Error::Changed(_)));
        let is_fault = !matches!(failure, Failure::WorkEstimateExceeded | Failure::Moved(_));
        match failure {
            Failure::Error(error) if !matches!(error, Error::Cluster(_) | Error::Changed(_)) => return Err(error),
            Failure::Error(error @ Error::Changed(_)) if history.retries >= RERUNS_FOR_CHANGES_MAX => {
                return Err(error);
            }
            _ if is_fault && history.best.1 == FRUITLESS_RETRIES_MAX => {
                return Err(Error::cluster(format!(
                    "{cause}; {FRUITLESS_RETRIES_MAX} faults in a row have left the query no further"
                )));
            }
            Failure::Cut(ends, _) => history.cuts.push(ends),
            Failure::Straggler(node, _) => history.stragglers.push(node),
            Failure::WorkEstimateExceeded => history.is_work_underestimated = true,
            Failure::Error(_) | Failure::Moved(_) => {}
        }
        if is_fault {
            tracing::info!("recovering a query: {cause}");
            history.retries += 1;
            history.best.1 += 1;
        }
        let started = match keeps_plan {
            true => self.recover(&failed.epoch, &cause, output).await,
            false => self.rerun(&failed.epoch, output, is_fault).await,
        };
        started.map_err(|error| match is_fault {
            true => Error::cluster(format!("{cause}; the query cannot run again, since {error}")),
            false => error,
        })
    }

    /// Starts the remainder of the statement, on the nodes that are there now.
    pub(super) async fn recover(&mut self, epoch: &Epoch, cause: &str, output: Output) -> Result<Running> {
        let (members, held) = self.segments_held(epoch).await;
        let redone_before_ns: u64 = self.history.redone.values().sum();
        let Some((epoch, mut plan)) = epoch.recover(&members, &held, &mut self.history.redone) else {
            return self.rerun(epoch, output, true).await;
        };
        let (kept_ns, redone_ns) = (epoch.ledger.lock().work_ns(), self.history.redone.values().sum::<u64>());
        if kept_ns > self.history.best.0 {
            self.history.best = (kept_ns, 0);
        }
        let [kept, redone] = [kept_ns, redone_ns - redone_before_ns].map(units::duration);
        plan.decisions.push(format!("recovery: {kept} of work is kept and {redone} is done again, since {cause}"));
        plan.decisions.extend(self.history.confinement.clone());
        let unused = self.coordinator.cluster.members().into_iter().filter(|node| !has(&members, node)).collect();
        self.launch((Arc::new(plan), epoch), [members, unused], None, None)
    }

    /// The nodes to go on with, and the segments that each has. One that does not answer is left out, if the statement can do without it.
    async fn segments_held(&mut self, epoch: &Epoch) -> (Members, Vec<Vec<SegmentId>>) {
        self.history.left_out.clear();
        let (cluster, asked, backup) = (&self.coordinator.cluster, self.members(), epoch.ledger.lock().backup);
        let patience = self.history.patience().filter(|_| self.history.retries > 1).unwrap_or(FREEING_TIME_MAX);
        let answers = asked.iter().map(async |node| {
            let reply = cluster.ask(&node.member.name, Question::Segments(backup?));
            let Some(Ok(Reply::Segments(ids))) = cluster.env.timeout(patience, reply).await else { return None };
            Some(ids)
        });
        let answers = join_all(Vec::from_iter(answers)).await;
        let answering = asked.iter().zip(&answers).filter(|(node, answer)| answer.is_some() && !node.is_lost());
        let present = Members::from_iter(answering.map(|(node, _)| node.clone()));
        let mut members =
            if epoch.ledger.lock().cost_of_move_ns(&present).is_some() { present } else { self.members() };
        if epoch.ledger.lock().reads_only_shared_files() {
            self.confine(&mut members);
        }
        self.history.left_out = asked.iter().filter(|node| !has(&members, node)).cloned().collect();
        let held = |node| answers[asked.iter().position(|other| Arc::ptr_eq(node, other))?].clone();
        let held = members.iter().map(|node| held(node).unwrap_or_default()).collect();
        (members, held)
    }

    /// Where faults come too often for anything to be committed, keeps only the nodes that have been there longest. Those are the
    /// likeliest to stay, the loss of any other then costs nothing, and fewer rows have to be sent.
    fn confine(&mut self, members: &mut Members) {
        let faults = self.history.best.1;
        let count = members.len().unbounded_shr(faults / FRUITLESS_RETRIES_PER_HALVING).max(1);
        self.history.confinement = (count < members.len()).then(|| {
            format!(
                "recovery: keeps to {count} of {} nodes, since {faults} faults have left it no further",
                members.len()
            )
        });
        let mut oldest = members.clone();
        oldest.sort_by_key(|node| node.joined_ns);
        oldest.truncate(count);
        members.retain(|node| has(&oldest, node));
    }

    /// The last resort: plans and runs the whole statement again.
    async fn rerun(&mut self, epoch: &Epoch, output: Output, may_reopen: bool) -> Result<Running> {
        for (name, ns) in epoch.ledger.lock().work() {
            *self.history.redone.entry(name.clone()).or_default() += ns;
        }
        match output {
            Output::Committed if self.members().is_empty() => return Err(Error::cluster("the cluster has no nodes")),
            Output::Committed => return Err(Error::cluster("rows had already gone out, so the result is incomplete")),
            Output::None if may_reopen => {
                self.fresh_from_ns = self.coordinator.env().now_ns();
                self.query = self.deadline().bound(self.coordinator.env(), self.with_fresh_tables()).await??;
            }
            Output::None | Output::Remembered => {}
        }
        self.start(true).await.map(|(running, _)| running)
    }
}
