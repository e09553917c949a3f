//! Where one coordinator becomes the limit. No paper asks this.

use evenkeel_common::settings::Settings;

use super::{Effort, Figure, simulated};
use crate::simulation::{Machines, OneJoin, Profile, Skew};

pub fn coordinator(effort: Effort) -> Vec<Figure> {
    let sizes = [16, 64, 256];
    let mut profile = Profile::today();
    // Larger batches keep the simulation short.
    (profile.batch_rows, profile.part_rows) = (16.0 * profile.batch_rows, 8.0 * profile.part_rows);
    let run = |nodes: usize, control_share: f64| {
        let (rows, skew) = (4e7 * nodes as f64, Skew { hot_rows: 0.001, hot_pairs: 0.5, ..Skew::default() });
        let join =
            OneJoin { build_rows: rows / 10.0, probe_rows: rows, result_rows: 10.0 * rows, skew, is_replicated: false };
        let (mut profile, settings) = (profile.clone(), Settings { queue_batches: 2, ..Settings::default() });
        profile.control_ns *= control_share;
        simulated(&Machines::new(profile, nodes, 16, effort.seed), &join.on(nodes, &settings))
    };
    let (real, ideal) = (sizes.map(|nodes| run(nodes, 1.0)), sizes.map(|nodes| run(nodes, 0.0)));
    let figure = Figure::new(
        "A hot-key join with 40 million rows for each node of 16 cores",
        "None asks this.",
        "nodes",
        &sizes,
    )
    .given("a build of a tenth of the rows, ten pairs a row, and one key with half of the pairs", &profile);
    let figure = figure.line("seconds", real.iter().map(|run| run.seconds));
    let figure = figure.line("with a free coordinator", ideal.iter().map(|run| run.seconds));
    let figure = figure.line("busiest network thread's utilization", real.iter().map(|run| run.network_utilization));
    vec![figure.line("coordinator's utilization", real.iter().map(|run| run.coordinator_utilization))]
}
