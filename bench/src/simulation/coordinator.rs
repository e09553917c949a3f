//! The simulated coordinator: one thread, which takes its time over every message.

use std::collections::BTreeSet;
use std::rc::Rc;

use evenkeel_common::metrics::trace::{EventKind, Events, QueryTrace};
use evenkeel_common::policy::homes::UTILIZATION_STEP;
use evenkeel_common::{NodeId, OpId};
use evenkeel_protocol::stealing::{Broker, BrokerAction};
use evenkeel_protocol::termination::{Detector, EndCommand, EndReport, Vertex};

use super::fragment::SimulatedFragment;
use super::{LABEL, Workload, World};

/// A report's counts take this part of a message's time each.
const COUNT_SHARE: f64 = 0.01;

pub struct QueryRun {
    workload: Rc<Workload>,
    members: BTreeSet<NodeId>,
    detector: Detector,
    pub broker: Broker,
    began_ns: u64,
    events: Events,
}

impl World {
    pub(super) fn start(&mut self, query: u64, workload: Workload) {
        let (workload, count) = (Rc::new(workload), self.nodes.len());
        let operators = || workload.operators.iter().zip((0..).map(OpId));
        let producers = |id| operators().filter(|(op, _)| op.consumer == Some(id)).map(|(_, id)| id).collect();
        let vertices = operators().map(|(op, id)| Vertex {
            home: op.home.clone(),
            producers: producers(id),
            after: op.after.clone(),
            repeated_by: None,
        });
        let vertices: Vec<Vertex> = vertices.collect();
        let members: BTreeSet<NodeId> = vertices.iter().flat_map(|vertex| vertex.home.iter().copied()).collect();
        for node in &members {
            let share = SimulatedFragment::new(self, query, *node, &workload, &vertices);
            self.nodes[node.index()].shares.insert(query, share);
            self.loads[node.index()].cpu += UTILIZATION_STEP;
            self.order(query, *node, |world, share| world.begin(share));
        }
        let (detector, broker) = (Detector::new(&vertices, count), Broker::new(count));
        self.runs.insert(
            query,
            QueryRun { workload, members, detector, broker, began_ns: self.now_ns, events: Events::default() },
        );
    }

    /// Returns when the coordinator will have got through so many more messages.
    fn occupy_coordinator(&mut self, messages: f64) -> u64 {
        self.coordinator_busy_ns += messages * self.profile.control_ns;
        self.coordinator_free_ns =
            self.coordinator_free_ns.max(self.now_ns) + (messages * self.profile.control_ns) as u64;
        self.coordinator_free_ns
    }

    pub(super) fn order(
        &mut self,
        query: u64,
        to: NodeId,
        arrive: impl FnOnce(&mut Self, &Rc<SimulatedFragment>) + 'static,
    ) {
        let sent_ns = self.occupy_coordinator(1.0);
        self.deliver(sent_ns, query, to.index(), arrive);
    }

    pub(super) fn tell(&mut self, query: u64, size: f64, handle: impl FnOnce(&mut Self) + 'static) {
        self.at(self.now_ns + self.profile.latency_ns as u64, move |world| {
            let handled_ns = world.occupy_coordinator(size);
            world.at(handled_ns, move |world| _ = world.runs.contains_key(&query).then(|| handle(world)));
        });
    }

    pub(super) fn run_of(&mut self, query: u64) -> &mut QueryRun {
        self.runs.get_mut(&query).expect("messages of ended queries are dropped")
    }

    pub(super) fn report(&mut self, query: u64, report: EndReport) {
        let (EndReport::Drained { given, sent, .. } | EndReport::Confirmed { given, sent, .. }) = &report;
        self.tell(query, 1.0 + COUNT_SHARE * (given.len() + sent.len()) as f64, move |world| {
            let (now_ns, run) = (world.now_ns, world.run_of(query));
            let mut orders = run.detector.on_report(report);
            orders.retain(|(node, _)| run.members.contains(node));
            if let Some((_, EndCommand::Ended { op, .. })) = orders.first() {
                run.events.push(now_ns, EventKind::Ended { op: *op });
            }
            if run.detector.result_batches().is_some() {
                return world.finish(query);
            }
            orders
                .into_iter()
                .for_each(|(node, order)| world.order(query, node, |world, share| world.on_command(share, order)));
        });
    }

    pub(super) fn take_step(&mut self, query: u64, step: BrokerAction) {
        match step {
            BrokerAction::Solicit(node, request) => {
                self.order(query, node, move |world, share| world.on_solicit(share, &request))
            }
            BrokerAction::Grant(node, request) => {
                self.order(query, node, move |world, share| world.on_grant(share, &request))
            }
            BrokerAction::Refuse(node) => self.order(query, node, Self::on_refusal),
        }
    }

    fn finish(&mut self, query: u64) {
        let Some(QueryRun { workload, members, began_ns, events, .. }) = self.runs.remove(&query) else { return };
        let elapsed_ns = self.now_ns - began_ns;
        self.outcome.latencies.push(elapsed_ns as f64 / 1e9);
        let leave = |node: NodeId| {
            self.nodes[node.index()].list.set(evenkeel_common::QueryId(query), None);
            self.nodes[node.index()].shares.remove(&query)
        };
        let shares: Vec<Rc<SimulatedFragment>> = members.into_iter().filter_map(leave).collect();
        let operators: Vec<String> = workload.operators.iter().map(|op| op.describe()).collect();
        let (nodes, cores, strategy) = (self.nodes.len(), self.numa.len(), workload.settings.strategy.name());
        let about = format!("{LABEL}: {strategy} on {nodes} nodes of {cores} cores, with {}", self.profile.name);
        self.outcome.trace = self.is_traced.then(|| QueryTrace {
            plan: [about.clone()]
                .into_iter()
                .chain(operators.iter().enumerate().map(|(at, op)| format!("#{at} {op}")))
                .collect(),
            sql: format!("-- {about}"),
            elapsed_ns,
            unoptimized: false,
            operators,
            reports: shares.iter().map(|share| share.report(cores, elapsed_ns)).collect(),
            nodes: shares.iter().filter_map(|share| Some(share.recorder.as_ref()?.take())).collect(),
            coordinator: events,
        });
    }
}
