//! The cluster's membership, and the routing of each node's messages to the queries that they concern.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, SystemTime};

use evenkeel_common::env::Env;
use evenkeel_common::limits::OnDrop;
use evenkeel_common::{BackupId, Error, NodeId, OpId, QueryId, Result};
use evenkeel_protocol::messages::{Load, Member, NodeEvent, Question, Reply, Start, ToCoordinator, ToNode};
use evenkeel_protocol::transport::{Endpoint, Link, Outbox};
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{oneshot, watch};

const DRAIN_POLL: Duration = Duration::from_millis(20);

/// A member of the cluster, and the link to it.
#[derive(Debug)]
pub(crate) struct ClusterNode {
    pub member: Member,
    pub joined_ns: u64,
    pub outbox: Outbox<ToNode>,
    pub load: Mutex<Load>,
    /// When it last told the share of a core that its workers get, and that share.
    pub cpu_share: Mutex<Option<(u64, f64)>>,
    /// The callers that wait for its replies, by request number. None once the node is lost.
    pending_replies: Mutex<Option<PendingReplies>>,
}

impl ClusterNode {
    pub fn is_lost(&self) -> bool {
        self.pending_replies.lock().is_none()
    }
}

/// Something that has happened to a running query.
pub(crate) enum QueryEvent {
    NodeEvent(NodeId, NodeEvent),
    /// The client has taken a batch.
    Taken {
        node: NodeId,
        op: OpId,
        bytes: usize,
    },
    /// The plan goes on after its choose node.
    Resumed,
    /// Another plan has taken its place.
    Replaced,
    Failed(Error),
}

type PendingReplies = BTreeMap<u64, oneshot::Sender<Result<Reply>>>;

/// The members that one query runs on, in name order.
pub(crate) type Members = Vec<Arc<ClusterNode>>;

pub(crate) fn has(members: &Members, node: &Arc<ClusterNode>) -> bool {
    members.iter().any(|member| Arc::ptr_eq(member, node))
}

#[derive(Debug)]
struct QueryRoutes {
    next: QueryId,
    running: BTreeMap<QueryId, (Members, UnboundedSender<QueryEvent>)>,
}

/// The coordinator's view of its nodes.
#[derive(Debug)]
pub struct Cluster {
    pub(crate) env: Env,
    members: watch::Sender<Members>,
    queries: Mutex<QueryRoutes>,
    /// For a question or a backup.
    next_number: AtomicU64,
    /// Whether some node has joined since the members were last announced.
    has_newcomers: AtomicBool,
}

impl Cluster {
    pub(crate) fn new(env: &Env) -> Arc<Self> {
        // Ids go on rising across a restart, so a late message about an old query is never taken for a new one's.
        let since_1970 = env.clock.system_time().duration_since(SystemTime::UNIX_EPOCH);
        let next = QueryId(1 + since_1970.unwrap_or_default().as_micros() as u64);
        let queries = Mutex::new(QueryRoutes { next, running: BTreeMap::new() });
        Arc::new(Self {
            env: env.clone(),
            members: watch::Sender::default(),
            queries,
            next_number: AtomicU64::new(0),
            has_newcomers: AtomicBool::new(false),
        })
    }

    /// Admits the nodes that connect to `endpoint`.
    pub fn listen(self: &Arc<Self>, endpoint: Arc<dyn Endpoint>) {
        let cluster = self.clone();
        self.env.spawn(async move {
            while let Some(incoming) = endpoint.accept().await {
                let admitting = cluster.clone();
                cluster.env.spawn(async move {
                    match Link::admit(&admitting.env, incoming).await {
                        Ok((member, link)) => admitting.attach(member, link),
                        Err(cause) => tracing::warn!("{cause}"),
                    }
                });
            }
        });
    }

    /// Makes a node a member for as long as its link lasts.
    pub fn attach(self: &Arc<Self>, member: Member, mut link: Link<ToNode, ToCoordinator>) {
        let (outbox, pending_replies) = (link.outbox.clone(), Mutex::new(Some(PendingReplies::new())));
        let attached = Arc::new(ClusterNode {
            member,
            joined_ns: self.env.now_ns(),
            outbox,
            load: Mutex::default(),
            cpu_share: Mutex::default(),
            pending_replies,
        });
        if let Some(reason) = self.objection_to(&attached.member) {
            tracing::warn!("turned {} away: {reason}", attached.member.name);
            attached.outbox.send(ToNode::Dismissed(reason)).ok();
        } else {
            tracing::info!("{} joined", attached.member.name);
            self.members.send_modify(|members| {
                members.push(attached.clone());
                // By length first, so that node-2 comes before node-10.
                members
                    .sort_by(|a, b| (a.member.name.len(), &a.member.name).cmp(&(b.member.name.len(), &b.member.name)));
            });
            // Nodes that join together are announced together, or the messages would grow with the cube of their number.
            if !self.has_newcomers.swap(true, Relaxed) {
                let cluster = self.clone();
                self.env.spawn(async move { cluster.announce_members() });
            }
        }
        let cluster = self.clone();
        self.env.spawn(async move {
            let cause = loop {
                match link.receive().await {
                    Ok(ToCoordinator::Query(query, node, event)) => {
                        cluster.tell(query, QueryEvent::NodeEvent(node, event))
                    }
                    Ok(ToCoordinator::Reply(number, reply)) => {
                        let asker = attached
                            .pending_replies
                            .lock()
                            .as_mut()
                            .and_then(|pending_replies| pending_replies.remove(&number));
                        asker.and_then(|asker| asker.send(reply).ok());
                    }
                    Ok(ToCoordinator::Load(load)) => *attached.load.lock() = load,
                    Ok(ToCoordinator::CpuShare(share)) => {
                        *attached.cpu_share.lock() = Some((cluster.env.now_ns(), share))
                    }
                    Ok(ToCoordinator::Leaving) => cluster.env.spawn(cluster.clone().drain(attached.clone())),
                    Err(cause) => break cause,
                }
            };
            cluster.detach(&attached, &cause.to_string());
        });
    }

