//! Arrow Flight SQL. Each connection is a session.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::writer::IpcWriteOptions;
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::encode::{DictionaryHandling, FlightDataEncoderBuilder};
use arrow_flight::error::FlightError;
use arrow_flight::flight_service_server::{FlightService, FlightServiceServer};
use arrow_flight::sql::metadata::{SqlInfoData, SqlInfoDataBuilder};
use arrow_flight::sql::server::{FlightSqlService, PeekableFlightDataStream};
use arrow_flight::sql::{self, Any, Command, ProstMessageExt, SqlInfo, TicketStatementQuery};
use arrow_flight::{
    Action, CancelFlightInfoRequest, CancelFlightInfoResult, CancelStatus, FlightDescriptor, FlightEndpoint,
    FlightInfo, HandshakeRequest, HandshakeResponse, IpcMessage, SchemaAsIpc, Ticket,
};
use bytes::Bytes;
use datafusion::common::ScalarValue;
use evenkeel_common::plan::Rows;
use evenkeel_common::{Error, Result};
use evenkeel_protocol::codec;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::sync::{OwnedMappedMutexGuard, OwnedMutexGuard};
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Response, Status, Streaming};

use super::Server;
use super::door::{Door, Seat};
use super::history::Record;
use crate::session::NAMESPACE;
use crate::{Answer, Outcome, Session};

/// Gives a [`super::Status`] as JSON.
pub const STATUS_ACTION: &str = "evenkeel.status";
/// Takes a ticket after a byte that says if the trace is wanted, and gives that statement's [`Outcome`] as JSON.
pub const OUTCOME_ACTION: &str = "evenkeel.outcome";
/// Says that the client has run a statement, since its library would connect again without a word.
pub const SESSION_HEADER: &str = "evenkeel-has-session";

const REQUEST_BYTES_MAX: usize = 4 << 20;
/// A client that does not answer a ping within this time has vanished. Pings are as far apart.
const PING_TIME_MAX: Duration = Duration::from_secs(4);
/// The message of an error travels in a header, and those have small limits.
const ERROR_CHARACTERS_MAX: usize = 1500;

type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;
type Reply<T> = Result<Response<T>, Status>;
type Data = Reply<<Flight as FlightService>::DoGetStream>;

/// A prepared statement's handle is its text and its parameters, so the server keeps nothing for it.
type Prepared = (String, Option<Rows>);

pub async fn serve(server: Arc<Server>, door: Door, stop: impl Future<Output = ()>) -> Result<()> {
    let service = FlightServiceServer::new(Flight(server.clone())).max_decoding_message_size(REQUEST_BYTES_MAX);
    let guarded = InterceptedService::new(service, move |request: Request<()>| {
        match server.options.token.admits(request.metadata().get("authorization").map(|header| header.as_bytes())) {
            true if has_lost_its_session(&request) => {
                Err(Status::unavailable("the connection was lost, with its views, tables and settings; connect again"))
            }
            true => Ok(request),
            false => Err(Status::unauthenticated("the cluster's token is missing or wrong")),
        }
    });
    let visitors = stream::unfold(door, async |mut door| Some((Ok::<_, std::io::Error>(door.next().await), door)));
    let transport = tonic::transport::Server::builder().max_concurrent_streams(64);
    let transport =
        transport.http2_keepalive_interval(Some(PING_TIME_MAX)).http2_keepalive_timeout(Some(PING_TIME_MAX));
    transport.serve_with_incoming_shutdown(guarded, visitors, stop).await.map_err(Error::cluster)
}

fn has_lost_its_session(request: &Request<()>) -> bool {
    let is_empty = |seat: &Seat| seat.try_lock().is_ok_and(|session| session.is_none());
    request.metadata().contains_key(SESSION_HEADER) && request.extensions().get::<Seat>().is_some_and(is_empty)
}

fn status(error: impl Into<Error>) -> Status {
    let error = error.into();
    let message: String = error.to_string().chars().take(ERROR_CHARACTERS_MAX).collect();
    match error {
        Error::Invalid(_) | Error::File { .. } => Status::invalid_argument(message),
        Error::Cluster(_) | Error::Changed(_) => Status::unavailable(message),
        Error::Internal(_) => Status::internal(message),
    }
}

