//! `evenkeel sql`

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Instant;

use clap::builder::RangedU64ValueParser;
use clap::error::ErrorKind;
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, Result, units};
use evenkeel_coordinator::{Session, statements};

use crate::local::{LocalCluster, Size};
use crate::output::{Format, Output, Stats, WholeFile};
use crate::trace::TraceFile;

/// Run SQL over Parquet and CSV files.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evenkeel sql --data tpch -c 'select count(*) from orders join customer on o_custkey = c_custkey'
  evenkeel sql --table t=sales.csv --nodes 2 -f report.sql --output report.parquet")]
pub struct Arguments {
    /// Make each file or folder in DIR a table, named by its stem
    #[arg(long, value_name = "DIR")]
    data: Vec<PathBuf>,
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

pub fn run(arguments: Arguments) -> Result<()> {
    let script = arguments.script()?;
    let mut output = Output::new(arguments.output.as_deref(), arguments.format)?;
    let mut stats = arguments.stats.as_deref().map(Stats::create).transpose()?;
    let trace_file = arguments.trace.as_deref().map(WholeFile::create).transpose()?;

    let local = LocalCluster::start(Size {
        nodes: arguments.nodes,
        threads: arguments.threads,
        memory_bytes: arguments.memory,
    })?;
    super::exit_on_interrupt(&local.runtime);
    let mut session = Session::new(local.cluster.clone())?;
    session.traced = trace_file.is_some();
    arguments.set.iter().try_for_each(|(name, value)| session.settings.set(name, value))?;
    arguments.data.iter().try_for_each(|folder| session.add_folder(folder))?;
    arguments.table.iter().try_for_each(|(name, path)| session.add_table(name, path.as_ref()))?;

    let mut trace = TraceFile::default();
    let ran = local.runtime.block_on(async {
        for sql in statements(&script) {
            let began = Instant::now();
            let mut answer = session.execute(sql).await?;
            let rows = output.write(&mut answer).await?;
            let (elapsed, outcome) = (began.elapsed(), answer.finish().await?);
            stats.iter_mut().try_for_each(|stats| stats.write(elapsed, rows, &outcome))?;
            trace.extend(outcome.trace);
        }
        output.finish()
    });
    // The statements before a failed one may be just what the trace was wanted for.
    ran.and(trace_file.map_or(Ok(()), |file| trace.write(file)))
}
