//! Work stealing between nodes. Here a starving node asks for work and takes it in; `provider` answers such requests.
//!
//! When to ask and what is worth giving are decided by the state machines in `evenkeel_protocol::stealing`.

mod buckets;
mod provider;
mod queues;
mod shipment;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use evenkeel_common::metrics::trace::EventKind;
use evenkeel_common::plan::Target;
use evenkeel_common::settings::{Sharing, Strategy};
use evenkeel_common::{BucketId, NodeId, OpId, Result, catch_panic};
use evenkeel_protocol::messages::{BatchPayload, NodeEvent, PeerMessage, Start, StolenWork};
use evenkeel_protocol::stealing::{Ask, Request, Requester, Want};
use parking_lot::Mutex;

use self::shipment::Shipment;
use crate::fragment::{Fragment, has_buckets, is_movable};
use crate::operators::join::{IncomingPieces, Probe};
use crate::task::Activation;

/// Under `sharing=always`, how long an operator's first activations are held back for a steal.
const THIEF_PATIENCE_NS: u64 = 10_000_000;
/// The cost of a byte is taken to be this until enough have been sent to outweigh it.
const FIRST_GUESS_NS_PER_BYTE: f64 = 2.0;
const FIRST_GUESS_BYTES: f64 = 4e6;

/// A steal with more bytes is packed and unpacked by a background job, so that the scheduler goes on answering.
const SCHEDULER_BYTES_MAX: usize = 256 << 10;

/// One query's work stealing on one node. Only the scheduler thread calls it.
pub struct Stealer {
    fragment: Arc<Fragment>,
    has_network_threads: bool,
    state: Mutex<StealerState>,
}

struct StealerState {
    requester: Requester,
    /// By node, how many steals this node has made from it, and it from this node.
    steals_from: Vec<u64>,
    steals_by: Vec<u64>,
    table_bytes_shipped: u64,
    copies_given: BTreeMap<(OpId, BucketId), u32>,
    /// By requester, the steal whose tables are on their way.
    shipments: BTreeMap<NodeId, Shipment>,
    /// When the link should have carried all that has been granted.
    link_free_at_ns: u64,
    incoming_pieces: IncomingPieces,
    /// The idle time that has already been used to justify copying tables.
    spent_idle_ns: u64,
    /// When this node last stole work of each operator.
    stolen_at_ns: Vec<(OpId, u64)>,
    /// Under `sharing=always`, since when activations have been held back for a thief.
    awaited_since_ns: Option<u64>,
    /// The scheduler's CPU time that was not spent on this query's bytes.
    other_cpu_ns: u64,
}

impl Stealer {
    /// None if the query has one node, or its settings turn stealing off.
    pub fn new(start: &Start, fragment: &Arc<Fragment>) -> Option<Arc<Self>> {
        let nodes = start.members.len();
        let state = StealerState {
            requester: Requester::new(start.me, nodes, &start.settings, start.seed)?,
            steals_from: vec![0; nodes],
            steals_by: vec![0; nodes],
            table_bytes_shipped: 0,
            copies_given: BTreeMap::new(),
            shipments: BTreeMap::new(),
            link_free_at_ns: 0,
            incoming_pieces: IncomingPieces::default(),
            spent_idle_ns: 0,
            stolen_at_ns: Vec::new(),
            awaited_since_ns: None,
            other_cpu_ns: fragment.env.clock.thread_cpu_ns(),
        };
        let has_network_threads = !start.members[start.me.index()].row_addresses.is_empty();
        Some(Arc::new(Self { fragment: fragment.clone(), has_network_threads, state: Mutex::new(state) }))
    }

    /// Does `work` on so many bytes: now if they are few, and otherwise in the background.
    fn handle(
        self: &Arc<Self>,
        bytes: usize,
        work: impl FnOnce(&Arc<Self>) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        if bytes <= SCHEDULER_BYTES_MAX && !self.fragment.memory_pool.is_spilling_forced {
            return work(self);
        }
        let this = self.clone();
        self.fragment.env.executor.run_job(Box::new(move || {
            this.fragment.check(catch_panic(|| work(&this)));
            this.fragment.pool.parking.starving.notify_one();
        }));
        Ok(())
    }

