//! Supervising one query: end detection, brokering steals, and passing its rows on.

mod reports;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use evenkeel_common::env::Env;
use evenkeel_common::metrics::trace::{Events, Happening};
use evenkeel_common::plan::{Kind, Plan, Target};
use evenkeel_common::{Error, NodeId, OpId, QueryId, Result};
use evenkeel_protocol::messages::{Down, Notice, Order};
use evenkeel_protocol::stealing::{Broker, Step};
use evenkeel_protocol::termination::{self, Detector, Vertex};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};

use super::Launch;
use super::running::{Delivery, Failure};
use crate::admission::Ticket;
use crate::cluster::{Event, Members};

pub struct Execution {
    env: Env,
    query: QueryId,
    plan: Arc<Plan>,
    members: Members,
    detector: Detector,
    broker: Broker,
    sated: BTreeSet<(OpId, NodeId)>,
    result_batches: u64,
    client: UnboundedSender<Result<Delivery, Failure>>,
    events: Option<Events>,
    ticket: Option<Ticket>,
    /// The operators that have ended.
    pub ended: Arc<AtomicUsize>,
}

impl Execution {
    pub(super) fn new(
        env: &Env,
        query: QueryId,
        launch: Launch,
        client: UnboundedSender<Result<Delivery, Failure>>,
    ) -> Self {
        let Launch { plan, members, traced, ticket, .. } = launch;
        let mut events = traced.then(Events::default);
        if let Some(events) = &mut events {
            let of_operators = plan.iter().flat_map(|(id, op)| op.decisions.iter().map(move |made| (Some(id), made)));
            for (op, decision) in plan.decisions.iter().map(|made| (None, made)).chain(of_operators) {
                events.push(env.now_ns(), Happening::Decided { op, decision: decision.clone() });
            }
        }
        Self {
            env: env.clone(),
            query,
            detector: Detector::new(&Vertex::all(&plan), members.len()),
            broker: Broker::new(members.len()),
            plan,
            members,
            sated: BTreeSet::new(),
            result_batches: 0,
            client,
            events,
            ticket: Some(ticket),
            ended: Arc::default(),
        }
    }

    pub async fn run(mut self, mut inbox: UnboundedReceiver<Event>, timeout: impl Future<Output = Error>) {
        let mut timeout = std::pin::pin!(timeout);
        let lifetime = async {
            while self.detector.result_batches() != Some(self.result_batches) {
                let (node, notice) = tokio::select! {
                                    biased;
                                    error = &mut timeout => return Err(error.into()),
                notice = self.next_notice(&mut inbox) => notice?,
                                };
                if let (Notice::NotSmall, 0) = (&notice, self.result_batches) {
                    return Err(Failure::NotSmall);
                }
                if let (Notice::Overgrown(op), 0) = (&notice, self.result_batches)
                    && let Some(key) = self.plan.join_of(*op).and_then(|join| join.build_keys.columns.first())
                {
                    return Err(Failure::Overgrown(self.plan[*op].input.field(*key).name().clone()));
                }
                self.on_notice(node, notice)?;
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
            self.broadcast(&Order::Cancel).ok();
        }
        self.client.send(ending.map(Delivery::Reports)).ok();
    }

    async fn next_notice(&self, inbox: &mut UnboundedReceiver<Event>) -> Result<(NodeId, Notice), Failure> {
        loop {
            match inbox.recv().await.ok_or_else(|| Error::cluster("the coordinator is stopping"))? {
                Event::Notice(node, Notice::Failed(error)) => return Err(self.located(node, error).into()),
                Event::Notice(node, Notice::Cut { peer, cause }) => {
                    let [from, to] = [node, peer].map(|end| self.members[end.index()].member.name.clone());
                    let error = Error::cluster(format!("{from} lost its link to {to}: {cause}"));
                    return Err(Failure::Cut([from, to], error));
                }
                Event::Notice(node, notice) => return Ok((node, notice)),
                Event::Taken { node, op, bytes } => self.send(node, Order::Credit { op, bytes })?,
                Event::Failed(error) => return Err(error.into()),
            }
        }
    }

    /// Names the node, where the fault may be that node's alone.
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

    fn send(&self, node: NodeId, order: Order) -> Result<()> {
        self.members[node.index()].outbox.send(Down::Query(self.query, order))
    }

    fn broadcast(&self, order: &Order) -> Result<()> {
        (0..self.members.len()).try_for_each(|node| self.send(NodeId::at(node), order.clone()))
    }

    fn on_notice(&mut self, node: NodeId, notice: Notice) -> Result<()> {
        match notice {
            Notice::End(report) => {
                let orders = self.detector.on_report(report);
                if let Some((_, termination::Order::Ended { op, .. })) = orders.first() {
                    self.ended.fetch_add(1, Relaxed);
                    self.events
                        .iter_mut()
                        .for_each(|events| events.push(self.env.now_ns(), Happening::Ended { op: *op }));
                }
                orders.into_iter().try_for_each(|(node, order)| self.send(node, Order::End(order)))
            }
            Notice::Sated(op) => {
                self.sated.insert((op, node));
                let is_sated = self.plan[op].home.iter().all(|node| self.sated.contains(&(op, *node)));
                if is_sated { self.broadcast(&Order::Stop(serving_only(&self.plan, op))) } else { Ok(()) }
            }
            Notice::Overgrown(_) | Notice::NotSmall => Ok(()),
            Notice::Rows { op, payload } => {
                self.result_batches += 1;
                self.client.send(Ok(Delivery::Rows { node, op, payload })).ok();
                Ok(())
            }
            Notice::Starving(request) => {
                self.broker.on_starving(request).into_iter().try_for_each(|step| self.take(step))
            }
            Notice::Offer { requester, offer } => {
                self.broker.on_offer(node, requester, offer.ok()).map_or(Ok(()), |step| self.take(step))
            }
            Notice::Holding { op, buckets } => {
                let order = Order::Reroute { op, holder: node, buckets };
                self.broker.to_tell_of(node).into_iter().try_for_each(|told| self.send(told, order.clone()))
            }
            Notice::Pong { .. } | Notice::Failed(_) | Notice::Cut { .. } | Notice::Finished(_) => {
                Err(Error::internal("a message came out of turn"))
            }
        }
    }

    fn take(&self, step: Step) -> Result<()> {
        match step {
            Step::Solicit(node, request) => self.send(node, Order::Solicit(request)),
            Step::Grant(node, request) => self.send(node, Order::Grant(request)),
            Step::Refuse(node) => self.send(node, Order::Refused),
        }
    }
}

/// `op`, and the operators that work for nothing else. A store may have other readers, so it is left to finish.
fn serving_only(plan: &Plan, op: OpId) -> Vec<OpId> {
    let (mut found, mut unvisited) = (BTreeSet::new(), vec![op]);
    while let Some(op) = unvisited.pop() {
        if !matches!(plan[op].kind, Kind::Store) && found.insert(op) {
            unvisited.extend(plan.producers(Target::Operator(op)).chain(plan.partner(op)));
        }
    }
    found.into_iter().collect()
}
