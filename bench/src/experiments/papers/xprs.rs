//! Hong's XPRS thesis (1992): pairing tasks, in chapter 3, and disk arrays, in chapter 5.

use evenkeel_common::settings::Settings;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Effort, Figure};
use crate::simulation::{Access, Array, Disks, Kind, Machines, Profile, Workload, nodes};

const TASKS: usize = 10;

/// Eight processors, and disks that each do 60 requests of a page a second.
fn machine(count: usize, array: Array, seed: u64) -> Machines {
    let mut profile =
        Profile::with_mips(10.0, 1024.0, Disks { count: Some(count), array, request_ns: 1e9 / 60.0, byte_ns: 0.0 });
    (profile.batch_rows, profile.part_rows, profile.shared_queue_ns) = (8.0, 8.0, 0.0);
    Machines { profile, nodes: 1, cores: 8, seed }
}

/// A scan that would do `rate` requests a second on one processor.
fn task(profile: &Profile, pages: f64, rate: f64, access: Access, pairing: bool) -> Workload {
    let mut workload = Workload { settings: Settings { pairing, ..Settings::default() }, ..Workload::default() };
    let scan = workload.scan(&nodes(1), pages * profile.part_rows, 0.0);
    (workload.at(scan).kind, workload.at(scan).weight) =
        (Kind::Scan(access), 1e9 / rate / (profile.part_rows * profile.scan_row_ns));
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
    let seconds = |rates: &[std::ops::Range<f64>; 2], seed: u64, clients, pairing| {
        let (machine, mut random, mut count) =
            (machine(4, Array::Striped, seed), SmallRng::seed_from_u64(effort.seed ^ seed), 0);
        let mut plan = |_: &[_]| {
            count += 1;
            let rate = random.random_range(rates[count % 2].clone());
            task(&machine.profile, rate * random.random_range(20.0..80.0), rate, Access::Read, pairing)
        };
        machine.serve(clients, TASKS, &mut plan).seconds
    };
    let gains = |pairing| {
        mixes
            .each_ref()
            .map(|(_, rates)| effort.mean(|seed| seconds(rates, seed, 1, false) / seconds(rates, seed, TASKS, pairing)))
    };
    let paper = "Pairing gains nothing where all tasks are of one kind, and up to 25% on a mix.";
    let figure =
        Figure::new("Ten tasks in turn over at once", paper, "tasks", &mixes.each_ref().map(|(name, _)| *name));
    vec![figure.line("pairing on", gains(true)).line("pairing off", gains(false))]
}

pub fn arrays(effort: Effort) -> Vec<Figure> {
    let accesses =
        [("read", Access::Read), ("rewrite in order", Access::Rewrite), ("update at random", Access::Update)];
    let seconds = |array, access| {
        let machine = machine(6, array, effort.seed);
        machine.run(&task(&machine.profile, 2500.0, 500.0, access, false), false).seconds
    };
    let paper =
        "Reads are alike on all three. A write costs a mirror two requests, and a small one costs a parity array four.";
    let figure =
        Figure::new("Time over a striped array's, with six disks", paper, "access", &accesses.map(|(name, _)| name));
    vec![[("mirrored", Array::Mirrored), ("parity", Array::Parity)].into_iter().fold(
        figure,
        |figure, (name, array)| {
            figure.line(name, accesses.map(|(_, access)| seconds(array, access) / seconds(Array::Striped, access)))
        },
    )]
}
