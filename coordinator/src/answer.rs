//! What a statement gives back: rows as they come, and then figures.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{Schema, SchemaRef};
use evenkeel_common::plan::{describe, explain};
use evenkeel_common::report::NodeReport;
use evenkeel_common::trace::{QueryTrace, now_ns};
use evenkeel_common::{Result, dialect, units};

use crate::execution::{Reports, Running};

/// The result of a statement. Dropping it cancels what is still running.
pub struct Answer {
    sql: String,
    began_ns: u64,
    schema: SchemaRef,
    source: Source,
}

enum Source {
    Ready(std::vec::IntoIter<RecordBatch>, Box<Outcome>),
    Running(Running),
}

/// How a statement went.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Each node's share. It is empty if the coordinator answered alone.
    pub nodes: Vec<NodeReport>,
    /// How often it was started again after losing a node.
    pub retries: u32,
    /// The trace, if one was asked for and the statement ran on the nodes.
    pub trace: Option<QueryTrace>,
}

impl Answer {
    pub(crate) fn running(sql: &str, began_ns: u64, schema: SchemaRef, running: Running) -> Self {
        Self { sql: sql.to_owned(), began_ns, schema, source: Source::Running(running) }
    }

    pub(crate) fn ready(schema: SchemaRef, batches: Vec<RecordBatch>, outcome: Outcome) -> Self {
        Self { sql: String::new(), began_ns: 0, schema, source: Source::Ready(batches.into_iter(), Box::new(outcome)) }
    }

    /// The answer of a statement that returns no rows.
    pub(crate) fn done() -> Self {
        Self::ready(Arc::new(Schema::empty()), Vec::new(), Outcome::default())
    }

    pub(crate) fn text(columns: Vec<(&str, Vec<String>)>, outcome: Outcome) -> Result<Self> {
        let columns = columns.into_iter().map(|(name, lines)| (name, Arc::new(StringArray::from(lines)) as ArrayRef));
        let batch = RecordBatch::try_from_iter(columns)?;
        Ok(Self::ready(batch.schema(), vec![batch], outcome))
    }

    /// The result's columns. There are none for a statement such as SET.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The next rows. The nodes are held back until they are taken.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        match &mut self.source {
            Source::Ready(batches, _) => Ok(batches.next()),
            Source::Running(running) => {
                let Some(payload) = running.next().await? else { return Ok(None) };
                let batch = payload.open(&self.schema)?;
                dialect::batch_of(&self.schema, batch.columns().to_vec(), batch.num_rows()).map(Some)
            }
        }
    }

    /// Waits for the statement's end, dropping any rows that have not been taken.
    pub async fn finish(self) -> Result<Outcome> {
        let mut running = match self.source {
            Source::Ready(_, outcome) => return Ok(*outcome),
            Source::Running(running) => running,
        };
        while running.next().await?.is_some() {}
        let (plan, elapsed_ns) = (running.plan.clone(), now_ns() - self.began_ns);
        let Reports { figures, mut traces, mut events } = running.finish().await?;
        let trace = (!traces.is_empty()).then(|| {
            traces.iter_mut().for_each(|trace| trace.shift(-(self.began_ns as i64)));
            events.shift(-(self.began_ns as i64));
            let names: Vec<String> = figures.iter().map(|node| node.name.clone()).collect();
            QueryTrace {
                sql: self.sql,
                elapsed_ns,
                unoptimized: units::UNOPTIMIZED,
                plan: explain(&plan, &names, &figures),
                operators: plan.iter().map(|(op, _)| describe(&plan, op)).collect(),
                reports: figures.clone(),
                nodes: traces,
                coordinator: events,
            }
        });
        Ok(Outcome { nodes: figures, retries: 0, trace })
    }
}
