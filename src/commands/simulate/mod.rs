//! `evenkeel simulate`

mod calibrate;
mod faults;

use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;
use evenkeel_bench::experiments::sizing;
use evenkeel_bench::generators::joins::{Graph, Recipe};
use evenkeel_bench::simulation::{LABEL, Machines, OneJoin, Profile, Skew, Workload};
use evenkeel_common::settings::{JoinDistribution, Settings, Sharing, Strategy};
use evenkeel_common::{Error, Result, units};

use crate::engine::setting;
use crate::output::{WholeFile, aligned, print};
use crate::trace::TraceFile;

const SIMULATED_SETTINGS: [&str; 8] =
    ["strategy", "estimate_error", "sharing", "broker", "placement", "join_distribution", "pairing", "queue_batches"];

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  evenkeel simulate join --nodes 4,16,64 --cores 8,16 --probe-rows 2e9 --hot-rows 0.01 --hot-pairs 0.5
  evenkeel simulate joins --profile papers --cores 8,64 --set strategy=fp
  evenkeel simulate calibrate --output here.json
  evenkeel simulate faults --seeds 1-1000")]
pub enum Command {
    /// Run random SQL on random clusters while nodes, links and disks fail, and check every answer.
    Faults(faults::Arguments),
    /// One join, with what Tout's formulas say beside it: how many nodes of how many cores?
    Join {
        #[arg(long, default_value_t = 1e7, value_parser = rows)]
        build_rows: f64,
        #[arg(long, default_value_t = 1e8, value_parser = rows)]
        probe_rows: f64,
        /// [default: as many as the probe rows]
        #[arg(long, value_parser = rows)]
        result_rows: Option<f64>,
        /// The share of the probe rows that have one hot key
        #[arg(long, default_value_t = 0.0, value_parser = share)]
        hot_rows: f64,
        /// The share of the result that they yield [default: the same]
        #[arg(long, value_parser = share, requires = "hot_rows")]
        hot_pairs: Option<f64>,
        /// The share of the result that one row yields
        #[arg(long, default_value_t = 0.0, value_parser = share)]
        scalar_skew: f64,
        #[command(flatten)]
        cluster: Cluster,
    },
    /// A random acyclic multi-join query, as `gen joins` makes them.
    Joins {
        #[arg(long, default_value_t = 12, value_parser = RangedU64ValueParser::<usize>::new().range(2..=32))]
        relations: usize,
        /// At scale 1, a table has from 10 thousand to 2 million rows
        #[arg(long, default_value_t = 1.0, value_parser = |text: &str| within(text, 1e-4, 1e4))]
        scale: f64,
        #[command(flatten)]
        cluster: Cluster,
    },
    /// Measure this machine, write its profile, and check that against other workloads.
    Calibrate {
        #[arg(long, value_name = "FILE")]
        output: PathBuf,
        /// The rows of the largest table that is measured
        #[arg(long, default_value_t = 8_000_000)]
        rows: u64,
    },
}

#[derive(clap::Args)]
pub struct Cluster {
    /// Numbers of nodes to try
    #[arg(long, value_name = "N,...", default_value = "1", value_delimiter = ',',
          value_parser = RangedU64ValueParser::<usize>::new().range(1..=2048))]
    nodes: Vec<usize>,
    /// Numbers of cores a node to try
    #[arg(long, value_name = "N,...", default_value = "8", value_delimiter = ',',
          value_parser = RangedU64ValueParser::<usize>::new().range(1..=256))]
    cores: Vec<usize>,
    /// Each node's memory, such as 64GB [default: all that it wants]
    #[arg(long, value_name = "SIZE", value_parser = units::parse_bytes)]
    memory: Option<u64>,
    /// The costs: today, papers, or a file that `calibrate` wrote
    #[arg(long, default_value = "today")]
    profile: String,
    /// The nanoseconds that each row of a join's result costs, with the work that follows it [default: the profile's]
    #[arg(long, value_parser = |text: &str| within(text, 0.1, 1e6))]
    pair_ns: Option<f64>,
    /// The Zipf factor of rows over buckets and nodes
    #[arg(long, default_value_t = 0.0, value_parser = share)]
    zipf: f64,
    /// Change strategy, estimate_error, sharing, broker, placement, join_distribution, pairing or queue_batches
    #[arg(long, value_name = "KEY=VALUE", value_parser = simulated_setting)]
    set: Vec<(String, String)>,
    /// The same seed gives the same bytes
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Write a trace of the runs to FILE
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
}

fn within(text: &str, least: f64, most: f64) -> Result<f64> {
    let number = text.parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| Error::invalid(format!("it must be a number from {least} to {most}")))
}

fn rows(text: &str) -> Result<f64> {
    within(text, 1.0, 1e13)
}

fn share(text: &str) -> Result<f64> {
    within(text, 0.0, 1.0)
}

