//! The cluster file, and the environment variables that override it. Its format is a promise: add keys, change none.

mod host;
mod keys;
mod values;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::time::Duration;

use evenkeel_common::{Error, Result};
use serde::Deserialize;
use toml::{Table, Value};

pub use self::keys::Keys;
use self::values::{Address, Bytes, Host, Name, Settings, Threads, Version};
pub use self::values::{DataOptions, parse_memory};

/// What `cluster init` writes.
pub const TEMPLATE: &str = include_str!("../../cluster-configs/laptop.toml");
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const SECTIONS: [&str; 5] = ["coordinator", "node", "data", "keys", "settings"];

#[derive(clap::Args)]
pub struct ClusterFlag {
    /// The cluster file
    #[arg(long = "cluster", value_name = "FILE", env = "EVENKEEL_CLUSTER", default_value = "cluster.toml")]
    pub path: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterFile {
    #[serde(rename = "version")]
    _version: Version,
    #[serde(default)]
    pub coordinator: Coordinator,
    #[serde(default)]
    pub node: Node,
    #[serde(default)]
    pub data: Data,
    #[serde(default)]
    pub keys: Keys,
    #[serde(default)]
    pub settings: Settings,
    /// Iceberg REST catalogs, by the names that statements know them by.
    #[serde(default)]
    pub catalogs: BTreeMap<String, IcebergCatalog>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IcebergCatalog {
    pub endpoint: String,
    #[serde(default)]
    pub warehouse: String,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Coordinator {
    /// Where nodes reach it.
    pub address: Address,
    pub listen: IpAddr,
    pub flight_port: NonZeroU16,
    pub http_port: NonZeroU16,
    pub tls: bool,
    drain_seconds: u16,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Node {
    name: Option<Name>,
    named_after_container: bool,
    pub listen: IpAddr,
    /// Zero is any free port.
    pub port: u16,
    /// How many it may use, from a `port` that is not zero on.
    pub ports: NonZeroU16,
    /// Where clients fetch its parts of results.
    pub flight_port: Option<NonZeroU16>,
    pub announce: Option<Host>,
    pub threads: Option<Threads>,
    pub memory: Option<Bytes>,
    pub spill: Vec<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Data {
    pub folder: Option<PathBuf>,
    pub roots: Vec<PathBuf>,
    /// The folders that statements may write to. They may also be read.
    pub writable: Vec<PathBuf>,
    /// Where the tables and views that statements make are kept.
    pub warehouse: Option<PathBuf>,
    /// If there are any, `folder` is on each of these nodes' own disk.
    pub owners: Vec<Name>,
    pub options: DataOptions,
}

impl Default for Coordinator {
    fn default() -> Self {
        let port = |number| NonZeroU16::new(number).expect("it is not zero");
        let address = Address { host: LOOPBACK.to_string(), port: 7700 };
        Self {
            address,
            listen: LOOPBACK,
            flight_port: port(7701),
            http_port: port(7702),
            tls: false,
            drain_seconds: 25,
        }
    }
}

impl Default for Node {
    fn default() -> Self {
        Self {
            name: None,
            named_after_container: false,
            listen: LOOPBACK,
            port: 0,
            ports: NonZeroU16::MIN,
            flight_port: None,
            announce: None,
            threads: None,
            memory: None,
            spill: Vec::new(),
        }
    }
}

impl Coordinator {
    pub fn socket(&self, port: impl Into<u16>) -> SocketAddr {
        SocketAddr::new(self.listen, port.into())
    }

    /// Where clients reach it.
    pub fn url(&self) -> String {
        format!("{}://{}:{}", if self.tls { "grpc+tls" } else { "grpc" }, self.address.host, self.flight_port)
    }

    pub fn drain_time_max(&self) -> Duration {
        Duration::from_secs(self.drain_seconds.into())
    }
}

impl Node {
    /// Its own name, or else its container's if it is to have that, or else the machine's.
    pub fn name(&self) -> String {
        let own = self.name.as_ref().map(|name| name.0.clone());
        own.or_else(|| self.named_after_container.then(host::container_name)?).unwrap_or_else(host::name)
    }
}

impl ClusterFile {
    pub fn read(path: &Path) -> Result<Self> {
        let hint = |cause| Error::file(path, format!("{cause}; `evenkeel cluster init` writes a cluster file"));
        let text = std::fs::read_to_string(path).map_err(hint)?;
        let variables =
            std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        Self::parse(path, &text, &variables.collect())
    }

    fn parse(path: &Path, text: &str, variables: &BTreeMap<String, String>) -> Result<Self> {
        let located = |error: toml::de::Error| {
            let line = text[..error.span().map_or(0, |span| span.start)].matches('\n').count() + 1;
            Error::file(path, format!("line {line}: {}", error.message()))
        };
        // A file of another version is refused for that, and not for the first key that is new in it.
        #[derive(Deserialize)]
        struct Versioned {
            #[serde(rename = "version")]
            _version: Version,
        }
        toml::from_str::<Versioned>(text).map_err(located)?;
        let (mut file, mut table): (Self, Table) =
            (toml::from_str(text).map_err(located)?, text.parse().map_err(located)?);

        for (variable, value) in variables {
            let name = variable.strip_prefix("EVENKEEL_").unwrap_or_default().to_lowercase();
            let Some((section, key)) = name.split_once('_').filter(|(section, _)| SECTIONS.contains(section)) else {
                continue;
            };
            if is_service_link(key, value) {
                continue;
            }
            let mut try_as = |value: Value| {
                table
                    .entry(section)
                    .or_insert(Table::new().into())
                    .as_table_mut()
                    .map(|keys| keys.insert(key.into(), value));
                table.clone().try_into::<Self>()
            };
            // Text needs no quotes. What is not text is written as in the file.
            let tried = try_as(value.as_str().into()).or_else(|as_text| value.parse().map_or(Err(as_text), try_as));
            file = tried.map_err(|error| Error::invalid(format!("{variable}: {}", error.message())))?;
        }

        let base = path.parent().unwrap_or(path);
        let paths = file
            .data
            .folder
            .iter_mut()
            .chain(&mut file.data.roots)
            .chain(&mut file.data.writable)
            .chain(&mut file.data.warehouse)
            .chain(&mut file.node.spill)
            .chain([&mut file.keys.folder]);
        paths.filter(|path| !evenkeel_storage::io::is_url(path)).for_each(|relative| *relative = base.join(&relative));
        // An owner that is listed twice would be read twice.
        file.data.owners.sort();
        file.data.owners.dedup();
        if !file.data.owners.is_empty() && file.data.folder.is_none() {
            return Err(Error::file(path, "data.owners needs data.folder, which is where the owners keep their parts"));
        }
        Ok(file)
    }
}

/// Kubernetes sets variables for each service, so those of one named `evenkeel-coordinator` or `evenkeel-node` look like
/// ours: `PORT=tcp://…`, `PORT_7701_TCP_ADDR`, `SERVICE_HOST`, and the same after a longer name.
fn is_service_link(key: &str, value: &str) -> bool {
    let words = Vec::from_iter(key.split('_'));
    let is_url = value.split_once("://").is_some_and(|(scheme, _)| ["tcp", "udp", "sctp"].contains(&scheme));
    (is_url && key.ends_with("port"))
        || words.windows(2).any(|pair| match pair {
            ["port", number] => number.parse::<u16>().is_ok(),
            _ => matches!(pair, ["service", "host" | "port"]),
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str, variables: &[(&str, &str)]) -> Result<ClusterFile> {
        let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        ClusterFile::parse("/etc/cluster.toml".as_ref(), text, &variables.collect())
    }

    #[test]
    fn a_mistake_is_reported_with_its_line() {
        for (mistake, words) in [
            ("[node]\nthraeds = 4", "line 3: unknown field `thraeds`"),
            ("[node]\n\nmemory = 'lots'", "line 4: 'lots' is not a size"),
            ("[node]\nmemory = '512'", "line 3: '512' is 512 bytes, and no query can run in that"),
            ("[node]\nmemory = '200%'", "line 3: '200%' is not a share"),
            ("[node]\nthreads = 0", "line 3: threads must be"),
            ("[coordinator]\naddress = 'host'", "line 3: 'host' is not a host and a port"),
            ("[settings]\nbatch_rows = 10\nsharing = 'maybe'", "line 4: sharing cannot be 'maybe'"),
            ("[data\n", "line 2: "),
        ] {
            let error = parse(&format!("version = 1\n{mistake}"), &[]).err().unwrap().to_string();
            assert!(error.starts_with(&format!("/etc/cluster.toml: {words}")), "{error}");
        }
        assert!(
            parse("novel = true\nversion = 2", &[])
                .err()
                .unwrap()
                .to_string()
                .contains("line 2: this evenkeel reads version 1")
        );
    }

    #[test]
    fn the_environment_overrides_the_file() {
        let variables = [
            ("EVENKEEL_NODE_NAME", "123"),
            ("EVENKEEL_NODE_THREADS", "3"),
            ("EVENKEEL_COORDINATOR_FLIGHT_PORT", "9000"),
            ("EVENKEEL_DATA_OWNERS", "['b', 'a', 'b']"),
            ("EVENKEEL_SETTINGS_BATCH_ROWS", "7"),
            ("EVENKEEL_LOG", "info"),
            ("EVENKEEL_COORDINATOR_PORT", "udp://10.0.0.7:7700"),
            ("EVENKEEL_COORDINATOR_PORT_7701_TCP_ADDR", "10.0.0.7"),
            ("EVENKEEL_COORDINATOR_SERVICE_PORT_FLIGHT", "7701"),
            ("EVENKEEL_COORDINATOR_HTTP_PORT", "tcp://10.0.0.8:80"),
            ("EVENKEEL_NODE_SERVICE_HOST", "10.0.0.9"),
        ];
        let file = parse(TEMPLATE, &variables).unwrap();
        assert_eq!((file.node.name(), file.node.threads.unwrap().0, file.settings.0.batch_rows), ("123".into(), 3, 7));
        assert_eq!((file.coordinator.url().as_str(), file.data.owners.len()), ("grpc://127.0.0.1:9000", 2));
        assert_eq!(file.keys.folder, Path::new("/etc/keys"));
        assert!(
            parse(TEMPLATE, &[("EVENKEEL_NODE_THREAD", "3")])
                .err()
                .unwrap()
                .to_string()
                .starts_with("EVENKEEL_NODE_THREAD:")
        );
    }
}