fn info(schema: &Schema, ticket: &impl ProstMessageExt) -> Reply<FlightInfo> {
    let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(ticket.as_any().encode_to_vec()));
    Ok(Response::new(
        FlightInfo::new().try_with_schema(schema).map_err(status)?.with_endpoint(endpoint).with_ordered(true),
    ))
}

fn data(schema: SchemaRef, batches: impl Stream<Item = Result<RecordBatch, Status>> + Send + 'static) -> Data {
    let encoder =
        FlightDataEncoderBuilder::new().with_dictionary_handling(DictionaryHandling::Resend).with_schema(schema);
    Ok(Response::new(encoder.build(batches.map_err(FlightError::from)).map_err(Status::from).boxed()))
}

fn listing(batch: Result<RecordBatch, FlightError>) -> Data {
    let batch = batch?;
    data(batch.schema(), stream::iter([Ok(batch)]))
}

fn ipc(schema: &Schema) -> Result<Bytes, Status> {
    IpcMessage::try_from(SchemaAsIpc::new(schema, &IpcWriteOptions::default())).map(|message| message.0).map_err(status)
}

fn id_in_handle(handle: &[u8]) -> Result<u64, Status> {
    handle.try_into().map(u64::from_be_bytes).map_err(|_| Status::invalid_argument("that is not a statement's ticket"))
}

fn id_in_ticket(ticket: &[u8]) -> Result<u64, Status> {
    match Any::decode(ticket).ok().and_then(|any| Command::try_from(any).ok()) {
        Some(Command::TicketStatementQuery(ticket)) => id_in_handle(&ticket.statement_handle),
        _ => id_in_handle(&[]),
    }
}

fn about_the_server() -> Result<SqlInfoData, FlightError> {
    let mut about = SqlInfoDataBuilder::new();
    about.append(SqlInfo::FlightSqlServerName, "evenkeel");
    about.append(SqlInfo::FlightSqlServerVersion, env!("CARGO_PKG_VERSION"));
    about.append(SqlInfo::FlightSqlServerReadOnly, true);
    about.append(SqlInfo::FlightSqlServerSql, true);
    about.append(SqlInfo::FlightSqlServerCancel, true);
    about.append(SqlInfo::FlightSqlServerTransaction, sql::SqlSupportedTransaction::None as i32);
    about.build()
}

struct Flight(Arc<Server>);

impl Flight {
    async fn session(
        &self,
        extensions: &tonic::Extensions,
    ) -> Result<OwnedMappedMutexGuard<Option<Session>, Session>, Status> {
        let seat = extensions.get::<Seat>().ok_or_else(|| Status::internal("a connection has no session"))?;
        let mut seat = seat.clone().lock_owned().await;
        let session = seat.take().map_or_else(|| self.0.new_session(), Ok).map_err(status)?;
        Ok(OwnedMutexGuard::map(seat, |seat| seat.insert(session)))
    }

    async fn start(&self, extensions: &tonic::Extensions, (sql, row): Prepared) -> Result<(Answer, Record), Status> {
        if self.0.is_stopping.load(SeqCst) {
            return Err(Status::unavailable("the coordinator is stopping"));
        }
        let values = row.iter().flat_map(|row| row.columns()).map(|column| ScalarValue::try_from_array(column, 0));
        let values = values.collect::<Result<_, _>>().map_err(status)?;
        let mut session = self.session(extensions).await?;
        let record = self.0.history.begin(&sql).map_err(status)?;
        match session.execute_with(&sql, values).await {
            Ok(answer) => Ok((answer, record)),
            Err(error) => {
                record.end(Err(error.clone()));
                Err(status(error))
            }
        }
    }

    async fn query(&self, extensions: &tonic::Extensions, statement: Prepared) -> Reply<FlightInfo> {
        let (answer, record) = self.start(extensions, statement).await?;
        let info =
            info(answer.schema(), &TicketStatementQuery { statement_handle: record.id.to_be_bytes().to_vec().into() });
        self.0.tickets.issue(answer, record);
        info
    }

