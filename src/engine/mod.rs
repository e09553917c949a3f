//! Where a command's statements run: on a cluster of its own, or on a standing one.

pub mod local;
pub mod remote;
pub mod resident;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::datatypes::SchemaRef;
use clap::builder::RangedU64ValueParser;
use evenkeel_common::expr::{quoted, quoted_path};
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::{Answer, CopyTo, Outcome, Session};
use evenkeel_node::TaskThread;
use evenkeel_storage::formats::{ReadOptions, format_of};
use tokio::runtime::Handle;

use self::local::{ClusterSize, LocalCluster, start_scheduler};
use self::remote::{Remote, RemoteAnswer};
use crate::config::{Keys, parse_memory};
use crate::output::{Output, Rows};

#[derive(Default, clap::Args)]
pub struct EngineFlags {
    /// Workers per node [default: the cores, divided among the nodes]
    #[arg(long, value_name = "T", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    pub threads: Option<usize>,
    /// Memory per node, such as 512MB or 25% [default: 80% of the machine's, divided among the nodes]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    pub memory: Option<u64>,
    /// A folder for what does not fit in memory; give several to stripe over them [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    pub spill: Vec<PathBuf>,
    /// Say how CSV and JSON files are read, where they are ambiguous: date_order, decimal, encoding, delimiter and more
    #[arg(long, value_name = "KEY=VALUE", value_parser = read_option)]
    pub read: Vec<(String, String)>,
    /// Keep the tables and views that statements make in DIR, here or under s3:// [default: they end with the command]
    #[arg(long, value_name = "DIR")]
    pub warehouse: Option<PathBuf>,
    /// Use a standing cluster, at grpc://HOST:PORT or grpc+tls://HOST:PORT
    #[arg(long, value_name = "URL", conflicts_with_all = ["threads", "memory", "spill", "read", "warehouse"])]
    pub connect: Option<String>,
    /// The folder with that cluster's token and authority; EVENKEEL_TOKEN may hold the token instead
    #[arg(long, value_name = "DIR", env = "EVENKEEL_KEYS_FOLDER", default_value = "keys")]
    pub keys: PathBuf,
    #[arg(skip)]
    pub is_embedded: bool,
}

impl EngineFlags {
    fn options(&self) -> Result<ReadOptions> {
        let mut options = ReadOptions::default();
        self.read.iter().try_for_each(|(name, value)| options.set(name, value)).map(|()| options)
    }
}

fn read_option(text: &str) -> Result<(String, String)> {
    pair(text).and_then(|(name, value)| ReadOptions::default().set(&name, &value).map(|()| (name, value)))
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
    Remote(Box<Remote>, TaskThread),
}

