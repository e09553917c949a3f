//! Measuring what rows cost on this machine, and checking the simulator with those costs against the engine.
//!
//! Costs come from data with no skew and with extreme skew. The check is on other sizes and skews in between.

use std::path::Path;
use std::time::Instant;

use evenkeel_bench::generators::Destination;
use evenkeel_bench::generators::skew::{self, PRODUCT_QUERY, Skew};
use evenkeel_bench::simulation::{LABEL, Machines, Profile};
use evenkeel_common::settings::{JoinDistribution, Placement, Settings, Sharing};
use evenkeel_common::{Error, Result, units};
use evenkeel_coordinator::Session;
use tempfile::TempDir;

use crate::engine::local::{ClusterSize, LocalCluster};
use crate::output::{WholeFile, aligned, print};

/// Its sum reads both tables, so that the planner cannot group the purchases before the join.
const KEY_QUERY: &str = "select count(*), sum(amount * segment % 7) from purchases join customers using (customer)";
const QUERIES: [(&str, &str); 2] = [("hot key", KEY_QUERY), ("hot topic", PRODUCT_QUERY)];
/// Every run is made once in each round, so that a machine whose speed drifts slows all alike.
const ROUNDS: usize = 11;
/// What is stolen, and when, differs from seed to seed as it does from run to run.
const SEEDS: u64 = 3;
/// A hot key's rows cost more among others than alone, so they are timed with a few.
const HOT_SHARE: f64 = 0.95;
const LATENCIES_NS: [f64; 6] = [5e4, 1e5, 2e5, 4e5, 8e5, 1.6e6];

/// One query on one cluster.
struct Trial {
    skew: Skew,
    query: usize,
    nodes: usize,
    sharing: Sharing,
    session: Session,
    /// For each round, the nanoseconds in all; and the workers' in scans, in the build, and in all that follows.
    samples: Vec<[f64; 4]>,
}

impl Trial {
    async fn run(&mut self) -> Result<()> {
        let began = Instant::now();
        let mut answer = self.session.execute(QUERIES[self.query].1).await?;
        while answer.next().await?.is_some() {}
        let mut sample = [began.elapsed().as_nanos() as f64, 0.0, 0.0, 0.0];
        // The plan must be a scan, the build, a scan, the probe, and what is done with its rows.
        let (nodes, modelled) = (answer.finish().await?.nodes, self.skew.joins()[self.query].probe_rows);
        if (nodes.iter().map(|node| node.operators[3].rows_in).sum::<u64>() as f64) < modelled / 2.0 {
            return Err(Error::internal("a join of the calibration was not planned as the simulator models it"));
        }
        for node in nodes {
            node.operators
                .iter()
                .enumerate()
                .for_each(|(at, op)| sample[*[1, 2, 1].get(at).unwrap_or(&3)] += op.busy_ns as f64);
        }
        self.samples.push(sample);
        Ok(())
    }

    fn simulated_ns(&self, profile: &Profile) -> Result<f64> {
        let workload = self.skew.joins()[self.query].on(self.nodes, &settings(self.sharing));
        let run =
            |seed| Ok(Machines::new(profile.clone(), self.nodes, 2 / self.nodes, seed).run(&workload, false)?.seconds);
        Ok((1..=SEEDS).map(run).sum::<Result<f64>>()? * 1e9 / SEEDS as f64)
    }

    /// The medians, without the first round.
    fn medians(&self) -> [f64; 4] {
        std::array::from_fn(|figure| {
            let mut values = Vec::from_iter(self.samples[1..].iter().map(|sample| sample[figure]));
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        })
    }
}

fn settings(sharing: Sharing) -> Settings {
    Settings {
        sharing,
        join_distribution: JoinDistribution::Partitioned,
        placement: Placement::Fixed,
        choose_nodes: false,
        ..Settings::default()
    }
}

fn generate(skew: Skew) -> Result<(Skew, TempDir)> {
    let folder = crate::commands::scratch()?;
    skew::generate(skew, &Destination::new(folder.path())).map(|()| (skew, folder))
}

