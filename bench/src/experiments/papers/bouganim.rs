//! Bouganim, Florescu and Valduriez: dynamic processing (1996), and progressive sharing (1997).

use evenkeel_common::OpId;
use evenkeel_common::settings::{Placement, Settings, Strategy};

use super::{Effort, Figure, simulated};
use crate::generators::joins::{Graph, Recipe};
use crate::simulation::{Kind, Machines, Outcome, Profile, Workload, nodes};

const PROCESSORS: [usize; 4] = [8, 16, 32, 64];

const RANDOM_JOINS: &str = "random joins of 12 tables of 10 thousand to 2 million rows, one chain at a time";

fn under(strategy: Strategy) -> Settings {
    Settings { strategy, placement: Placement::Fixed, pairing: false, ..Settings::default() }
}

impl Effort {
    fn run(&self, plan: u64, (nodes, cores): (usize, usize), zipf: f64, settings: &Settings) -> Outcome {
        let workload =
            Graph::new(Recipe { seed: self.seed, ..Recipe::default() }, plan).workload(nodes, zipf, settings);
        simulated(&Machines::new(Profile::papers(), nodes, cores, self.seed ^ plan), &workload)
    }

    /// For each of `rivals`, the mean of its time over SP's.
    fn against_sp(&self, cores: usize, rivals: &[Settings]) -> Vec<f64> {
        let seconds = |plan, settings: &Settings| self.run(plan, (1, cores), 0.0, settings).seconds;
        let reference = Vec::from_iter((1..=self.plans).map(|plan| seconds(plan, &under(Strategy::Sp))));
        rivals.iter().map(|rival| self.mean(|plan| seconds(plan, rival) / reference[plan as usize - 1])).collect()
    }
}

pub fn strategies(effort: Effort) -> Vec<Figure> {
    let rivals = [Strategy::Dp, Strategy::Ps, Strategy::Fp];
    let ratios = PROCESSORS.map(|cores| effort.against_sp(cores, &rivals.map(under)));
    let paper =
        "SP is always best, DP is very close to it, PS is within 4%, and FP is always worse, most with few processors.";
    let figure = Figure::new("Time over SP's, without skew", paper, "processors", &PROCESSORS)
        .given(RANDOM_JOINS, &Profile::papers());
    vec![
        rivals
            .iter()
            .enumerate()
            .fold(figure, |figure, (at, rival)| figure.line(rival.name(), ratios.iter().map(|all| all[at]))),
    ]
}

pub fn errors(effort: Effort) -> Vec<Figure> {
    let errors = [0, 10, 20, 30];
    let rivals = errors.map(|estimate_error| Settings { estimate_error, ..under(Strategy::Fp) });
    let paper = "FP degrades much as the error grows: steadily with 64 processors, and from about 20% with 8.";
    let figure =
        Figure::new("FP's time over SP's", paper, "error in %", &errors).given(RANDOM_JOINS, &Profile::papers());
    vec![
        [8, 64].into_iter().fold(figure, |figure, cores| {
            figure.line(format!("{cores} processors"), effort.against_sp(cores, &rivals))
        }),
    ]
}

pub fn zipf(effort: Effort) -> Vec<Figure> {
    let (factors, seconds) =
        ([0.0, 0.25, 0.5, 0.75, 1.0], |plan, zipf| effort.run(plan, (1, 64), zipf, &under(Strategy::Dp)).seconds);
    let figure = Figure::new(
        "DP's time over that without skew, on 64 processors",
        "The effect is insignificant.",
        "Zipf factor",
        &factors,
    )
    .given(RANDOM_JOINS, &Profile::papers());
    vec![figure.line("dp", factors.map(|zipf| effort.mean(|plan| seconds(plan, zipf) / seconds(plan, 0.0))))]
}

