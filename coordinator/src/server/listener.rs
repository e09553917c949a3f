//! Accepting client connections: a bounded number of them, with TLS if it is on.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use evenkeel_common::{Error, Result};
use evenkeel_protocol::transport::quic::Credentials;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, Sleep};
use tokio_rustls::TlsAcceptor;

use crate::Session;

const CONNECTIONS_MAX: usize = 400;
const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(5);
/// What has been written may still wait in buffers on the way. It is given the time that it would take at this rate.
const BYTES_PER_SECOND_MIN: f64 = 125_000.0;
const BACKLOG_TIME_MAX: Duration = Duration::from_secs(60);

trait ClientStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> ClientStream for T {}

/// A connection's session, made when it first needs one. It ends with the connection.
#[derive(Clone)]
pub struct SessionSlot {
    pub id: String,
    pub session: Arc<Mutex<Option<Session>>>,
}

pub struct ClientConnection {
    stream: Box<dyn ClientStream>,
    session_slot: SessionSlot,
    quiet: Pin<Box<Sleep>>,
    quiet_time_max: Duration,
    /// When even a slow link will have delivered all that has been written.
    delivered: Instant,
    _place: OwnedSemaphorePermit,
}

/// A listener whose connections are ready for use. A slow handshake holds up no other.
pub struct Listener {
    address: SocketAddr,
    connections: mpsc::Receiver<ClientConnection>,
}

impl Listener {
    /// A connection is closed once it has been sent nothing for `quiet_time_max`.
    pub async fn open(
        address: SocketAddr,
        tls: Option<&Credentials>,
        protocol: &[u8],
        quiet_time_max: Duration,
    ) -> Result<Self> {
        let listener = TcpListener::bind(address).await;
        let listener = listener.map_err(|cause| Error::cluster(format!("cannot listen on {address}: {cause}")))?;
        let tls = tls.map(Credentials::tls_for_clients).transpose()?.map(|mut config| {
            config.alpn_protocols = vec![protocol.to_vec()];
            TlsAcceptor::from(Arc::new(config))
        });
        let (places, (admit, connections)) = (Arc::new(Semaphore::new(CONNECTIONS_MAX)), mpsc::channel(16));
        tokio::spawn(async move {
            while !admit.is_closed() {
                let Ok((stream, _)) = listener.accept().await else {
                    // The process is most likely out of file descriptors for a moment.
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                };
                let Ok(place) = places.clone().try_acquire_owned() else { continue };
                let (tls, admit) = (tls.clone(), admit.clone());
                tokio::spawn(async move {
                    let stream = tokio::time::timeout(HANDSHAKE_TIME_MAX, handshake(stream, tls)).await.ok()?.ok()?;
                    let connection = ClientConnection {
                        stream,
                        session_slot: SessionSlot {
                            id: format!("{:032x}", rand::random::<u128>()),
                            session: Arc::default(),
                        },
                        quiet: Box::pin(tokio::time::sleep(quiet_time_max)),
                        quiet_time_max,
                        delivered: Instant::now(),
                        _place: place,
                    };
                    admit.send(connection).await.ok()
                });
            }
        });
        Ok(Self { address, connections })
    }

    pub async fn next(&mut self) -> ClientConnection {
        self.connections.recv().await.expect("the listening task lasts as long as the listener")
    }
}

async fn handshake(stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Box<dyn ClientStream>> {
    stream.set_nodelay(true)?;
    // A connection that never completes its handshake must not keep its slot.
    stream.peek(&mut [0]).await?;
    Ok(match tls {
        Some(tls) => Box::new(tls.accept(stream).await?),
        None => Box::new(stream),
    })
}

impl axum::serve::Listener for Listener {
    type Io = ClientConnection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (ClientConnection, SocketAddr) {
        (self.next().await, self.address)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

impl tonic::transport::server::Connected for ClientConnection {
    type ConnectInfo = SessionSlot;

    fn connect_info(&self) -> SessionSlot {
        self.session_slot.clone()
    }
}

impl AsyncRead for ClientConnection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.quiet.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for ClientConnection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let (written, now) = (ready!(Pin::new(&mut self.stream).poll_write(cx, bytes))?, Instant::now());
        let delivered = self.delivered.max(now) + Duration::from_secs_f64(written as f64 / BYTES_PER_SECOND_MIN);
        self.delivered = delivered.min(now + BACKLOG_TIME_MAX);
        let deadline = self.delivered + self.quiet_time_max;
        self.quiet.as_mut().reset(deadline);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
