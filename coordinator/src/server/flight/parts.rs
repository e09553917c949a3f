//! The Flight service of a node, from which clients fetch its parts of results. It runs no statements and reads no tables.

use std::net::SocketAddr;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow_flight::flight_service_server::FlightService;
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightInfo, HandshakeRequest, HandshakeResponse,
    PollInfo, PutResult, SchemaResult, Ticket,
};
use evenkeel_common::Result;
use evenkeel_protocol::transport::quic::Credentials;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use super::encode::{DataReply, FlightReply, Replies, data, status};
use super::{QUIET_TIME_MAX, serve_guarded};
use crate::server::Token;
use crate::server::listener::Listener;

const BATCHES_AHEAD: usize = 4;

/// Its columns and its rows, which may wait for a disk.
pub type PartOfResult = (SchemaRef, Box<dyn Iterator<Item = Result<RecordBatch>> + Send>);

/// Listens on `address`. The future that it returns serves the parts that `take` gives for their tickets.
pub async fn serve_parts(
    address: SocketAddr,
    token: Token,
    tls: Option<Credentials>,
    take: impl Fn(&str) -> Option<PartOfResult> + Send + Sync + 'static,
) -> Result<BoxFuture<'static, Result<()>>> {
    let listener = Listener::open(address, tls.as_ref(), b"h2", QUIET_TIME_MAX).await?;
    Ok(Box::pin(serve_guarded(Parts(take, token.bearer()), token, listener, std::future::pending())))
}

/// Also holds the header that presents the token.
struct Parts<F>(F, String);

fn refusal<T>() -> Result<T, Status> {
    Err(Status::unimplemented("this is a node, which only gives out results; ask the coordinator"))
}

#[tonic::async_trait]
impl<F: Fn(&str) -> Option<PartOfResult> + Send + Sync + 'static> FlightService for Parts<F> {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Replies<FlightData>;
    type DoPutStream = Replies<PutResult>;
    type DoExchangeStream = Replies<FlightData>;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;

    /// A client that has logged in to the coordinator with a password does the same here.
    async fn handshake(&self, _: Request<Streaming<HandshakeRequest>>) -> FlightReply<Self::HandshakeStream> {
        let mut reply = Response::new(stream::iter([Ok(HandshakeResponse::default())]).boxed());
        self.1.parse().map(|bearer| reply.metadata_mut().insert("authorization", bearer)).ok();
        Ok(reply)
    }

    async fn do_get(&self, request: Request<Ticket>) -> DataReply {
        let part = str::from_utf8(&request.get_ref().ticket).ok().and_then(&self.0);
        let (schema, mut batches) =
            part.ok_or_else(|| Status::not_found("the ticket has been used or left too long"))?;
        let (sender, mut read) = mpsc::channel(BATCHES_AHEAD);
        tokio::task::spawn_blocking(move || batches.try_for_each(|batch| sender.blocking_send(batch).ok()));
        data(schema, stream::poll_fn(move |cx| read.poll_recv(cx)).map(|batch| batch.map_err(status)))
    }

    async fn list_flights(&self, _: Request<Criteria>) -> FlightReply<Self::ListFlightsStream> {
        refusal()
    }

    async fn get_flight_info(&self, _: Request<FlightDescriptor>) -> FlightReply<FlightInfo> {
        refusal()
    }

    async fn poll_flight_info(&self, _: Request<FlightDescriptor>) -> FlightReply<PollInfo> {
        refusal()
    }

    async fn get_schema(&self, _: Request<FlightDescriptor>) -> FlightReply<SchemaResult> {
        refusal()
    }

    async fn do_put(&self, _: Request<Streaming<FlightData>>) -> FlightReply<Self::DoPutStream> {
        refusal()
    }

    async fn do_exchange(&self, _: Request<Streaming<FlightData>>) -> DataReply {
        refusal()
    }

    async fn do_action(&self, _: Request<Action>) -> FlightReply<Self::DoActionStream> {
        refusal()
    }

    async fn list_actions(&self, _: Request<Empty>) -> FlightReply<Self::ListActionsStream> {
        refusal()
    }
}
