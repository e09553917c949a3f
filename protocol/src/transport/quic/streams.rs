//! Quinn's connections and streams behind the transport's traits. A frame is four bytes of length, and then the bytes.

use async_trait::async_trait;
use bytes::Bytes;
use evenkeel_common::{Error, Result};
use quinn::ReadExactError;

use super::port_probe::closed_port;
use crate::codec::{MESSAGE_BYTES_MAX, malformed, oversized};
use crate::transport::{Connection, Duplex, Priority, ReceiveStream, SendStream};

fn with_priority(stream: quinn::SendStream, priority: Priority) -> Box<dyn SendStream> {
    // This fails only for a stream that has been closed, which the first write reports.
    stream.set_priority(priority as i32).ok();
    Box::new(stream)
}

#[async_trait]
impl Connection for quinn::Connection {
    async fn open_duplex(&self) -> Result<Duplex> {
        let (send, receive) = self.open_bi().await.map_err(lost)?;
        Ok((with_priority(send, Priority::Control), Box::new(receive)))
    }

    async fn accept_duplex(&self) -> Result<Duplex> {
        let (send, receive) = self.accept_bi().await.map_err(lost)?;
        Ok((with_priority(send, Priority::Control), Box::new(receive)))
    }

    async fn open_stream(&self, priority: Priority) -> Result<Box<dyn SendStream>> {
        Ok(with_priority(self.open_uni().await.map_err(lost)?, priority))
    }

    async fn accept_stream(&self) -> Result<Box<dyn ReceiveStream>> {
        Ok(Box::new(self.accept_uni().await.map_err(lost)?))
    }

    fn close(&self, reason: &str) {
        quinn::Connection::close(self, 0u32.into(), reason.as_bytes());
    }

    async fn closed(&self) -> Error {
        lost(quinn::Connection::closed(self).await)
    }

    async fn process_ended(&self) {
        closed_port(self).await;
    }

    fn ns_per_byte(&self) -> f64 {
        let path = self.stats().path;
        path.min_rtt.as_nanos() as f64 / path.cwnd as f64
    }
}

#[async_trait]
impl SendStream for quinn::SendStream {
    async fn write(&mut self, frame: Bytes) -> Result<()> {
        let length = Bytes::copy_from_slice(&(frame.len() as u32).to_le_bytes());
        self.write_all_chunks(&mut [length, frame]).await.map_err(lost)
    }

    async fn finish(&mut self) -> Result<()> {
        quinn::SendStream::finish(self).map_err(lost)?;
        self.stopped().await.map(drop).map_err(lost)
    }
}

#[async_trait]
impl ReceiveStream for quinn::RecvStream {
    async fn read(&mut self) -> Result<Option<Bytes>> {
        let mut length = [0; 4];
        match self.read_exact(&mut length).await {
            Err(ReadExactError::FinishedEarly(0)) => return Ok(None),
            Err(ReadExactError::ReadError(cause)) => return Err(lost(cause)),
            other => other.map_err(malformed)?,
        }
        let length = u32::from_le_bytes(length) as usize;
        if length > MESSAGE_BYTES_MAX {
            return Err(oversized(length));
        }
        // Beyond the usual sizes, memory is taken as bytes arrive and not on the sender's word.
        let mut frame = Vec::with_capacity(length.min(1 << 20));
        while frame.len() < length {
            let chunk = self.read_chunk(length - frame.len(), true).await.map_err(lost)?;
            frame.extend_from_slice(&chunk.ok_or_else(|| malformed("it is cut short"))?.bytes);
        }
        Ok(Some(frame.into()))
    }
}

/// Quinn's stream errors say only "connection lost", and keep the reason in their source.
fn lost(error: impl std::error::Error) -> Error {
    Error::cluster(error.source().map_or_else(|| error.to_string(), ToString::to_string))
}
