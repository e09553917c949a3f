//! What a standing cluster offers its clients: Arrow Flight SQL, and HTTP for health, metrics and a status page.
#![expect(clippy::disallowed_methods, reason = "clients come over real sockets")]

mod authentication;
mod flight;
mod history;
mod http;
mod listener;
mod status;
mod tickets;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, Result};
use evenkeel_protocol::transport::quic::Credentials;

pub use self::authentication::Token;
pub use self::flight::{OUTCOME_ACTION, PartOfResult, SESSION_HEADER, STATUS_ACTION, serve_parts};
use self::history::History;
use self::listener::Listener;
pub use self::status::{NodeStatus, QueryStatus, State, Status};
use self::tickets::Tickets;
use crate::catalog::TableSources;
use crate::execution::Coordinator;
use crate::session::Session;

/// How a server is set up.
pub struct ServerOptions {
    /// Where Flight SQL listens.
    pub flight: SocketAddr,
    /// Where HTTP listens.
    pub http: SocketAddr,
    /// What a client must present.
    pub token: Token,
    /// With this, both speak TLS.
    pub tls: Option<Credentials>,
    /// The tables that each session starts with.
    pub storage: TableSources,
    /// The settings that each session starts with.
    pub settings: Settings,
    /// How long running statements may take to end once the server is stopping.
    pub drain_time_max: Duration,
    /// Makes a trace into a page.
    pub render: fn(QueryTrace) -> Result<String>,
}

struct Server {
    coordinator: Arc<Coordinator>,
    options: ServerOptions,
    history: Arc<History>,
    tickets: Arc<Tickets>,
    is_stopping: AtomicBool,
}

impl Server {
    fn new_session(&self) -> Session {
        let mut session = Session::new(self.coordinator.clone(), self.options.storage.clone());
        // Every statement is traced, so that the status page can show the one that turned out to be slow.
        (session.settings, session.traced) = (self.options.settings.clone(), true);
        session
    }
}

/// Serves clients until `stop` completes and the running statements have ended. Results are encoded on the calling
/// runtime, so it should not be the one that handles the nodes' messages.
pub async fn serve(
    coordinator: Arc<Coordinator>,
    options: ServerOptions,
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let flight_listener = Listener::open(options.flight, options.tls.as_ref(), b"h2", flight::QUIET_TIME_MAX).await?;
    let http_listener = Listener::open(options.http, options.tls.as_ref(), b"http/1.1", http::QUIET_TIME_MAX).await?;
    tracing::info!("Flight SQL is at {}, and the status page at {}", options.flight, options.http);
    let server = Arc::new(Server {
        coordinator,
        options,
        history: Arc::default(),
        tickets: Arc::default(),
        is_stopping: false.into(),
    });
    let drain = async {
        stop.await;
        tracing::info!("stopping when the running statements have ended");
        server.is_stopping.store(true, SeqCst);
        tokio::time::timeout(server.options.drain_time_max, server.history.until_idle()).await.ok();
    };
    let (drained, is_drained) = tokio::sync::oneshot::channel();
    let drain = async {
        drain.await;
        drained.send(()).ok();
        // The last rows may still be on their way to a slow client.
        tokio::time::sleep(server.options.drain_time_max).await;
    };
    tokio::select! {
        ending = flight::serve(server.clone(), flight_listener, async { is_drained.await.unwrap_or_default() }) => ending,
        ending = http::serve(server.clone(), http_listener) => ending.map_err(Error::cluster),
        () = drain => Ok(()),
    }
}
