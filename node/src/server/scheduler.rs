//! The scheduler: the one task that acts on the coordinator's messages to a node.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use evenkeel_common::limits::Limits;
use evenkeel_common::{Error, Result, catch_panic};
use evenkeel_protocol::messages::{Command, Load, Member, Question, Reply, Start, ToCoordinator, ToNode};
use evenkeel_protocol::transport::{Endpoints, Link, Outbox, Peer};
use evenkeel_storage::table::Folder;
use futures::future::OptionFuture;
use tokio::sync::watch;

use super::running::RunningQueries;
use super::{own_tables, pairing};
use crate::exchange::Messenger;
use crate::fragment::Resources;
use crate::query::Query;
use crate::uplink::Uplink;

const LOAD_PERIOD: Duration = Duration::from_secs(1);

pub async fn run(
    resources: &Resources,
    disk: Option<&Arc<Folder>>,
    mut link: Link<ToCoordinator, ToNode>,
    endpoints: Option<&Endpoints>,
) -> Error {
    let (Resources { env, pool, .. }, outbox) = (resources, link.outbox.clone());
    let queries = RunningQueries::new(env);
    // The network threads take connections for as long as this is there.
    let serving = watch::Sender::new(());
    for thread in endpoints.into_iter().flat_map(Endpoints::all) {
        thread.env.spawn(queries.clone().serve_peers(thread.clone(), serving.subscribe()));
    }
    let mut scheduler =
        Scheduler { resources, disk, outbox, endpoints, peers: BTreeMap::new(), queries, questions: BTreeMap::new() };
    let (mut last_load, mut disk_bytes) = (scheduler.clocks(), 0);
    let [mut load_timer, mut pairing_timer] = [Duration::ZERO; 2].map(|at_once| env.clock.sleep(at_once));
    loop {
        let deadline_ns = scheduler.poll_stealing();
        let until = |deadline_ns: u64| env.clock.sleep(Duration::from_nanos(deadline_ns.saturating_sub(env.now_ns())));
        // The rarer events come first, so that a flood of messages cannot starve them.
        tokio::select! {
            biased;
            () = &mut load_timer => {
                load_timer = env.clock.sleep(LOAD_PERIOD);
                scheduler.report_load(&mut last_load);
            }
            () = &mut pairing_timer, if scheduler.queries.running.read().values().any(|it| it.fragment.settings.pairing) => {
                let is_reading = std::mem::replace(&mut disk_bytes, resources.disks.meter.totals().1) != disk_bytes;
                pairing_timer = env.clock.sleep(if is_reading { pairing::PERIOD } else { pairing::QUIET_PERIOD });
                pairing::adjust(&scheduler.queries.all(), resources);
            }
            message = link.receive() => {
                if let Err(cause) = message.and_then(|message| scheduler.on_message(message)) {
                    return cause;
                }
            }
            () = pool.parking.starving.notified() => {}
            Some(()) = OptionFuture::from(deadline_ns.map(until)) => {}
        }
    }
}

/// A node that has started again may have its old address, but others for rows.
type Addresses = (SocketAddr, Vec<SocketAddr>);

fn addresses(member: &Member) -> Option<Addresses> {
    Some((member.address?, member.row_addresses.clone()))
}

struct Scheduler<'a> {
    resources: &'a Resources,
    disk: Option<&'a Arc<Folder>>,
    outbox: Outbox<ToCoordinator>,
    endpoints: Option<&'a Endpoints>,
    peers: BTreeMap<Addresses, Peer>,
    queries: Arc<RunningQueries>,
    /// The jobs that are answering the coordinator's questions.
    questions: BTreeMap<u64, Weak<Limits>>,
}

