//! Messages on a QUIC stream: four bytes of length, then the bytes.

use bytes::Bytes;
use evenkeel_common::{Error, Result};
use quinn::{ReadExactError, RecvStream, SendStream};
use tokio::sync::mpsc::UnboundedReceiver;

use crate::codec::{MESSAGE_BYTES_MAX, malformed, oversized};

pub(super) async fn write(stream: &mut SendStream, frame: Bytes) -> Result<()> {
    let length = Bytes::copy_from_slice(&(frame.len() as u32).to_le_bytes());
    stream.write_all_chunks(&mut [length, frame]).await.map_err(lost)
}

/// Writes frames until their sender is dropped.
pub(super) async fn write_all(mut stream: SendStream, mut frames: UnboundedReceiver<Bytes>) -> Result<SendStream> {
    while let Some(frame) = frames.recv().await {
        write(&mut stream, frame).await?;
    }
    Ok(stream)
}

/// The next frame, or none at the end of the stream.
pub(super) async fn read(stream: &mut RecvStream) -> Result<Option<Vec<u8>>> {
    let mut length = [0; 4];
    match stream.read_exact(&mut length).await {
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
        let chunk = stream.read_chunk(length - frame.len(), true).await.map_err(lost)?;
        frame.extend_from_slice(&chunk.ok_or_else(|| malformed("it is cut short"))?.bytes);
    }
    Ok(Some(frame))
}

/// Quinn's stream errors say only "connection lost", and keep the reason in their source.
pub(super) fn lost(error: impl std::error::Error) -> Error {
    Error::cluster(error.source().map_or_else(|| error.to_string(), ToString::to_string))
}
