//! Starting the coordinator and the nodes of a modelled cluster.

use std::sync::Arc;

use evenkeel_common::Result;
use evenkeel_common::env::Executor;
use evenkeel_coordinator::Coordinator;
use evenkeel_node::{Node, NodeConfig};
use evenkeel_protocol::messages::{ToCoordinator, ToNode};
use evenkeel_protocol::transport::Link;
use parking_lot::Mutex;

use super::Machines;
use super::costs::{Costs, INDEX_ROW_BYTES};
use crate::simulation::{Disk, Files, Links, Network, Process, World};

/// About what a real row takes on the wire, and in a table.
const REAL_WIRE_BYTES: f64 = 6.0;
const REAL_TABLE_BYTES: f64 = 16.0;
const UNLIMITED_BYTES: f64 = 1e15;

pub struct Cluster {
    pub coordinator: Arc<Coordinator>,
    pub coordinator_process: Arc<Process>,
    pub nodes: Vec<Arc<Process>>,
    pub files: Arc<Files>,
    pub costs: Arc<Mutex<Costs>>,
}

impl Machines {
    /// The modelled bytes of memory that a real one stands for.
    pub(super) fn memory_weight(&self, weight: f64) -> f64 {
        weight * (self.profile.row_bytes + INDEX_ROW_BYTES) / REAL_TABLE_BYTES
    }

    /// A real row usually stands for `weight`.
    pub(super) fn start(&self, world: &Arc<World>, weight: f64) -> Result<Cluster> {
        let (profile, latency_ns) = (&self.profile, self.profile.latency_ns as u64);
        let (files, costs) = (Arc::<Files>::default(), Arc::new(Mutex::new(Costs::new(profile, weight))));
        let byte_ns = profile.wire_byte_ns.into_iter().fold(2.0 * profile.byte_ns / self.cores as f64, f64::max);
        let links = Links {
            latency_ns: latency_ns..=latency_ns,
            byte_ns: profile.byte_ns,
            wire_byte_ns: profile.wire_byte_ns,
            path_byte_ns: byte_ns * weight * profile.row_bytes / REAL_WIRE_BYTES,
            silence_ns: u64::MAX / 4,
            ..Links::default()
        };
        let billing = costs.clone();
        let network = Network::new(world, links, move |_, frame| billing.lock().of_frame(frame));
        let coordinator_process = Process::start(world, |_, _, _, _| 0.0);
        let (coordinator, mut nodes) = (Coordinator::new(&coordinator_process.env()), Vec::new());
        for number in 0..self.nodes {
            let billing = costs.clone();
            let process = Process::start(world, move |query, op, worker, work| {
                billing.lock().of_work(query, op, [number, worker], work)
            });
            let (cached_share, memory_weight) = (f64::from(profile.disks.is_none()), self.memory_weight(weight));
            let storage =
                Disk::new(&process, &files, profile.disks_of(self.cores), cached_share, memory_weight).storage();
            let memory_bytes = self.memory_bytes.map_or(UNLIMITED_BYTES, |bytes| bytes as f64 / memory_weight) as u64;
            let config = NodeConfig { workers: self.cores, memory_bytes, storage, ..NodeConfig::default() };
            let (node, workers) = Node::unthreaded(&process.env(), config, profile.numa_cores.unwrap_or(self.cores))?;
            let endpoints = network.bind(1 + number as u16, &process, Node::network_threads_for(self.cores));
            let member = node.member(&format!("simulated-{}", number + 1), &endpoints.addresses()?);
            let [coordinator_end, node_end] = [&coordinator_process, &process].map(Arc::clone);
            let (to_node, to_coordinator) = self.link(coordinator_end, node_end);
            coordinator.cluster.attach(member, to_node);
            process.spawn_workers(workers);
            process.spawn(Box::pin(async move { _ = node.serve(to_coordinator, Some(&endpoints)).await }));
            nodes.push(process);
        }
        Ok(Cluster { coordinator, coordinator_process, nodes, files, costs })
    }

    /// A link whose messages take time, but are not encoded, so that hundreds of nodes can share one copy of a plan.
    fn link(
        &self,
        coordinator: Arc<Process>,
        node: Arc<Process>,
    ) -> (Link<ToNode, ToCoordinator>, Link<ToCoordinator, ToNode>) {
        let ((to_node, from_coordinator), (from_node, to_coordinator)) = (Link::pair(), Link::pair());
        let (latency_ns, control_ns, operator_ns) =
            (self.profile.latency_ns as u64, self.profile.control_ns, self.profile.operator_ns);
        let (down, up) = (from_node.outbox.clone(), from_coordinator.outbox.clone());
        let (arrivals, arrived) = Link::pair();
        relay(&coordinator, from_coordinator, move |coordinator, message| {
            // The nodes connect to those that they send to, and not to all in advance.
            if !matches!(message, ToNode::Members(_)) {
                coordinator.spend(control_ns);
                let outbox = arrivals.outbox.clone();
                coordinator.world.at(coordinator.world.now_ns() + latency_ns, move || _ = outbox.send(message));
            }
        });
        relay::<(), _>(&node, arrived, move |node, message| {
            if let ToNode::Start(start) = &message
                && let Ok(plan) = start.plan.open()
            {
                node.spend(operator_ns * plan.operators.iter().filter(|op| op.home.contains(&start.me)).count() as f64);
            }
            down.send(message).ok();
        });
        let (arrivals, arrived) = Link::pair();
        relay(&node, from_node, move |node, message| {
            let outbox = arrivals.outbox.clone();
            node.world.at(node.world.now_ns() + latency_ns, move || _ = outbox.send(message));
        });
        relay::<(), _>(&coordinator, arrived, move |coordinator, message| {
            coordinator.spend(if matches!(message, ToCoordinator::Query(..)) { control_ns } else { 0.0 });
            up.send(message).ok();
        });
        (to_node, to_coordinator)
    }
}

/// Has a process act on each message of a link.
fn relay<Out: Send + 'static, In: Send + 'static>(
    process: &Arc<Process>,
    mut link: Link<Out, In>,
    act: impl Fn(&Process, In) + Send + 'static,
) {
    let own = process.clone();
    process.spawn(Box::pin(async move {
        while let Ok(message) = link.receive().await {
            act(&own, message);
        }
    }));
}
