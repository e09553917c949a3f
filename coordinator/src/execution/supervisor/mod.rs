//! Supervising one query: end detection, brokering steals, committing waves, and passing its rows on.

mod choices;
mod moves;
mod reports;
mod stragglers;
mod waves;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use evenkeel_common::env::Env;
use evenkeel_common::metrics::trace::{EventKind, Events};
use evenkeel_common::plan::{Kind, Plan, Target};
use evenkeel_common::settings::{Settings, Sharing};
use evenkeel_common::{Error, NodeId, OpId, QueryId, Result};
use evenkeel_protocol::messages::{Command, NodeEvent, ToNode};
use evenkeel_protocol::stealing::{Broker, BrokerAction};
use evenkeel_protocol::termination::{self, Detector, Vertex};
use futures::future::OptionFuture;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};

use self::choices::OpenChoice;
use self::moves::Moves;
use self::stragglers::RollCall;
use self::waves::Waves;
use super::Launch;
use super::running::{Delivery, Failure};
use crate::admission::Ticket;
use crate::cluster::{Cluster, Members, QueryEvent};
use crate::recovery::{Epoch, Pipeline};

pub struct Supervisor {
    env: Env,
    cluster: Arc<Cluster>,
    settings: Settings,
    began_ns: u64,
    query: QueryId,
    plan: Arc<Plan>,
    members: Members,
    detector: Detector,
    broker: Broker,
    needing_no_input: BTreeSet<(OpId, NodeId)>,
    has_stopped_any: bool,
    result_batches: u64,
    client: UnboundedSender<Result<Delivery, Failure>>,
    events: Option<Events>,
    ticket: Option<Ticket>,
    choice: OpenChoice,
    epoch: Epoch,
    waves: Waves,
    moves: Moves,
    roll_call: Option<RollCall>,
    /// By node, the time of each operator that it has last told of.
    busy_ns: Vec<Vec<u64>>,
    /// The operators that have ended.
    pub ended: Arc<AtomicUsize>,
}

