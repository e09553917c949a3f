//! What a statement gives back: rows as they come, and then reports.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use evenkeel_common::expr::batch_of;
use evenkeel_common::metrics::NodeReport;
use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::plan::{Sink, Written};
use evenkeel_common::size::footprint;
use evenkeel_common::{Error, Result, units};
use evenkeel_protocol::messages::BatchPayload;
use serde::{Deserialize, Serialize};

use super::plans::{Ended, Plans, Until};
use super::resumption::Given;
use crate::execution::{Attempts, Failure, Progress, Running};

const WRITTEN_FILES_MAX: usize = 1_000_000;

/// The result of a statement. Dropping it cancels what is still running.
pub struct Answer {
    schema: SchemaRef,
    source: AnswerRows,
    pub(crate) rows_written: u64,
}

enum AnswerRows {
    Ready(std::vec::IntoIter<RecordBatch>, Box<Outcome>),
    Query(Box<RunningQuery>),
    /// EXPLAIN ANALYZE, before its query has ended.
    Analysis(Box<RunningQuery>),
}

struct RunningQuery {
    sql: String,
    began_ns: u64,
    planned_ns: u64,
    /// The columns, in the types that the nodes send.
    schema: SchemaRef,
    attempts: Attempts,
    running: Running,
    given: Given,
    /// What this run's sink has told of.
    written: Vec<Written>,
    /// The plans that have ended.
    plans: Plans,
}

/// How a statement went.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// Each node's share, runs that were given up included. The nodes that had none in the last run come last, lost ones too.
    /// It is empty if the coordinator answered alone, or lost a node after the last row.
    pub nodes: Vec<NodeReport>,
    /// How often it has recovered from a fault.
    pub retries: u32,
    /// The trace, if one was asked for and the nodes reported.
    pub trace: Option<QueryTrace>,
}

/// The type that clients get. String views would carry whole pages along with a few strings, and older readers do not
/// know them.
pub(crate) fn portable(schema: &Schema) -> SchemaRef {
    let field = |field: &Arc<Field>| match field.data_type() {
        DataType::Utf8View => Field::new(field.name(), DataType::Utf8, true),
        DataType::BinaryView => Field::new(field.name(), DataType::Binary, true),
        other => Field::new(field.name(), other.clone(), true),
    };
    Arc::new(Schema::new(schema.fields().iter().map(field).collect::<Vec<_>>()))
}

impl Answer {
    /// Starts a query. With `analyze`, the answer is its plan and reports, and not its rows.
    pub(crate) async fn start(sql: &str, began_ns: u64, mut attempts: Attempts, analyze: bool) -> Result<Self> {
        // A result that goes on after a failure must do so on the same files.
        attempts.query = attempts.with_fresh_tables().await??;
        let (running, schema) = attempts.start(false).await?;
        let may_lose_nodes = !attempts.coordinator.cluster.members().iter().all(|node| node.outbox.is_in_process());
        let query = RunningQuery {
            sql: sql.to_owned(),
            began_ns,
            given: Given::new(&schema, may_lose_nodes),
            planned_ns: attempts.coordinator.env().now_ns(),
            schema,
            attempts,
            running,
            written: Vec::new(),

            plans: Plans::default(),
        };
        Ok(match analyze {
            true => Self { source: AnswerRows::Analysis(Box::new(query)), ..Self::text(vec![("plan", Vec::new())])? },
            false => {
                Self { schema: portable(&query.schema), source: AnswerRows::Query(Box::new(query)), rows_written: 0 }
            }
        })
    }

    pub(crate) fn ready(schema: &Schema, batches: Vec<RecordBatch>) -> Self {
        Self::after(schema, batches, Outcome::default())
    }

    pub(super) fn nothing() -> Self {
        Self::ready(&Schema::empty(), Vec::new())
    }

    pub(crate) fn text(columns: Vec<(&str, Vec<String>)>) -> Result<Self> {
        let batch = text(columns)?;
        Ok(Self::ready(&batch.schema(), vec![batch]))
    }

