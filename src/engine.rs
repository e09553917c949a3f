//! Where a command's statements run: on a cluster of its own, or on a standing one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use clap::builder::RangedU64ValueParser;
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, Result, units};
use evenkeel_coordinator::{Answer, Outcome, Session};
use tokio::runtime::Handle;

use crate::config::Keys;
use crate::local::{LocalCluster, Size, start_scheduler};
use crate::output::Rows;
use crate::remote::{Remote, RemoteAnswer};

#[derive(Default, clap::Args)]
pub struct EngineFlags {
    /// Workers per node [default: the cores, divided among the nodes]
    #[arg(long, value_name = "T", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    pub threads: Option<usize>,
    /// Memory per node, such as 512MB [default: 80% of the machine's, divided among the nodes]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_bytes)]
    memory: Option<u64>,
    /// A folder for what does not fit in memory; give several to stripe over them [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    spill: Vec<PathBuf>,
    /// Use a standing cluster, at grpc://HOST:PORT or grpc+tls://HOST:PORT
    #[arg(long, value_name = "URL", conflicts_with_all = ["threads", "memory", "spill"])]
    pub connect: Option<String>,
    /// The folder with that cluster's token and authority; EVENKEEL_TOKEN may hold the token instead
    #[arg(long, value_name = "DIR", env = "EVENKEEL_KEYS_FOLDER", default_value = "keys")]
    keys: PathBuf,
}

/// Reads `NAME=VALUE`.
pub fn pair(text: &str) -> Result<(String, String)> {
    let pair = text.split_once('=').filter(|(name, value)| !name.is_empty() && !value.is_empty());
    pair.map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or_else(|| Error::invalid("it needs a name, '=' and a value"))
}

/// Reads `KEY=VALUE`, and checks that it is a setting.
pub fn setting(text: &str) -> Result<(String, String)> {
    pair(text).and_then(|(name, value)| Settings::default().set(&name, &value).map(|()| (name, value)))
}

pub enum Engine {
    Local(Box<Session>, Arc<LocalCluster>),
    Remote(Remote, Handle),
}

pub enum Reply {
    Local(Answer),
    Remote(Box<RemoteAnswer>),
}

impl Engine {
    /// `settings` must have been checked, so that they are plain words and numbers.
    pub fn open(
        flags: &EngineFlags,
        nodes: Option<usize>,
        data: Option<&Path>,
        settings: &[(String, String)],
    ) -> Result<Self> {
        let Some(url) = &flags.connect else {
            let local = LocalCluster::start(Size {
                nodes,
                threads: flags.threads,
                memory_bytes: flags.memory,
                spill: flags.spill.clone(),
            })?;
            let mut session = local.session(data)?;
            settings.iter().try_for_each(|(name, value)| session.settings.set(name, value))?;
            return Ok(Self::Local(Box::new(session), Arc::new(local)));
        };
        // The connection has a thread of its own, so that it answers pings while this one waits for a slow reader.
        let runtime = start_scheduler()?;
        runtime.clone().block_on(async {
            let mut remote = Remote::connect(url, &Keys { folder: flags.keys.clone() }).await?;
            for (name, value) in settings {
                remote.execute(&format!("set {name} = '{value}'")).await?.next().await?;
            }
            Ok(Self::Remote(remote, runtime))
        })
    }

    /// Another client of the same cluster, which `open` was given the same for.
    pub fn beside(&self, flags: &EngineFlags, data: Option<&Path>, settings: &[(String, String)]) -> Result<Self> {
        let Self::Local(first, local) = self else { return Self::open(flags, None, data, settings) };
        let mut session = local.session(data)?;
        session.settings = first.settings.clone();
        Ok(Self::Local(Box::new(session), local.clone()))
    }

    pub fn runtime(&self) -> Handle {
        match self {
            Self::Local(_, local) => local.runtime.clone(),
            Self::Remote(_, runtime) => runtime.clone(),
        }
    }

    pub async fn execute(&mut self, sql: &str) -> Result<Reply> {
        match self {
            Self::Local(session, _) => session.execute(sql).await.map(Reply::Local),
            Self::Remote(remote, _) => remote.execute(sql).await.map(|answer| Reply::Remote(Box::new(answer))),
        }
    }

    /// Ends a statement whose rows have been taken. A standing cluster is asked only for what is wanted.
    pub async fn finish(&mut self, reply: Reply, wants_figures: bool, wants_trace: bool) -> Result<Outcome> {
        match (self, reply) {
            (_, Reply::Local(answer)) => answer.finish().await,
            (Self::Remote(remote, _), Reply::Remote(answer)) if wants_figures || wants_trace => {
                remote.outcome(*answer, wants_trace).await
            }
            _ => Ok(Outcome::default()),
        }
    }
}

impl Rows for Reply {
    fn schema(&self) -> SchemaRef {
        match self {
            Self::Local(answer) => Rows::schema(answer),
            Self::Remote(answer) => answer.schema(),
        }
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        match self {
            Self::Local(answer) => answer.next().await,
            Self::Remote(answer) => answer.next().await,
        }
    }
}
