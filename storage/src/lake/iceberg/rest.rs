//! An Iceberg REST catalog. It is asked only where a table's current metadata is. The files are read with the process's
//! own credentials.

use std::path::{Path, PathBuf};

use evenkeel_common::{Error, Result};
use serde_json::Value;

use crate::io::http;
use crate::lake::resolve;
use crate::listing::partitions::escaped;

/// A catalog, and how to log in to it. It has no `Debug` of the secrets.
#[derive(Clone, Default)]
pub struct RestCatalog {
    /// The URL before `/v1`.
    pub endpoint: String,
    /// Which of the server's warehouses.
    pub warehouse: String,
    /// A bearer token.
    pub token: Option<String>,
    /// Or else an OAuth client's id and secret, with a colon between them.
    pub credential: Option<String>,
}

impl std::fmt::Debug for RestCatalog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.endpoint)
    }
}

/// A catalog that has been logged in to.
struct Connection<'a> {
    catalog: &'a RestCatalog,
    token: Option<String>,
    prefix: String,
}

impl RestCatalog {
    /// Takes the secrets that are not given from `EVENKEEL_CATALOG_NAME_TOKEN` and `EVENKEEL_CATALOG_NAME_CREDENTIAL`.
    pub fn with_secrets_of(self, name: &str) -> Self {
        let variable = |kind| std::env::var(format!("EVENKEEL_CATALOG_{}_{kind}", name.to_uppercase())).ok();
        Self { token: self.token.or(variable("TOKEN")), credential: self.credential.or(variable("CREDENTIAL")), ..self }
    }

    fn connect(&self) -> Result<Connection<'_>> {
        let mut connection = Connection { catalog: self, token: self.token.clone(), prefix: String::new() };
        if let Some(credential) = self.credential.as_ref().filter(|_| self.token.is_none()) {
            let (id, secret) =
                credential.split_once(':').ok_or_else(|| self.fault("write its credential as id:secret"))?;
            let (id, secret) = (escaped(id), escaped(secret));
            let form = format!("grant_type=client_credentials&scope=catalog&client_id={id}&client_secret={secret}");
            let reply = connection.ask("oauth/tokens", Some(form))?.unwrap_or_default();
            connection.token =
                Some(reply["access_token"].as_str().ok_or_else(|| self.fault("it gave no token"))?.into());
        }
        let query =
            if self.warehouse.is_empty() { String::new() } else { format!("?warehouse={}", escaped(&self.warehouse)) };
        let config = connection.ask(&format!("config{query}"), None)?;
        let config = config.ok_or_else(|| self.fault("it has no such warehouse, or is not an Iceberg catalog"))?;
        let prefix = config["overrides"]["prefix"].as_str().or(config["defaults"]["prefix"].as_str());
        connection.prefix = prefix.map_or(String::new(), |prefix| format!("{}/", prefix.trim_matches('/')));
        Ok(connection)
    }

    fn fault(&self, cause: impl std::fmt::Display) -> Error {
        Error::file(Path::new(&self.endpoint), cause)
    }

    /// Fails unless the catalog answers.
    pub fn check(&self) -> Result<()> {
        self.connect().map(drop)
    }

    /// A table's current metadata file, if there is such a table. Dots part the levels of a namespace.
    pub fn metadata_of(&self, namespace: &str, table: &str) -> Result<Option<PathBuf>> {
        let connection = self.connect()?;
        let (namespace, table) = (escaped(&namespace.replace('.', "\u{1f}")), escaped(table));
        let route = format!("{}namespaces/{namespace}/tables/{table}?snapshots=refs", connection.prefix);
        let Some(reply) = connection.ask(&route, None)? else { return Ok(None) };
        let location = reply["metadata-location"].as_str().ok_or_else(|| self.fault("it names no metadata file"))?;
        resolve(Path::new("/"), location).map(Some)
    }
}

impl Connection<'_> {
    /// None if there is no such thing.
    fn ask(&self, route: &str, form: Option<String>) -> Result<Option<Value>> {
        let url = format!("{}/v1/{route}", self.catalog.endpoint.trim_end_matches('/'));
        match http::request(url, self.token.clone(), form).map_err(|cause| self.catalog.fault(cause))? {
            (200, body) => {
                serde_json::from_slice(&body).map(Some).map_err(|_| self.catalog.fault("its answer is not JSON"))
            }
            (404, _) => Ok(None),
            // The body may quote a secret.
            (status @ (401 | 403), _) => {
                Err(self.catalog.fault(format!("it refused the token or the credential ({status})")))
            }
            (status, _) => Err(self.catalog.fault(format!("it answered with the status {status}"))),
        }
    }
}
