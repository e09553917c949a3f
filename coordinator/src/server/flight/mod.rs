//! Arrow Flight SQL. Each connection is a session.

mod encode;
mod service;
mod statements;

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use evenkeel_common::{Error, Result};
use futures::stream;
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Status};

use super::Server;
use super::listener::{Listener, SessionSlot};

/// Gives a [`super::Status`] as JSON.
pub const STATUS_ACTION: &str = "evenkeel.status";
/// Takes a ticket after a byte that says if the trace is wanted, and gives that statement's [`Outcome`] as JSON.
pub const OUTCOME_ACTION: &str = "evenkeel.outcome";
/// A client sends this header once it has run a statement, because its gRPC library reconnects silently.
pub const SESSION_HEADER: &str = "evenkeel-has-session";

const REQUEST_BYTES_MAX: usize = 4 << 20;
/// A client that does not answer a ping within this time has vanished. Pings are as far apart.
const PING_TIME_MAX: Duration = Duration::from_secs(4);

pub async fn serve(server: Arc<Server>, listener: Listener, stop: impl Future<Output = ()>) -> Result<()> {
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
    let connections =
        stream::unfold(listener, async |mut listener| Some((Ok::<_, std::io::Error>(listener.next().await), listener)));
    let transport = tonic::transport::Server::builder().max_concurrent_streams(64);
    let transport =
        transport.http2_keepalive_interval(Some(PING_TIME_MAX)).http2_keepalive_timeout(Some(PING_TIME_MAX));
    transport.serve_with_incoming_shutdown(guarded, connections, stop).await.map_err(Error::cluster)
}

fn has_lost_its_session(request: &Request<()>) -> bool {
    let is_empty = |session_slot: &SessionSlot| session_slot.try_lock().is_ok_and(|session| session.is_none());
    request.metadata().contains_key(SESSION_HEADER) && request.extensions().get::<SessionSlot>().is_some_and(is_empty)
}

struct Flight(Arc<Server>);
