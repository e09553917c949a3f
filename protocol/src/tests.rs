//! Seeded runs of end detection and sharing together, on random plans, with every message delayed at random.

use std::collections::{BTreeMap, VecDeque};

use evenkeel_common::plan::Target;
use evenkeel_common::settings::{self, Settings, Sharing};
use evenkeel_common::{NodeId, OpId};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};

use crate::stealing::{
    Ask, Broker, BrokerAction, Candidate, CandidateQueue, Offer, Provider, Request, Requester, Want, choose,
};
use crate::termination;
use crate::termination::{Detector, Host, Sent, Tracker, Vertex};

const STEPS_MAX: usize = 500_000;
const ACTIVATION_NS: u64 = 1_000_000;

/// An index into [`Model::runs`].
type ActivationId = usize;

enum Message {
    Report(termination::EndReport),
    Command(termination::EndCommand),
    Batch(OpId, ActivationId),
    Starving(Request),
    Offer(NodeId, NodeId, Option<Offer>),
    Solicit(Request),
    Grant(Request),
    Refused,
    StolenWork(OpId, Vec<ActivationId>),
}

/// `None` is the coordinator.
type Process = Option<NodeId>;

#[derive(Default)]
struct ModelOperator {
    queue: VecDeque<ActivationId>,
    running: Vec<ActivationId>,
    buffered: Vec<(NodeId, ActivationId)>,
    trigger_rounds: u8,
    sent: Sent,
    stolen_at_ns: Option<u64>,
}

struct Model {
    random: SmallRng,
    now_ns: u64,
    vertices: Vec<Vertex>,
    consumers: Vec<Option<OpId>>,
    states: Vec<Vec<ModelOperator>>,
    /// Each activation's operator, and how often it has run.
    runs: Vec<(OpId, u32)>,
    /// The messages in flight, by arrival time and then by serial number.
    network: BTreeMap<(u64, usize), (Process, Message)>,
    messages: usize,
    /// The last arrival on each link to or from the coordinator. Only those links keep order.
    link_busy_ns: BTreeMap<(Process, Process), u64>,
}

impl Model {
    fn new(seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let (nodes, ops) = (random.random_range(2..=16), random.random_range(1..=5));
        let mut vertices = vec![Vertex::default(); ops];
        let mut consumers = vec![None; ops];
        for op in 0..ops {
            let size = if random.random_bool(0.7) { nodes } else { random.random_range(1..=nodes) };
            vertices[op].home = (0..nodes).map(NodeId::at).choose_multiple(&mut random, size);
            match (op + 1..ops).choose(&mut random) {
                Some(later) if random.random_bool(0.3) => vertices[later].after.push(OpId::at(op)),
                Some(later) => {
                    vertices[later].producers.push(OpId::at(op));
                    consumers[op] = Some(OpId::at(later));
                }
                None => {}
            }
        }
        let states = (0..nodes).map(|_| (0..ops).map(|_| ModelOperator::default()).collect()).collect();
        let (runs, network, link_busy_ns) = Default::default();
        Self { random, now_ns: 0, vertices, consumers, states, runs, network, messages: 0, link_busy_ns }
    }

    fn send(&mut self, from: Process, to: Process, message: Message) {
        let scale = self.random.random_range(10..26);
        let mut arrival_ns = self.now_ns + self.random.random_range(0..1 << scale);
        if from.is_none() || to.is_none() {
            let busy_ns = self.link_busy_ns.entry((from, to)).or_default();
            arrival_ns = arrival_ns.max(*busy_ns);
            *busy_ns = arrival_ns;
        }
        self.messages += 1;
        self.network.insert((arrival_ns, self.messages), (to, message));
    }

    fn activation(&mut self, op: OpId) -> ActivationId {
        self.runs.push((op, 0));
        self.runs.len() - 1
    }

    fn state(&mut self, node: NodeId, op: OpId) -> &mut ModelOperator {
        &mut self.states[node.index()][op.index()]
    }

    /// Finishes an activation, which may leave a remainder and may produce a batch.
    fn run(&mut self, node: NodeId, op: OpId, activation: ActivationId) {
        self.runs[activation].1 += 1;
        if self.random.random_bool(0.2) {
            let remainder = self.activation(op);
            self.state(node, op).queue.push_back(remainder);
        }
        if let Some(consumer) = self.consumers[op.index()].filter(|_| self.random.random_bool(0.8)) {
            let to = *self.vertices[consumer.index()].home.choose(&mut self.random).unwrap();
            let batch = self.activation(consumer);
            self.state(node, op).buffered.push((to, batch));
            if self.random.random_bool(0.5) {
                At(self, node).flush(op);
            }
        }
    }
}

struct At<'a>(&'a mut Model, NodeId);