pub fn run(output: &Path, rows: u64) -> Result<()> {
    let file = WholeFile::create(output)?;
    eprintln!("Generating tables, and timing joins on two cores ...");
    let skews = [(rows, 0.0, 0.0), (rows, HOT_SHARE, 1.0), (rows / 4 * 5, 0.8, 0.9), (rows / 4 * 3, 0.5, 0.6)];
    let data = skews
        .map(|(rows, hot_share, product_skew)| generate(Skew { rows, hot_share, product_skew, ..Skew::default() }));
    let data = data.into_iter().collect::<Result<Vec<_>>>()?;
    let start = |nodes: usize| {
        LocalCluster::start(ClusterSize { nodes: Some(nodes), threads: Some(2 / nodes), ..ClusterSize::default() })
    };
    let clusters = [start(1)?, start(2)?];
    let (one, apart, shared) = ((1, Sharing::Off), (2, Sharing::Off), (2, Sharing::On));
    let ways: [&[_]; 4] = [&[one, apart], &[one, shared], &[one, apart, shared], &[one, apart, shared]];
    let mut trials = Vec::new();
    for ((skew, folder), ways) in data.iter().zip(ways) {
        for (query, &(nodes, sharing)) in ways.iter().flat_map(|way| [(0, way), (1, way)]) {
            let mut session = clusters[nodes - 1].session(Some(folder.path()), None, Default::default())?;
            session.settings = settings(sharing);
            trials.push(Trial { skew: *skew, query, nodes, sharing, session, samples: Vec::new() });
        }
    }
    for _ in 0..=ROUNDS {
        trials.iter_mut().try_for_each(|trial| clusters[trial.nodes - 1].runtime.block_on(trial.run()))?;
    }
    let (measured, checks) = trials.split_at(8);
    let profile = fit(measured)?;
    file.fill(|sink| Ok(serde_json::to_writer_pretty(sink, &profile)?))?;
    let header = ["join", "sharing", "rows", "nodes", "measured", "simulated", "error"].map(String::from).to_vec();
    let row = |trial: &Trial| {
        let (real_ns, simulated_ns) = (trial.medians()[0], trial.simulated_ns(&profile)?);
        let about = [
            QUERIES[trial.query].0.into(),
            trial.sharing.name().into(),
            units::count(trial.skew.rows as f64),
            trial.nodes.to_string(),
        ];
        let times = [real_ns, simulated_ns].map(|ns| units::duration(ns as u64));
        Ok([&about[..], &times, &[format!("{:+.0}%", (simulated_ns / real_ns - 1.0) * 100.0)]].concat())
    };
    let table = aligned(&[Ok(header)].into_iter().chain(checks.iter().map(row)).collect::<Result<Vec<_>>>()?, 2);
    print(&format!(
        "The engine beside times that are {LABEL}{}\n{table}profile: {}\n",
        units::caveat(units::UNOPTIMIZED),
        profile.figures()
    ))
}

/// From both queries without skew on one node, the same on two, and both with extreme skew on one and shared by two.
fn fit(trials: &[Trial]) -> Result<Profile> {
    let ([keys, product], mut profile) = (trials[0].skew.joins(), Profile::today());
    let medians: Vec<[f64; 4]> = trials.iter().map(Trial::medians).collect();
    profile.name = format!(
        "a calibration on {}{}",
        evenkeel_bench::experiments::results::machine(),
        units::caveat(units::UNOPTIMIZED)
    );
    profile.scan_row_ns = medians[0][1] / (keys.build_rows + keys.probe_rows);
    profile.build_row_ns = (medians[0][2] + medians[1][2]) / (keys.build_rows + product.build_rows);
    let [cold_ns, mixed_ns] = [0, 4].map(|at| medians[at][3] / keys.probe_rows);
    let hot_ns = (mixed_ns - (1.0 - HOT_SHARE) * cold_ns) / HOT_SHARE;
    for (is_hot, at, row_and_pair_ns) in [(0, 0, cold_ns), (1, 4, hot_ns)] {
        // The first query has a pair for each row, and the second has so many that its rows hardly count.
        profile.pair_ns[is_hot] = medians[at + 1][3] / product.result_rows;
        profile.probe_row_ns[is_hot] = (row_and_pair_ns - profile.pair_ns[is_hot]).max(0.0);
    }
    // The time in which two workers did not run goes to starting the model's four operators.
    profile.operator_ns = (medians[0][0] - medians[0][1..].iter().sum::<f64>() / 2.0).max(0.0) / 4.0;
    // On two nodes, half of the rows move, and each node pays for both ends of its half of those.
    let moved_bytes = (keys.build_rows + keys.probe_rows) / 2.0 * profile.row_bytes;
    profile.byte_ns = ((medians[2][0] - medians[0][0]) / moved_bytes).max(0.0);
    profile.wire_byte_ns = [0.0; 2];
    // A message to a busy node waits for its core. That shows only where one node lives on what it steals.
    let error = |latency_ns: f64| {
        let mut profile = profile.clone();
        profile.latency_ns = latency_ns;
        let squared = |at: usize| Ok((trials[at].simulated_ns(&profile)? / medians[at][0]).ln().powi(2));
        Ok(((6..8).map(squared).sum::<Result<f64>>()?, latency_ns))
    };
    let errors = LATENCIES_NS.into_iter().map(error).collect::<Result<Vec<_>>>()?;
    (_, profile.latency_ns) = errors.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).expect("there are some to try");
    Ok(profile)
}
