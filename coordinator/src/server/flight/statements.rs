//! Starting, binding and cancelling a connection's statements.

use std::sync::atomic::Ordering::SeqCst;

use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::error::FlightError;
use arrow_flight::sql::TicketStatementQuery;
use arrow_flight::sql::server::PeekableFlightDataStream;
use arrow_flight::{CancelStatus, FlightInfo};
use datafusion_common::ScalarValue;
use evenkeel_common::Result;
use evenkeel_common::plan::{Rows, Sink};
use evenkeel_protocol::codec;
use futures::TryStreamExt;
use tokio::sync::{OwnedMappedMutexGuard, OwnedMutexGuard};
use tonic::Status;

use super::Flight;
use super::encode::{FlightReply, id_in_ticket, info, info_of_parts, json, status};
use crate::server::history::Record;
use crate::server::listener::SessionSlot;
use crate::{Answer, Outcome, Session};

/// A prepared statement's handle is its text and its parameters, so the server keeps nothing for it.
pub type Prepared = (String, Option<Rows>);

impl Flight {
    pub async fn session(
        &self,
        extensions: &tonic::Extensions,
    ) -> Result<OwnedMappedMutexGuard<Option<Session>, Session>, Status> {
        let session_slot =
            extensions.get::<SessionSlot>().ok_or_else(|| Status::internal("a connection has no session"))?;
        let mut session_slot = session_slot.session.clone().lock_owned().await;
        let session = session_slot.take().unwrap_or_else(|| self.0.new_session());
        Ok(OwnedMutexGuard::map(session_slot, |session_slot| session_slot.insert(session)))
    }

    pub async fn start(
        &self,
        extensions: &tonic::Extensions,
        (sql, row): Prepared,
        gives_endpoints: bool,
    ) -> Result<(Answer, Record), Status> {
        if self.0.is_stopping.load(SeqCst) {
            return Err(Status::unavailable("the coordinator is stopping"));
        }
        let values = row.iter().flat_map(|row| row.columns()).map(|column| ScalarValue::try_from_array(column, 0));
        let values = values.collect::<Result<_, _>>().map_err(status)?;
        let mut session = self.session(extensions).await?;
        let record = self.0.history.begin(&sql).map_err(status)?;
        session.fetches_from_nodes = gives_endpoints;
        match session.execute_with(&sql, values).await {
            Ok(answer) => Ok((answer, record)),
            Err(error) => {
                record.end(Err(error.clone()));
                Err(status(error))
            }
        }
    }

    pub async fn query(&self, extensions: &tonic::Extensions, statement: Prepared) -> FlightReply<FlightInfo> {
        let (answer, mut record) = self.start(extensions, statement, true).await?;
        let ticket = TicketStatementQuery { statement_handle: record.id.to_be_bytes().to_vec().into() };
        if let Some(Sink::Nodes(shape)) = answer.sink().cloned() {
            let ending = answer.written().await;
            let parts = ending.as_ref().map(|(parts, _)| parts.clone()).map_err(|error| status(error.clone()));
            record.rows = parts.iter().flatten().map(|part| part.rows).sum();
            record.end(ending.map(|(_, outcome)| outcome));
            return info_of_parts(&shape, &ticket, parts?);
        }
        let info = info(answer.schema(), &ticket);
        self.0.tickets.issue(answer, record);
        info
    }

    /// Runs a statement to its end, and returns the number of rows that it has written.
    pub async fn update(&self, extensions: &tonic::Extensions, statement: Prepared) -> Result<i64, Status> {
        let (answer, record) = self.start(extensions, statement, false).await?;
        let (rows, outcome) = (answer.rows_written as i64, answer.finish().await);
        let count = outcome.as_ref().map(|_| rows).map_err(|error| status(error.clone()));
        record.end(outcome);
        count
    }

    pub fn cancel(&self, info: Option<FlightInfo>) -> Result<CancelStatus, Status> {
        let ticket = info.and_then(|info| info.endpoint.into_iter().next()?.ticket).unwrap_or_default();
        Ok(if self.0.tickets.cancel(id_in_ticket(&ticket.ticket)?) {
            CancelStatus::Cancelled
        } else {
            CancelStatus::NotCancellable
        })
    }

    pub async fn outcome(&self, body: &[u8]) -> Result<Vec<u8>, Status> {
        let (wants_trace, ticket) = body.split_first().unwrap_or((&0, &[]));
        let outcome = self.0.history.outcome(id_in_ticket(ticket)?).await;
        let outcome = outcome.ok_or_else(|| Status::not_found("the statement's figures are no longer kept"))?;
        let trace = outcome.trace.as_ref().filter(|_| *wants_trace == 1).cloned();
        json(&Outcome { nodes: outcome.nodes.clone(), retries: outcome.retries, trace })
    }
}

/// Puts the one row of parameters that a client sends, if it sends any, into a prepared statement.
pub async fn bind(handle: &[u8], messages: PeekableFlightDataStream) -> Result<Prepared, Status> {
    let (sql, mut row): Prepared = codec::decode(handle).map_err(status)?;
    let messages = messages.try_filter(|message| std::future::ready(!message.data_header.is_empty()));
    let (mut batches, mut rows) =
        (FlightRecordBatchStream::new_from_flight_data(messages.map_err(FlightError::from)), 0);
    while let Some(batch) = batches.try_next().await? {
        rows += batch.num_rows();
        if rows > 1 {
            return Err(Status::invalid_argument("a statement takes one row of parameters at a time"));
        }
        row = Some(Rows(batch)).filter(|batch| batch.num_rows() == 1).or(row);
    }
    Ok((sql, row))
}