impl Supervisor {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        query: QueryId,
        (launch, pipelines): (Launch, Vec<Pipeline>),
        settings: &Settings,
        client: UnboundedSender<Result<Delivery, Failure>>,
    ) -> Self {
        let (Launch { plan, members, traced, ticket, epoch, patience, may_grow, .. }, env) = (launch, &cluster.env);
        // Where nodes are being lost, something must be committed before the next is.
        let wave_time = settings.wave_time.min(patience.map_or(Duration::MAX, |time| 2 * time));
        let mut events = traced.then(Events::default);
        if let Some(events) = &mut events {
            let of_operators = plan.iter().flat_map(|(id, op)| op.decisions.iter().map(move |made| (Some(id), made)));
            for (op, decision) in plan.decisions.iter().map(|made| (None, made)).chain(of_operators) {
                events.push(env.now_ns(), EventKind::Decided { op, decision: decision.clone() });
            }
        }
        Self {
            env: env.clone(),
            cluster: cluster.clone(),
            settings: settings.clone(),
            began_ns: env.now_ns(),
            query,
            epoch,
            waves: Waves::new(pipelines, &plan, members.len(), env.now_ns(), wave_time),
            moves: Moves::new(cluster.members(), may_grow),
            roll_call: patience.map(RollCall::new),
            busy_ns: vec![vec![0; plan.operators.len()]; members.len()],
            detector: Detector::new(&Vertex::all(&plan), members.len()),
            broker: Broker::new(members.len(), settings.sharing == Sharing::Always, env.now_ns()),
            plan,
            members,
            needing_no_input: BTreeSet::new(),
            has_stopped_any: false,
            result_batches: 0,
            client,
            events,
            ticket: Some(ticket),
            choice: OpenChoice::default(),
            ended: Arc::default(),
        }
    }

    pub async fn run(mut self, mut inbox: UnboundedReceiver<QueryEvent>, timeout: impl Future<Output = Error>) {
        let mut timeout = std::pin::pin!(timeout);
        let (clock, has_waves) = (self.env.clock.clone(), self.epoch.ledger.lock().backup.is_some());
        let mut tick = has_waves.then(|| clock.sleep(self.waves.time_min));
        let lifetime = async {
            while self.detector.result_batches() != Some(self.result_batches) {
                let event = tokio::select! {
                    biased;
                    error = &mut timeout => return Err(error.into()),
                    Some(()) = OptionFuture::from(tick.as_mut()) => {
                        tick = Some(clock.sleep(self.waves.time_min / 4));
                        self.watch_stragglers()?;
                        self.watch_members()?;
                        self.consider_wave()?;
                        continue;
                    }
                    event = inbox.recv() => event,
                };
                let (node, event) = match event {
                    Some(QueryEvent::Replaced) => break,
                    Some(QueryEvent::Resumed) => {
                        self.resume()?;
                        continue;
                    }
                    other => match self.node_event(other)? {
                        Some(found) => found,
                        None => continue,
                    },
                };
                if let (NodeEvent::WorkEstimateExceeded, 0) = (&event, self.result_batches) {
                    return Err(Failure::WorkEstimateExceeded);
                }
                self.on_node_event(node, event)?;
            }
            self.ticket = None;
            self.client.send(Ok(Delivery::LastRow)).ok();
            self.collect_reports(&mut inbox).await
        };
        let ending = lifetime.await;
        self.ticket = None;
        if let Err(failure) = &ending {
            if failure.is_transient() {
                let reports = self.reports_so_far(&mut inbox, failure).await;
                self.client.send(Ok(Delivery::Abandoned(reports))).ok();
            }
            self.broadcast(&Command::Cancel).ok();
        }
        self.client.send(ending.map(Delivery::Reports)).ok();
    }

    async fn next_node_event(&self, inbox: &mut UnboundedReceiver<QueryEvent>) -> Result<(NodeId, NodeEvent), Failure> {
        loop {
            if let Some(found) = self.node_event(inbox.recv().await)? {
                return Ok(found);
            }
        }
    }

    /// Acts on what is not a node's news of a sound query.
    fn node_event(&self, event: Option<QueryEvent>) -> Result<Option<(NodeId, NodeEvent)>, Failure> {
        match event.ok_or_else(|| Error::cluster("the coordinator is stopping"))? {
            QueryEvent::NodeEvent(node, NodeEvent::Failed(error)) => Err(self.located(node, error).into()),
            QueryEvent::NodeEvent(node, NodeEvent::Cut { peer, cause }) => {
                let [from, to] = [node, peer].map(|end| self.members[end.index()].clone());
                let error =
                    Error::cluster(format!("{} lost its link to {}: {cause}", from.member.name, to.member.name));
                Err(Failure::Cut([from, to], error))
            }
            QueryEvent::NodeEvent(node, NodeEvent::SegmentDropped) => {
                let name = &self.members[node.index()].member.name;
                Err(Error::cluster(format!("{name} needed the memory of some committed rows")).into())
            }
            QueryEvent::NodeEvent(node, event) => Ok(Some((node, event))),
            QueryEvent::Taken { node, op, bytes } => {
                Ok(self.send(node, Command::Credit { op, bytes }).map(|()| None)?)
            }
            QueryEvent::Resumed | QueryEvent::Replaced => Err(Error::internal("a choice came out of turn").into()),
            QueryEvent::Failed(error) => Err(error.into()),
        }
    }

    /// Adds the node's name to an error that may be specific to that node.
    fn located(&self, node: NodeId, error: Error) -> Error {
        let name = &self.members[node.index()].member.name;
        match error {
            Error::Cluster(cause) => Error::Invalid(format!("{cause} (on {name})")),
            Error::Internal(cause) => Error::Internal(format!("{cause} (on {name})")),
            Error::File { path, cause } if self.members.len() > 1 => {
                Error::File { path, cause: format!("{cause} (on {name})") }
            }
            other => other,
        }
    }

    fn send(&self, node: NodeId, command: Command) -> Result<()> {
        self.members[node.index()].outbox.send(ToNode::Query(self.query, command))
    }

    fn broadcast(&self, command: &Command) -> Result<()> {
        (0..self.members.len()).try_for_each(|node| self.send(NodeId::at(node), command.clone()))
    }

    fn on_node_event(&mut self, node: NodeId, event: NodeEvent) -> Result<(), Failure> {
        let sent = match event {
            NodeEvent::End(report) => {
                let commands = self.detector.on_report(report);
                if let Some((_, termination::EndCommand::Ended { op, .. })) = commands.first()
                    && self.plan[*op].repeated_by.is_none()
                {
                    self.ended.fetch_add(1, Relaxed);
                    self.broker.on_operator_end();
                    self.events
                        .iter_mut()
                        .for_each(|events| events.push(self.env.now_ns(), EventKind::Ended { op: *op }));
                }
                return self.announce(commands);
            }
            NodeEvent::Settled(report) => return self.on_settled(node, report),
            NodeEvent::Copied { segment, is_held } => return self.on_copied(node, segment, is_held),
            NodeEvent::Sizes(rows) => {
                self.choice.add(rows);
                Ok(())
            }
            NodeEvent::Iterated(op) => {
                self.detector.on_iterated(op);
                Ok(())
            }
            // That holds for one iteration only, and a stop is for good.
            NodeEvent::NeedsNoInput(op) if self.plan[op].repeated_by.is_some() => Ok(()),
            NodeEvent::NeedsNoInput(op) => {
                self.needing_no_input.insert((op, node));
                if !self.plan[op].home.iter().all(|node| self.needing_no_input.contains(&(op, *node))) {
                    return Ok(());
                }
                let stopped = serving_only(&self.plan, op);
                self.has_stopped_any = true;
                self.waves.on_stop(&stopped);
                self.broadcast(&Command::Stop(stopped))
            }
            NodeEvent::Present => {
                self.on_present(node);
                Ok(())
            }
            NodeEvent::WorkEstimateExceeded => Ok(()),
            NodeEvent::Rows { op, payload } => {
                self.result_batches += 1;
                self.waves.uncommitted_result_bytes += payload.credit_bytes();
                self.client.send(Ok(Delivery::Rows { node, op, payload })).ok();
                return self.try_to_end_wave();
            }
            NodeEvent::Starving(request) => {
                self.broker.on_starving(self.env.now_ns(), request).into_iter().try_for_each(|step| self.take(step))
            }
            NodeEvent::Offer { requester, offer } => self
                .broker
                .on_offer(self.env.now_ns(), node, requester, offer.ok())
                .map_or(Ok(()), |step| self.take(step)),
            NodeEvent::Holding { op, buckets } => {
                let told = self.broker.on_holding(node, op, &buckets);
                let command = Command::Reroute { op, holder: node, buckets };
                told.into_iter().try_for_each(|told| self.send(told, command.clone()))
            }
            NodeEvent::Adopted { build, buckets } => self.broadcast(&Command::Adopted { build, owner: node, buckets }),
            NodeEvent::Pong { .. }
            | NodeEvent::Failed(_)
            | NodeEvent::Cut { .. }
            | NodeEvent::SegmentDropped
            | NodeEvent::Finished(_) => Err(Error::internal("a message came out of turn")),
        };
        Ok(sent?)
    }

    fn take(&self, step: BrokerAction) -> Result<()> {
        match step {
            BrokerAction::Solicit(node, request) => self.send(node, Command::Solicit(request)),
            BrokerAction::Grant(node, request) => self.send(node, Command::Grant(request)),
            BrokerAction::Refuse(node) => self.send(node, Command::Refused),
        }
    }
}

/// `op`, and the operators whose rows go nowhere else. A store may have other readers, so it is left out.
fn serving_only(plan: &Plan, op: OpId) -> Vec<OpId> {
    let (mut found, mut unvisited) = (BTreeSet::new(), vec![op]);
    while let Some(op) = unvisited.pop() {
        if !matches!(plan[op].kind, Kind::Store | Kind::Inherit { .. }) && found.insert(op) {
            unvisited.extend(plan.producers(Target::Operator(op)).chain(plan.partner(op)));
        }
    }
    found.into_iter().collect()
}
