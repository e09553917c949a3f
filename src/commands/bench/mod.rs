//! `evenkeel bench`

mod papers;
mod timing;

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use clap::builder::RangedU64ValueParser;
use evenkeel_bench::experiments::answers::CheckedRows;
use evenkeel_bench::experiments::chart;
use evenkeel_bench::experiments::results::{Results, Series};
use evenkeel_bench::generators::skew::{self, Skew};
use evenkeel_bench::generators::{Destination, tpch};
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, Result, units};
use indicatif::{ProgressBar, ProgressStyle};

use crate::engine::{Engine, EngineFlags, pair};
use crate::output::{Rows, WholeFile, aligned, print};
use crate::trace::TraceFile;

#[derive(clap::Subcommand)]
pub enum Command {
    /// The 22 TPC-H queries. At scale 1, answers are checked against the published ones.
    Tpch {
        /// [default: that of the tables in --data or --connect, or else 1]
        #[arg(long)]
        scale: Option<f64>,
        #[command(flatten)]
        runs: Runs,
    },
    /// A join with a hot key, and one with product skew.
    Skew {
        #[command(flatten)]
        runs: Runs,
    },
    /// Each .sql file in a folder, as one query.
    Queries {
        folder: PathBuf,
        #[command(flatten)]
        runs: Runs,
    },
    /// The papers' experiments: on the engine where this machine has the cores, and in the simulator beyond.
    Papers(papers::Arguments),
    /// Print stored results, and draw their charts again.
    Show { file: PathBuf },
}

#[derive(clap::Args)]
pub struct Runs {
    /// The tables [default: generated in a temporary folder]
    #[arg(long, value_name = "DIR", conflicts_with = "connect")]
    data: Option<PathBuf>,
    /// Numbers of node processes to try [default: one node inside this process]
    #[arg(long, value_name = "N,...", value_delimiter = ',', conflicts_with = "connect",
        value_parser = RangedU64ValueParser::<usize>::new().range(1..=256))]
    nodes: Vec<usize>,
    /// Values of a setting to try; every combination is run
    #[arg(long, value_name = "KEY=VALUE,...", value_parser = values)]
    set: Vec<(String, Vec<String>)>,
    #[command(flatten)]
    engine: EngineFlags,
    /// Run only these queries
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<String>,
    /// Timed runs of each query, after one warm-up
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// Numbers of clients to try, who go round the queries together; gives throughput and latency percentiles
    #[arg(long, value_name = "N,...", value_delimiter = ',', conflicts_with = "runs",
          value_parser = RangedU64ValueParser::<usize>::new().range(1..=256))]
    clients: Vec<usize>,
    /// How long the clients go on for
    #[arg(long, default_value_t = 30, requires = "clients", value_parser = clap::value_parser!(u16).range(1..))]
    seconds: u16,
    /// Write the results to FILE as JSON, and their charts beside it as SVG
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Run each query once more, untimed, and write a trace of those runs to FILE
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
}

fn values(text: &str) -> Result<(String, Vec<String>)> {
    let (name, values) = pair(text)?;
    values.split(',').try_for_each(|value| Settings::default().set(&name, value))?;
    Ok((name, values.split(',').map(String::from).collect()))
}

struct Query {
    name: String,
    sql: String,
    /// The published answer, or else the first answer that was given.
    expected: OnceLock<CheckedRows>,
}

fn query(name: impl Into<String>, sql: impl Into<String>) -> Query {
    Query { name: name.into(), sql: sql.into(), expected: OnceLock::new() }
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Papers(arguments) => papers::run(&arguments),
        Command::Show { file } => report(&Results::read(&file)?, Some(&file)),
        Command::Tpch { scale, runs } => {
            let scale = scale.map_or_else(|| runs.tpch_scale(), Ok)?;
            let queries = tpch::queries(scale).into_iter().zip(1..).map(|(sql, number)| Query {
                expected: CheckedRows::published(number)
                    .filter(|_| scale == 1.0)
                    .map_or_else(OnceLock::new, OnceLock::from),
                ..query(format!("q{number:02}"), sql)
            });
            runs.run(format!("TPC-H at scale {scale}"), queries.collect(), |to| tpch::generate(scale, to))
        }
        Command::Skew { runs } => {
            let queries = vec![query("keys", skew::KEY_QUERY), query("product", skew::PRODUCT_QUERY)];
            runs.run("Skewed joins".into(), queries, |to| skew::generate(Skew::default(), to))
        }
        Command::Queries { folder, runs } => {
            let no_tables = |_: &Destination| Err(Error::invalid("a folder of queries needs --data or --connect"));
            runs.run(folder.display().to_string(), queries_in(&folder)?, no_tables)
        }
    }
}

fn queries_in(folder: &Path) -> Result<Vec<Query>> {
    let mut queries = Vec::new();
    for entry in folder.read_dir().map_err(|cause| Error::file(folder, cause))? {
        let path = entry.map_err(|cause| Error::file(folder, cause))?.path();
        if path.extension().is_some_and(|suffix| suffix == "sql") {
            let sql = std::fs::read_to_string(&path).map_err(|cause| Error::file(&path, cause))?;
            queries.push(query(
                path.file_stem().unwrap_or_default().to_string_lossy(),
                sql.trim_start_matches('\u{feff}'),
            ));
        }
    }
    queries.sort_by(|a, b| a.name.cmp(&b.name));
    if queries.is_empty() { Err(Error::file(folder, "it has no .sql file")) } else { Ok(queries) }
}