    /// Runs a statement to its end. It has changed no rows, since none can.
    async fn update(&self, extensions: &tonic::Extensions, statement: Prepared) -> Result<i64, Status> {
        let (answer, record) = self.start(extensions, statement).await?;
        let outcome = answer.finish().await;
        let count = outcome.as_ref().map(|_| 0).map_err(|error| status(error.clone()));
        record.end(outcome);
        count
    }

    fn cancel(&self, info: Option<FlightInfo>) -> Result<CancelStatus, Status> {
        let ticket = info.and_then(|info| info.endpoint.into_iter().next()?.ticket).unwrap_or_default();
        Ok(if self.0.tickets.cancel(id_in_ticket(&ticket.ticket)?) {
            CancelStatus::Cancelled
        } else {
            CancelStatus::NotCancellable
        })
    }

    async fn outcome(&self, body: &[u8]) -> Result<Vec<u8>, Status> {
        let (wants_trace, ticket) = body.split_first().unwrap_or((&0, &[]));
        let outcome = self.0.history.outcome(id_in_ticket(ticket)?).await;
        let outcome = outcome.ok_or_else(|| Status::not_found("the statement's figures are no longer kept"))?;
        let trace = outcome.trace.as_ref().filter(|_| *wants_trace == 1).cloned();
        json(&Outcome { nodes: outcome.nodes.clone(), retries: outcome.retries, trace })
    }
}

fn json(value: &impl serde::Serialize) -> Result<Vec<u8>, Status> {
    serde_json::to_vec(value).map_err(|cause| Status::internal(cause.to_string()))
}

