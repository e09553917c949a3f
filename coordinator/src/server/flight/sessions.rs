//! Telling a client that its session is gone.
//!
//! gRPC libraries reconnect silently, and Flight has no sessions of its own. So every reply names the session, in a bearer
//! token and in a cookie. A client that sends either back gets that session or an error.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tonic::metadata::MetadataMap;
use tonic::{Request, Status};

use crate::Session;
use crate::server::Token;
use crate::server::listener::SessionSlot;

/// Our own client sends this header once it has run a statement.
pub const SESSION_HEADER: &str = "evenkeel-has-session";
const COOKIE: &str = "evenkeel_session=";

/// The sessions that clients have been told of, by id.
#[derive(Default)]
pub struct Sessions(Mutex<BTreeMap<String, Weak<tokio::sync::Mutex<Option<Session>>>>>);

impl Sessions {
    /// The session of a request's own connection.
    pub fn own<T>(&self, request: &Request<T>) -> Result<SessionSlot, Status> {
        let own: &SessionSlot = request.extensions().get().ok_or_else(|| Status::internal("there is no session"))?;
        let mut known = self.0.lock();
        if !known.contains_key(&own.id) {
            known.retain(|_, session| session.strong_count() > 0);
            known.insert(own.id.clone(), Arc::downgrade(&own.session));
        }
        Ok(own.clone())
    }

    /// The session that a request names, or else that of its connection.
    pub fn of<T>(&self, request: &Request<T>, token: &Token) -> Result<SessionSlot, Status> {
        let lost =
            || Status::unavailable("the connection was lost, with its views, tables and settings; connect again");
        if let Some(id) = named_in(request.metadata(), token) {
            let session = self.0.lock().get(id).and_then(Weak::upgrade).ok_or_else(lost)?;
            return Ok(SessionSlot { id: id.to_owned(), session });
        }
        let own = self.own(request)?;
        let is_new = own.session.try_lock().is_ok_and(|session| session.is_none());
        if is_new && request.metadata().contains_key(SESSION_HEADER) { Err(lost()) } else { Ok(own) }
    }
}

fn named_in<'a>(headers: &'a MetadataMap, token: &Token) -> Option<&'a str> {
    let values = |name| headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    let mut cookies = values("cookie").flat_map(|cookies| cookies.split(';'));
    let in_token = values("authorization").find_map(|header| token.session_in(header));
    in_token.or_else(|| cookies.find_map(|cookie| cookie.trim().strip_prefix(COOKIE)))
}

/// Names a session in the headers of a reply.
pub fn announce(id: &str, token: &Token, headers: &mut MetadataMap) {
    for (name, value) in [("authorization", token.bearer_for(id)), ("set-cookie", format!("{COOKIE}{id}"))] {
        headers.insert(name, value.parse().expect("a token and an id are printable ASCII"));
    }
}
