//! The running statements and the most recent ones, with their traces, and totals over all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use evenkeel_common::{Error, Result};
use tokio::sync::watch;

use super::{QueryStatus, State};
use crate::Outcome;

const RUNNING_MAX: usize = 256;
const RECENT_MAX: usize = 100;
/// Older statements lose their traces, to keep within this many spans and events.
const TRACE_RECORDS_MAX: usize = 1_000_000;
const SQL_CHARACTERS_MAX: usize = 2000;

struct HistoryEntry {
    status: QueryStatus,
    began: Instant,
    outcome: Option<Arc<Outcome>>,
}

#[derive(Clone, Default)]
pub struct StatementTotals {
    /// The number of statements that have ended, by [`State`].
    pub statements: [u64; 4],
    pub seconds: f64,
    pub rows: u64,
    pub retries: u64,
    pub steals: u64,
    pub bytes_sent: u64,
}

#[derive(Default)]
struct HistoryState {
    entries: BTreeMap<u64, HistoryEntry>,
    last_id: u64,
    totals: StatementTotals,
}

#[derive(Default)]
pub struct History(watch::Sender<HistoryState>);

/// A running statement's place in the history. If it is dropped before it is ended, the statement was cancelled.
pub struct Record {
    history: Arc<History>,
    pub id: u64,
    pub rows: u64,
}

impl History {
    pub fn begin(self: &Arc<Self>, sql: &str) -> Result<Record> {
        let mut id = None;
        self.0.send_modify(|state| {
            if state.totals.statements[State::Running as usize] < RUNNING_MAX as u64 {
                state.totals.statements[State::Running as usize] += 1;
                state.last_id += 1;
                let sql = sql.chars().take(SQL_CHARACTERS_MAX).collect();
                let status = QueryStatus {
                    id: state.last_id,
                    sql,
                    state: State::Running,
                    error: None,
                    elapsed_ms: 0.0,
                    rows: 0,
                    has_trace: false,
                };
                state
                    .entries
                    .insert(*id.insert(state.last_id), HistoryEntry { status, began: Instant::now(), outcome: None });
            }
        });
        let id = id.ok_or_else(|| {
            Error::cluster(format!("the cluster is already running {RUNNING_MAX} statements; try again"))
        })?;
        Ok(Record { history: self.clone(), id, rows: 0 })
    }

    pub fn list(&self) -> Vec<QueryStatus> {
        let status = |entry: &HistoryEntry| match entry.status.state {
            State::Running => {
                QueryStatus { elapsed_ms: entry.began.elapsed().as_secs_f64() * 1e3, ..entry.status.clone() }
            }
            _ => entry.status.clone(),
        };
        self.0.borrow().entries.values().rev().map(status).collect()
    }

    pub fn totals(&self) -> StatementTotals {
        self.0.borrow().totals.clone()
    }

    /// Waits for a statement's end. There is no outcome if it failed or is no longer recent.
    pub async fn outcome(&self, id: u64) -> Option<Arc<Outcome>> {
        let has_ended =
            |state: &HistoryState| state.entries.get(&id).is_none_or(|entry| entry.status.state != State::Running);
        self.0.subscribe().wait_for(has_ended).await.ok()?.entries.get(&id)?.outcome.clone()
    }

    pub async fn until_idle(&self) {
        self.0.subscribe().wait_for(|state| state.totals.statements[State::Running as usize] == 0).await.ok();
    }
}

impl Record {
    pub fn end(self, result: Result<Outcome>) {
        match result {
            Ok(outcome) => self.close(State::Done, None, Some(outcome)),
            Err(error) => {
                self.close(State::Failed, Some(error.to_string().chars().take(SQL_CHARACTERS_MAX).collect()), None)
            }
        }
    }

    fn close(&self, state: State, error: Option<String>, outcome: Option<Outcome>) {
        self.history.0.send_modify(|HistoryState { entries, totals, .. }| {
            let Some(entry) = entries.get_mut(&self.id).filter(|entry| entry.status.state == State::Running) else {
                return;
            };
            let (seconds, has_trace) =
                (entry.began.elapsed().as_secs_f64(), outcome.as_ref().is_some_and(|it| it.trace.is_some()));
            totals.statements[State::Running as usize] -= 1;
            totals.statements[state as usize] += 1;
            (totals.seconds, totals.rows) = (totals.seconds + seconds, totals.rows + self.rows);
            if let Some(Outcome { nodes, retries, .. }) = &outcome {
                totals.retries += u64::from(*retries);
                totals.steals += nodes.iter().map(|node| node.steals).sum::<u64>();
                totals.bytes_sent += nodes.iter().map(|node| node.bytes_sent()).sum::<u64>();
            }
            entry.status = QueryStatus {
                state,
                error,
                elapsed_ms: seconds * 1e3,
                rows: self.rows,
                has_trace,
                ..entry.status.clone()
            };
            entry.outcome = outcome.map(Arc::new);
            forget_old(entries, self.id);
        });
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        self.close(State::Cancelled, None, None);
    }
}

/// Drops the oldest statements and traces. `latest` stays, because its client may be about to ask for its outcome.
fn forget_old(entries: &mut BTreeMap<u64, HistoryEntry>, latest: u64) {
    let ended = entries.iter().rev().filter(|(id, entry)| entry.status.state != State::Running && **id != latest);
    let forgotten: Vec<u64> = ended.skip(RECENT_MAX - 1).map(|(id, _)| *id).collect();
    forgotten.iter().for_each(|id| drop(entries.remove(id)));
    let mut records = 0;
    for (id, HistoryEntry { status, outcome, .. }) in entries.iter_mut().rev() {
        records += outcome.iter().flat_map(|outcome| &outcome.trace).map(|trace| trace.records()).sum::<usize>();
        if records > TRACE_RECORDS_MAX && status.has_trace && *id != latest {
            outcome.iter_mut().for_each(|outcome| Arc::make_mut(outcome).trace = None);
            status.has_trace = false;
        }
    }
}
