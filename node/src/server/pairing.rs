//! Keeping the disks and the cores busy together: the chain that waits most for disks is run beside the one that waits
//! least, with the share of the workers that the measured rates give it.

use std::sync::Arc;
use std::time::Duration;

use evenkeel_common::policy::pairing::{Machine, Pair};
use evenkeel_common::units;

use crate::fragment::Resources;
use crate::query::Query;

/// How often the shares are worked out again.
pub const PERIOD: Duration = Duration::from_millis(20);

/// The same while nothing is read from disks.
pub const QUIET_PERIOD: Duration = Duration::from_millis(100);

pub fn adjust(queries: &[Arc<Query>], Resources { pool, disks, .. }: &Resources) {
    let chains = queries
        .iter()
        .map(|query| &query.fragment)
        .flat_map(|query| query.chains().into_iter().map(move |chain| (query, chain)));
    let (mut scans, mut tasks) = (Vec::new(), Vec::new());
    for (query, (scan, task)) in chains {
        match task {
            Some(task) => (_, _) = (scans.push((query, scan)), tasks.push(task)),
            // The scan has not been measured yet. It comes first for one activation, which tells whether it is
            // I/O-bound.
            None => query.give_priority(scan, 0.0, None),
        }
    }
    let (busy_ns, bytes) = disks.meter.totals();
    let machine = Machine { processors: pool.workers() as f64, bandwidth: bytes as f64 * 1e9 / busy_ns.max(1) as f64 };
    let Some(Pair { io: (io, workers), .. }) = machine.pair(&tasks).filter(|_| bytes > 0) else { return };
    let [rate, bandwidth] = [tasks[io].rate, machine.bandwidth].map(|bytes| units::bytes(bytes as u64));
    let why = format!(
        "I/O-bound at {rate}/s a worker, of {bandwidth}/s; given {workers:.1} workers beside a CPU-bound chain"
    );
    scans[io].0.give_priority(scans[io].1, workers * PERIOD.as_nanos() as f64, Some(why));
}