pub enum Reply {
    Local(Answer),
    Remote(Box<RemoteAnswer>),
    /// A COPY that has ended: its count of rows, until that is taken, and the query that it ran.
    Copied(SchemaRef, Option<RecordBatch>, Box<Reply>),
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
            let local = LocalCluster::start(ClusterSize {
                nodes,
                threads: flags.threads,
                memory_bytes: flags.memory,
                spill: flags.spill.clone(),
                is_embedded: flags.is_embedded,
            })?;
            let mut session = local.session(data, flags.warehouse.as_deref(), flags.options()?)?;
            settings.iter().try_for_each(|(name, value)| session.settings.set(name, value))?;
            return Ok(Self::Local(Box::new(session), Arc::new(local)));
        };
        // The connection has a thread of its own, so that it answers pings while this one waits for a slow reader.
        let runtime = start_scheduler()?;
        Handle::clone(&runtime).block_on(async {
            let mut remote = Remote::connect(url, &Keys { folder: flags.keys.clone() }).await?;
            for (name, value) in settings {
                remote.execute(&format!("set {name} = '{value}'")).await?.next().await?;
            }
            Ok(Self::Remote(Box::new(remote), runtime))
        })
    }

    /// Opens another client of the same cluster. The arguments must be those that `open` was given.
    pub fn beside(&self, flags: &EngineFlags, data: Option<&Path>, settings: &[(String, String)]) -> Result<Self> {
        let Self::Local(first, local) = self else { return Self::open(flags, None, data, settings) };
        let mut session = local.session(data, flags.warehouse.as_deref(), flags.options()?)?;
        session.settings = first.settings.clone();
        Ok(Self::Local(Box::new(session), local.clone()))
    }

    pub fn runtime(&self) -> Handle {
        match self {
            Self::Local(_, local) => Handle::clone(&local.runtime),
            Self::Remote(_, runtime) => Handle::clone(runtime),
        }
    }

    /// A way to ask how many of the running query's operators have ended, and how many it has.
    pub fn progress(&self) -> Option<impl Fn() -> (usize, usize) + Send + Sync + Clone + use<>> {
        let Self::Local(_, local) = self else { return None };
        let coordinator = local.coordinator.clone();
        Some(move || coordinator.progress())
    }

    pub fn add_table(&mut self, name: &str, path: &Path) -> Result<()> {
        if let Self::Local(session, _) = self {
            return session.add_table(name, path);
        }
        let (name, location) = (quoted(name), quoted_path(path));
        let create =
            format!("create external temporary table {name} stored as {} location {location}", format_of(path));
        self.runtime().block_on(async { self.start(&create).await?.next().await.map(drop) })
    }

    /// Makes a temporary table of an Arrow file on this machine, in place of any other. A local cluster reads it where it is.
    pub async fn load(&mut self, name: &str, path: &Path) -> Result<()> {
        if let Self::Remote(remote, _) = self {
            let file = std::fs::File::open(path).map_err(|cause| Error::file(path, cause))?;
            return remote.ingest(name, arrow::ipc::reader::FileReader::try_new_buffered(file, None)?).await;
        }
        let (name, location) = (quoted(name), quoted_path(path));
        let create = format!("create or replace external temporary table {name} stored as arrow location {location}");
        self.start(&create).await.map(drop)
    }

    /// Starts a statement. A COPY is run to its end, and one to a single file is written on this machine.
    pub async fn execute(&mut self, sql: &str) -> Result<Reply> {
        self.execute_with(sql, false).await
    }

    /// Like [`Engine::execute`], and says whether a COPY to CSV escapes formulas.
    pub async fn execute_with(&mut self, sql: &str, escapes_formulas: bool) -> Result<Reply> {
        let Some(CopyTo { query, path, options, .. }) = CopyTo::parse(sql)?.filter(CopyTo::is_for_client) else {
            return self.start(sql).await;
        };
        let mut output = Output::with_options(Some(path.as_ref()), Some(options))?;
        output.escapes_formulas = escapes_formulas;
        let mut reply = self.start(&query).await?;
        let rows = output.write(&mut reply).await?;
        output.finish()?;
        let count = RecordBatch::try_from_iter([("count", Arc::new(UInt64Array::from(vec![rows as u64])) as _)])?;
        Ok(Reply::Copied(count.schema(), Some(count), Box::new(reply)))
    }

    async fn start(&mut self, sql: &str) -> Result<Reply> {
        match self {
            Self::Local(session, _) => session.execute(sql).await.map(Reply::Local),
            Self::Remote(remote, _) => remote.execute(sql).await.map(|answer| Reply::Remote(Box::new(answer))),
        }
    }

    /// Ends a statement whose rows have been taken. A standing cluster is asked only for what is wanted.
    pub async fn finish(&mut self, reply: Reply, wants_figures: bool, wants_trace: bool) -> Result<Outcome> {
        match (self, if let Reply::Copied(.., query) = reply { *query } else { reply }) {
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
            Self::Copied(schema, ..) => schema.clone(),
        }
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        match self {
            Self::Local(answer) => answer.next().await,
            Self::Remote(answer) => answer.next().await,
            Self::Copied(_, count, _) => Ok(count.take()),
        }
    }
}
