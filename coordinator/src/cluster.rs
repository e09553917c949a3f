//! The nodes that are there now, and the way from their messages to the queries that they concern.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use evenkeel_common::plan::Plan;
use evenkeel_common::settings::Settings;
use evenkeel_common::{Error, NodeId, QueryId, Result};
use evenkeel_protocol::codec;
use evenkeel_protocol::message::{Down, Member, Sealed, Start, Up};
use evenkeel_protocol::transport::{Endpoint, Link, Outbox};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::watch;

use crate::execution::{Event, Execution, Running};

/// A member, and the way to it.
#[derive(Debug)]
pub(crate) struct Attached {
    pub member: Member,
    pub outbox: Outbox<Down>,
}

/// The members that one query runs on, in name order.
pub(crate) type Members = Vec<Arc<Attached>>;

#[derive(Debug)]
struct Queries {
    next: QueryId,
    running: HashMap<QueryId, (Members, UnboundedSender<Event>)>,
}

/// The coordinator's view of its nodes.
#[derive(Debug)]
pub struct Cluster {
    runtime: Handle,
    members: watch::Sender<Members>,
    queries: Mutex<Queries>,
}

impl Cluster {
    /// A cluster without nodes, whose tasks run on `runtime`.
    pub fn new(runtime: Handle) -> Arc<Self> {
        // Ids go on rising across a restart, so a late message about an old query is never taken for a new one's.
        let next = QueryId(SystemTime::UNIX_EPOCH.elapsed().map_or(1, |since| since.as_micros() as u64));
        let queries = Mutex::new(Queries { next, running: HashMap::new() });
        Arc::new(Self { runtime, members: watch::Sender::default(), queries })
    }

    /// Admits the nodes that connect to `endpoint`.
    pub fn listen(self: &Arc<Self>, endpoint: Endpoint) {
        let cluster = self.clone();
        self.runtime.spawn(async move {
            while let Some(incoming) = endpoint.accept().await {
                let cluster = cluster.clone();
                tokio::spawn(async move {
                    match Link::admit(incoming).await {
                        Ok((member, link)) => cluster.attach(member, link),
                        Err(cause) => tracing::warn!("{cause}"),
                    }
                });
            }
        });
    }

    /// Makes a node a member for as long as its link lasts.
    pub fn attach(self: &Arc<Self>, member: Member, mut link: Link<Down, Up>) {
        self.lose(&member.name, "it has started again");
        tracing::info!("{} joined", member.name);
        let attached = Arc::new(Attached { member, outbox: link.outbox.clone() });
        self.change_members(|members| members.push(attached.clone()));
        let cluster = self.clone();
        self.runtime.spawn(async move {
            let cause = loop {
                match link.receive().await {
                    Ok(Up::Query(query, node, notice)) => cluster.tell(query, Event::Notice(node, notice)),
                    Err(cause) => break cause,
                }
            };
            cluster.detach(&attached, &cause.to_string());
        });
    }

    /// Takes a node out of the cluster, and fails the queries that run on it.
    pub fn lose(&self, name: &str, cause: &str) {
        self.members().iter().filter(|node| node.member.name == name).for_each(|node| self.detach(node, cause));
    }

    fn detach(&self, lost: &Arc<Attached>, cause: &str) {
        let is_lost = |node: &Arc<Attached>| Arc::ptr_eq(node, lost);
        let queries = self.queries.lock();
        if self.members().iter().any(is_lost) {
            tracing::info!("{} left: {cause}", lost.member.name);
            self.change_members(|members| members.retain(|node| !is_lost(node)));
        }
        for (_, events) in queries.running.values().filter(|(members, _)| members.iter().any(is_lost)) {
            events.send(Event::Failed(Error::cluster(format!("lost {}: {cause}", lost.member.name)))).ok();
        }
    }

    fn change_members(&self, change: impl FnOnce(&mut Members)) {
        self.members.send_modify(|members| {
            change(members);
            // By length first, so that node-2 comes before node-10.
            members.sort_by_key(|node| (node.member.name.len(), node.member.name.clone()));
            for node in members.iter() {
                let others = members.iter().filter(|other| !Arc::ptr_eq(node, other));
                node.outbox.send(Down::Members(others.map(|other| other.member.clone()).collect())).ok();
            }
        });
    }

    /// Waits until there are at least `count` nodes.
    pub async fn wait_for_nodes(&self, count: usize) {
        self.members.subscribe().wait_for(|members| members.len() >= count).await.ok();
    }

    pub(crate) fn members(&self) -> Members {
        self.members.borrow().clone()
    }

    fn tell(&self, query: QueryId, event: Event) {
        if let Some((_, events)) = self.queries.lock().running.get(&query) {
            events.send(event).ok();
        }
    }

    /// Starts a plan that was made for `members`.
    pub(crate) fn start(
        self: &Arc<Self>,
        plan: Arc<Plan>,
        members: Members,
        settings: &Settings,
        traced: bool,
    ) -> Result<Running> {
        let is_in_process = members.iter().all(|node| node.outbox.is_in_process());
        let sealed = if is_in_process { Sealed::Plain(plan.clone()) } else { Sealed::Encoded(codec::encode(&plan)?) };
        let (events, inbox) = unbounded_channel();

        // Under the lock, so that every node hears of queries in the order of their ids.
        let mut queries = self.queries.lock();
        let present = self.members();
        if let Some(lost) = members.iter().find(|node| !present.iter().any(|other| Arc::ptr_eq(node, other))) {
            return Err(Error::cluster(format!("lost {} while the statement was planned", lost.member.name)));
        }
        let query = queries.next;
        queries.next.0 += 1;
        queries.running.insert(query, (members.clone(), events.clone()));
        let mut start = Start {
            query,
            me: NodeId(0),
            members: members.iter().map(|node| node.member.clone()).collect(),
            settings: settings.clone(),
            traced,
            plan: sealed,
        };
        for node in &members {
            node.outbox
                .send(Down::Start(Box::new(start.clone())))
                .unwrap_or_else(|error| drop(events.send(Event::Failed(error))));
            start.me.0 += 1;
        }
        drop(queries);

        let (execution, running) = Execution::new(query, plan, members, traced, events);
        let cluster = self.clone();
        self.runtime.spawn(async move {
            execution.run(inbox).await;
            cluster.queries.lock().running.remove(&query);
        });
        Ok(running)
    }
}
