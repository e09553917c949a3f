//! The scheduler: the one task that receives a node's messages and hands them to its queries.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dashmap::DashMap;
use evenkeel_common::files::Folder;
use evenkeel_common::trace::now_ns;
use evenkeel_common::{Error, QueryId, Result, catch_panic};
use evenkeel_protocol::message::{Across, Down, Load, Member, Start, Up};
use evenkeel_protocol::transport::{Endpoint, Link, Outbox, Peer};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;

use crate::memory::Budget;
use crate::query::{Post, Query, Resources};
use crate::spill::Disks;
use crate::worker::Pool;
use crate::{disk, pairing};

/// How long a peer's message waits for the coordinator's start of its query.
const START_DELAY_MAX: Duration = Duration::from_secs(60);

const LOAD_PERIOD: Duration = Duration::from_secs(1);

/// A node's workers and memory. Dropping it ends the workers.
pub struct Node {
    resources: Resources,
    /// The folder with this node's own parts of tables, if it has any.
    pub disk: Option<Arc<Folder>>,
}

impl Drop for Node {
    fn drop(&mut self) {
        self.resources.pool.close();
    }
}

impl Node {
    /// Starts the workers. What does not fit in memory goes to the `spill` folders, or else to the temporary one.
    pub fn new(workers: usize, memory_bytes: u64, spill: &[PathBuf]) -> Result<Self> {
        let (disks, pool) = (Disks::start(spill)?, Pool::start(workers)?);
        let sleepers = Arc::downgrade(&pool);
        let budget = Budget::new(memory_bytes, move || sleepers.upgrade().iter().for_each(|pool| pool.wake_all()));
        Ok(Self { resources: Resources { pool, budget, disks, footers: Arc::default() }, disk: None })
    }

    /// How it introduces itself, under `name`, to peers that reach it at `address`.
    pub fn member(&self, name: &str, address: Option<SocketAddr>) -> Member {
        let Resources { pool, budget, .. } = &self.resources;
        Member { name: name.to_owned(), address, workers: pool.workers, memory_bytes: budget.limit_bytes() as u64 }
    }

    /// Works for a coordinator until the link to it ends, and tells why it did. Peers connect to `endpoint`.
    /// It must run on a runtime with one thread.
    pub async fn serve(&self, mut link: Link<Up, Down>, endpoint: Option<&Endpoint>) -> Error {
        let pool = &self.resources.pool;
        let queries =
            Arc::new(Queries { running: DashMap::new(), latest: watch::Sender::new(QueryId(0)), pool: pool.clone() });
        let mut scheduler =
            Scheduler { node: self, outbox: link.outbox.clone(), endpoint, peers: HashMap::new(), queries };
        let mut readers = JoinSet::new();
        let [mut load_timer, mut pairing_timer] = [LOAD_PERIOD, pairing::PERIOD].map(tokio::time::interval);
        load_timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        pairing_timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut last_load = scheduler.clocks();
        loop {
            let deadline_ns = scheduler.poll_sharing();
            let wait = Duration::from_nanos(deadline_ns.map_or(0, |deadline_ns| deadline_ns.saturating_sub(now_ns())));
            tokio::select! {
                message = link.receive() => {
                    if let Err(cause) = message.and_then(|message| scheduler.on_message(message)) {
                        return cause;
                    }
                }
                Some(incoming) = async { endpoint?.accept().await } => {
                    let queries = scheduler.queries.clone();
                    readers.spawn(incoming.serve(move |message| queries.clone().deliver(message)));
                }
                Some(ending) = readers.join_next() => {
                    ending.into_iter().filter_map(Result::err).for_each(|cause| tracing::warn!("{cause}"));
                }
                _ = load_timer.tick() => scheduler.report_load(&mut last_load),
                _ = pairing_timer.tick(), if !scheduler.queries.running.is_empty() => {
                    let running = Vec::from_iter(scheduler.queries.running.iter().map(|query| query.clone()));
                    pairing::adjust(&running, &self.resources);
                }
                () = pool.starving.notified() => {}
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
    node: &'a Node,
    outbox: Outbox<Up>,
    endpoint: Option<&'a Endpoint>,
    peers: HashMap<SocketAddr, Peer>,
    queries: Arc<Queries>,
}

impl Scheduler<'_> {
    /// An error ends the link.
    fn on_message(&mut self, message: Down) -> Result<()> {
        match message {
            Down::Members(others) => {
                self.peers.retain(|address, _| others.iter().any(|member| member.address == Some(*address)));
                others.iter().for_each(|member| drop(self.peer(member)));
            }
            Down::Start(start) => self.start(*start),
            Down::Query(id, order) => {
                let Some(query) = self.queries.get(id) else { return Ok(()) };
                if query.check(catch_panic(|| query.on_order(order))) == Some(false) {
                    self.queries.running.remove(&id);
                    query.close();
                }
            }
            Down::Ask(number, question) => {
                let (folder, outbox) = (self.node.disk.clone(), self.outbox.clone());
                tokio::task::spawn_blocking(move || {
                    let sent =
                        outbox.send_bulk(Up::Reply(number, catch_panic(|| disk::reply(folder.as_deref(), question))));
                    sent.or_else(|unsendable| outbox.send(Up::Reply(number, Err(unsendable))))
                });
            }
            Down::Dismissed(reason) => return Err(Error::Cluster(reason)),
        }
        Ok(())
    }

    /// The time, and how much of it a worker and the disks have been busy.
    fn clocks(&self) -> [u64; 3] {
        let Resources { pool, disks, .. } = &self.node.resources;
        [now_ns(), pool.busy_ns.load(Relaxed) / pool.workers as u64, disks.meter.totals().0]
    }

    /// `last` holds the clocks at the last report.
    fn report_load(&self, last: &mut [u64; 3]) {
        let then = std::mem::replace(last, self.clocks());
        let share = |clock: usize| ((last[clock] - then[clock]) as f64 / (last[0] - then[0]).max(1) as f64).min(1.0);
        let load = Load {
            busy: share(1),
            disk_busy: share(2),
            memory_bytes: self.node.resources.budget.used_bytes() as u64,
            queries: self.queries.running.len(),
        };
        self.outbox.send(Up::Load(load)).ok();
    }

    fn peer(&mut self, member: &Member) -> Option<Peer> {
        let (endpoint, address) = self.endpoint.zip(member.address)?;
        Some(self.peers.entry(address).or_insert_with(|| Peer::new(endpoint, address)).clone())
    }

    fn start(&mut self, start: Start) {
        let members = start.members.iter().enumerate();
        let peers = members.map(|(at, member)| if at == start.me.index() { None } else { self.peer(member) }).collect();
        let (id, post) = (start.query, Post::new(&start, self.outbox.clone(), peers));
        match catch_panic(|| Query::start(start, post.clone(), &self.node.resources)) {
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
