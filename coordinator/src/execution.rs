//! One query's life on the coordinator, from its start on the nodes to their reports.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use evenkeel_common::plan::{Kind, Plan, Target};
use evenkeel_common::report::NodeReport;
use evenkeel_common::trace::{Events, Happening, NodeTrace, now_ns};
use evenkeel_common::{Error, NodeId, OpId, QueryId, Result};
use evenkeel_protocol::end::{self, Detector, Vertex};
use evenkeel_protocol::message::{Down, Notice, Order, Payload};
use evenkeel_protocol::sharing::{Broker, Step};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::admission::Ticket;
use crate::cluster::{Attached, Members};

/// A node's clock is read this many times, and the reading with the shortest round trip is kept.
const PINGS: usize = 5;

pub enum Event {
    Notice(NodeId, Notice),
    /// The client has taken a batch.
    Taken {
        node: NodeId,
        op: OpId,
        bytes: usize,
    },
    Failed(Error),
}

/// Why a query ended without its result.
pub enum Failure {
    Error(Error),
    /// A link broke: the node that noticed, the node at its other end, and the error.
    Cut([String; 2], Error),
    /// The replicated build with this first key is far larger than was estimated, and no row has gone out yet.
    Overgrown(String),
    /// It was kept to few nodes and has far more work than was estimated, and no row has gone out yet.
    NotSmall,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// What the client hears. Rows wait here under their edge's credit.
enum Delivery {
    Rows { node: NodeId, op: OpId, payload: Payload },
    LastRow,
    Reports(Reports),
}

/// What the nodes tell once a query is over. Times are on the coordinator's clock.
#[derive(Default)]
pub struct Reports {
    pub figures: Vec<NodeReport>,
    pub traces: Vec<NodeTrace>,
    pub events: Events,
}

/// A query that is about to start.
pub struct Launch {
    pub plan: Arc<Plan>,
    pub members: Members,
    /// The cluster's other nodes.
    pub spared: Members,
    pub traced: bool,
    pub ticket: Ticket,
}

/// The client's end of a query. Dropping it cancels the query.
pub struct Running {
    pub plan: Arc<Plan>,
    /// An empty report for each node that it does not run on.
    pub spared: Vec<NodeReport>,
    deliveries: UnboundedReceiver<Result<Delivery, Failure>>,
    events: UnboundedSender<Event>,
    has_all_rows: bool,
}

impl Running {
    async fn receive(&mut self) -> Result<Delivery, Failure> {
        self.deliveries.recv().await.unwrap_or_else(|| Err(Error::internal("the query ended without a word").into()))
    }

    pub async fn next(&mut self) -> Result<Option<Payload>, Failure> {
        if !self.has_all_rows
            && let Delivery::Rows { node, op, payload } = self.receive().await?
        {
            self.events.send(Event::Taken { node, op, bytes: payload.credit_bytes() }).ok();
            return Ok(Some(payload));
        }
        self.has_all_rows = true;
        Ok(None)
    }

    /// After the last row. The result is whole by then, so a node that is lost now costs only the figures.
    pub async fn reports(&mut self) -> Reports {
        if let Ok(Delivery::Reports(reports)) = self.receive().await { reports } else { Reports::default() }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.events.send(Event::Failed(Error::invalid("cancelled"))).ok();
    }
}

pub struct Execution {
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
    pub fn new(query: QueryId, launch: Launch, events: UnboundedSender<Event>) -> (Self, Running) {
        let (Launch { plan, members, spared, traced, ticket }, (client, deliveries)) = (launch, unbounded_channel());
        let empty = |node: &Arc<Attached>| NodeReport {
            name: node.member.name.clone(),
            workers: node.member.workers,
            ..NodeReport::default()
        };
        let spared = spared.iter().map(empty).collect();
        let running = Running { plan: plan.clone(), spared, deliveries, events, has_all_rows: false };
        let (detector, broker) = (Detector::new(&Vertex::all(&plan), members.len()), Broker::new(members.len()));
        let mut events = traced.then(Events::default);
        if let Some(events) = &mut events {
            let of_operators = plan.iter().flat_map(|(id, op)| op.decisions.iter().map(move |made| (Some(id), made)));
            for (op, decision) in plan.decisions.iter().map(|made| (None, made)).chain(of_operators) {
                events.push(Happening::Decided { op, decision: decision.clone() });
            }
        }
        let (sated, ticket) = (BTreeSet::new(), Some(ticket));
        (
            Self {
                query,
                plan,
                members,
                detector,
                broker,
                sated,
                result_batches: 0,
                client,
                events,
                ticket,
                ended: Arc::default(),
            },
            running,
        )
    }

    pub async fn run(mut self, mut inbox: UnboundedReceiver<Event>, timeout: impl Future<Output = Error>) {
        let mut timeout = std::pin::pin!(timeout);
        let lifetime = async {
            while self.detector.result_batches() != Some(self.result_batches) {
                let (node, notice) = tokio::select! {
                    notice = self.next_notice(&mut inbox) => notice?,
                    error = &mut timeout => return Err(error.into()),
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
        if ending.is_err() {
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
                if let Some((_, end::Order::Ended { op, .. })) = orders.first() {
                    self.ended.fetch_add(1, Relaxed);
                    self.events.iter_mut().for_each(|events| events.push(Happening::Ended { op: *op }));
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

    async fn collect_reports(&mut self, inbox: &mut UnboundedReceiver<Event>) -> Result<Reports, Failure> {
        let offsets_ns = if self.events.is_some() { self.clock_offsets(inbox).await? } else { Vec::new() };
        self.broadcast(&Order::Finish)?;
        let mut finished = Vec::new();
        while finished.len() < self.members.len() {
            if let (node, Notice::Finished(report)) = self.next_notice(inbox).await? {
                finished.push((node, *report));
            }
        }
        finished.sort_by_key(|(node, _)| *node);
        let (figures, traces): (Vec<_>, Vec<_>) = finished.into_iter().map(|(_, report)| report).unzip();
        let mut traces: Vec<NodeTrace> = traces.into_iter().flatten().collect();
        traces.iter_mut().zip(offsets_ns).for_each(|(trace, offset_ns)| trace.shift(offset_ns));
        Ok(Reports { figures, traces, events: self.events.take().unwrap_or_default() })
    }

    /// What to add to each node's clock to get ours. It is right to within half the shortest round trip.
    async fn clock_offsets(&self, inbox: &mut UnboundedReceiver<Event>) -> Result<Vec<i64>, Failure> {
        let mut best = vec![(u64::MAX, 0); self.members.len()];
        for _ in 0..PINGS {
            let (sent_ns, mut pongs) = (now_ns(), 0);
            self.broadcast(&Order::Ping)?;
            while pongs < best.len() {
                if let (node, Notice::Pong { now_ns: theirs_ns }) = self.next_notice(inbox).await? {
                    let trip_ns = now_ns() - sent_ns;
                    let offset_ns = (sent_ns + trip_ns / 2).wrapping_sub(theirs_ns) as i64;
                    best[node.index()] = best[node.index()].min((trip_ns, offset_ns));
                    pongs += 1;
                }
            }
        }
        Ok(best.into_iter().map(|(_, offset_ns)| offset_ns).collect())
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
