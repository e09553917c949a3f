//! QUIC between evenkeel's processes, each of which proves to the other that it belongs to the cluster.

mod credentials;
mod endpoint;
mod frame;
mod link;
mod peer;

pub use self::credentials::{Credentials, SERVER_NAME};
pub use self::endpoint::{Endpoint, Incoming};
pub use self::link::{Link, Outbox};
pub use self::peer::{Lane, Peer, Priority};
