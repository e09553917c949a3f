//! The time of one join by formula, after Tout's 1993 thesis: the distributed and the replicated join of its chapter 3, on
//! the clusters of its chapter 5. A phase takes as long as the busiest of the cores, the network threads, the disks and
//! the network.

use evenkeel_node::Node;

use crate::simulation::{Machines, OneJoin};

/// What one node does in a phase, in rows.
#[derive(Default)]
struct Load {
    scanned: f64,
    sent: f64,
    received: f64,
    /// The time for what it builds or probes.
    joining_ns: f64,
}

/// The seconds that `join` should take. With `is_balanced`, the hot key's work is spread over all nodes.
pub fn seconds(machines: &Machines, join: &OneJoin, is_balanced: bool) -> f64 {
    let (Machines { profile, .. }, nodes, cores) = (machines, machines.nodes as f64, machines.cores as f64);
    let (build, probe, away) = (join.build_rows / nodes, join.probe_rows / nodes, 1.0 - 1.0 / nodes);
    let (hot_rows, hot_pairs) = (join.skew.hot_rows, join.skew.hot_pairs);
    let probing_ns = |key: usize, rows: f64, pairs: f64| {
        join.probe_rows * rows * profile.probe_row_ns[key] + join.result_rows * pairs * profile.pair_ns[key]
    };
    let (cold_ns, hot_ns) =
        (probing_ns(0, 1.0 - hot_rows, 1.0 - hot_pairs) / nodes, probing_ns(1, hot_rows, hot_pairs));
    let phases = if join.is_replicated {
        let copies = build * (nodes - 1.0);
        [
            Load { scanned: build, sent: copies, received: copies, joining_ns: join.build_rows * profile.build_row_ns },
            Load { scanned: probe, joining_ns: cold_ns + hot_ns / nodes, ..Load::default() },
        ]
    } else {
        let cold = probe * (1.0 - hot_rows) * away;
        let (hot_in, hot_ns) =
            if is_balanced { (0.0, hot_ns / nodes) } else { (join.probe_rows * hot_rows * away, hot_ns) };
        [
            Load {
                scanned: build,
                sent: build * away,
                received: build * away,
                joining_ns: build * profile.build_row_ns,
            },
            Load { scanned: probe, sent: cold, received: cold + hot_in, joining_ns: cold_ns + hot_ns },
        ]
    };
    let network_threads = Node::network_threads_for(machines.cores).max(1) as f64;
    let phase_ns = |Load { scanned, sent, received, joining_ns }: Load| {
        let moving_ns = (sent + received) * profile.row_bytes * profile.byte_ns;
        let cpu_ns = (scanned * profile.scan_row_ns + moving_ns + joining_ns) / cores;
        let disk_ns = profile.disks.map_or(0.0, |disks| {
            let row_ns = disks.request_ns / profile.part_rows + profile.row_bytes * disks.byte_ns;
            scanned * row_ns / disks.count.map_or(cores, |count| count as f64)
        });
        let [link_ns, network_ns] = profile.wire_byte_ns.map(|ns| sent * profile.row_bytes * ns);
        // Each of a phase's two operators is set up, and its end goes to the coordinator and back.
        let control_ns = 2.0 * (profile.operator_ns + 2.0 * (profile.latency_ns + nodes * profile.control_ns));
        [cpu_ns, moving_ns / network_threads, disk_ns, link_ns, network_ns * nodes].into_iter().fold(0.0, f64::max)
            + control_ns
    };
    phases.map(phase_ns).iter().sum::<f64>() / 1e9
}

#[cfg(test)]
mod tests {
    use evenkeel_common::settings::{Settings, Sharing};

    use super::*;
    use crate::simulation::{Profile, Skew};

    #[test]
    fn the_formulas_and_the_simulator_agree() {
        let hot = Skew { hot_rows: 0.3, hot_pairs: 0.3, ..Skew::default() };
        for (profile, rows) in [(Profile::today(), 4e7), (Profile::papers(), 2e6)] {
            for (skew, is_replicated) in [(Skew::default(), false), (Skew::default(), true), (hot, false)] {
                let join =
                    OneJoin { build_rows: rows / 10.0, probe_rows: rows, result_rows: rows, skew, is_replicated };
                let machines = Machines::new(profile.clone(), 4, 2, 1);
                let simulated = machines
                    .run(&join.on(4, &Settings { sharing: Sharing::Off, ..Settings::default() }), false)
                    .unwrap();
                let ratio = simulated.seconds / seconds(&machines, &join, false);
                assert!((0.9..1.25).contains(&ratio), "{ratio} for {join:?} on {}", profile.name);
            }
        }
    }
}