    fn objection_to(&self, newcomer: &Member) -> Option<String> {
        let is_loopback = |member: &Member| member.address.map(|address| address.ip().is_loopback());
        self.members().iter().map(|node| &node.member).find_map(|member| {
            if member.name == newcomer.name {
                // A node that has started again gets in once its old link has timed out.
                return Some(format!("there is already a node named {}; set node.name", member.name));
            }
            let reason = format!(
                "of it and {}, one has a loopback address that the other cannot reach; set node.announce",
                member.name
            );
            (is_loopback(member) != is_loopback(newcomer)).then_some(reason)
        })
    }

    /// Starts nothing more on a node, and dismisses it when its queries have ended or moved.
    async fn drain(self: Arc<Self>, leaving: Arc<ClusterNode>) {
        self.remove(&leaving, "it was asked to stop");
        while self.queries.lock().running.values().any(|(members, _)| has(members, &leaving)) {
            self.env.clock.sleep(DRAIN_POLL).await;
        }
        leaving.outbox.send(ToNode::Dismissed("it has left".into())).ok();
    }

    /// Sends a node a question, and waits for the reply.
    pub(crate) async fn ask(&self, name: &str, question: Question) -> Result<Reply> {
        let absent = || Error::cluster("that node is not in the cluster");
        let node = self.members().into_iter().find(|node| node.member.name == name).ok_or_else(absent)?;
        let (number, (asker, reply)) = (self.next_number.fetch_add(1, Relaxed), oneshot::channel());
        node.pending_replies.lock().as_mut().ok_or_else(absent)?.insert(number, asker);
        node.outbox.send(ToNode::Ask(number, question))?;
        let _withdraw = OnDrop(|| {
            if node.pending_replies.lock().as_mut().and_then(|pending| pending.remove(&number)).is_some() {
                node.outbox.send(ToNode::Withdraw(number)).ok();
            }
        });
        reply.await.map_err(|_| Error::cluster("that node was lost"))?
    }

    /// Takes a node out of the cluster, and fails the queries that run on it.
    pub fn lose(&self, name: &str, cause: &str) {
        self.members().iter().filter(|node| node.member.name == name).for_each(|node| self.detach(node, cause));
    }

    fn remove(&self, node: &Arc<ClusterNode>, cause: &str) {
        if has(&self.members(), node) {
            tracing::info!("{} left: {cause}", node.member.name);
            self.members.send_modify(|members| members.retain(|other| !Arc::ptr_eq(node, other)));
            self.announce_members();
        }
    }

    fn detach(&self, lost: &Arc<ClusterNode>, cause: &str) {
        self.remove(lost, cause);
        *lost.pending_replies.lock() = None;
        for (_, events) in self.queries.lock().running.values().filter(|(members, _)| has(members, lost)) {
            events.send(QueryEvent::Failed(Error::cluster(format!("lost {}: {cause}", lost.member.name)))).ok();
        }
    }

    fn announce_members(&self) {
        self.has_newcomers.store(false, Relaxed);
        let members = self.members.borrow();
        for node in members.iter() {
            let others = members.iter().filter(|other| !Arc::ptr_eq(node, other));
            node.outbox.send(ToNode::Members(others.map(|other| other.member.clone()).collect())).ok();
        }
    }

    /// Waits until there are at least `count` nodes.
    pub async fn wait_for_nodes(&self, count: usize) {
        self.members.subscribe().wait_for(|members| members.len() >= count).await.ok();
    }

    pub(crate) fn members(&self) -> Members {
        self.members.borrow().clone()
    }

    fn tell(&self, query: QueryId, event: QueryEvent) {
        if let Some((_, events)) = self.queries.lock().running.get(&query) {
            events.send(event).ok();
        }
    }

    /// Gives a query its id, and sends each of `members` the message that `start` makes for it. From then on, until
    /// [`Cluster::forget_query`], what happens to the query is sent to `events`.
    pub(crate) fn start_query(
        &self,
        members: &Members,
        events: &UnboundedSender<QueryEvent>,
        start: impl Fn(QueryId, NodeId) -> Start,
    ) -> QueryId {
        // Under the lock, so that every node hears of queries in the order of their ids.
        let (mut queries, present) = (self.queries.lock(), self.members());
        let (query, fail) = (queries.next, |error| _ = events.send(QueryEvent::Failed(error)));
        if let Some(lost) = members.iter().find(|node| !has(&present, node)) {
            fail(Error::cluster(format!("lost {} while the query was planned", lost.member.name)));
        }
        queries.next.0 += 1;
        queries.running.insert(query, (members.clone(), events.clone()));
        for (at, node) in members.iter().enumerate() {
            node.outbox.send(ToNode::Start(Box::new(start(query, NodeId::at(at))))).unwrap_or_else(fail);
        }
        query
    }

    /// An id that no other statement has.
    pub(crate) fn new_backup(&self) -> BackupId {
        BackupId(self.next_number.fetch_add(1, Relaxed))
    }

    pub(crate) fn has_queries(&self) -> bool {
        !self.queries.lock().running.is_empty() || self.members().iter().any(|node| node.load.lock().queries > 0)
    }

    pub(crate) fn forget_query(&self, query: QueryId) {
        self.queries.lock().running.remove(&query);
    }
}
