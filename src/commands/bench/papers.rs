//! `evenkeel bench papers`

use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use evenkeel_bench::experiments::chart;
use evenkeel_bench::experiments::papers::{EXPERIMENTS, Effort, Figure};
use evenkeel_bench::generators::Destination;
use evenkeel_bench::generators::joins::{self, Recipe};
use evenkeel_common::{Error, Result, units};

use super::{Query, query, timing};
use crate::engine::{Engine, EngineFlags};
use crate::output::{WholeFile, aligned, print};

const ENGINE: &str = "engine";
const ROUNDS: usize = 5;
/// One of the 2,000 probe rows has 400,000 partners, each of which finds 100 more.
const ONE_HOT_ROW: &str = "select count(*), sum((a.value + b.value * c.value) % 7)
    from range(2000) a
    join (select value, case when value < 2000 then value else 0 end as k from range(400000)) b on a.value = b.k
    join (select value, value % 1000 as k from range(100000)) c on (a.value + b.value) % 1000 = c.k";

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder for the charts, and for all figures as JSON
    #[arg(long, value_name = "DIR", default_value = "experiments")]
    output: PathBuf,
    /// Run only these
    #[arg(long, value_name = "NAME,...", value_delimiter = ',',
          value_parser = PossibleValuesParser::new([ENGINE].into_iter().chain(EXPERIMENTS.map(|(name, _)| name))))]
    only: Vec<String>,
    /// The random plans that each point is the mean over
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=99))]
    plans: u64,
    /// The same seed gives the same simulated figures
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub fn run(Arguments { output, only, plans, seed }: &Arguments) -> Result<()> {
    std::fs::create_dir_all(output).map_err(|cause| Error::file(output, cause))?;
    let (effort, mut all) = (Effort { plans: *plans, seed: *seed }, Vec::new());
    let is_wanted = |name: &str| only.is_empty() || only.iter().any(|wanted| wanted == name);
    let measured = is_wanted(ENGINE).then(|| on_the_engine(effort)).transpose()?.map(|figures| (ENGINE, figures));
    let simulated = EXPERIMENTS.iter().filter(|(name, _)| is_wanted(name)).map(|(name, run)| (*name, run(effort)));
    for (name, figures) in measured.into_iter().chain(simulated) {
        for (figure, number) in figures.into_iter().zip(1..) {
            print(&format!("{}\n{}  The paper: {}\n", figure.heading(), aligned(&figure.table(), 1), figure.paper))?;
            print(&if figure.is_simulated { format!("  Given: {}\n\n", figure.parameters) } else { "\n".into() })?;
            let file = WholeFile::create(&output.join(format!("{name}-{number}.svg")))?;
            file.fill(|sink| sink.write_all(chart::figure(&figure).as_bytes()))?;
            all.push(figure);
        }
    }
    let json = serde_json::json!({"version": 1, "plans": plans, "seed": seed, "figures": all});
    WholeFile::create(&output.join("figures.json"))?.fill(|sink| Ok(serde_json::to_writer_pretty(sink, &json)?))?;
    eprintln!("wrote the charts to {}", output.display());
    Ok(())
}

/// The strategies side by side, on as many processors as there are.
fn on_the_engine(effort: Effort) -> Result<Vec<Figure>> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let sizes = Vec::from_iter([2, 4, 8, 16, 32, 64].into_iter().filter(|size| *size <= cores.max(2)));
    let folder = crate::commands::scratch()?;
    let recipe = Recipe { seed: effort.seed, scale: if units::UNOPTIMIZED { 0.02 } else { 1.0 }, ..Recipe::default() };
    let texts = joins::generate(recipe, effort.plans, &Destination::new(folder.path()))?;
    let random: Vec<Query> = texts.into_iter().map(|(name, sql)| query(name, sql)).collect();
    let rivals = [("sp", 0), ("dp", 0), ("ps", 0), ("fp", 0), ("fp", 30)];
    let figure = |title: &str, paper, queries: &[Query]| {
        let mut seconds = vec![vec![0.0; sizes.len()]; rivals.len()];
        for (at, threads) in sizes.iter().enumerate() {
            let flags = EngineFlags { threads: Some(*threads), ..EngineFlags::default() };
            let mut engine = Engine::open(&flags, None, Some(folder.path()), &[])?;
            for query in queries {
                // In turns, so that a machine whose speed drifts slows all alike.
                let mut runs = vec![Vec::new(); rivals.len()];
                for (rival, (strategy, error)) in rivals.iter().enumerate().cycle().take(ROUNDS * rivals.len()) {
                    for set in [format!("set strategy = '{strategy}'"), format!("set estimate_error = {error}")] {
                        engine.runtime().block_on(engine.execute(&set))?;
                    }
                    runs[rival].push(timing::once(&mut engine, query)?);
                }
                for (total, mut runs) in seconds.iter_mut().zip(runs) {
                    runs.sort_by(f64::total_cmp);
                    total[at] += runs[ROUNDS / 2];
                }
            }
        }
        let title = format!("{title}{}", units::caveat(units::UNOPTIMIZED));
        let empty = Figure { is_simulated: false, ..Figure::new(&title, paper, "processors", &sizes) };
        Ok::<_, Error>(rivals.iter().zip(&seconds).skip(1).fold(empty, |figure, ((strategy, error), own)| {
            let name = if *error == 0 { strategy.to_string() } else { format!("{strategy}, {error}% error") };
            figure.line(name, own.iter().zip(&seconds[0]).map(|(own, sp)| own / sp))
        }))
    };
    Ok(vec![
        figure(
            "The engine's time over SP's, on random multi-joins",
            "DP and PS are close to SP, and FP is worse.",
            &random,
        )?,
        figure(
            "The same where one row yields nearly all the work",
            "SP suffers much, and PS hardly.",
            &[query("hot", ONE_HOT_ROW)],
        )?,
    ])
}