impl Scheduler<'_> {
    /// Acts on a message from the coordinator. An error ends the link.
    fn on_message(&mut self, message: ToNode) -> Result<()> {
        match message {
            ToNode::Members(others) => {
                let known = BTreeSet::from_iter(others.iter().filter_map(addresses));
                self.peers.retain(|addresses, _| known.contains(addresses));
                let is_new = |member: &&Member| addresses(member).is_some_and(|it| !self.peers.contains_key(&it));
                let new = Vec::from_iter(others.iter().filter(is_new));
                new.into_iter().filter_map(|member| self.peer(member, others.len())).for_each(Peer::connect_early);
            }
            ToNode::Start(start) => self.start(&start),
            ToNode::Query(id, order) => {
                let Some(query) = self.queries.get(id) else { return Ok(()) };
                if matches!(order, Command::Finish) {
                    self.report_speed();
                }
                if query.fragment.check(catch_panic(|| query.on_command(order))) == Some(false) {
                    self.queries.running.write().remove(&id);
                    query.fragment.close();
                }
            }
            ToNode::Release(backup) => self.resources.backups.release(backup),
            ToNode::Ask(number, Question::Segments(backup)) => {
                let ids = self.resources.backups.ids(backup);
                self.outbox.send(ToCoordinator::Reply(number, Ok(Reply::Segments(ids))))?;
            }
            ToNode::Ask(number, question) => {
                let (folder, outbox) = (self.disk.cloned(), self.outbox.clone());
                let limits = Limits::for_job();
                self.questions.retain(|_, limits| limits.strong_count() > 0);
                self.questions.insert(number, Arc::downgrade(&limits));
                self.resources.env.executor.run_job(Box::new(move || {
                    let reply = limits.apply(|| catch_panic(|| own_tables::reply(folder.as_deref(), question)));
                    let sent = outbox.send_bulk(ToCoordinator::Reply(number, reply));
                    sent.or_else(|unsendable| outbox.send(ToCoordinator::Reply(number, Err(unsendable)))).ok();
                }));
            }
            ToNode::Withdraw(number) => {
                self.questions.get(&number).and_then(Weak::upgrade).inspect(|limits| limits.cancel());
            }
            ToNode::Dismissed(reason) => return Err(Error::Cluster(reason)),
        }
        Ok(())
    }

    /// The time, the busy time of an average worker, and the busy time of the disks.
    fn clocks(&self) -> [u64; 3] {
        let Resources { env, pool, disks, .. } = self.resources;
        [env.now_ns(), pool.busy_ns() / pool.workers() as u64, disks.meter.totals().0]
    }

    /// `last` holds the clocks at the last report.
    fn report_load(&self, last: &mut [u64; 3]) {
        let then = std::mem::replace(last, self.clocks());
        let share = |clock: usize| ((last[clock] - then[clock]) as f64 / (last[0] - then[0]).max(1) as f64).min(1.0);
        let load = Load {
            busy: share(1),
            disk_busy: share(2),
            memory_bytes: self.resources.budget.needed_bytes() as u64,
            queries: self.queries.running.read().len(),
        };
        self.outbox.send(ToCoordinator::Load(load)).ok();
        self.report_speed();
        self.resources.pool.cpu_share.fade();
    }

    fn report_speed(&self) {
        self.resources.pool.cpu_share.get().map(|share| self.outbox.send(ToCoordinator::CpuShare(share)));
    }

    /// `count` is the number of peers that it is one of.
    fn peer(&mut self, member: &Member, count: usize) -> Option<Peer> {
        let (own, place) = (self.endpoints?, (self.peers.len(), count));
        let new = |(address, row_addresses): &Addresses| Peer::new(own, *address, row_addresses, place);
        Some(self.peers.entry(addresses(member)?).or_insert_with_key(new).clone())
    }

    fn start(&mut self, start: &Start) {
        let (members, others) = (start.members.iter().enumerate(), start.members.len() - 1);
        let peers =
            members.map(|(at, member)| if at == start.me.index() { None } else { self.peer(member, others) }).collect();
        let uplink = Uplink::new(start, self.outbox.clone());
        let earlier = start.earlier.and_then(|(query, _)| self.queries.get(query));
        let started = catch_panic(|| {
            Query::start(start, Messenger::new(uplink.clone(), peers), self.resources, earlier.as_deref())
        });
        self.queries.running.write().extend(uplink.check(started).map(|query| (start.query, query)));
        self.queries.latest.send_replace(start.query);
    }

    /// Lets each query ask for work. Returns when to do so again at the latest.
    fn poll_stealing(&self) -> Option<u64> {
        let (running, parking) = (self.queries.running.read(), &self.resources.pool.parking);
        let stealers = || running.values().filter_map(|query| Some((&query.fragment, query.stealer.as_ref()?)));
        // It is set before the look, so that a worker which goes idle meanwhile is not missed.
        parking.watch_idleness(stealers().any(|(_, stealer)| stealer.awaits_idleness()));
        let deadline_ns = stealers().filter_map(|(fragment, stealer)| fragment.check(stealer.poll_stealing())?).min();
        parking.watch_idleness(stealers().any(|(_, stealer)| stealer.awaits_idleness()));
        deadline_ns
    }
}

impl Drop for Scheduler<'_> {
    fn drop(&mut self) {
        self.queries.all().iter().for_each(|query| query.fragment.close());
        self.queries.running.write().clear();
        self.resources.backups.release_all();
    }
}
