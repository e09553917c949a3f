//! Mehta and DeWitt (1995): how many of 128 nodes a join should get.

use evenkeel_common::NodeId;
use evenkeel_common::policy::homes::{self, HomeAssigner, NodeLoad, Stream, contended};
use evenkeel_common::settings::{HomeNodes, HomeSize, Settings, Sharing};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Effort, Figure};
use crate::simulation::{Disks, Machines, Profile, Workload};

const NODES: usize = 128;
const ROWS: f64 = 5e6;
const CLIENTS: [usize; 2] = [10, 40];
/// Its buffers have 32 pages.
const BUFFER_ROWS: f64 = 1280.0;

/// As in the paper, a scan reads only the `rows` that it selects, by a clustered index.
fn plan(profile: &Profile, policy: HomeSize, rows: f64, loads: &[NodeLoad], random: &mut SmallRng) -> Workload {
    let mean = |nodes: &[NodeId]| nodes.iter().map(|node| loads[node.index()].cpu).sum::<f64>() / nodes.len() as f64;
    let readers = [(); 2].map(|()| {
        let (first, count) = (random.random_range(0..NODES), random.random_range(1..=NODES));
        let mut nodes = Vec::from_iter((first..first + count).map(|node| NodeId::at(node % NODES)));
        nodes.sort();
        nodes
    });
    let (moving_ns, everywhere) = (profile.row_bytes * profile.byte_ns, crate::simulation::nodes(NODES));
    let reading_ns =
        profile.disks.map_or(0.0, |it| it.request_ns + profile.batch_rows * profile.row_bytes * it.byte_ns);
    let stream = |readers: &[NodeId], join_row_ns: f64| Stream {
        nodes: readers.len(),
        pages: rows / profile.batch_rows,
        selectivity: 1.0,
        select_time: contended(profile.batch_rows * (profile.scan_row_ns + moving_ns), mean(readers)).max(reading_ns),
        join_time: contended(profile.batch_rows * (join_row_ns + moving_ns), mean(&everywhere)),
    };
    let streams =
        [stream(&readers[0], profile.build_row_ns), stream(&readers[1], profile.probe_row_ns[0] + profile.pair_ns[0])];
    let size = homes::size(policy, streams, BUFFER_ROWS / profile.batch_rows, NODES);
    let mut home =
        Vec::from_iter(HomeAssigner::new(0).rank(HomeNodes::CpuUtil, loads).into_iter().take(size).map(NodeId::at));
    home.sort();
    let settings = Settings { sharing: Sharing::Off, pairing: false, queue_batches: 2, ..Settings::default() };
    let mut workload = Workload { settings, ..Workload::default() };
    let inner = workload.scan(&readers[0], rows, 1.0);
    let build = workload.build(inner, &home, false);
    let outer = workload.scan(&readers[1], rows, 1.0);
    workload.probe(build, outer, rows);
    workload
}

pub fn home_sizes(effort: Effort) -> Vec<Figure> {
    let theirs = |selectivity: f64| {
        let mut profile = Profile::with_mips(10.0, 200.0, Disks::single(22e6, 1e9 / 4e6));
        // Larger activations keep the simulation of the larger joins short.
        let factor = (16.0 * selectivity).max(1.0);
        (profile.batch_rows, profile.part_rows) = (factor * profile.batch_rows, factor * profile.part_rows);
        profile
    };
    // A node and the coordinator exchange two messages for each operator.
    let mut in_turn = theirs(0.01);
    (in_turn.control_ns, in_turn.operator_ns) = (in_turn.operator_ns / 2.0, 0.0);
    let small = "With 1%, RateMatch is best; it takes 25 to 32 nodes.";
    let workloads = [
        (0.01, "", theirs(0.01), small),
        (0.01, ", if the coordinator pays for starting each operator", in_turn, small),
        (0.01, ", on servers of today", Profile::today(), small),
        (0.25, "", theirs(0.25), "With 25%, Maximum and MaxDp are up to 17% and 9% slower than RateMatch."),
        (1.0, "", theirs(1.0), "With 100%, they are up to 11% and 9% slower."),
    ];
    let figure = |(selectivity, variant, profile, paper): (f64, &str, Profile, &'static str)| {
        let machines = Machines::new(profile, NODES, 1, effort.seed);
        let latency = |policy, clients| {
            let mut random = SmallRng::seed_from_u64(effort.seed);
            let mut plan = |loads: &[NodeLoad]| plan(&machines.profile, policy, ROWS * selectivity, loads, &mut random);
            let served = machines.serve(clients, clients + 3 * effort.plans as usize, &mut plan);
            let latencies = served.expect("these nodes have no limit on their memory").latencies;
            latencies.iter().sum::<f64>() / latencies.len() as f64
        };
        let reference = CLIENTS.map(|clients| latency(HomeSize::RateMatch, clients));
        let title = format!("Response time over RateMatch's, selecting {}%{variant}", selectivity * 100.0);
        let sizes = "128 nodes of one processor, and tables of 5 million rows on 1 to 128 of them";
        let figure = Figure::new(&title, paper, "clients", &CLIENTS).given(sizes, &machines.profile);
        [HomeSize::Maximum, HomeSize::MaxDp, HomeSize::MinDp].into_iter().fold(figure, |figure, policy| {
            figure.line(
                policy.name(),
                CLIENTS.iter().zip(reference).map(|(clients, own)| latency(policy, *clients) / own),
            )
        })
    };
    workloads.into_iter().map(figure).collect()
}
