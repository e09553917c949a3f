//! How many nodes a join gets, and which, after Mehta and DeWitt, *Managing Intra-operator Parallelism* (1995).

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use crate::settings::{HomeNodes, HomeSize};

/// What a node's utilization is taken to rise by when it is given work, until it next reports (section 4.4).
pub const UTILIZATION_STEP: f64 = 0.05;

/// One input of a join, in pages, and in any one unit of time.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    /// The nodes that produce it.
    pub nodes: usize,
    /// The pages that they read.
    pub pages: f64,
    /// The share of those that they send on.
    pub selectivity: f64,
    /// The time in which one of them gets through a page.
    pub select_time: f64,
    /// The time in which one node of the join gets through a page that it was sent.
    pub join_time: f64,
}

/// Section 3.4.3: the time that some computing takes on a node that others keep this busy.
pub fn contended(time: f64, utilization: f64) -> f64 {
    time / (1.0 - utilization.min(0.95))
}

/// Section 3.4.4: the nodes that take a stream in without their buffers of `buffer_pages` each running over.
pub fn matching_nodes(stream: Stream, buffer_pages: f64) -> f64 {
    let duration = stream.select_time * stream.pages / stream.nodes as f64;
    stream.pages * stream.selectivity / (buffer_pages + duration / stream.join_time)
}

/// The size of a join's home, in a cluster of `nodes`.
pub fn size(policy: HomeSize, [build, probe]: [Stream; 2], buffer_pages: f64, nodes: usize) -> usize {
    let size = match policy {
        HomeSize::Maximum => nodes,
        HomeSize::MinDp => build.nodes.min(probe.nodes),
        HomeSize::MaxDp => build.nodes.max(probe.nodes),
        HomeSize::RateMatch => {
            matching_nodes(build, buffer_pages).max(matching_nodes(probe, buffer_pages)).ceil() as usize
        }
    };
    size.clamp(1, nodes)
}

/// What is known of a node's load.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeLoad {
    /// The share of the time that its workers are busy.
    pub cpu: f64,
    /// The same for its disks.
    pub disk: f64,
    /// Its free memory.
    pub free_bytes: u64,
}

/// Picks nodes for one query after another.
#[derive(Debug)]
pub struct HomeAssigner {
    next: usize,
    random: SmallRng,
}

impl HomeAssigner {
    /// The same seed gives the same picks.
    pub fn new(seed: u64) -> Self {
        Self { next: 0, random: SmallRng::seed_from_u64(seed) }
    }

    /// All the nodes, the best first. A home of n nodes is the first n. An operator without an input goes by CPU.
    pub fn rank(&mut self, policy: HomeNodes, nodes: &[NodeLoad]) -> Vec<usize> {
        let mut order = Vec::from_iter(0..nodes.len());
        match policy {
            HomeNodes::RoundRobin => order.rotate_left(self.next % nodes.len()),
            HomeNodes::Random => order.shuffle(&mut self.random),
            HomeNodes::AvailMemory => order.sort_by_key(|at| std::cmp::Reverse(nodes[*at].free_bytes)),
            HomeNodes::DiskUtil => order.sort_by(|a, b| nodes[*a].disk.total_cmp(&nodes[*b].disk)),
            HomeNodes::CpuUtil | HomeNodes::Input => order.sort_by(|a, b| nodes[*a].cpu.total_cmp(&nodes[*b].cpu)),
        }
        order
    }

    /// A query has started on this many nodes.
    pub fn note_start(&mut self, nodes: usize) {
        self.next = self.next.wrapping_add(nodes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Table 1 at 10 MIPS, with 40 tuples in a page: (300 + 100) × 40 + 10,000 instructions to select a page, and
    /// 10,000 + (300 + 100) × 40 to build from one. Probing takes 10,000 + (300 + 200) × 40.
    const BUILD: Stream = Stream { nodes: 64, pages: 1250.0, selectivity: 1.0, select_time: 0.0026, join_time: 0.0026 };
    const PROBE: Stream = Stream { nodes: 20, join_time: 0.003, ..BUILD };

    #[test]
    fn without_buffers_the_rates_are_equal() {
        // 20 / 0.0026 pages a second, at 0.003 s each.
        assert!((matching_nodes(PROBE, 0.0) - 300.0 / 13.0).abs() < 1e-9);
        assert!(
            (matching_nodes(Stream { join_time: contended(0.003, 0.5), ..PROBE }, 0.0) - 600.0 / 13.0).abs() < 1e-9
        );
    }

    #[test]
    fn buffers_let_a_short_stream_do_with_fewer_nodes() {
        // 1,250 / (32 + 1,250 / 64) is 24.3, and the paper's small workload gets 25 nodes at its lowest load.
        let sizes = [HomeSize::RateMatch, HomeSize::MinDp, HomeSize::MaxDp, HomeSize::Maximum];
        assert_eq!(sizes.map(|policy| size(policy, [BUILD, PROBE], 32.0, 128)), [25, 20, 64, 128]);
    }

    #[test]
    fn each_policy_prefers_its_own_nodes() {
        let node = |cpu, disk, free_bytes| NodeLoad { cpu, disk, free_bytes };
        let (nodes, mut assigner) = ([node(0.9, 0.0, 5), node(0.1, 0.5, 1), node(0.5, 0.9, 9)], HomeAssigner::new(1));
        assigner.note_start(2);
        let policies = [HomeNodes::CpuUtil, HomeNodes::DiskUtil, HomeNodes::AvailMemory, HomeNodes::RoundRobin];
        assert_eq!(policies.map(|policy| assigner.rank(policy, &nodes)), [[1, 2, 0], [0, 1, 2], [2, 0, 1], [2, 0, 1]]);
        assert!((0..3).all(|first| (0..40).any(|_| assigner.rank(HomeNodes::Random, &nodes)[0] == first)));
    }
}