    /// The same rows, with the columns named as in `names`.
    pub(crate) fn renamed(self, names: &Schema) -> Self {
        let fields = self.schema.fields().iter().zip(names.fields());
        let fields = fields.map(|(field, named)| field.as_ref().clone().with_name(named.name()));
        Self { schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), ..self }
    }

    /// The whole result at once. None if it is larger than `bytes_max`, or the query has failed or has stopped a scan early.
    pub(super) async fn held_back(self, bytes_max: usize) -> Option<Self> {
        let AnswerRows::Query(mut query) = self.source else { return Some(self) };
        let (mut batches, mut bytes) = (Vec::new(), 0);
        while let Some(batch) = query.next_for_client().await.ok()? {
            let batch = batch_of(&self.schema, batch.columns().to_vec(), batch.num_rows()).ok()?;
            bytes = Some(bytes + footprint(&batch)).filter(|all| *all <= bytes_max)?;

            batches.push(batch);
        }
        let outcome = query.finish().await.ok().filter(|_| query.plans.have_read_all())?;
        Some(Self::after(&self.schema, batches, outcome))
    }

    /// Where its rows go, unless that is the client.
    pub(crate) fn sink(&self) -> Option<&Sink> {
        if let AnswerRows::Query(query) = &self.source { query.attempts.sink.as_ref() } else { None }
    }

    /// Runs a query with a sink to its end. Returns what the run that succeeded has written.
    pub(crate) async fn written(self) -> Result<(Vec<Written>, Outcome)> {
        let AnswerRows::Query(mut query) = self.source else { return Err(Error::internal("nothing was written")) };
        while let Some(rows) = query.next().await? {
            query.written.extend(Written::from_rows(&rows.open(&query.schema)?)?);
            if query.written.len() > WRITTEN_FILES_MAX {
                return Err(Error::invalid(format!("a statement may write {WRITTEN_FILES_MAX} files")));
            }
        }
        let outcome = query.finish().await?;
        Ok((std::mem::take(&mut query.written), outcome))
    }

    /// The answer of a statement that has written so many rows.
    pub(super) fn count(rows: u64, outcome: Outcome) -> Result<Self> {
        let count = RecordBatch::try_from_iter([("count", Arc::new(UInt64Array::from(vec![rows])) as ArrayRef)])?;
        Ok(Self { rows_written: rows, ..Self::after(&count.schema(), vec![count], outcome) })
    }

    pub(super) fn after(schema: &Schema, batches: Vec<RecordBatch>, outcome: Outcome) -> Self {
        let source = AnswerRows::Ready(batches.into_iter(), Box::new(outcome));
        Self { schema: portable(schema), source, rows_written: 0 }
    }

    /// The result's columns. There are none for a statement such as SET.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The next rows. The nodes are held back until they are taken.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let batch = match &mut self.source {
            AnswerRows::Ready(batches, _) => batches.next(),
            AnswerRows::Query(query) => query.next_for_client().await?,
            AnswerRows::Analysis(query) => {
                let outcome = query.finish().await?;
                let mut lines = query.plans.explained()?;
                let [total, planning] = [query.attempts.coordinator.env().now_ns(), query.planned_ns]
                    .map(|at_ns| units::duration(at_ns - query.began_ns));
                lines.push(format!("{total} in all, {planning} of it planning{}", units::caveat(units::UNOPTIMIZED)));
                self.source = AnswerRows::Ready(Vec::new().into_iter(), Box::new(outcome));
                Some(text(vec![("plan", lines)])?)
            }
        };
        batch.map(|batch| batch_of(&self.schema, batch.columns().to_vec(), batch.num_rows())).transpose()
    }

    /// Waits for the statement's end, dropping any rows that have not been taken.
    pub async fn finish(self) -> Result<Outcome> {
        match self.source {
            AnswerRows::Ready(_, outcome) => Ok(*outcome),
            AnswerRows::Query(mut query) | AnswerRows::Analysis(mut query) => query.finish().await,
        }
    }
}

impl RunningQuery {
    async fn next_for_client(&mut self) -> Result<Option<RecordBatch>> {
        while let Some(payload) = self.next().await? {
            if let Some(new) = Some(self.given.admit(payload)?).filter(|new| new.num_rows() > 0) {
                return Ok(Some(new));
            }
        }
        self.given.end().map(|()| None)
    }

    async fn next(&mut self) -> Result<Option<BatchPayload>> {
        loop {
            let failure = match self.next_of_any_plan().await {
                Ok(payload) => return Ok(payload),
                Err(failure) => failure,
            };
            if let Failure::Error(cause @ (Error::Cluster(_) | Error::Changed(_))) | Failure::Cut(_, cause) = &failure {
                self.given.expect_again(&self.attempts.query, cause)?;
            }
            self.written.clear();
            let (plan, reports) = (self.running.plan.clone(), std::mem::take(&mut self.running.abandoned));
            self.plans.add(Ended { plan, until: Until::Stop(failure.to_string()), reports });
            if matches!(failure, Failure::WorkEstimateExceeded) {
                self.plans.start_again();
            }
            self.running = self.attempts.retry(&self.running, failure, self.given.output()).await?;
        }
    }

    /// No row goes out before a plan's last choose node, since all else waits for that.
    async fn next_of_any_plan(&mut self) -> Result<Option<BatchPayload>, Failure> {
        loop {
            let choice = match self.running.next().await? {
                Progress::Rows(payload) => return Ok(Some(payload)),
                Progress::End => return Ok(None),
                Progress::Choice(choice) => choice,
                Progress::Committed => {
                    self.given.commit();
                    continue;
                }
            };
            let until = Until::Choice(choice.op);
            if let Some(next) = self.attempts.choose(&self.running, choice).await? {
                let reports = self.running.give_way().await?;
                self.plans.add(Ended { plan: std::mem::replace(&mut self.running, next).plan.clone(), until, reports });
            }
        }
    }

    async fn finish(&mut self) -> Result<Outcome> {
        while self.next().await?.is_some() {}
        let elapsed_ns = self.attempts.coordinator.env().now_ns() - self.began_ns;
        let reports = self.running.reports().await;
        self.plans.add(Ended { plan: self.running.plan.clone(), until: Until::End, reports });
        self.plans.redone = std::mem::take(&mut self.attempts.history.redone);
        let trace = self.plans.take_trace(self.began_ns)?.map(|trace| QueryTrace {
            sql: std::mem::take(&mut self.sql),
            elapsed_ns,
            ..trace
        });
        let mut reports = self.plans.reports();
        if let Some(elapsed_ns) = reports.iter().map(|node| node.elapsed_ns).max() {
            let unused = self.running.unused_nodes().filter(|node| !reports.iter().any(|it| it.name == node.name));
            reports.extend(Vec::from_iter(unused.map(|node| NodeReport { elapsed_ns, ..node })));
        }
        Ok(Outcome { nodes: reports, retries: self.attempts.history.retries, trace })
    }
}

fn text(columns: Vec<(&str, Vec<String>)>) -> Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter(
        columns.into_iter().map(|(name, lines)| (name, Arc::new(StringArray::from(lines)) as ArrayRef)),
    )?)
}
