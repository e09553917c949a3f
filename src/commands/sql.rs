//! `evenkeel sql`

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Instant;

use clap::builder::RangedU64ValueParser;
use clap::error::ErrorKind;
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, Result, units};
use evenkeel_coordinator::{Session, statements};

use crate::config::Keys;
use crate::local::{LocalCluster, Size, start_scheduler};
use crate::output::{Format, Output, Rows, Stats, WholeFile};
use crate::remote::Remote;
use crate::trace::TraceFile;

/// Run SQL over Parquet and CSV files.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evenkeel sql --data tpch -c 'select count(*) from orders join customer on o_custkey = c_custkey'
  evenkeel sql --table t=sales.csv --nodes 2 -f report.sql --output report.parquet
  evenkeel sql --connect grpc://localhost:7701 -c 'show tables'")]
pub struct Arguments {
    /// Make each file or folder in DIR a table, named by its stem
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Make a file or a folder of files a table
    #[arg(long, value_name = "NAME=PATH", value_parser = pair)]
    table: Vec<(String, String)>,
    /// Start N node processes on this machine [default: one node inside this process]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=256))]
    nodes: Option<usize>,
    /// Workers per node [default: the cores, divided among the nodes]
    #[arg(long, value_name = "T", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    threads: Option<usize>,
    /// Memory per node, such as 512MB [default: 80% of the machine's, divided among the nodes]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_bytes)]
    memory: Option<u64>,
    /// Use a standing cluster, at grpc://HOST:PORT or grpc+tls://HOST:PORT
    #[arg(long, value_name = "URL", conflicts_with_all = ["data", "table", "nodes", "threads", "memory"])]
    connect: Option<String>,
    /// The folder with the cluster's token and authority; EVENKEEL_TOKEN may hold the token instead
    #[arg(long, value_name = "DIR", env = "EVENKEEL_KEYS_FOLDER", default_value = "keys")]
    keys: PathBuf,
    /// Change a setting; `SHOW ALL` lists them
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    set: Vec<(String, String)>,
    /// How to write results [default: by the suffix of --output, or else table]
    #[arg(long)]
    format: Option<Format>,
    /// Write results to FILE, which appears only if every statement succeeds
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write a line of JSON figures for each statement to FILE
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Write a Chrome trace of the whole cluster to FILE
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Statements, separated by ';' [default: read from standard input]
    #[arg(short = 'c', long = "command", value_name = "SQL", allow_hyphen_values = true)]
    sql: Option<String>,
    /// Read the statements from FILE
    #[arg(short, long, value_name = "FILE", conflicts_with = "sql")]
    file: Option<PathBuf>,
}

fn pair(text: &str) -> Result<(String, String)> {
    let pair = text.split_once('=').filter(|(name, value)| !name.is_empty() && !value.is_empty());
    pair.map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or_else(|| Error::invalid("it needs a name, '=' and a value"))
}

fn setting(text: &str) -> Result<(String, String)> {
    pair(text).and_then(|(name, value)| Settings::default().set(&name, &value).map(|()| (name, value)))
}

impl Arguments {
    fn script(&self) -> Result<String> {
        match (&self.sql, &self.file) {
            (Some(sql), _) => Ok(sql.clone()),
            (_, Some(path)) => std::fs::read_to_string(path).map_err(|cause| Error::file(path, cause)),
            _ if std::io::stdin().is_terminal() => {
                clap::Error::raw(ErrorKind::MissingRequiredArgument, "give statements with -c SQL or -f FILE\n").exit()
            }
            _ => {
                std::io::read_to_string(std::io::stdin()).map_err(|cause| Error::file("standard input".as_ref(), cause))
            }
        }
    }
}

/// Where statements run.
enum Engine {
    Local(Box<Session>),
    Remote(Remote),
}

/// Where what they give goes.
struct Sinks {
    output: Output,
    stats: Option<Stats>,
    trace: Option<(TraceFile, WholeFile)>,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let script = arguments.script()?;
    let sinks = Sinks {
        output: Output::new(arguments.output.as_deref(), arguments.format)?,
        stats: arguments.stats.as_deref().map(Stats::create).transpose()?,
        trace: arguments.trace.as_deref().map(WholeFile::create).transpose()?.map(|file| (TraceFile::default(), file)),
    };
    if let Some(url) = &arguments.connect {
        // The connection has a thread of its own, so that it answers pings while this one waits for a slow reader.
        let runtime = start_scheduler()?;
        super::exit_on_interrupt(&runtime);
        return runtime.block_on(async {
            let mut remote = Remote::connect(url, &Keys { folder: arguments.keys.clone() }).await?;
            for (name, value) in &arguments.set {
                // Both have been checked, and are plain words or numbers.
                remote.execute(&format!("set {name} = '{value}'")).await?.next().await?;
            }
            sinks.fill(Engine::Remote(remote), &script).await
        });
    }

    let size = Size { nodes: arguments.nodes, threads: arguments.threads, memory_bytes: arguments.memory };
    let local = LocalCluster::start(size)?;
    super::exit_on_interrupt(&local.runtime);
    let mut session = local.session(arguments.data.as_deref())?;
    session.traced = sinks.trace.is_some();
    arguments.set.iter().try_for_each(|(name, value)| session.settings.set(name, value))?;
    arguments.table.iter().try_for_each(|(name, path)| session.add_table(name, path.as_ref()))?;
    local.runtime.block_on(sinks.fill(Engine::Local(Box::new(session)), &script))
}

impl Sinks {
    async fn fill(mut self, mut engine: Engine, script: &str) -> Result<()> {
        let mut ran = Ok(());
        for sql in statements(script) {
            ran = self.run(&mut engine, sql).await;
            if ran.is_err() {
                break;
            }
        }
        // The statements before a failed one may be just what the trace was wanted for.
        let traced = self.trace.map_or(Ok(()), |(trace, file)| trace.write(file));
        ran.and(traced).and_then(|()| self.output.finish())
    }

    async fn run(&mut self, engine: &mut Engine, sql: &str) -> Result<()> {
        let began = Instant::now();
        let (rows, elapsed, outcome) = match engine {
            Engine::Local(session) => {
                let mut answer = session.execute(sql).await?;
                (self.output.write(&mut answer).await?, began.elapsed(), answer.finish().await?)
            }
            Engine::Remote(remote) => {
                let mut answer = remote.execute(sql).await?;
                let rows = self.output.write(&mut answer).await?;
                if self.stats.is_none() && self.trace.is_none() {
                    return Ok(());
                }
                (rows, began.elapsed(), remote.outcome(answer, self.trace.is_some()).await?)
            }
        };
        self.stats.iter_mut().try_for_each(|stats| stats.write(elapsed, rows, &outcome))?;
        if let Some((trace, _)) = &mut self.trace {
            trace.extend(outcome.trace);
        }
        Ok(())
    }
}