pub fn hierarchy(effort: Effort) -> Vec<Figure> {
    let sizes = [8, 12, 16];
    let both =
        |cores, plan| [Strategy::Fp, Strategy::Dp].map(|strategy| effort.run(plan, (4, cores), 0.6, &under(strategy)));
    let runs = sizes.map(|cores| Vec::from_iter((1..=effort.plans).map(|plan| both(cores, plan))));
    let ratio = |of: fn(&Outcome) -> f64| {
        runs.each_ref()
            .map(|runs| effort.mean(|plan| of(&runs[plan as usize - 1][0]) / of(&runs[plan as usize - 1][1])))
    };
    let paper = "DP gained 14 to 39% over FP, with 2 to 4 times less load-sharing traffic.";
    let figure = Figure::new("FP over DP, on 4 nodes at skew 0.6", paper, "processors a node", &sizes)
        .given(RANDOM_JOINS, &Profile::papers());
    let figure = figure.line("time", ratio(|run| run.seconds)).line("steals", ratio(|run| run.steals as f64 + 1.0));
    vec![figure.line("bytes shared", ratio(|run| run.shared_bytes + 1.0))]
}

/// A scan and `joins` probes that each keep the number of rows. Returns the scan.
fn add_chain(workload: &mut Workload, rows: f64, joins: usize) -> OpId {
    let home = nodes(1);
    // The paper times only the chains, so their tables are tiny here.
    let table = |_| {
        let scan = workload.scan(&home, 100.0, 1.0);
        workload.build(scan, &home, false)
    };
    let builds: Vec<OpId> = (0..joins).map(table).collect();
    let scan = workload.scan(&home, rows, 1.0);
    builds.into_iter().fold(scan, |input, build| workload.probe(build, input, rows));
    scan
}

pub fn scalar_skew(effort: Effort) -> Vec<Figure> {
    let percents = [0.0, 2.0, 4.0, 6.0];
    let seconds = |strategy, percent: f64, seed| {
        let mut workload = Workload { settings: under(strategy), ..Workload::default() };
        let scan = add_chain(&mut workload, 2e6, 6);
        let first_probe = workload.at(scan).consumer.expect("the chain has joins");
        workload.at(first_probe).skew.scalar = percent / 100.0;
        simulated(&Machines::new(Profile::papers(), 1, 64, effort.seed ^ seed), &workload).seconds
    };
    let paper = "At 4%, SP lost 200% and PS 15%.";
    let figure = Figure::new("Time over that without skew, on 64 processors", paper, "scalar skew in %", &percents)
        .given("2 million rows through six probes, the first of which has the skew", &Profile::papers());
    vec![[Strategy::Sp, Strategy::Ps, Strategy::Dp].into_iter().fold(figure, |figure, strategy| {
        let even = effort.mean(|seed| seconds(strategy, 0.0, seed));
        figure
            .line(strategy.name(), percents.map(|percent| effort.mean(|seed| seconds(strategy, percent, seed)) / even))
    })]
}

pub fn concurrent_chains(effort: Effort) -> Vec<Figure> {
    let seconds = |cores, remote_penalty, is_concurrent: bool| {
        let mut workload = Workload { settings: under(Strategy::Ps), ..Workload::default() };
        let scans = [3, 2, 4].map(|joins| add_chain(&mut workload, 2e6, joins));
        let is_build = |op: &OpId| workload.operators[op.index()].kind == Kind::Build;
        let builds: Vec<OpId> = (0..workload.operators.len()).map(OpId::at).filter(is_build).collect();
        match is_concurrent {
            true => scans.iter().for_each(|scan| workload.at(*scan).after.clone_from(&builds)),
            false => workload.one_chain_at_a_time(),
        }
        let mut profile = Profile::papers();
        (profile.remote_penalty, profile.numa_cores, profile.disks) = (remote_penalty, Some(8), None);
        simulated(&Machines::new(profile, 1, cores, effort.seed), &workload).seconds
    };
    let paper = "The gain grows with the processors, up to 24%.";
    let figure = Figure::new(
        "Three chains in turn over at once, with 8 processors a NUMA node",
        paper,
        "processors",
        &PROCESSORS,
    )
    .given("chains of 2 million rows through 3, 2 and 4 probes, without disks", &Profile::papers());
    vec![[0.0, 0.5, 1.0].into_iter().fold(figure, |figure, penalty| {
        let gains = PROCESSORS.map(|cores| seconds(cores, penalty, false) / seconds(cores, penalty, true));
        figure.line(format!("remote memory +{}%", penalty * 100.0), gains)
    })]
}
