//! The papers' experiments, in the simulator.

mod bouganim;
mod mehta;
mod scale;
mod tout;
mod xprs;

use serde::Serialize;

use crate::simulation::{Machines, Outcome, Profile, Workload};

/// One chart's worth of results.
#[derive(Debug, Serialize)]
pub struct Figure {
    /// What it shows.
    pub title: String,
    /// What the paper found.
    pub paper: &'static str,
    /// Whether it is the simulator's, and not the engine's.
    pub is_simulated: bool,
    /// What is varied.
    pub across: &'static str,
    /// Its values.
    pub points: Vec<String>,
    /// Each with its name, and a value for each point.
    pub lines: Vec<(String, Vec<f64>)>,
    /// The costs that it rests on, and the sizes that its title leaves out.
    pub parameters: String,
}

impl Figure {
    /// An empty one, of the simulator's.
    pub fn new<X: ToString>(title: &str, paper: &'static str, across: &'static str, points: &[X]) -> Self {
        let points = points.iter().map(X::to_string).collect();
        Self {
            title: title.into(),
            paper,
            is_simulated: true,
            across,
            points,
            lines: Vec::new(),
            parameters: String::new(),
        }
    }

    /// With what it rests on.
    pub fn given(self, sizes: &str, profile: &Profile) -> Self {
        Self { parameters: format!("{sizes}; {}", profile.figures()), ..self }
    }

    /// With one more line.
    pub fn line(mut self, name: impl ToString, values: impl IntoIterator<Item = f64>) -> Self {
        self.lines.push((name.to_string(), values.into_iter().collect()));
        self
    }

    /// Its title, and where its values are from.
    pub fn heading(&self) -> String {
        format!("{} ({})", self.title, if self.is_simulated { crate::simulation::LABEL } else { "measured" })
    }

    /// As a table, with its header first.
    pub fn table(&self) -> Vec<Vec<String>> {
        let row = |(name, values): &(String, Vec<f64>)| {
            [name.clone()].into_iter().chain(values.iter().map(|value| format!("{value:.2}"))).collect()
        };
        [[&[self.across.to_owned()], &self.points[..]].concat()].into_iter().chain(self.lines.iter().map(row)).collect()
    }
}

/// How much to run.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// The random plans, or sets of tasks, that a point is the mean over.
    pub plans: u64,
    /// The same seed gives the same figures.
    pub seed: u64,
}

impl Effort {
    fn mean(&self, of_plan: impl Fn(u64) -> f64) -> f64 {
        (1..=self.plans).map(of_plan).sum::<f64>() / self.plans as f64
    }
}

fn simulated(machines: &Machines, workload: &Workload) -> Outcome {
    machines.run(workload, false).expect("a query fails only for lack of memory, and these nodes have no limit")
}

type Experiment = (&'static str, fn(Effort) -> Vec<Figure>);

/// By name.
pub const EXPERIMENTS: [Experiment; 13] = [
    ("strategies", bouganim::strategies),
    ("errors", bouganim::errors),
    ("zipf", bouganim::zipf),
    ("hierarchy", bouganim::hierarchy),
    ("scalar", bouganim::scalar_skew),
    ("chains", bouganim::concurrent_chains),
    ("rate-match", mehta::home_sizes),
    ("pairing", xprs::pairing),
    ("arrays", xprs::arrays),
    ("balancing", tout::balancing),
    ("probing", tout::probing),
    ("replication", tout::replication),
    ("scale", scale::coordinator),
];