impl Runs {
    /// The scale of the given tables, which have 10,000 suppliers for each unit of it.
    fn tpch_scale(&self) -> Result<f64> {
        if self.data.is_none() && self.engine.connect.is_none() {
            return Ok(1.0);
        }
        let mut engine = Engine::open(&self.engine, None, self.data.as_deref(), &[])?;
        let count =
            engine.runtime().block_on(async { engine.execute("select count(*) from supplier").await?.next().await });
        let suppliers = count?.map_or(0, |count| count.column(0).as_primitive::<Int64Type>().value(0));
        Ok(suppliers.max(1) as f64 / 10_000.0)
    }

    fn run(
        self,
        workload: String,
        mut queries: Vec<Query>,
        generate: impl FnOnce(&Destination) -> Result<()>,
    ) -> Result<()> {
        if let Some(unknown) = self.only.iter().find(|name| !queries.iter().any(|query| query.name == **name)) {
            return Err(Error::invalid(format!("there is no query named '{unknown}'")));
        }
        queries.retain(|query| self.only.is_empty() || self.only.contains(&query.name));
        let file = self.output.as_deref().map(WholeFile::create).transpose()?;
        let mut trace =
            self.trace.as_deref().map(WholeFile::create).transpose()?.map(|file| (TraceFile::default(), file));
        let mut generated = None;
        if self.data.is_none() && self.engine.connect.is_none() {
            let folder = crate::commands::scratch()?;
            eprintln!("Generating the tables; --data would use your own ...");
            generate(&Destination::new(generated.insert(folder).path()))?;
        }
        let data = self.data.as_deref().or(generated.as_ref().map(tempfile::TempDir::path));

        let combinations = self.set.iter().fold(vec![Vec::new()], |combinations, (name, values)| {
            let extended = |earlier: &Vec<_>| {
                Vec::from_iter(
                    values.iter().map(|value| [earlier.clone(), vec![(name.clone(), value.clone())]].concat()),
                )
            };
            combinations.iter().flat_map(extended).collect()
        });
        let sizes = if self.nodes.is_empty() { vec![None] } else { self.nodes.iter().copied().map(Some).collect() };
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}").expect("the template is valid");
        let bar = ProgressBar::new((sizes.len() * combinations.len() * queries.len()) as u64).with_style(style);

        let mut results = Results::new(workload, queries.iter().map(|query| query.name.clone()).collect());
        for (nodes, settings) in
            sizes.iter().flat_map(|nodes| combinations.iter().map(move |settings| (*nodes, settings)))
        {
            let words = nodes
                .map(|nodes| format!("nodes={nodes}"))
                .into_iter()
                .chain(settings.iter().map(|(name, value)| format!("{name}={value}")));
            let name = Vec::from_iter(["evenkeel".to_owned()].into_iter().chain(words)).join(" ");
            let mut engine = Engine::open(&self.engine, nodes, data, settings)?;
            let timings = queries.iter().map(|query| {
                bar.set_message(format!("{} on {name}", query.name));
                bar.inc(1);
                timing::alone(&mut engine, query, if self.clients.is_empty() { self.runs } else { 0 })
            });
            let timings = timings.collect();
            if let Some((trace, _)) = &mut trace {
                // A query that fails has been reported by its timed runs.
                trace.extend(queries.iter().filter_map(|query| timing::traced(&mut engine, query).ok().flatten()));
            }
            if self.clients.is_empty() {
                results.series.push(Series { timings, name: name.clone(), throughput: None });
            }
            for count in &self.clients {
                let name = format!("{name} clients={count}");
                bar.set_message(name.clone());
                let clients =
                    (0..*count).map(|_| engine.beside(&self.engine, data, settings)).collect::<Result<_>>()?;
                results.series.push(timing::together(
                    name,
                    clients,
                    &queries,
                    Duration::from_secs(self.seconds.into()),
                )?);
            }
        }
        bar.finish_and_clear();
        file.map(|file| file.fill(|sink| Ok(serde_json::to_writer_pretty(sink, &results)?))).transpose()?;
        report(&results, self.output.as_deref())?;
        match trace {
            Some((trace, file)) => trace.write(file)?,
            None if self.engine.connect.is_some() => {
                eprintln!("The cluster's status page has the traces of the latest runs.")
            }
            None => {}
        }
        if results.faults().is_empty() {
            Ok(())
        } else {
            Err(Error::invalid("some queries failed or gave a wrong answer"))
        }
    }
}

fn report(results: &Results, file: Option<&Path>) -> Result<()> {
    let title = format!("{} on {}{}", results.workload, results.machine, units::caveat(results.unoptimized));
    let faults: String = results.faults().iter().map(|fault| crate::output::printable(fault) + "\n").collect();
    print(&format!("{}\n{}{faults}", crate::output::printable(&title), aligned(&results.table(), 1)))?;
    let Some(path) = file.map(|file| file.with_extension("svg")).filter(|path| Some(path.as_path()) != file) else {
        return Ok(());
    };
    WholeFile::create(&path)?.fill(|sink| sink.write_all(chart::svg(results).as_bytes()))?;
    eprintln!("wrote {}", path.display());
    Ok(())
}
