//! A client that sends random statements under random settings, and checks what comes back.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::{Outcome, Session};
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::journal::Journal;
use super::queries::Query;
use super::tables::{Row, Table};
use super::writes::{CREATE, Writes};

/// A value that is named twice is twice as likely. Several force branches that are rare by themselves.
const SETTINGS: [(&str, &[&str]); 16] = [
    ("compression", &["auto", "auto", "auto", "auto", "auto", "auto", "auto", "always"]),
    ("sharing", &["on", "on", "always", "always", "always", "off"]),
    ("broker", &["coordinator", "coordinator", "random", "sequential"]),
    ("join_distribution", &["auto", "partitioned", "partitioned", "replicated"]),
    ("placement", &["shared", "fixed"]),
    ("strategy", &["dp", "dp", "dp", "dp", "dp", "fp", "ps", "sp"]),
    ("home_size", &["maximum", "maximum", "maximum", "maximum", "max_dp", "rate_match"]),
    ("home_nodes", &["cpu_util", "round_robin", "random"]),
    ("spilling", &["on", "on", "always"]),
    ("memory_division", &["coefficient", "equal"]),
    ("choose_nodes", &["on", "on", "off"]),
    ("random_join_order", &["0", "0", "1", "2"]),
    ("pairing", &["on", "off"]),
    ("batch_rows", &["4", "16", "16", "64", "64"]),
    ("queue_batches", &["1", "2", "16"]),
    ("wave_time", &["0.3ms", "0.3ms", "1ms", "1ms", "5ms", "100ms", "0"]),
];

/// How a client treats its statement.
#[derive(Clone, Copy, Debug)]
enum Conduct {
    Patient,
    /// It stops reading for this long after the first rows.
    Stalls(Duration),
    Cancels(Duration),
    SetsTimeout(Duration),
}

/// What a statement does with its query.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Select,
    Insert,
    /// It reads what has been inserted, and ignores its query.
    ReadKept,
}

pub struct Statement {
    pub kind: Kind,
    query: Arc<Query>,
    settings: Vec<(&'static str, &'static str)>,
    conduct: Conduct,
}

impl Statement {
    pub fn random(tables: &[Table], may_change: bool, is_patient: bool, random: &mut SmallRng) -> Self {
        let settings = SETTINGS.map(|(name, values)| (name, *values.choose(random).expect("it has some"))).to_vec();
        let time = Duration::from_micros(10f64.powf(random.random_range(2.0..5.0)) as u64);
        let conduct = match random.random_range(0..16) {
            _ if is_patient => Conduct::Patient,
            0 | 1 => Conduct::Stalls(time),
            2 | 3 => Conduct::Cancels(time),
            4 => Conduct::SetsTimeout(time),
            _ => Conduct::Patient,
        };
        Self { kind: Kind::Select, query: Query::random(tables, may_change, random).into(), settings, conduct }
    }

    /// Makes sure that it has many waves, and runs to its end.
    pub fn aim_at_recovery(&mut self) {
        self.settings.extend([("strategy", "dp"), ("home_size", "maximum"), ("wave_time", "0.3ms")]);
        if let Conduct::Cancels(time) | Conduct::SetsTimeout(time) = self.conduct {
            self.conduct = Conduct::Stalls(time);
        }
    }

