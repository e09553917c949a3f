//! Finding out at once that the process at the other end has ended. TCP is told by a reset, but QUIC only times out.
//!
//! A machine answers a datagram for a closed port with an ICMP error, which a connected socket reports.

use std::io;
use std::io::ErrorKind::{ConnectionRefused, WouldBlock};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::UdpSocket;

const PROBE_INTERVAL: Duration = Duration::from_millis(50);
/// It is too short to be a QUIC packet, so an endpoint drops it without an answer.
const PROBE: &[u8] = &[0];
/// A live process acknowledges within this time and a few round trips.
const ACKNOWLEDGEMENT_TIME_MAX: Duration = Duration::from_millis(50);

/// Returns once the other end's port is closed. It never does if the machine is gone too, or if probes tell nothing.
pub async fn closed_port(connection: &quinn::Connection) {
    // A firewall may refuse the probes and let the connection pass. It does so from the first, or else the connection shows it.
    let was_open = matches!(probes_until_refusal(connection.remote_address()).await, Ok(2..));
    if !was_open || acknowledges(connection).await {
        std::future::pending().await
    }
}

#[expect(clippy::disallowed_methods, reason = "this is the real side of the seam")]
async fn probes_until_refusal(address: SocketAddr) -> io::Result<u64> {
    let any: IpAddr = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(address).await?;
    let mut probes = 0;
    loop {
        probes += 1;
        let probe = async {
            socket.send(PROBE).await?;
            socket.async_io(Interest::ERROR, || Err::<(), _>(socket.take_error()?.unwrap_or(WouldBlock.into()))).await
        };
        match tokio::time::timeout(PROBE_INTERVAL, probe).await {
            Ok(Err(error)) if error.kind() == ConnectionRefused => return Ok(probes),
            // Any other error, such as a missing route, may pass.
            Ok(_) => tokio::time::sleep(PROBE_INTERVAL).await,
            Err(_) => {}
        }
    }
}

/// Whether anything arrives after an empty stream has been sent, which a live process must acknowledge.
#[expect(clippy::disallowed_methods, reason = "this is the real side of the seam")]
async fn acknowledges(connection: &quinn::Connection) -> bool {
    let received = || connection.stats().udp_rx.datagrams;
    let before = received();
    drop(connection.open_uni().await);
    tokio::time::sleep(ACKNOWLEDGEMENT_TIME_MAX + 4 * connection.rtt()).await;
    received() > before
}

#[cfg(test)]
#[expect(clippy::disallowed_methods, reason = "these tests use real sockets")]
mod tests {
    use futures::StreamExt;

    use super::*;
    use crate::transport::Endpoint;
    use crate::transport::quic::{Credentials, QuicEndpoint, SERVER_NAME};

    const LOOPBACK: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);
    const PATIENCE: Duration = Duration::from_secs(30);

    /// Passes packets between a client and `server`, from a port that can be closed without a word to either.
    async fn relay(socket: UdpSocket, server: SocketAddr) {
        let (mut packet, mut client) = (vec![0; 1 << 16], server);
        while let Ok((length, from)) = socket.recv_from(&mut packet).await {
            if packet[..length] != *PROBE {
                client = if from == server { client } else { from };
                socket.send_to(&packet[..length], if from == server { client } else { server }).await.unwrap();
            }
        }
    }

    #[tokio::test]
    async fn a_port_is_found_closed_only_once_it_is() {
        let keys = Credentials::generate(&[]).unwrap();
        let [near, far] = [(); 2].map(|()| QuicEndpoint::bind(LOOPBACK.into(), &keys).unwrap());
        let socket = UdpSocket::bind(LOOPBACK).await.unwrap();
        let connecting = near.0.connect(socket.local_addr().unwrap(), SERVER_NAME).unwrap();
        let relay = tokio::spawn(relay(socket, far.address().unwrap()));
        let (connection, _far_end) = tokio::join!(connecting, async { far.accept().await.unwrap().await.unwrap() });
        let connection = connection.unwrap();

        let mut watch = std::pin::pin!(closed_port(&connection));
        assert!(tokio::time::timeout(4 * PROBE_INTERVAL, &mut watch).await.is_err());
        relay.abort();
        tokio::time::timeout(PATIENCE, watch).await.unwrap();
        assert!(connection.close_reason().is_none(), "the connection timed out first");
    }

    #[tokio::test]
    async fn a_live_process_acknowledges() {
        let keys = Credentials::generate(&[]).unwrap();
        let [near, far] = [(); 2].map(|()| QuicEndpoint::bind(LOOPBACK.into(), &keys).unwrap());
        let connecting = near.0.connect(far.address().unwrap(), SERVER_NAME).unwrap();
        let (connection, _far_end) = tokio::join!(connecting, async { far.accept().await.unwrap().await.unwrap() });
        let connection = connection.unwrap();
        // The handshake's last packets would pass for an answer.
        tokio::time::sleep(4 * PROBE_INTERVAL).await;
        // A busy machine may hold one answer up.
        assert!(futures::stream::iter(0..5).any(|_| acknowledges(&connection)).await);
    }
}
