//! The scheduler: the one task that receives a node's messages and hands them to its queries.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use evenkeel_common::trace::now_ns;
use evenkeel_common::{Error, QueryId, Result, catch_panic};
use evenkeel_protocol::message::{Across, Down, Member, Start, Up};
use evenkeel_protocol::transport::{Endpoint, Link, Outbox, Peer};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::memory::Budget;
use crate::query::{Post, Query, Resources};
use crate::worker::Pool;

/// How long a peer's message waits for the coordinator's start of its query.
const START_DELAY_MAX: Duration = Duration::from_secs(60);

/// A node's workers and memory. Dropping it ends the workers.
pub struct Node(Resources);

impl Drop for Node {
    fn drop(&mut self) {
        self.0.pool.close();
    }
}

impl Node {
    /// Starts the workers.
    pub fn new(workers: usize, memory_bytes: u64) -> Result<Self> {
        Ok(Self(Resources { pool: Pool::start(workers)?, budget: Budget::new(memory_bytes), footers: Arc::default() }))
    }

    /// Its number of workers.
    pub fn workers(&self) -> usize {
        self.0.pool.workers
    }

    /// Works for a coordinator until the link to it ends, and tells why it did. Peers connect to `endpoint`.
    /// It must run on a runtime with one thread.
    pub async fn serve(&self, mut link: Link<Up, Down>, endpoint: Option<&Endpoint>) -> Error {
        let queries = Arc::new(Queries {
            running: DashMap::new(),
            latest: watch::Sender::new(QueryId(0)),
            pool: self.0.pool.clone(),
        });
        let mut scheduler =
            Scheduler { resources: &self.0, outbox: link.outbox.clone(), endpoint, peers: HashMap::new(), queries };
        let mut readers = JoinSet::new();
        loop {
            let deadline_ns = scheduler.poll_sharing();
            let wait = Duration::from_nanos(deadline_ns.map_or(0, |deadline_ns| deadline_ns.saturating_sub(now_ns())));
            tokio::select! {
                message = link.receive() => match message {
                    Ok(message) => scheduler.on_message(message),
                    Err(cause) => return cause,
                },
                Some(incoming) = async { endpoint?.accept().await } => {
                    let queries = scheduler.queries.clone();
                    readers.spawn(incoming.serve(move |message| queries.clone().deliver(message)));
                }
                Some(ending) = readers.join_next() => {
                    ending.into_iter().filter_map(Result::err).for_each(|cause| tracing::warn!("{cause}"));
                }
                () = self.0.pool.starving.notified() => {}
                () = async { tokio::time::sleep(wait).await }, if deadline_ns.is_some() => {}
            }
        }
    }
}

struct Queries {
    running: DashMap<QueryId, Arc<Query>>,
    /// The last that was started. One before it that is not running is over.
    latest: watch::Sender<QueryId>,
    pool: Arc<Pool>,
}

impl Queries {
    fn get(&self, query: QueryId) -> Option<Arc<Query>> {
        self.running.get(&query).map(|query| query.clone())
    }

    async fn deliver(self: Arc<Self>, Across { query, from, parcel }: Across) {
        // A quick peer's rows can get here before the plan does.
        if *self.latest.borrow() < query {
            let mut latest = self.latest.subscribe();
            tokio::time::timeout(START_DELAY_MAX, latest.wait_for(|latest| *latest >= query)).await.ok();
        }
        if let Some(query) = self.get(query) {
            query.check(catch_panic(|| query.on_parcel(from, parcel)));
            // The message may have been a refusal, or credit, after which the node may want to ask again.
            if self.pool.has_sleeper() {
                self.pool.starving.notify_one();
            }
        }
    }
}

struct Scheduler<'a> {
    resources: &'a Resources,
    outbox: Outbox<Up>,
    endpoint: Option<&'a Endpoint>,
    peers: HashMap<SocketAddr, Peer>,
    queries: Arc<Queries>,
}

impl Scheduler<'_> {
    fn on_message(&mut self, message: Down) {
        match message {
            Down::Members(others) => {
                self.peers.retain(|address, _| others.iter().any(|member| member.address == Some(*address)));
                others.iter().for_each(|member| drop(self.peer(member)));
            }
            Down::Start(start) => self.start(*start),
            Down::Query(id, order) => {
                let Some(query) = self.queries.get(id) else { return };
                if query.check(catch_panic(|| query.on_order(order))) == Some(false) {
                    self.queries.running.remove(&id);
                    query.close();
                }
            }
        }
    }

    fn peer(&mut self, member: &Member) -> Option<Peer> {
        let (endpoint, address) = self.endpoint.zip(member.address)?;
        Some(self.peers.entry(address).or_insert_with(|| Peer::new(endpoint, address)).clone())
    }

    fn start(&mut self, start: Start) {
        let members = start.members.iter().enumerate();
        let peers = members.map(|(at, member)| if at == start.me.index() { None } else { self.peer(member) }).collect();
        let (id, post) = (start.query, Post::new(&start, self.outbox.clone(), peers));
        match catch_panic(|| Query::start(start, post.clone(), self.resources)) {
            Ok(query) => drop(self.queries.running.insert(id, query)),
            Err(error) => post.fail(error),
        }
        self.queries.latest.send_replace(id);
    }

    /// Lets each query ask for work. Returns when to do so again at the latest.
    fn poll_sharing(&self) -> Option<u64> {
        self.queries.running.iter().filter_map(|query| query.check(query.poll_sharing()).flatten()).min()
    }
}

impl Drop for Scheduler<'_> {
    fn drop(&mut self) {
        self.queries.running.iter().for_each(|query| query.close());
        self.queries.running.clear();
    }
}
