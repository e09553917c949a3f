//! What a statement gives back: rows as they come, and then reports.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use evenkeel_common::expr::batch_of;
use evenkeel_common::metrics::NodeReport;
use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::plan::{Plan, describe, explain};
use evenkeel_common::{Error, Result, units};
use serde::{Deserialize, Serialize};

use crate::execution::{Attempts, Failure, Reports, Running};

/// The result of a statement. Dropping it cancels what is still running.
pub struct Answer {
    schema: SchemaRef,
    source: AnswerRows,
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
    has_given_rows: bool,
    /// The reports of the runs that were given up.
    abandoned: Vec<NodeReport>,
}

/// How a statement went.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// Each node's share, runs that were given up included. The nodes that had none in the last run come last.
    /// It is empty if the coordinator answered alone, or lost a node after the last row.
    pub nodes: Vec<NodeReport>,
    /// How often it was started again after losing a node.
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
    pub(crate) async fn start(sql: &str, began_ns: u64, attempts: Attempts, analyze: bool) -> Result<Self> {
        let (running, schema) = attempts.start(false).await?;
        let query = RunningQuery {
            sql: sql.to_owned(),
            began_ns,
            planned_ns: attempts.coordinator.env().now_ns(),
            schema,
            attempts,
            running,
            has_given_rows: false,
            abandoned: Vec::new(),
        };
        Ok(match analyze {
            true => Self { source: AnswerRows::Analysis(Box::new(query)), ..Self::text(vec![("plan", Vec::new())])? },
            false => Self { schema: portable(&query.schema), source: AnswerRows::Query(Box::new(query)) },
        })
    }

    pub(crate) fn ready(schema: &Schema, batches: Vec<RecordBatch>) -> Self {
        Self { schema: portable(schema), source: AnswerRows::Ready(batches.into_iter(), Box::default()) }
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

    /// The result's columns. There are none for a statement such as SET.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The next rows. The nodes are held back until they are taken.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let batch = match &mut self.source {
            AnswerRows::Ready(batches, _) => batches.next(),
            AnswerRows::Query(query) => query.next().await?.inspect(|_| query.has_given_rows = true),
            AnswerRows::Analysis(query) => {
                let outcome = query.finish().await?;
                let mut lines = explained(&query.running.plan, &outcome.nodes)?;
                let [total, planning] = [query.attempts.coordinator.env().now_ns(), query.planned_ns]
                    .map(|at_ns| units::duration(at_ns - query.began_ns));
                lines.push(format!("{total} in all, {planning} of it planning{}", units::caveat(units::UNOPTIMIZED)));
                self.source = AnswerRows::Ready(Vec::new().into_iter(), Box::new(query.with_abandoned_runs(outcome)));
                Some(text(vec![("plan", lines)])?)
            }
        };
        batch.map(|batch| batch_of(&self.schema, batch.columns().to_vec(), batch.num_rows())).transpose()
    }

    /// Waits for the statement's end, dropping any rows that have not been taken.
    pub async fn finish(self) -> Result<Outcome> {
        match self.source {
            AnswerRows::Ready(_, outcome) => Ok(*outcome),
            AnswerRows::Query(mut query) | AnswerRows::Analysis(mut query) => {
                query.finish().await.map(|last| query.with_abandoned_runs(last))
            }
        }
    }
}

impl RunningQuery {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            match self.running.next().await {
                Ok(payload) => return payload.map(|payload| payload.open(&self.schema)).transpose(),
                // Another run would give the rows in another order, so a result that has begun cannot be resumed.
                Err(Failure::Error(cause @ (Error::Cluster(_) | Error::Changed(_))) | Failure::Cut(_, cause))
                    if self.has_given_rows =>
                {
                    return Err(Error::Cluster(format!(
                        "{cause}; rows had already gone out, so the result is incomplete"
                    )));
                }
                Err(failure) => {
                    self.abandoned.append(&mut self.running.abandoned);
                    self.running = self.attempts.retry(failure).await?;
                }
            }
        }
    }

    async fn finish(&mut self) -> Result<Outcome> {
        while self.next().await?.is_some() {}
        let elapsed_ns = self.attempts.coordinator.env().now_ns() - self.began_ns;
        let Reports { mut reports, mut traces, mut events } = self.running.reports().await;
        let (plan, mut trace) = (&self.running.plan, None);
        if !traces.is_empty() {
            traces.iter_mut().for_each(|trace| trace.shift(-(self.began_ns as i64)));
            events.shift(-(self.began_ns as i64));
            trace = Some(QueryTrace {
                sql: std::mem::take(&mut self.sql),
                elapsed_ns,
                unoptimized: units::UNOPTIMIZED,
                plan: explained(plan, &reports)?,
                operators: plan.iter().map(|(op, _)| describe(plan, op)).collect(),
                reports: reports.clone(),
                nodes: traces,
                coordinator: events,
            });
        }
        if let Some(elapsed_ns) = reports.iter().map(|node| node.elapsed_ns).max() {
            reports.extend(self.running.unused_nodes.iter().map(|node| NodeReport { elapsed_ns, ..node.clone() }));
        }
        Ok(Outcome { nodes: reports, retries: self.attempts.retries, trace })
    }

    fn with_abandoned_runs(&mut self, mut outcome: Outcome) -> Outcome {
        for earlier in self.abandoned.drain(..) {
            if let Some(node) = outcome.nodes.iter_mut().find(|node| node.name == earlier.name) {
                node.add_earlier_run(earlier);
            }
        }
        outcome
    }
}

fn explained(plan: &Plan, reports: &[NodeReport]) -> Result<Vec<String>> {
    if reports.is_empty() {
        return Err(Error::cluster("a node was lost before it had reported its figures"));
    }
    Ok(explain(plan, &Vec::from_iter(reports.iter().map(|node| node.name.clone())), reports))
}

fn text(columns: Vec<(&str, Vec<String>)>) -> Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter(
        columns.into_iter().map(|(name, lines)| (name, Arc::new(StringArray::from(lines)) as ArrayRef)),
    )?)
}
