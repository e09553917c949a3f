//! The calls of Flight itself. Each is given its session, and passed on to Flight SQL.

use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{Any, Command};
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightInfo, HandshakeRequest, HandshakeResponse,
    PollInfo, PutResult, SchemaResult, Ticket,
};
use evenkeel_protocol::codec;
use futures::{StreamExt, stream};
use prost::Message;
use tonic::{Request, Response, Streaming};

use super::Flight;
use super::encode::{DataReply, FlightReply, Replies, ipc, status};
use super::sessions::{Sessions, announce};
use super::statements::Prepared;

pub struct Calls {
    sql: Flight,
    sessions: Sessions,
}

impl Calls {
    pub fn new(sql: Flight) -> Self {
        Self { sql, sessions: Sessions::default() }
    }

    async fn in_session<T, R, F: Future<Output = FlightReply<R>>>(
        &self,
        mut request: Request<T>,
        call: impl FnOnce(Request<T>) -> F,
    ) -> FlightReply<R> {
        let token = &self.sql.0.options.token;
        let session = self.sessions.of(&request, token)?;
        request.extensions_mut().insert(session.clone());
        let mut reply = call(request).await?;
        announce(&session.id, token, reply.metadata_mut());
        Ok(reply)
    }

    async fn schema(&self, request: Request<FlightDescriptor>) -> FlightReply<SchemaResult> {
        let sql = match Any::decode(&*request.get_ref().cmd).ok().and_then(|any| Command::try_from(any).ok()) {
            Some(Command::CommandStatementQuery(command)) => command.query,
            Some(Command::CommandPreparedStatementQuery(command)) => {
                codec::decode::<Prepared>(&command.prepared_statement_handle).map_err(status)?.0
            }
            // No other command does its work before its rows are fetched.
            _ => return Ok(self.sql.get_flight_info(request).await?.map(|info| SchemaResult { schema: info.schema })),
        };
        let description = self.sql.session(request.extensions()).await?.describe(&sql).await.map_err(status)?;
        Ok(Response::new(SchemaResult { schema: ipc(&description.columns)? }))
    }
}

#[tonic::async_trait]
impl FlightService for Calls {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Replies<FlightData>;
    type DoPutStream = Replies<PutResult>;
    type DoExchangeStream = Replies<FlightData>;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;

    /// A client that logs in with the token as its password is told what to present from now on. One that has lost its
    /// session gets a new one this way.
    async fn handshake(&self, request: Request<Streaming<HandshakeRequest>>) -> FlightReply<Self::HandshakeStream> {
        let mut reply = Response::new(stream::iter([Ok(HandshakeResponse::default())]).boxed());
        announce(&self.sessions.own(&request)?.id, &self.sql.0.options.token, reply.metadata_mut());
        Ok(reply)
    }

    /// There are no results but those of statements.
    async fn list_flights(&self, _: Request<Criteria>) -> FlightReply<Self::ListFlightsStream> {
        Ok(Response::new(stream::empty().boxed()))
    }

    async fn get_flight_info(&self, request: Request<FlightDescriptor>) -> FlightReply<FlightInfo> {
        let descriptor = request.get_ref().clone();
        let reply = self.in_session(request, |request| self.sql.get_flight_info(request)).await?;
        Ok(reply.map(|info| info.with_descriptor(descriptor)))
    }

    /// A statement's one endpoint is known as soon as it starts, so there is never more to poll for.
    async fn poll_flight_info(&self, request: Request<FlightDescriptor>) -> FlightReply<PollInfo> {
        Ok(self.get_flight_info(request).await?.map(|info| PollInfo::new().with_info(info)))
    }

    async fn get_schema(&self, request: Request<FlightDescriptor>) -> FlightReply<SchemaResult> {
        self.in_session(request, |request| self.schema(request)).await
    }

    async fn do_get(&self, request: Request<Ticket>) -> DataReply {
        self.in_session(request, |request| self.sql.do_get(request)).await
    }

    async fn do_put(&self, request: Request<Streaming<FlightData>>) -> FlightReply<Self::DoPutStream> {
        self.in_session(request, |request| self.sql.do_put(request)).await
    }

    async fn do_exchange(&self, request: Request<Streaming<FlightData>>) -> DataReply {
        self.sql.do_exchange(request).await
    }

    async fn do_action(&self, request: Request<Action>) -> FlightReply<Self::DoActionStream> {
        self.in_session(request, |request| self.sql.do_action(request)).await
    }

    async fn list_actions(&self, request: Request<Empty>) -> FlightReply<Self::ListActionsStream> {
        self.sql.list_actions(request).await
    }
}
