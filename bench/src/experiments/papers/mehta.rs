//! Mehta and DeWitt (1995): how many of 128 nodes a join should get.

use evenkeel_common::NodeId;
use evenkeel_common::policy::homes::{self, HomeAssigner, NodeLoad, Stream, contended};
use evenkeel_common::settings::{HomeNodes, HomeSize, Settings, Sharing};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Effort, Figure};
use crate::simulation::{Array, Disks, Machines, Profile, Workload};

const NODES: usize = 128;
const ROWS: f64 = 5e6;
const CLIENTS: [usize; 2] = [10, 40];
/// Its buffers have 32 pages, as an activation does here.
const BUFFER_BATCHES: usize = 1;

fn plan(profile: &Profile, policy: HomeSize, selectivity: f64, loads: &[NodeLoad], random: &mut SmallRng) -> Workload {
    let mean = |nodes: &[NodeId]| nodes.iter().map(|node| loads[node.index()].cpu).sum::<f64>() / nodes.len() as f64;
    let readers = [(); 2].map(|()| {
        let (first, count) = (random.random_range(0..NODES), random.random_range(1..=NODES));
        let mut nodes = Vec::from_iter((first..first + count).map(|node| NodeId::at(node % NODES)));
        nodes.sort();
        nodes
    });
    let (moving_ns, everywhere) = (profile.row_bytes * profile.byte_ns, crate::simulation::nodes(NODES));
    let stream = |readers: &[NodeId], join_row_ns: f64| Stream {
        nodes: readers.len(),
        pages: ROWS / profile.batch_rows,
        selectivity,
        select_time: contended(profile.batch_rows * (profile.scan_row_ns + selectivity * moving_ns), mean(readers)),
        join_time: contended(profile.batch_rows * (join_row_ns + moving_ns), mean(&everywhere)),
    };
    let streams =
        [stream(&readers[0], profile.build_row_ns), stream(&readers[1], profile.probe_row_ns[0] + profile.pair_ns[0])];
    let size = homes::size(policy, streams, BUFFER_BATCHES as f64, NODES);
    let mut home =
        Vec::from_iter(HomeAssigner::new(0).rank(HomeNodes::CpuUtil, loads).into_iter().take(size).map(NodeId::at));
    home.sort();
    let settings =
        Settings { sharing: Sharing::Off, pairing: false, queue_batches: 2 * BUFFER_BATCHES, ..Settings::default() };
    let mut workload = Workload { settings, ..Workload::default() };
    let inner = workload.scan(&readers[0], ROWS, selectivity);
    let build = workload.build(inner, &home, false);
    let outer = workload.scan(&readers[1], ROWS, selectivity);
    workload.probe(build, outer, ROWS * selectivity);
    workload
}

pub fn home_sizes(effort: Effort) -> Vec<Figure> {
    let disks = Disks { count: Some(4), array: Array::Striped, request_ns: 22e6, byte_ns: 1e9 / 4e6 };
    let mut profile = Profile::with_mips(10.0, 200.0, disks);
    // An activation of 32 pages keeps the simulation short.
    (profile.batch_rows, profile.part_rows) = (4.0 * profile.batch_rows, 4.0 * profile.part_rows);
    let machines = Machines { profile, nodes: NODES, cores: 1, seed: effort.seed };
    let workloads = [
        (0.01, "With 1%, RateMatch is best; it takes 25 to 32 nodes."),
        (0.25, "With 25%, Maximum and MaxDp are up to 17% and 9% slower than RateMatch."),
        (1.0, "With 100%, they are up to 11% and 9% slower."),
    ];
    let figure = |(selectivity, paper): (f64, &'static str)| {
        let latency = |policy, clients| {
            let mut random = SmallRng::seed_from_u64(effort.seed);
            let mut plan = |loads: &[NodeLoad]| plan(&machines.profile, policy, selectivity, loads, &mut random);
            let latencies = machines.serve(clients, clients + 3 * effort.plans as usize, &mut plan).latencies;
            latencies.iter().sum::<f64>() / latencies.len() as f64
        };
        let reference = CLIENTS.map(|clients| latency(HomeSize::RateMatch, clients));
        let title = format!("Response time over RateMatch's, selecting {}%", selectivity * 100.0);
        [HomeSize::Maximum, HomeSize::MaxDp, HomeSize::MinDp].into_iter().fold(
            Figure::new(&title, paper, "clients", &CLIENTS),
            |figure, policy| {
                figure.line(
                    policy.name(),
                    CLIENTS.iter().zip(reference).map(|(clients, reference)| latency(policy, *clients) / reference),
                )
            },
        )
    };
    workloads.into_iter().map(figure).collect()
}
