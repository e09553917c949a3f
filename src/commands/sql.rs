//! `evenkeel sql`

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Instant;

use clap::builder::RangedU64ValueParser;
use clap::error::ErrorKind;
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::statements;

use crate::engine::{Engine, EngineFlags, pair, setting};
use crate::output::{Format, Output, Stats, WholeFile};
use crate::trace::TraceFile;

/// Run SQL over Parquet and CSV files.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  evenkeel sql --data tpch -c 'select count(*) from orders join customer on o_custkey = c_custkey'
  evenkeel sql --table t=sales.csv --nodes 2 -f report.sql --output report.parquet
  evenkeel sql --connect grpc://localhost:7701 -c 'show tables'")]
pub struct Arguments {
    /// Make each file or folder in DIR a table, named by its stem
    #[arg(long, value_name = "DIR", conflicts_with = "connect")]
    data: Option<PathBuf>,
    /// Make a file or a folder of files a table
    #[arg(long, value_name = "NAME=PATH", value_parser = pair, conflicts_with = "connect")]
    table: Vec<(String, String)>,
    /// Start N node processes on this machine [default: one node inside this process]
    #[arg(long, value_name = "N", conflicts_with = "connect", value_parser = RangedU64ValueParser::<usize>::new().range(1..=256))]
    nodes: Option<usize>,
    #[command(flatten)]
    engine: EngineFlags,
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

/// Where what the statements give goes.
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
    let mut engine = Engine::open(&arguments.engine, arguments.nodes, arguments.data.as_deref(), &arguments.set)?;
    super::exit_on_interrupt(&engine.runtime());
    if let Engine::Local(session, _) = &mut engine {
        session.traced = sinks.trace.is_some();
        arguments.table.iter().try_for_each(|(name, path)| session.add_table(name, path.as_ref()))?;
    }
    engine.runtime().block_on(sinks.fill(&mut engine, &script))
}

impl Sinks {
    async fn fill(mut self, engine: &mut Engine, script: &str) -> Result<()> {
        let mut ran = Ok(());
        for sql in statements(script) {
            ran = self.run(engine, sql).await;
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
        let mut reply = engine.execute(sql).await?;
        let (rows, elapsed) = (self.output.write(&mut reply).await?, began.elapsed());
        let outcome = engine.finish(reply, self.stats.is_some(), self.trace.is_some()).await?;
        self.stats.iter_mut().try_for_each(|stats| stats.write(elapsed, rows, &outcome))?;
        if let Some((trace, _)) = &mut self.trace {
            trace.extend(outcome.trace);
        }
        Ok(())
    }
}
