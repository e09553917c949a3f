//! Hong's XPRS thesis (1992): pairing tasks, in chapter 3, and disk arrays, in chapter 5.

use evenkeel_common::settings::Settings;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Effort, Figure, simulated};
use crate::simulation::{Access, Array, Disks, Kind, Machines, Profile, Workload, nodes};

const TASKS: usize = 10;

/// The thesis's machine is sped up by this much, so that a page takes less than the period at which nodes pair chains.
const SPEED_UP: f64 = 100.0;

/// Eight processors, and disks that each do 60 requests of a page a second.
fn machine(count: usize, array: Array, seed: u64) -> Machines {
    let disks = Disks { count: Some(count), array, request_ns: 1e9 / 60.0 / SPEED_UP, byte_ns: 0.0 };
    let mut profile = Profile::with_mips(10.0 * SPEED_UP, 1024.0, disks);
    (profile.batch_rows, profile.part_rows, profile.shared_queue_ns) = (1.0, 1.0, 0.0);
    profile.latency_ns /= SPEED_UP;
    Machines::new(profile, 1, 8, seed)
}

/// A query of scans, each given by its pages and the requests a second that it would make on one processor.
fn scans(profile: &Profile, tasks: &[(f64, f64)], access: Access, pairing: bool) -> Workload {
    let mut workload = Workload { settings: Settings { pairing, ..Settings::default() }, ..Workload::default() };
    for (pages, rate) in tasks {
        let scan = workload.scan(&nodes(1), pages.round() * profile.part_rows, 1.0);
        (workload.at(scan).kind, workload.at(scan).weight) =
            (Kind::Scan(access), 1e9 / SPEED_UP / rate / (profile.part_rows * profile.scan_row_ns));
    }
    workload
}

pub fn pairing(effort: Effort) -> Vec<Figure> {
    // The rates of odd and of even tasks. The balance is at 30.
    let mixes = [
        ("CPU-bound", [5.0..30.0, 5.0..30.0]),
        ("I/O-bound", [30.0..60.0, 30.0..60.0]),
        ("extremes", [5.0..15.0, 60.0..70.0]),
        ("random", [5.0..70.0, 5.0..70.0]),
    ];
    // The tasks are queries that start `clients` at a time, or else the chains of one query.
    let seconds = |rates: &[std::ops::Range<f64>; 2], seed: u64, clients: Option<usize>, pairing| {
        let (machine, mut random) = (machine(4, Array::Striped, seed), SmallRng::seed_from_u64(effort.seed ^ seed));
        let task = |number: usize| {
            let rate = random.random_range(rates[number % 2].clone());
            (rate * random.random_range(20.0..80.0), rate)
        };
        let tasks = Vec::from_iter((0..TASKS).map(task));
        let mut queries = tasks.chunks(if clients.is_some() { 1 } else { TASKS });
        let count = queries.len();
        let mut plan = |_: &[_]| scans(&machine.profile, queries.next().unwrap_or_default(), Access::Read, pairing);
        machine.serve(clients.unwrap_or(1), count, &mut plan).expect("scans need no memory").seconds
    };
    let in_turn = mixes
        .each_ref()
        .map(|(_, rates)| Vec::from_iter((1..=effort.plans).map(|seed| seconds(rates, seed, Some(1), false))));
    let paper = "Pairing gains nothing where all tasks are of one kind, and up to 25% on a mix.";
    let mut figure =
        Figure::new("Ten tasks in turn over at once", paper, "tasks", &mixes.each_ref().map(|(name, _)| *name))
            .given("8 processors, and tasks of 0.2 to 0.8 s", &machine(4, Array::Striped, 0).profile);
    for (what, clients) in [("ten queries", Some(TASKS)), ("one query", None)] {
        for (word, pairing) in [("on", true), ("off", false)] {
            let gain = |at: usize| {
                effort.mean(|seed| in_turn[at][seed as usize - 1] / seconds(&mixes[at].1, seed, clients, pairing))
            };
            figure = figure.line(format!("{what}, pairing {word}"), (0..mixes.len()).map(gain));
        }
    }
    vec![figure]
}

pub fn arrays(effort: Effort) -> Vec<Figure> {
    let accesses =
        [("read", Access::Read), ("rewrite in order", Access::Rewrite), ("update at random", Access::Update)];
    let seconds = |array, access| {
        let machine = machine(6, array, effort.seed);
        simulated(&machine, &scans(&machine.profile, &[(2500.0, 500.0)], access, false)).seconds
    };
    let paper =
        "Reads are alike on all three. A write costs a mirror two requests, and a small one costs a parity array four.";
    let figure =
        Figure::new("Time over a striped array's, with six disks", paper, "access", &accesses.map(|(name, _)| name))
            .given("one scan of 2,500 pages on 8 processors", &machine(6, Array::Striped, 0).profile);
    vec![[("mirrored", Array::Mirrored), ("parity", Array::Parity)].into_iter().fold(
        figure,
        |figure, (name, array)| {
            figure.line(name, accesses.map(|(_, access)| seconds(array, access) / seconds(Array::Striped, access)))
        },
    )]
}
