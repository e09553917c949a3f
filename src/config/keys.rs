//! A cluster's folder of keys. Members need all of it but the token; clients need the token, and for TLS the authority.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use evenkeel_common::{Error, Result};
use evenkeel_coordinator::server::Token;
use evenkeel_protocol::transport::quic::Credentials;
use serde::Deserialize;

const AUTHORITY: &str = "authority.pem";
const CERTIFICATE: &str = "member.pem";
const KEY: &str = "member.key";
const TOKEN: &str = "token";
const TOKEN_VARIABLE: &str = "EVENKEEL_TOKEN";

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    pub folder: PathBuf,
}

impl Default for Keys {
    fn default() -> Self {
        Self { folder: "keys".into() }
    }
}

impl Keys {
    /// Makes fresh keys, unless there are some. Returns whether it did. The certificate is valid for `hosts`.
    pub fn create(&self, hosts: &[String]) -> Result<bool> {
        if [AUTHORITY, CERTIFICATE, KEY, TOKEN].iter().any(|name| self.folder.join(name).exists()) {
            return self.credentials().map(|_| false);
        }
        let Credentials { authority, certificate, key } = Credentials::generate(hosts)?;
        let files = [
            (".gitignore", "*\n".to_owned(), 0o644),
            (TOKEN, Token::generate() + "\n", 0o600),
            (KEY, key, 0o600),
            (CERTIFICATE, certificate, 0o644),
            (AUTHORITY, authority, 0o644),
        ];
        let write = |(name, text, mode): (&str, String, u32)| {
            OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(mode)
                .open(self.folder.join(name))?
                .write_all(text.as_bytes())
        };
        let written = fs::create_dir_all(&self.folder).and_then(|()| files.into_iter().try_for_each(write));
        written.map(|()| true).map_err(|cause| Error::file(&self.folder, cause))
    }

    fn read(&self, name: &str) -> Result<String> {
        let path = self.folder.join(name);
        fs::read_to_string(&path)
            .map_err(|cause| Error::file(&path, format!("{cause}; copy the folder that `evenkeel cluster init` made")))
    }

    pub fn authority(&self) -> Result<String> {
        self.read(AUTHORITY)
    }

    pub fn credentials(&self) -> Result<Credentials> {
        Ok(Credentials { authority: self.authority()?, certificate: self.read(CERTIFICATE)?, key: self.read(KEY)? })
    }

    pub fn token_text(&self) -> Result<String> {
        let hint = |error| Error::invalid(format!("{error}, or set {TOKEN_VARIABLE}"));
        std::env::var(TOKEN_VARIABLE).or_else(|_| self.read(TOKEN).map_err(hint))
    }

    pub fn token(&self) -> Result<Token> {
        Token::new(&self.token_text()?)
    }
}
