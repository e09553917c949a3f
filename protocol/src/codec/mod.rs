//! Messages as bytes. This is the only file that knows the serialization library.

pub mod batch;
pub mod bits;

use bytes::Bytes;
use evenkeel_common::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The largest message that a process sends or accepts.
pub const MESSAGE_BYTES_MAX: usize = 256 << 20;

fn config() -> impl bincode::config::Config {
    bincode::config::standard().with_limit::<MESSAGE_BYTES_MAX>()
}

/// Encodes a message.
pub fn encode<T: Serialize>(message: &T) -> Result<Bytes> {
    let bytes = bincode::serde::encode_to_vec(message, config());
    let bytes = bytes.map_err(|cause| Error::invalid(format!("cannot be sent to another process: {cause}")))?;
    if bytes.len() > MESSAGE_BYTES_MAX {
        return Err(oversized(bytes.len()));
    }
    Ok(bytes.into())
}

/// Decodes what [`encode`] wrote.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match bincode::serde::decode_from_slice(bytes, config()) {
        Ok((message, used)) if used == bytes.len() => Ok(message),
        Ok(_) => Err(malformed("it has trailing bytes")),
        Err(cause) => Err(malformed(cause)),
    }
}

pub(crate) fn oversized(bytes: usize) -> Error {
    Error::cluster(format!("a message of {bytes} bytes is over the limit of {MESSAGE_BYTES_MAX}"))
}

/// The error for a message that makes no sense.
pub fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::cluster(format!("received a malformed message: {cause}"))
}
