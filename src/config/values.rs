//! The values of a cluster file. Each checks itself as it is read, which is when its line is known.

use std::fmt;

use evenkeel_common::{Error, Result, settings, units};
use evenkeel_node::machine_memory_bytes;
use evenkeel_storage::formats::ReadOptions;
use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, MapAccess, Visitor};

macro_rules! checked {
    ($name:ident, $raw:ty, $from:literal, $check:expr $(, $inner:ty)?) => {
        #[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
        #[serde(try_from = $from)]
        pub struct $name $((pub $inner))?;

        impl TryFrom<$raw> for $name {
            type Error = Error;

            fn try_from(raw: $raw) -> Result<Self> {
                $check(raw)
            }
        }
    };
}

fn require(holds: bool, otherwise: impl fmt::Display) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::invalid(otherwise)) }
}

fn is_host(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|letter| letter.is_ascii_alphanumeric() || "-._[:]".contains(letter))
}

/// Reads a node's memory: a size, or a share of the machine's such as `25%`.
pub fn parse_memory(text: &str) -> Result<u64> {
    if let Some(number) = text.trim().strip_suffix('%') {
        let percent = number.trim().parse::<f64>().ok().filter(|percent| (0.1..=100.0).contains(percent));
        let percent = percent.ok_or_else(|| Error::invalid(format!("'{text}' is not a share from 0.1% to 100%")))?;
        return Ok((machine_memory_bytes() as f64 * percent / 100.0) as u64);
    }
    let (bytes, has_unit) = (units::parse_bytes(text)?, text.contains(char::is_alphabetic));
    if bytes < if has_unit { 4 << 10 } else { 1 << 20 } {
        return Err(Error::invalid(format!(
            "'{text}' is {bytes} bytes, and no query can run in that; write a size like 512MB"
        )));
    }
    Ok(bytes)
}

checked!(Version, i64, "i64", |version| require(version == 1, format!("this evenkeel reads version 1, not {version}"))
    .map(|()| Version));
checked!(
    Threads,
    usize,
    "usize",
    |count| require((1..=1024).contains(&count), "threads must be from 1 to 1024").map(|()| Threads(count)),
    usize
);
checked!(Bytes, String, "String", |text: String| parse_memory(&text).map(Bytes), u64);
checked!(
    Host,
    String,
    "String",
    |text: String| require(is_host(&text), format!("'{text}' is not a host")).map(|()| Host(text)),
    String
);
checked!(
    Name,
    String,
    "String",
    |text: String| require(is_host(&text) && text.len() <= 255, "a name has letters, digits, '-', '.' and '_'")
        .map(|()| Name(text)),
    String
);

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl TryFrom<String> for Address {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let parts =
            text.rsplit_once(':').and_then(|(host, port)| Some(Self { host: host.into(), port: port.parse().ok()? }));
        let address = parts.filter(|address| is_host(&address.host) && address.port != 0);
        address.ok_or_else(|| Error::invalid(format!("'{text}' is not a host and a port, such as 10.0.0.1:7700")))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[derive(Default, Deserialize)]
#[serde(try_from = "toml::Table")]
pub struct DataOptions(pub ReadOptions);

impl TryFrom<toml::Table> for DataOptions {
    type Error = Error;

    fn try_from(table: toml::Table) -> Result<Self> {
        let mut options = ReadOptions::default();
        table.iter().try_for_each(|(name, value)| options.set(name, &text_of(value))).map(|()| Self(options))
    }
}

fn text_of(value: &toml::Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

#[derive(Default)]
pub struct Settings(pub settings::Settings);

impl<'de> Deserialize<'de> for Settings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Settings {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of settings")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(name) = entries.next_key()? {
            entries.next_value_seed(Setting(name, &mut self.0))?;
        }
        Ok(self)
    }
}

struct Setting<'a>(String, &'a mut settings::Settings);

impl<'de> DeserializeSeed<'de> for Setting<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        let value = toml::Value::deserialize(deserializer)?;
        self.1.set(&self.0, &text_of(&value)).map_err(serde::de::Error::custom)
    }
}
