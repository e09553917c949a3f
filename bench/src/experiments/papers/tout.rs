//! Tout's thesis (1993): balancing, probing, and replication.

use evenkeel_common::settings::{Broker, Placement, Settings, Sharing};

use super::{Effort, Figure, simulated};
use crate::experiments::sizing;
use crate::simulation::{Machines, OneJoin, Profile, Skew};

const SIZES: &str = "10,000 rows of each table for each node";

/// Nodes of one processor with their rows in memory, and the times of the thesis's table 3.1. An activation is a block.
fn machines(nodes: usize, seed: u64) -> Machines {
    let mut profile = Profile::papers();
    (profile.scan_row_ns, profile.build_row_ns, profile.probe_row_ns, profile.pair_ns) =
        (3e3, 11.6e3, [6.6e3; 2], [10e3; 2]);
    // A row that moves is put on a list, and its block is allocated and copied: 13.2 µs, for both ends.
    profile.byte_ns = 6.6e3 / profile.row_bytes;
    (profile.batch_rows, profile.part_rows, profile.disks) = (50.0, 50.0, None);
    (profile.latency_ns, profile.control_ns, profile.operator_ns, profile.shared_queue_ns) = (13e3, 13e3, 0.0, 0.0);
    Machines::new(profile, nodes, 1, seed)
}

fn settings(sharing: Sharing, broker: Broker) -> Settings {
    Settings { sharing, broker, placement: Placement::Fixed, ..Settings::default() }
}

/// Each probe row yields so many `pairs`.
fn skewed(effort: Effort, (nodes, pairs): (usize, f64), zipf: f64, settings: &Settings) -> f64 {
    let (rows, skew) = (10_000.0 * nodes as f64, Skew { zipf, ..Skew::default() });
    let join = OneJoin { build_rows: rows, probe_rows: rows, result_rows: pairs * rows, skew, is_replicated: false };
    effort.mean(|seed| simulated(&machines(nodes, effort.seed ^ seed), &join.on(nodes, settings)).seconds)
}

pub fn balancing(effort: Effort) -> Vec<Figure> {
    let factors = [0.0, 0.4, 0.8];
    let figure = Figure::new(
        "Time without balancing over with it",
        "About 1.5 at skew 0.8, for any number of nodes.",
        "Zipf factor",
        &factors,
    )
    .given(SIZES, &machines(1, 0).profile);
    vec![[(4, 1.0), (4, 10.0), (16, 1.0), (16, 10.0)].into_iter().fold(figure, |figure, (nodes, pairs)| {
        let seconds = |zipf, sharing| skewed(effort, (nodes, pairs), zipf, &settings(sharing, Broker::Random));
        figure.line(
            format!("{nodes} nodes, fan-out {pairs}"),
            factors.map(|zipf| seconds(zipf, Sharing::Off) / seconds(zipf, Sharing::On)),
        )
    })]
}

pub fn probing(effort: Effort) -> Vec<Figure> {
    let (sizes, paper) = (
        [8, 32, 64],
        "Sequential probing forms chains behind few loaded nodes, so random is better as nodes are added.",
    );
    let seconds = |broker| sizes.map(|nodes| skewed(effort, (nodes, 10.0), 0.8, &settings(Sharing::On, broker)));
    let (figure, random) = (
        Figure::new("Time over random probing's, at skew 0.8 and fan-out 10", paper, "nodes", &sizes)
            .given(SIZES, &machines(1, 0).profile),
        seconds(Broker::Random),
    );
    vec![[Broker::Sequential, Broker::Coordinator].into_iter().fold(figure, |figure, broker| {
        figure.line(broker.name(), seconds(broker).into_iter().zip(random).map(|(own, random)| own / random))
    })]
}

pub fn replication(effort: Effort) -> Vec<Figure> {
    let sizes = [4, 8, 12, 16, 23, 32];
    let ratio = |seconds: &dyn Fn(&Machines, &OneJoin) -> f64| {
        sizes.map(|nodes| {
            let (build_rows, probe_rows, machines) =
                (100.0 * nodes as f64, 2500.0 * nodes as f64, machines(nodes, effort.seed));
            let join = |is_replicated| OneJoin {
                build_rows,
                probe_rows,
                result_rows: probe_rows,
                skew: Skew::default(),
                is_replicated,
            };
            seconds(&machines, &join(true)) / seconds(&machines, &join(false))
        })
    };
    let off = settings(Sharing::Off, Broker::Random);
    let figure = Figure::new(
        "Replicated over distributed, with 100 and 2,500 rows a node",
        "Replication stops paying at 23 nodes.",
        "nodes",
        &sizes,
    )
    .given("no sharing", &machines(1, 0).profile);
    let figure =
        figure.line("simulator", ratio(&|machines, join| simulated(machines, &join.on(machines.nodes, &off)).seconds));
    vec![figure.line("formula", ratio(&|machines, join| sizing::seconds(machines, join, false)))]
}