    /// Whether it would act on a worker's going idle. Otherwise an answer or a deadline has it polled again.
    pub fn awaits_idleness(&self) -> bool {
        let requester = &self.state.lock().requester;
        let is_due_anyway = requester.rests_until_ns(self.fragment.env.now_ns()).or(requester.deadline_ns()).is_some();
        !requester.is_waiting() && !is_due_anyway
    }

    pub fn steals(&self) -> u64 {
        self.state.lock().steals_from.iter().sum()
    }

    pub fn table_bytes_shipped(&self) -> u64 {
        self.state.lock().table_bytes_shipped
    }

    fn is_eager(&self) -> bool {
        self.fragment.settings.sharing == Sharing::Always
    }

    pub fn on_operator_end(&self) {
        self.state.lock().requester.on_operator_end(self.fragment.env.now_ns());
    }

    /// The unblocked operators whose activations could come here or go from here.
    fn movable(&self) -> impl Iterator<Item = OpId> {
        self.fragment.plan.iter().map(|(op, _)| op).filter(|op| {
            let state = self.fragment.state(*op);
            let is_live = state.is_unblocked.load(SeqCst) && !state.is_stopped.load(SeqCst);
            let is_ready = state.has_triggered.load(SeqCst) || !has_buckets(&self.fragment.plan[*op].kind);
            is_live && is_ready && is_movable(&self.fragment.plan, *op) && state.operator().is_some()
        })
    }

    /// Asks for work if the node is starving and it is time to. Returns when to call again at the latest.
    pub fn poll_stealing(&self) -> Result<Option<u64>> {
        let now_ns = self.fragment.env.now_ns();
        let thief_deadline_ns = self.is_eager().then(|| self.wait_for_thieves(now_ns));
        let settling_ns = self.fragment.settles_until_ns();
        let state = self.state.lock();
        if let resting_ns = state.requester.rests_until_ns(now_ns).or(settling_ns)
            && (resting_ns.is_some() || state.requester.is_waiting())
        {
            return Ok(resting_ns.into_iter().chain(thief_deadline_ns).min());
        }
        drop(state);
        let is_starving = (self.fragment.pool.parking.has_idle_worker()
            && !self.fragment.memory_pool.must_wait_for_memory())
            || self.is_eager();
        let has_spilled = |op| self.fragment.state(op).operator_as::<Probe>().is_some_and(|probe| probe.has_spilled());
        let is_wanted =
            |op: &OpId| is_starving && self.fragment.is_short_of(*op) && (self.is_eager() || !has_spilled(*op));
        let wanted: Vec<OpId> = self.movable().filter(is_wanted).collect();

        let mut state = self.state.lock();
        if let Some(ask) = state.requester.poll(now_ns, !wanted.is_empty()) {
            let copies =
                |op| self.fragment.state(op).operator_as::<Probe>().map(|probe| probe.copies()).unwrap_or_default();
            let busy_ns = self.fragment.metrics.busy_ns();
            let request = Request {
                node: self.fragment.me,
                workers: if self.fragment.settings.strategy == Strategy::Fp { 1 } else { self.fragment.pool.workers() },
                free_bytes: self.fragment.budget.free_bytes() as u64,
                starved_ns: ((now_ns - self.fragment.began_ns) * self.fragment.pool.workers() as u64)
                    .saturating_sub(busy_ns + state.spent_idle_ns),
                rivals: 0,
                wants: wanted.into_iter().map(|op| Want { op, copies: copies(op) }).collect(),
            };
            self.fragment.metrics.record(|| EventKind::Starving);
            match ask {
                Ask::Coordinator => self.fragment.uplink.send(NodeEvent::Starving(request))?,
                Ask::Peer(peer) => drop(self.fragment.messenger.send(peer, PeerMessage::Starving(request))?),
            }
        }
        Ok(state.requester.deadline_ns().into_iter().chain(thief_deadline_ns).min())
    }

    fn wait_for_thieves(&self, now_ns: u64) -> u64 {
        let states = self.movable().map(|op| self.fragment.state(op));
        let waiting: Vec<_> = states.filter(|at| at.awaits_thief.load(SeqCst) && !at.queues.is_empty()).collect();
        let since_ns = &mut self.state.lock().awaited_since_ns;
        *since_ns = (!waiting.is_empty()).then(|| since_ns.unwrap_or(now_ns));
        if since_ns.is_some_and(|since_ns| now_ns > since_ns + THIEF_PATIENCE_NS) {
            waiting.iter().for_each(|state| state.awaits_thief.store(false, SeqCst));
            self.fragment.pool.parking.wake_all();
        }
        now_ns + THIEF_PATIENCE_NS / 4
    }