fn simulated_setting(text: &str) -> Result<(String, String)> {
    let modelled =
        |(name, value): &(String, String)| SIMULATED_SETTINGS.contains(&&*name.to_lowercase()) && value != "always";
    Some(setting(text)?).filter(modelled).ok_or_else(|| Error::invalid("the simulator does not model that"))
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Faults(arguments) => faults::run(&arguments),
        Command::Calibrate { output, rows } => calibrate::run(&output, rows),
        Command::Joins { relations, scale, cluster } => {
            let graph = Graph::new(Recipe { relations, scale, seed: cluster.seed, ..Recipe::default() }, 1);
            cluster.run(|machines, settings| match settings.join_distribution {
                JoinDistribution::Replicated => Err(Error::invalid("these queries' joins are all partitioned")),
                _ => Ok((graph.workload(machines.nodes, cluster.zipf, settings), "partitioned", None)),
            })
        }
        Command::Join { build_rows, probe_rows, result_rows, hot_rows, hot_pairs, scalar_skew, cluster } => {
            let hot_pairs = hot_pairs.filter(|_| hot_rows > 0.0 && hot_rows < 1.0).unwrap_or(hot_rows);
            let skew = Skew { zipf: cluster.zipf, hot_rows, hot_pairs, scalar: scalar_skew };
            let join = |is_replicated| OneJoin {
                build_rows,
                probe_rows,
                result_rows: result_rows.unwrap_or(probe_rows),
                skew,
                is_replicated,
            };
            cluster.run(|machines, settings| {
                let formula =
                    [false, true].map(|way| sizing::seconds(machines, &join(way), settings.sharing != Sharing::Off));
                let is_replicated = match settings.join_distribution {
                    JoinDistribution::Auto => formula[1] <= formula[0],
                    asked_for => asked_for == JoinDistribution::Replicated,
                };
                let way = if is_replicated { "replicated" } else { "partitioned" };
                Ok((join(is_replicated).on(machines.nodes, settings), way, Some(formula[usize::from(is_replicated)])))
            })
        }
    }
}

impl Cluster {
    /// `plan` gives a query, its distribution, and its seconds by formula.
    fn run(&self, plan: impl Fn(&Machines, &Settings) -> Result<(Workload, &'static str, Option<f64>)>) -> Result<()> {
        let (mut profile, mut settings, mut trace) =
            (Profile::named(&self.profile)?, Settings::default(), TraceFile::default());
        profile.pair_ns = self.pair_ns.map_or(profile.pair_ns, |ns| [ns; 2]);
        self.set.iter().try_for_each(|(name, value)| settings.set(name, value))?;
        if settings.strategy == Strategy::Sp && self.nodes != [1] {
            return Err(Error::invalid("the strategy sp runs on one node only"));
        }
        let file = self.trace.as_deref().map(WholeFile::create).transpose()?;
        let header =
            ["joins", "nodes", "cores", "time", "by formula", "workers busy", "coordinator busy", "steals", "shared"];
        let header = header.into_iter().chain(["network busy", "spilled", "rows a row"]);
        let mut table = vec![Vec::from_iter(header.map(String::from))];
        for (nodes, cores) in self.nodes.iter().flat_map(|nodes| self.cores.iter().map(|cores| (*nodes, *cores))) {
            let machines =
                Machines { profile: profile.clone(), nodes, cores, memory_bytes: self.memory, seed: self.seed };
            let (workload, way, formula) = plan(&machines, &settings)?;
            let outcome = machines.run(&workload, file.is_some())?;
            let (time, percent) =
                (|seconds: f64| units::duration((seconds * 1e9) as u64), |share: f64| format!("{:.0}%", share * 100.0));
            table.push(vec![
                way.into(),
                nodes.to_string(),
                cores.to_string(),
                time(outcome.seconds),
                formula.map(time).unwrap_or_default(),
                percent(outcome.utilization),
                percent(outcome.coordinator_utilization),
                outcome.steals.to_string(),
                units::bytes(outcome.shared_bytes as u64),
                percent(outcome.network_utilization),
                units::bytes(outcome.spilled_bytes as u64),
                units::count(outcome.weight),
            ]);
            trace.extend(outcome.trace);
        }
        print(&format!("{LABEL}, with {}\n{}", crate::output::printable(&profile.name), aligned(&table, 1)))?;
        let settings = SIMULATED_SETTINGS.iter().map(|name| Ok(format!("{name}={}", settings.get(name)?)));
        let (settings, memory) =
            (settings.collect::<Result<Vec<_>>>()?.join(" "), self.memory.map_or("unlimited".into(), units::bytes));
        print(&format!(
            "profile: {}\nsettings: {settings}\nmemory {memory}, zipf {}, seed {}\n",
            profile.figures(),
            self.zipf,
            self.seed
        ))?;
        file.map_or(Ok(()), |file| trace.write(file))
    }
}