    /// Runs it, and writes down whether that went as it may. `has_changed` tells whether the file that can change has.
    pub async fn run(
        self,
        name: &str,
        session: &mut Session,
        env: &Env,
        journal: &Journal,
        has_changed: &(dyn Fn() -> bool + Sync),
    ) {
        let (Self { kind, query, settings, conduct }, writes) = (&self, &journal.writes);
        let (insert, successes) = ((*kind == Kind::Insert).then(|| writes.begin(query)), writes.successes());
        let script = match &insert {
            Some((_, insert)) => vec![CREATE, insert],
            None if *kind == Kind::ReadKept => vec![CREATE, Writes::READ],
            None => vec![&*query.sql],
        };
        let flags = || Vec::from_iter(settings.iter().map(|(name, value)| format!("{name}={value}"))).join(" ");
        journal.log(|| format!("{name} ({conduct:?}, {}): {}", flags(), script.join("; ")));
        settings.iter().for_each(|(name, value)| session.settings.set(name, value).expect("it is a setting"));
        session.settings.statement_timeout =
            if let Conduct::SetsTimeout(limit) = conduct { *limit } else { Duration::ZERO };
        let first_version = usize::from(has_changed());
        let result = match conduct {
            Conduct::Cancels(time) => env.timeout(*time, self.ask(&script, session, env)).await,
            _ => Some(self.ask(&script, session, env).await),
        };
        let is_timeout = |error: &Error| {
            matches!(conduct, Conduct::SetsTimeout(_)) && error.to_string().contains("statement_timeout")
        };
        match result {
            Some(Ok((rows, outcome))) => {
                if let Some((number, _)) = insert {
                    writes.succeed(number);
                    journal.run().inserted += 1;
                } else if *kind == Kind::ReadKept {
                    if let Some(number) = writes.check(&rows, &successes, 1 + usize::from(has_changed())) {
                        return journal.fail(format!("{name} finds rows of insert {number} lost or doubled"));
                    }
                } else if !(first_version..=usize::from(has_changed()))
                    .any(|version| query.accepts(rows.clone(), version))
                {
                    let expected = query.rows(first_version);
                    return journal.fail(format!(
                        "{name} got a wrong answer, of {} rows for {expected}: {}",
                        rows.len(),
                        query.sql
                    ));
                }
                journal.log(|| format!("{name} has its {} rows", rows.len()));
                let mut run = journal.run();
                (run.answered, run.retries) = (run.answered + 1, run.retries + u64::from(outcome.retries));
                run.steals += outcome.nodes.iter().map(|node| node.steals).sum::<u64>();
                run.spilled += u64::from(outcome.nodes.iter().any(|node| node.spilled_bytes() > 0));
                let plans = outcome.trace.iter().flat_map(|trace| &trace.plan);
                run.recoveries += plans.filter(|line| line.starts_with("recovery:")).count() as u64;
                run.traces.extend(outcome.trace);
            }
            Some(Err(error)) if !is_timeout(&error) && !journal.excuses.lock().allow(&error, query.may_vary()) => {
                journal.fail(format!("{name} got an error that no fault explains: {error}"));
            }
            other => {
                journal.log(|| format!("{name} ends without its rows: {:?}", other.and_then(Result::err)));
                journal.run().excused += 1;
            }
        }
    }

    /// The rows of the last statement.
    async fn ask(&self, script: &[&str], session: &mut Session, env: &Env) -> Result<(Vec<Row>, Outcome)> {
        let (last, others) = script.split_last().expect("there is one");
        for sql in others {
            session.execute(sql).await?;
        }
        let (mut answer, mut rows) = (session.execute(last).await?, Vec::new());
        while let Some(batch) = answer.next().await? {
            if let (Conduct::Stalls(time), true) = (self.conduct, rows.is_empty()) {
                env.clock.sleep(time).await;
            }
            rows.extend(rows_of(&batch)?);
        }
        Ok((rows, answer.finish().await?))
    }
}

fn rows_of(batch: &RecordBatch) -> Result<Vec<Row>> {
    let [k, v, s] =
        [(0, DataType::Int64), (1, DataType::Int64), (2, DataType::Utf8)].map(|(at, to)| cast(batch.column(at), &to));
    let (k, v, s) = (k?, v?, s?);
    let cells = k.as_primitive::<Int64Type>().iter().zip(v.as_primitive::<Int64Type>()).zip(s.as_string::<i32>());
    Ok(cells.map(|((k, v), s)| Row { k, v: v.unwrap_or(-1), s: Arc::from(s.unwrap_or("NULL")) }).collect())
}