impl Host for At<'_> {
    fn is_idle(&self, op: OpId) -> bool {
        let state = &self.0.states[self.1.index()][op.index()];
        state.queue.is_empty() && state.running.is_empty()
    }

    fn trigger(&mut self, op: OpId) -> bool {
        let At(world, node) = self;
        world.state(*node, op).trigger_rounds += 1;
        let most = if node.0 == 0 { 12 } else { 1 };
        let triggers = if world.state(*node, op).trigger_rounds > 2 { 0 } else { world.random.random_range(0..=most) };
        for _ in 0..triggers {
            let trigger = world.activation(op);
            world.state(*node, op).queue.push_back(trigger);
        }
        triggers > 0
    }

    fn flush(&mut self, op: OpId) -> Sent {
        let At(world, node) = self;
        for (to, batch) in std::mem::take(&mut world.state(*node, op).buffered) {
            let consumer = world.runs[batch].0;
            if to == *node {
                world.state(to, consumer).queue.push_back(batch);
            } else {
                *world.state(*node, op).sent.entry((Target::Operator(consumer), to)).or_default() += 1;
                world.send(Some(*node), Some(to), Message::Batch(consumer, batch));
            }
        }
        world.state(*node, op).sent.clone()
    }
}

struct ModelNode {
    id: NodeId,
    tracker: Tracker,
    requester: Option<Requester>,
    eager: bool,
}

impl ModelNode {
    fn unblocked(&self, world: &Model) -> Vec<OpId> {
        let live = |op: &OpId| !self.tracker.is_blocked(*op) && !self.tracker.has_ended(*op);
        let ops = (0..world.vertices.len()).map(OpId::at);
        ops.filter(|op| world.vertices[op.index()].home.contains(&self.id)).filter(live).collect()
    }

    /// The operator and the number of activations that this node would give to a thief.
    fn steal(&self, world: &Model, request: &Request) -> Option<(OpId, usize)> {
        let queue = |op: OpId| {
            let state = &world.states[self.id.index()][op.index()];
            let candidate =
                Candidate { queued_ns: (state.queue.len() as u64 * ACTIVATION_NS) as f64, ..Candidate::default() };
            CandidateQueue {
                op,
                stolen_at_ns: state.stolen_at_ns,
                candidates: Vec::from_iter((candidate.queued_ns > 0.0).then_some(candidate)),
            }
        };
        let candidates: Vec<_> = self.unblocked(world).into_iter().map(queue).collect();
        let provider =
            Provider { now_ns: world.now_ns, workers: 1, ns_per_byte: 1.0, link_busy_ns: 0, eager: self.eager };
        let steal = choose(provider, &candidates, request).ok()?;
        Some((steal.op, (steal.work_ns as u64).div_ceil(ACTIVATION_NS) as usize))
    }

    fn receive(&mut self, world: &mut Model, message: Message) {
        let me = Some(self.id);
        match message {
            Message::Command(order) => self.tracker.on_command(order),
            Message::Batch(op, batch) => {
                world.state(self.id, op).queue.push_back(batch);
                self.tracker.on_batch(op);
            }
            Message::Solicit(request) => {
                let offer = self.steal(world, &request).map(|(_, count)| Offer { load_ns: count as u64 });
                world.send(me, None, Message::Offer(self.id, request.node, offer));
            }
            Message::Grant(request) | Message::Starving(request) => {
                let answer = self.steal(world, &request).map_or(Message::Refused, |(op, count)| {
                    self.tracker.on_work_given(op, request.node);
                    Message::StolenWork(op, world.state(self.id, op).queue.drain(..count).collect())
                });
                world.send(me, Some(request.node), answer);
            }
            Message::Refused => self.requester.as_mut().unwrap().on_refusal(world.now_ns),
            Message::StolenWork(op, activations) => {
                world.state(self.id, op).stolen_at_ns = Some(world.now_ns);
                world.state(self.id, op).queue.extend(activations);
                self.tracker.on_stolen_work(op);
                self.requester.as_mut().unwrap().on_stolen_work(world.now_ns, true);
            }
            Message::Report(_) | Message::Offer(..) => unreachable!("these go to the coordinator"),
        }
    }

    /// Lets a worker start or finish an activation, and then does what the scheduler would.
    fn step(&mut self, world: &mut Model) {
        let unblocked = self.unblocked(world);
        if let Some(&op) = unblocked.choose(&mut world.random) {
            let finish = world.random.random_bool(0.5);
            let state = world.state(self.id, op);
            if !finish {
                state.running.extend(state.queue.pop_front());
            } else if let Some(activation) = state.running.pop() {
                world.run(self.id, op, activation);
            }
        }
        for &op in &unblocked {
            if let Some(report) = self.tracker.poll(op, &mut At(world, self.id)) {
                world.send(Some(self.id), None, Message::Report(report));
            }
        }
        let starving = !unblocked.is_empty() && unblocked.iter().all(|op| world.state(self.id, *op).queue.is_empty());
        if let Some(ask) = self.requester.as_mut().and_then(|requester| requester.poll(world.now_ns, starving)) {
            let wants = unblocked.into_iter().map(|op| Want { op, copies: vec![] }).collect();
            let request = Request { node: self.id, workers: 1, free_bytes: 1 << 30, starved_ns: 0, rivals: 0, wants };
            let to = if let Ask::Peer(peer) = ask { Some(peer) } else { None };
            world.send(Some(self.id), to, Message::Starving(request));
        }
    }
}