    /// The cost of sending a byte to a node, in one worker's time. Where the scheduler thread carries the rows, it does
    /// little else, so its CPU time is the cost of the bytes. That is paid at both ends.
    fn ns_per_byte(&self, to: NodeId) -> f64 {
        // While a byte is on the link, all workers could have worked.
        let on_link = self.fragment.messenger.path_ns_per_byte(to) * self.fragment.pool.workers() as f64;
        if self.has_network_threads {
            return on_link.max(FIRST_GUESS_NS_PER_BYTE);
        }
        let cpu_ns =
            2.0 * self.fragment.env.clock.thread_cpu_ns().saturating_sub(self.state.lock().other_cpu_ns) as f64;
        let bytes = (self.fragment.messenger.bytes_to().iter().sum::<u64>()
            + self.fragment.messenger.bytes_received.load(Relaxed)) as f64;
        let measured = (cpu_ns + FIRST_GUESS_NS_PER_BYTE * FIRST_GUESS_BYTES) / (bytes + FIRST_GUESS_BYTES);
        measured.max(on_link)
    }

    pub fn on_refusal(&self) {
        self.state.lock().requester.on_refusal(self.fragment.env.now_ns());
    }

    pub fn on_stolen_work(self: &Arc<Self>, from: NodeId, stolen: StolenWork) -> Result<()> {
        let (bytes, ns_per_byte) =
            (stolen.tables.iter().map(|table| table.bytes()).sum::<usize>(), self.ns_per_byte(from));
        self.handle(bytes, move |this| this.take_in(from, stolen, ns_per_byte))
    }

    fn take_in(&self, from: NodeId, stolen: StolenWork, ns_per_byte: f64) -> Result<()> {
        let StolenWork { op, parts, rows, tables, buckets } = stolen;
        let buckets = buckets.into_iter().map(|bucket| self.finishing(op, bucket)).collect::<Result<Vec<_>>>()?;
        let mut table_bytes = 0.0;
        if let Some(probe) = self.fragment.state(op).operator_as::<Probe>().filter(|_| !tables.is_empty()) {
            let buckets = Vec::from_iter(tables.iter().map(|table| table.id));
            let pieces = std::mem::take(&mut self.state.lock().incoming_pieces);
            probe.install(tables, pieces)?;
            table_bytes = buckets.iter().map(|id| probe.table_bytes(*id)).filter(|bytes| bytes.is_finite()).sum();
            self.fragment.uplink.send(NodeEvent::Holding { op, buckets })?;
        }
        let copy_ns = table_bytes * ns_per_byte;
        let mut state = self.state.lock();
        state.requester.on_stolen_work(self.fragment.env.now_ns(), parts.len() + rows.len() + buckets.len() > 0);
        state.spent_idle_ns += copy_ns as u64;
        state.steals_from[from.index()] += 1;
        state.stolen_at_ns.retain(|(other, _)| *other != op);
        state.stolen_at_ns.push((op, self.fragment.env.now_ns()));
        self.fragment.metrics.record(|| EventKind::Stole { from, loan: state.steals_from[from.index()], op });
        drop(state);

        self.fragment.state(op).awaits_thief.store(false, SeqCst);
        let rows = rows.into_iter().map(|rows| self.fragment.data(BatchPayload::Packed(rows), None));
        parts
            .into_iter()
            .map(Activation::Trigger)
            .chain(rows)
            .chain(buckets)
            .for_each(|stolen| self.fragment.state(op).push(None, stolen));
        self.fragment.wake_many();
        self.fragment.tracker.lock().on_stolen_work(op);
        self.fragment.advance(op);
        Ok(())
    }

    pub fn on_reroute(&self, op: OpId, holder: NodeId, buckets: &[BucketId]) {
        for producer in self.fragment.plan.producers(Target::Operator(op)) {
            self.fragment.state(producer).sender.iter().for_each(|sender| sender.reroute(holder, buckets));
        }
        self.fragment.metrics.record(|| EventKind::Rerouted { op, holder, buckets: buckets.len() });
    }
}
