//! Arrow Flight SQL. Each connection has a session.
//!
//! `calls` is Flight's own layer, which gives each call its session. `service` has the commands of Flight SQL.

mod calls;
mod encode;
mod ingest;
mod metadata;
mod parts;
mod service;
mod sessions;
mod statements;

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::{FlightService, FlightServiceServer};
use evenkeel_common::{Error, Result};
use futures::stream;
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Status};

use self::calls::Calls;
pub use self::parts::{PartOfResult, serve_parts};
pub use self::sessions::SESSION_HEADER;
use super::listener::Listener;
use super::{Server, Token};

/// Gives a [`super::Status`] as JSON.
pub const STATUS_ACTION: &str = "evenkeel.status";
/// Takes a ticket after a byte that says if the trace is wanted, and gives that statement's [`Outcome`] as JSON.
pub const OUTCOME_ACTION: &str = "evenkeel.outcome";

const REQUEST_BYTES_MAX: usize = 4 << 20;
/// A client is pinged this long after it was last heard from, and not again until it has answered.
const PING_INTERVAL: Duration = Duration::from_secs(2);
/// So a connection that has been sent nothing for this long has lost its client.
pub const QUIET_TIME_MAX: Duration = Duration::from_secs(6);
/// A ping waits behind the rows that were sent before it. The listener allows for those, so this is only a last resort.
const PING_TIME_MAX: Duration = Duration::from_secs(600);

pub async fn serve(server: Arc<Server>, listener: Listener, stop: impl Future<Output = ()>) -> Result<()> {
    serve_guarded(Calls::new(Flight(server.clone())), server.options.token.clone(), listener, stop).await
}

/// Serves those who present `token`.
async fn serve_guarded(
    service: impl FlightService,
    token: Token,
    listener: Listener,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let service = FlightServiceServer::new(service).max_decoding_message_size(REQUEST_BYTES_MAX);
    let guarded = InterceptedService::new(service, move |request: Request<()>| {
        match token.admits(request.metadata().get("authorization").map(|header| header.as_bytes())) {
            true => Ok(request),
            false => Err(Status::unauthenticated("the cluster's token is missing or wrong")),
        }
    });
    let connections =
        stream::unfold(listener, async |mut listener| Some((Ok::<_, std::io::Error>(listener.next().await), listener)));
    let transport = tonic::transport::Server::builder().max_concurrent_streams(64);
    let transport =
        transport.http2_keepalive_interval(Some(PING_INTERVAL)).http2_keepalive_timeout(Some(PING_TIME_MAX));
    transport.serve_with_incoming_shutdown(guarded, connections, stop).await.map_err(Error::cluster)
}

struct Flight(Arc<Server>);