#[derive(Default)]
struct RunCounts {
    steals: usize,
    end_messages: usize,
    /// The messages that end detection needs when nothing is stolen: a report from each node of the home, and one to
    /// every node.
    end_messages_min: usize,
    /// What one round of phase two for every operator adds.
    phase_two_messages: usize,
}

fn simulate(seed: u64, settings: &Settings) -> RunCounts {
    let mut world = Model::new(seed);
    let count = world.states.len();
    let node = |id| ModelNode {
        id,
        tracker: Tracker::new(&world.vertices, id),
        requester: Requester::new(id, count, settings, seed),
        eager: settings.sharing == Sharing::Always,
    };
    let mut nodes: Vec<ModelNode> = (0..count).map(NodeId::at).map(node).collect();
    let (mut detector, mut broker) =
        (Detector::new(&world.vertices, count), Broker::new(count, settings.sharing == Sharing::Always, 0));
    let end_messages_min = world.vertices.iter().map(|vertex| vertex.home.len() + count).sum();
    let phase_two_messages = world.vertices.iter().map(|vertex| 2 * vertex.home.len()).sum();
    let mut outcome = RunCounts { end_messages_min, phase_two_messages, ..RunCounts::default() };

    for _ in 0..STEPS_MAX {
        if detector.result_batches().is_some() {
            assert!(world.runs.iter().all(|(_, runs)| *runs == 1), "seed {seed}: an activation did not run once");
            return outcome;
        }
        world.now_ns += 2 * ACTIVATION_NS / count as u64;
        nodes[world.random.random_range(0..count)].step(&mut world);
        while let Some(next) = world.network.first_entry().filter(|next| next.key().0 <= world.now_ns) {
            let steps = match next.remove() {
                (Some(node), message) => {
                    outcome.steals += usize::from(matches!(message, Message::StolenWork(..)));
                    nodes[node.index()].receive(&mut world, message);
                    continue;
                }
                (None, Message::Starving(request)) => broker.on_starving(0, request),
                (None, Message::Offer(from, to, offer)) => Vec::from_iter(broker.on_offer(0, from, to, offer)),
                (None, Message::Report(report)) => {
                    let orders = detector.on_report(report);
                    outcome.end_messages += 1 + orders.len();
                    if let Some((_, termination::EndCommand::Ended { op, .. })) = orders.first() {
                        let unrun = world.runs.iter().any(|(of, runs)| of == op && *runs == 0);
                        let unsent = world.states.iter().any(|node| !node[op.index()].buffered.is_empty());
                        assert!(!unrun && !unsent, "seed {seed}: operator {op} ended early");
                    }
                    orders.into_iter().for_each(|(to, order)| world.send(None, Some(to), Message::Command(order)));
                    continue;
                }
                (None, _) => unreachable!("these go to nodes"),
            };
            for step in steps {
                match step {
                    BrokerAction::Solicit(to, request) => world.send(None, Some(to), Message::Solicit(request)),
                    BrokerAction::Grant(to, request) => world.send(None, Some(to), Message::Grant(request)),
                    BrokerAction::Refuse(to) => world.send(None, Some(to), Message::Refused),
                }
            }
        }
    }
    panic!("seed {seed}: the query did not end");
}

#[test]
fn without_sharing_an_end_takes_two_messages_per_node() {
    for seed in 0..1000 {
        let outcome = simulate(seed, &Settings { sharing: Sharing::Off, ..Settings::default() });
        assert_eq!((outcome.steals, outcome.end_messages), (0, outcome.end_messages_min), "seed {seed}");
    }
}

fn steal_and_end(broker: settings::Broker) {
    let (mut steals, mut repeated_rounds) = (0, 0);
    for seed in 0..1000 {
        let sharing = if seed % 2 == 0 { Sharing::Always } else { Sharing::On };
        let outcome = simulate(seed, &Settings { sharing, broker, ..Settings::default() });
        steals += outcome.steals;
        repeated_rounds += usize::from(outcome.end_messages > outcome.end_messages_min + outcome.phase_two_messages);
    }
    assert!(steals > 1000 && repeated_rounds > 10, "the runs are too tame: {steals} steals, {repeated_rounds} repeats");
}

#[test]
fn brokered_steals_lose_nothing_and_end() {
    steal_and_end(settings::Broker::Coordinator);
}

#[test]
fn random_steals_lose_nothing_and_end() {
    steal_and_end(settings::Broker::Random);
}
