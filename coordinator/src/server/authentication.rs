//! The token that clients must present.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use evenkeel_common::{Error, Result};

const TOKEN_BYTES_MIN: usize = 16;
/// In a bearer token, what stands between the cluster's token and the id of a session.
const SESSION_MARK: &str = ".session-";

/// The secret that clients present. It has no `Debug` or `Display`, so that it cannot stray into a log.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    /// The text of a fresh token: 256 random bits.
    pub fn generate() -> String {
        rand::random::<[u8; 32]>().iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// The token with this text.
    pub fn new(text: &str) -> Result<Self> {
        match text.trim() {
            text if text.len() >= TOKEN_BYTES_MIN && text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Ok(Self(text.into()))
            }
            _ => Err(Error::invalid(format!(
                "a token must be at least {TOKEN_BYTES_MIN} ASCII characters without spaces"
            ))),
        }
    }

    /// The value of the `authorization` header that presents it.
    pub fn bearer(&self) -> String {
        format!("Bearer {}", self.0)
    }

    /// The value of the header that presents it, and asks for a session.
    pub(super) fn bearer_for(&self, session: &str) -> String {
        format!("{}{SESSION_MARK}{session}", self.bearer())
    }

    /// The session that a header from [`Token::bearer_for`] asks for.
    pub(super) fn session_in<'a>(&self, header: &'a str) -> Option<&'a str> {
        header.split_once(' ')?.1.get(self.0.len()..)?.strip_prefix(SESSION_MARK)
    }

    /// Whether an `authorization` header has the token, as a bearer token or as the password of any user.
    pub(super) fn admits(&self, header: Option<&[u8]>) -> bool {
        let presented = header.and_then(|header| match str::from_utf8(header).ok()?.split_once(' ')? {
            (scheme, token) if scheme.eq_ignore_ascii_case("bearer") => {
                let has_session = token.get(self.0.len()..).is_some_and(|rest| rest.starts_with(SESSION_MARK));
                Some(if has_session { &token[..self.0.len()] } else { token }.to_owned())
            }
            (scheme, login) if scheme.eq_ignore_ascii_case("basic") => {
                // Some Flight clients leave the padding out.
                let padded = format!("{login:=<width$}", width = login.len().next_multiple_of(4).min(4096));
                Some(String::from_utf8(BASE64_STANDARD.decode(padded).ok()?).ok()?.split_once(':')?.1.to_owned())
            }
            _ => None,
        });
        // Every byte is compared, so that the time does not tell how many were right.
        let differences = |presented: &String| {
            presented.bytes().zip(self.0.bytes()).fold(0, |all, (a, b)| std::hint::black_box(all | a ^ b))
        };
        presented.is_some_and(|presented| presented.len() == self.0.len() && differences(&presented) == 0)
    }
}
