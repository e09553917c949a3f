//! Ending a query's waves, and committing them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use evenkeel_common::plan::{Plan, Target};
use evenkeel_common::{NodeId, OpId, Result};
use evenkeel_protocol::messages::Command;
use evenkeel_protocol::waves::{self, Dues, Settle, Settled};

use super::Supervisor;
use crate::execution::running::{Delivery, Failure};
use crate::recovery::{Pipeline, PipelineProgress};

/// Waves grow with the query's time so far, so that a long query has few.
const WAVE_SHARE: u64 = 16;
/// Workers go idle while a wave ends. The next lasts this many times the time that was lost.
const WAVE_PER_LOST_TIME: u64 = 40;
/// A wave is ended early after this much of the result, since the client's side remembers the rows of the open wave.
const RESULT_BYTES_MAX: usize = 16 << 20;

pub struct Waves {
    /// Those whose end has not been committed.
    pub pipelines: Vec<PipelineProgress>,
    /// The operators that have ended.
    pub ended: BTreeSet<OpId>,
    pub ending: Option<Ending>,
    /// When the open wave should end.
    pub due_ns: u64,
    pub time_min: Duration,
    /// The size of the result's rows since their last commit.
    pub uncommitted_result_bytes: usize,
}

/// A wave whose end is being detected.
pub struct Ending {
    began_ns: u64,
    /// The end of each of its pipelines, and whether that pipeline had ended.
    pipelines: BTreeMap<Target, bool>,
    round: u32,
    /// What the nodes were told in this round.
    dues: Dues,
    reports: Vec<Settled>,
}

impl Waves {
    pub fn new(pipelines: Vec<Pipeline>, plan: &Plan, nodes: usize, now_ns: u64, time_min: Duration) -> Self {
        let due_ns = now_ns + time_min.as_nanos() as u64;
        let pipelines = pipelines.into_iter().map(|it| PipelineProgress::new(it, plan, nodes)).collect();
        Self { pipelines, ended: BTreeSet::new(), ending: None, due_ns, time_min, uncommitted_result_bytes: 0 }
    }

    /// Gives up the pipelines of operators that are stopped before their end.
    pub fn on_stop(&mut self, ops: &[OpId]) {
        self.pipelines.retain(|progress| !progress.pipeline.ops.iter().any(|op| ops.contains(op)));
    }
}

impl Supervisor {
    /// Begins to end a wave, if a pipeline has ended or it is time to.
    pub(super) fn consider_wave(&mut self) -> Result<(), Failure> {
        let Waves { pipelines, ended, ending: None, due_ns, uncommitted_result_bytes, .. } = &self.waves else {
            return Ok(());
        };
        let now_ns = self.env.now_ns();
        if self.moves.is_handing_over() {
            return Ok(());
        }
        let is_time = now_ns >= *due_ns || *uncommitted_result_bytes > RESULT_BYTES_MAX;
        let due = pipelines.iter().filter(|it| it.has_ended(ended) || (is_time && it.can_end_wave(&self.plan, ended)));
        let pipelines = BTreeMap::from_iter(due.map(|it| (it.pipeline.end, it.has_ended(ended))));
        if pipelines.is_empty() {
            self.offer_choice();
            return if is_time { self.consider_move(false) } else { Ok(()) };
        }
        self.waves.ending =
            Some(Ending { began_ns: now_ns, pipelines, round: 0, dues: Dues::new(), reports: Vec::new() });
        Ok(self.begin_round()?)
    }

    fn begin_round(&mut self) -> Result<()> {
        let ending = self.waves.ending.as_mut().expect("a round is of some wave");
        ending.round = self.epoch.ledger.lock().next_round();
        let settling = self.waves.pipelines.iter().filter(|it| ending.pipelines.contains_key(&it.pipeline.end));
        let ops = Vec::from_iter(settling.flat_map(|it| it.pipeline.ops.iter().copied()));
        let mut rounds = vec![Settle { round: ending.round, ops, due: Vec::new() }; self.members.len()];
        for ((to, node), due) in &ending.dues {
            if let Target::Operator(op) = to {
                rounds[node.index()].due.push((*op, *due));
            }
        }
        rounds.into_iter().enumerate().try_for_each(|(node, round)| self.send(NodeId::at(node), Command::Settle(round)))
    }

    pub(super) fn on_settled(&mut self, node: NodeId, report: Settled) -> Result<(), Failure> {
        self.note_work(node, &report.busy_ns);
        let ending = self.waves.ending.as_mut().expect("a node reports only when it is asked");
        for progress in self.waves.pipelines.iter_mut().filter(|it| ending.pipelines.contains_key(&it.pipeline.end)) {
            progress.on_report((node, &self.members[node.index()].member.name), ending.round, &report);
        }
        ending.reports.push(report);
        self.try_to_end_wave()
    }

    /// Goes on once all nodes have reported, and the result's rows that they have sent are here.
    pub(super) fn try_to_end_wave(&mut self) -> Result<(), Failure> {
        let Some(ending) = self.waves.ending.as_mut().filter(|it| it.reports.len() == self.members.len()) else {
            return Ok(());
        };
        let mut dues = waves::dues(&ending.reports);
        if dues.remove(&(Target::Client, NodeId(0))).is_some_and(|due| due.batches > self.result_batches) {
            return Ok(());
        }
        if dues != ending.dues {
            (ending.dues, ending.reports) = (dues, Vec::new());
            return Ok(self.begin_round()?);
        }
        let ending = self.waves.ending.take().expect("it has just been seen");
        self.commit(&ending);
        if ending.pipelines.values().any(|had_ended| !had_ended) {
            self.schedule_wave(&ending);
        }
        self.copy_segments()?;
        self.consider_move(true)?;
        if self.choice.is_waiting() { self.consider_wave() } else { Ok(()) }
    }

    fn commit(&mut self, Ending { pipelines, dues, .. }: &Ending) {
        for progress in &mut self.waves.pipelines {
            let Some(had_ended) = pipelines.get(&progress.pipeline.end) else { continue };
            let commits = progress.commit(dues, *had_ended);
            if progress.pipeline.end != Target::Client {
                commits.into_iter().for_each(|commit| self.epoch.commit(commit));
            } else if !commits.is_empty() {
                // These hold once the client has taken the rows before them.
                self.client.send(Ok(Delivery::Committed(commits))).ok();
                self.waves.uncommitted_result_bytes = 0;
            }
        }
        self.waves.pipelines.retain(|progress| pipelines.get(&progress.pipeline.end) != Some(&true));
    }

    fn schedule_wave(&mut self, last: &Ending) {
        let (now_ns, busy_ns) = (self.env.now_ns(), self.busy_ns.iter().flatten().sum::<u64>());
        let settling_ns: u64 = last.reports.iter().map(|report| report.settling_ns).sum();
        // How long the work that was done meanwhile takes at the query's usual rate.
        let useful_ns = (now_ns - self.began_ns) as f64 * settling_ns as f64 / busy_ns.max(1) as f64;
        let lost_ns = (now_ns - last.began_ns).saturating_sub(useful_ns as u64);
        let wave_ns = (WAVE_PER_LOST_TIME * lost_ns).max((now_ns - self.began_ns) / WAVE_SHARE);
        // After a fault, another is likely, and time is better lost in this way.
        let wave_ns = if self.roll_call.is_some() { wave_ns / 8 } else { wave_ns };
        self.waves.due_ns = now_ns + wave_ns.max(self.waves.time_min.as_nanos() as u64);
    }
}
