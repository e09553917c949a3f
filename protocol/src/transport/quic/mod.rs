//! QUIC on a UDP socket, tuned for moving rows. Each end proves to the other that it belongs to the cluster.

mod credentials;
mod port_probe;
mod streams;

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use evenkeel_common::{Error, Result, units};
use quinn::congestion::CubicConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{AckFrequencyConfig, EndpointConfig, MtuDiscoveryConfig, TransportConfig, VarInt};
use quinn::{ConnectionError, TransportErrorCode};
use socket2::{Domain, Socket, Type};

use self::credentials::unusable;
pub use self::credentials::{Credentials, SERVER_NAME};
use super::{Connection, Endpoint, Incoming};

/// Large packets halve the CPU cost of a byte. Quinn sends ten at once, and those must fit in 64 KiB.
const PACKET_BYTES_MAX: u16 = 6500;
const SOCKET_BUFFER_BYTES: usize = 8 << 20;
/// Edges have credit of their own, so QUIC's windows only have to stay out of the way.
const STREAM_WINDOW_BYTES: u32 = 16 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 256 << 20;
const STREAMS_MAX: u32 = 4096;
/// Only the end that has connected sends these, since the answers keep its own side alive.
const KEEP_ALIVE: Duration = Duration::from_millis(1000);
const CLOSING_TIME_MAX: Duration = Duration::from_millis(400);
/// A connection that has been silent for this long is dead.
const SILENCE_MAX: Duration = Duration::from_millis(4000);

/// Makes and accepts connections. It must be used inside a Tokio runtime.
#[derive(Debug)]
pub struct QuicEndpoint(quinn::Endpoint);

impl QuicEndpoint {
    /// Listens on `address`, for holders of the same authority's certificates.
    pub fn bind(address: SocketAddr, credentials: &Credentials) -> Result<Arc<Self>> {
        let (server, client) = credentials.tls()?;
        let mut server =
            quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(server).map_err(unusable)?));
        server.transport_config(transport(address, None));
        let mut client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(client).map_err(unusable)?));
        client.transport_config(transport(address, Some(KEEP_ALIVE)));
        let mut config = EndpointConfig::default();
        config.max_udp_payload_size(PACKET_BYTES_MAX).map_err(Error::internal)?;

        let listen = || {
            let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
            // Some systems refuse a size over their limit. Smaller buffers only cost speed.
            socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES).and(socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)).ok();
            let granted = socket.recv_buffer_size()?.min(socket.send_buffer_size()?);
            if granted < SOCKET_BUFFER_BYTES && !address.ip().is_loopback() {
                tracing::warn!(
                    "the system limits UDP buffers to {}, so a fast link will lose packets; on the host, run `sysctl -w \
                     net.core.rmem_max={SOCKET_BUFFER_BYTES} net.core.wmem_max={SOCKET_BUFFER_BYTES}`",
                    units::bytes(granted as u64)
                );
            }
            socket.bind(&address.into())?;
            quinn::Endpoint::new(config, Some(server), socket.into(), Arc::new(quinn::TokioRuntime))
        };
        let mut endpoint = listen().map_err(|cause| Error::cluster(format!("cannot listen on {address}: {cause}")))?;
        endpoint.set_default_client_config(client);
        Ok(Arc::new(Self(endpoint)))
    }

    /// Tells every process that is connected that this one is going, so that none has to wait to find out.
    #[expect(clippy::disallowed_methods, reason = "this is the real side of the seam")]
    pub async fn close(&self) {
        self.0.close(0u32.into(), b"it has stopped");
        tokio::time::timeout(CLOSING_TIME_MAX, self.0.wait_idle()).await.ok();
    }
}

#[async_trait]
impl Endpoint for QuicEndpoint {
    fn address(&self) -> Result<SocketAddr> {
        self.0.local_addr().map_err(Error::cluster)
    }

    async fn connect(&self, address: SocketAddr) -> Result<Arc<dyn Connection>> {
        let fault = |cause: &dyn std::fmt::Display| Error::cluster(format!("cannot connect to {address}: {cause}"));
        let connecting = self.0.connect(address, SERVER_NAME).map_err(|cause| fault(&cause))?;
        Ok(Arc::new(connecting.await.map_err(|cause| fault(&explained(cause)))?))
    }

    async fn accept(&self) -> Option<Incoming> {
        let incoming = self.0.accept().await?;
        let address = incoming.remote_address();
        Some(Box::pin(async move {
            let connection = incoming
                .await
                .map_err(|cause| Error::cluster(format!("turned away {address}: {}", explained(cause))))?;
            Ok(Arc::new(connection) as _)
        }))
    }
}

/// Why a handshake failed. QUIC's own words blame authentication even where only an address is wrong.
fn explained(cause: ConnectionError) -> String {
    const TLS_ALERTS: Range<u64> = 0x100..0x200;
    let code = match &cause {
        ConnectionError::TransportError(error) => error.code,
        ConnectionError::ConnectionClosed(close) => close.error_code,
        ConnectionError::TimedOut => {
            return "nothing answered; check the address, and that UDP can pass both ways".into();
        }
        _ => return cause.to_string(),
    };
    match code {
        _ if TLS_ALERTS.contains(&code.into()) => format!("the two ends have different keys or versions ({cause})"),
        TransportErrorCode::PROTOCOL_VIOLATION => {
            "the packets were not part of a handshake between two members; check the addresses of both ends".into()
        }
        _ => cause.to_string(),
    }
}

fn transport(address: SocketAddr, keep_alive: Option<Duration>) -> Arc<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(PACKET_BYTES_MAX);
    let mut congestion = CubicConfig::default();
    congestion.initial_window(1 << 20);
    let mut acknowledgements = AckFrequencyConfig::default();
    acknowledgements.ack_eliciting_threshold(VarInt::from_u32(16)).max_ack_delay(Some(Duration::from_millis(20)));

    let mut config = TransportConfig::default();
    config
        .mtu_discovery_config(Some(discovery))
        .congestion_controller_factory(Arc::new(congestion))
        .ack_frequency_config(Some(acknowledgements))
        .initial_rtt(Duration::from_millis(5))
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window(CONNECTION_WINDOW_BYTES.into())
        .send_window(CONNECTION_WINDOW_BYTES.into())
        .max_concurrent_uni_streams(STREAMS_MAX.into())
        .max_concurrent_bidi_streams(1u32.into())
        .datagram_receive_buffer_size(None)
        .keep_alive_interval(keep_alive)
        .max_idle_timeout(SILENCE_MAX.try_into().ok());
    if address.ip().is_loopback() {
        config.initial_mtu(PACKET_BYTES_MAX);
    }
    Arc::new(config)
}