/// Puts the one row of parameters that a client sends, if it sends any, into a prepared statement.
async fn bind(handle: &[u8], messages: PeekableFlightDataStream) -> Result<Prepared, Status> {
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

#[tonic::async_trait]
impl FlightSqlService for Flight {
    type FlightService = Self;

    /// A client that logs in with the token as its password is told to present it from now on.
    async fn do_handshake(&self, _: Request<Streaming<HandshakeRequest>>) -> Reply<Replies<HandshakeResponse>> {
        let mut response = Response::new(stream::iter([Ok(HandshakeResponse::default())]).boxed());
        let header =
            self.0.options.token.bearer().parse().map_err(|_| Status::internal("the token does not fit a header"))?;
        response.metadata_mut().insert("authorization", header);
        Ok(response)
    }

    async fn get_flight_info_statement(
        &self,
        command: sql::CommandStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        self.query(request.extensions(), (command.query, None)).await
    }

    async fn do_get_statement(&self, ticket: TicketStatementQuery, _: Request<Ticket>) -> Data {
        let (schema, rows) = self.0.tickets.claim(id_in_handle(&ticket.statement_handle)?).map_err(status)?;
        data(schema, rows.map_err(status))
    }

    async fn do_put_statement_update(
        &self,
        command: sql::CommandStatementUpdate,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<i64, Status> {
        self.update(&request.into_parts().1, (command.query, None)).await
    }

    async fn do_action_create_prepared_statement(
        &self,
        command: sql::ActionCreatePreparedStatementRequest,
        request: Request<Action>,
    ) -> Result<sql::ActionCreatePreparedStatementResult, Status> {
        let (parameters, result) =
            self.session(request.extensions()).await?.prepare(&command.query).await.map_err(status)?;
        Ok(sql::ActionCreatePreparedStatementResult {
            prepared_statement_handle: codec::encode::<Prepared>(&(command.query, None)).map_err(status)?,
            dataset_schema: result.map(|schema| ipc(&schema)).transpose()?.unwrap_or_default(),
            parameter_schema: ipc(&parameters)?,
        })
    }

    async fn do_put_prepared_statement_query(
        &self,
        command: sql::CommandPreparedStatementQuery,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<sql::DoPutPreparedStatementResult, Status> {
        let bound = bind(&command.prepared_statement_handle, request.into_inner()).await?;
        Ok(sql::DoPutPreparedStatementResult {
            prepared_statement_handle: Some(codec::encode(&bound).map_err(status)?),
        })
    }

    async fn get_flight_info_prepared_statement(
        &self,
        command: sql::CommandPreparedStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        self.query(request.extensions(), codec::decode(&command.prepared_statement_handle).map_err(status)?).await
    }

    async fn do_put_prepared_statement_update(
        &self,
        command: sql::CommandPreparedStatementUpdate,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<i64, Status> {
        let (_, extensions, messages) = request.into_parts();
        self.update(&extensions, bind(&command.prepared_statement_handle, messages).await?).await
    }

    async fn do_action_close_prepared_statement(
        &self,
        _: sql::ActionClosePreparedStatementRequest,
        _: Request<Action>,
    ) -> Result<(), Status> {
        Ok(())
    }

    async fn do_action_cancel_query(
        &self,
        command: sql::ActionCancelQueryRequest,
        _: Request<Action>,
    ) -> Result<sql::ActionCancelQueryResult, Status> {
        Ok(sql::ActionCancelQueryResult { result: self.cancel(FlightInfo::decode(command.info).ok())? as i32 })
    }

    async fn do_action_fallback(&self, request: Request<Action>) -> Reply<Replies<arrow_flight::Result>> {
        let Action { r#type, body } = request.into_inner();
        let reply = match r#type.as_str() {
            STATUS_ACTION => json(&self.0.status())?,
            OUTCOME_ACTION => self.outcome(&body).await?,
            "CancelFlightInfo" => {
                let info = CancelFlightInfoRequest::decode(body).ok().and_then(|request| request.info);
                CancelFlightInfoResult::new(self.cancel(info)?).encode_to_vec()
            }
            _ => return Err(Status::unimplemented("there is no such action")),
        };
        Ok(Response::new(stream::iter([Ok(arrow_flight::Result::new(reply))]).boxed()))
    }

    async fn get_flight_info_catalogs(
        &self,
        command: sql::CommandGetCatalogs,
        _: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        info(&command.into_builder().schema(), &command)
    }

    async fn do_get_catalogs(&self, command: sql::CommandGetCatalogs, _: Request<Ticket>) -> Data {
        let mut catalogs = command.into_builder();
        catalogs.append(NAMESPACE.0);
        listing(catalogs.build())
    }

    async fn get_flight_info_schemas(
        &self,
        command: sql::CommandGetDbSchemas,
        _: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        info(&command.clone().into_builder().schema(), &command)
    }

    async fn do_get_schemas(&self, command: sql::CommandGetDbSchemas, _: Request<Ticket>) -> Data {
        let mut schemas = command.into_builder();
        schemas.append(NAMESPACE.0, NAMESPACE.1);
        listing(schemas.build())
    }

    async fn get_flight_info_tables(
        &self,
        command: sql::CommandGetTables,
        _: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        info(&command.clone().into_builder().schema(), &command)
    }

    async fn do_get_tables(&self, command: sql::CommandGetTables, request: Request<Ticket>) -> Data {
        let mut tables = command.into_builder();
        let session = self.session(request.extensions()).await?;
        for (name, is_view, schema) in session.tables(tables.include_schema()).await.map_err(status)? {
            tables.append(NAMESPACE.0, NAMESPACE.1, name, if is_view { "VIEW" } else { "TABLE" }, &schema)?;
        }
        listing(tables.build())
    }

    async fn get_flight_info_table_types(
        &self,
        command: sql::CommandGetTableTypes,
        _: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        info(&command.into_builder().schema(), &command)
    }

    async fn do_get_table_types(&self, command: sql::CommandGetTableTypes, _: Request<Ticket>) -> Data {
        let mut types = command.into_builder();
        ["TABLE", "VIEW"].into_iter().for_each(|kind| types.append(kind));
        listing(types.build())
    }

    async fn get_flight_info_sql_info(
        &self,
        command: sql::CommandGetSqlInfo,
        _: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        info(&about_the_server()?.schema(), &command)
    }

    async fn do_get_sql_info(&self, command: sql::CommandGetSqlInfo, _: Request<Ticket>) -> Data {
        listing(command.into_builder(&about_the_server()?).build())
    }
}
