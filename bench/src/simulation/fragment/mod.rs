//! One query on one simulated node: its operators with their queues, from blocked to ended.

mod activations;
mod exchange;
mod stealing;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use evenkeel_common::metrics::trace::EventKind;
use evenkeel_common::metrics::{NodeReport, OperatorReport};
use evenkeel_common::{BucketId, NodeId, OpId, QueryId};
use evenkeel_node::Recorder;
use evenkeel_node::scheduling::{OperatorSummary, Queues, Schedulable, WorkerAssigner};
use evenkeel_protocol::stealing::Requester;
use evenkeel_protocol::termination::{EndCommand, EndReport, Host, Sent, Tracker, Vertex};
use rand::Rng;

use self::exchange::{ExchangeSender, zipf_rank};
use self::stealing::Stealer;
use super::{Kind, Operator, Route, Workload, World};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum WorkKind {
    #[default]
    Setup,
    /// A trigger.
    Part,
    /// A part that has come from disk.
    Read,
    /// What is left of a part.
    Stream,
    Rows,
    /// Rows that have been looked up, and have pairs left.
    Pairs,
    /// What is left of one row's pairs, or one batch's of a scan. It cannot leave the node.
    Lump,
}

/// An activation.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub stage: WorkKind,
    pub rows: f64,
    pub pairs: f64,
    pub bucket: BucketId,
    pub owed: Option<(OpId, NodeId)>,
    pub is_packed: bool,
    /// The worker that it was queued for.
    pub queue: usize,
}

pub struct OperatorState {
    pub queues: Queues<Work>,
    /// Activations that are queued, running, or waiting for a disk.
    pub pending: Cell<usize>,
    pub reading: Cell<usize>,
    pub favour_ns: Cell<f64>,
    pub is_unblocked: Cell<bool>,
    has_triggered: Cell<bool>,
    /// Whether the one row of its scalar skew has come.
    pub has_lumped: Cell<bool>,
    pub sender: RefCell<ExchangeSender>,
    pub figures: RefCell<OperatorMetrics>,
}

#[derive(Default)]
pub struct OperatorMetrics {
    pub rows_in: f64,
    pub rows_out: f64,
    pub activations: u64,
    pub busy_ns: f64,
    pub bytes_sent: f64,
    pub parts_read: f64,
    /// The activations that each NUMA node has run. The operator's memory is taken to lie likewise.
    pub on_numa_node: BTreeMap<usize, f64>,
}

pub struct SimulatedFragment {
    pub query: u64,
    pub me: NodeId,
    pub workload: Rc<Workload>,
    pub states: Vec<OperatorState>,
    pub tracker: RefCell<Tracker>,
    pub assigner: RefCell<WorkerAssigner>,
    pub stealer: Option<RefCell<Stealer>>,
    pub recorder: Option<Recorder>,
    pub bytes_to: RefCell<Vec<u64>>,
    reads_max: usize,
}

/// An operator in the circular list.
#[derive(Clone)]
pub struct RunnableOperator(pub Rc<SimulatedFragment>, pub OpId);

impl Schedulable for RunnableOperator {
    type Activation = Work;

    fn queues(&self) -> &Queues<Work> {
        &self.0.state(self.1).queues
    }

    fn may_run(&self) -> bool {
        self.0.has_room(self.1) && self.0.state(self.1).reading.get() < self.0.reads_max
    }

    fn is_trigger(work: &Work) -> bool {
        matches!(work.stage, WorkKind::Part | WorkKind::Read)
    }

    fn has_priority(&self) -> bool {
        self.0.state(self.1).favour_ns.get() > 0.0
    }
}

impl SimulatedFragment {
    pub fn new(world: &mut World, query: u64, me: NodeId, workload: &Rc<Workload>, vertices: &[Vertex]) -> Rc<Self> {
        let (settings, cores, nodes) = (&workload.settings, world.numa.len(), world.nodes.len());
        let state = |op: &Operator| OperatorState {
            queues: Queues::with_settings(cores, settings),
            pending: Cell::new(0),
            reading: Cell::new(0),
            favour_ns: Cell::new(0.0),
            is_unblocked: Cell::new(false),
            has_triggered: Cell::new(false),
            has_lumped: Cell::new(false),
            sender: RefCell::new(ExchangeSender::new(
                op.consumer.map(|to| &workload.operators[to.index()]),
                me,
                world.random.random(),
            )),
            figures: RefCell::default(),
        };
        let states = workload.operators.iter().map(state).collect();
        let summary = |op: &Operator| OperatorSummary {
            work_ns: op.work_ns(&world.profile),
            consumer: op.consumer,
            keeps_rows: false,
        };
        let (summaries, seed) = (workload.operators.iter().map(summary).collect(), world.random.random());
        Rc::new(Self {
            query,
            me,
            states,
            tracker: RefCell::new(Tracker::new(vertices, me)),
            assigner: RefCell::new(WorkerAssigner::new(settings, summaries, &world.numa, seed)),
            stealer: Requester::new(me, nodes, settings, seed >> 16)
                .map(|requester| RefCell::new(Stealer::new(requester, world.now_ns))),
            recorder: world.is_traced.then(|| Recorder::new(cores)),
            bytes_to: RefCell::new(vec![0; nodes]),
            reads_max: 2 * world.nodes[me.index()].disks.as_ref().map_or(cores, |disks| disks.len().max(cores)),
            workload: workload.clone(),
        })
    }

    pub fn state(&self, op: OpId) -> &OperatorState {
        &self.states[op.index()]
    }

    pub fn spec(&self, op: OpId) -> &Operator {
        &self.workload.operators[op.index()]
    }

    pub fn ops(&self) -> impl DoubleEndedIterator<Item = OpId> + use<> {
        (0..self.states.len()).map(OpId::at)
    }

    pub fn has_room(&self, op: OpId) -> bool {
        self.state(op).sender.borrow().full_ways == 0
            && self.spec(op).consumer.is_none_or(|consumer| self.state(consumer).queues.has_room())
    }

    pub fn push(&self, op: OpId, worker: usize, work: Work) {
        self.state(op).pending.update(|pending| pending + 1);
        self.state(op).queues.push(worker, Work { queue: worker, ..work });
    }

    pub fn record(&self, at_ns: u64, what: impl FnOnce() -> EventKind) {
        self.recorder.iter().take(1).zip([what]).for_each(|(recorder, what)| recorder.event(at_ns, what()));
    }

    pub fn report(&self, workers: usize, elapsed_ns: u64) -> NodeReport {
        let report = |state: &OperatorState| {
            let OperatorMetrics { rows_in, rows_out, activations, busy_ns, bytes_sent, .. } = *state.figures.borrow();
            let [rows_in, rows_out, busy_ns, bytes_sent] =
                [rows_in, rows_out, busy_ns, bytes_sent].map(|it| it.round() as u64);
            OperatorReport { rows_in, rows_out, activations, busy_ns, bytes_sent, ..OperatorReport::default() }
        };
        let operators: Vec<_> = self.states.iter().map(report).collect();
        let probes = self.ops().filter(|op| matches!(self.spec(*op).kind, Kind::Probe(_)));
        let stealer = self.stealer.as_ref().map(RefCell::borrow);
        NodeReport {
            name: format!("simulated-{}", self.me.0 + 1),
            workers,
            elapsed_ns,
            rows_probed: probes.map(|op| operators[op.index()].rows_in).sum(),
            steals: stealer.as_ref().map_or(0, |stealer| stealer.steals),
            table_bytes_shipped: stealer.as_ref().map_or(0, |stealer| stealer.table_bytes_shipped),
            peak_memory_bytes: 0,
            bytes_to: self.bytes_to.borrow().clone(),
            operators,
        }
    }
}

impl World {
    pub fn begin(&mut self, share: &Rc<SimulatedFragment>) {
        self.unblock(share);
        self.pair_again(share);
    }

    fn unblock(&mut self, share: &Rc<SimulatedFragment>) {
        let tracker = share.tracker.borrow();
        let is_live =
            |op: &OpId| share.spec(*op).home.contains(&share.me) && !tracker.is_blocked(*op) && !tracker.has_ended(*op);
        let (live, first) =
            (Vec::from_iter(share.ops().rev().filter(is_live)), share.ops().find(|op| !tracker.has_ended(*op)));
        drop(tracker);
        let entries = live.iter().map(|op| (*op, RunnableOperator(share.clone(), *op))).collect();
        let assignment = first.map(|first| share.assigner.borrow_mut().assign(entries, first));
        self.nodes[share.me.index()].list.set(QueryId(share.query), assignment);
        for op in live {
            if !share.state(op).is_unblocked.replace(true) {
                share.push(op, op.index(), Work { stage: WorkKind::Setup, ..Work::default() });
            }
            self.advance(share, op);
        }
    }

    pub fn on_command(&mut self, share: &Rc<SimulatedFragment>, order: EndCommand) {
        share.tracker.borrow_mut().on_command(order.clone());
        match order {
            EndCommand::Confirm { op, .. } => self.advance(share, op),
            EndCommand::Ended { .. } | EndCommand::Repeat { .. } => {
                self.unblock(share);
                share.stealer.iter().for_each(|stealer| stealer.borrow_mut().requester.on_operator_end(self.now_ns));
            }
        }
    }

    /// Takes an operator's next step toward its end, if it can take one.
    pub fn advance(&mut self, share: &Rc<SimulatedFragment>, op: OpId) {
        let Some(report) = share.tracker.borrow_mut().poll(op, &mut Hosted(self, share)) else { return };
        share.record(self.now_ns, || match report {
            EndReport::Drained { .. } => EventKind::Drained { op },
            EndReport::Confirmed { .. } => EventKind::Confirmed { op },
        });
        self.report(share.query, report);
    }
}

/// A fragment, as end detection sees it.
struct Hosted<'a>(&'a mut World, &'a Rc<SimulatedFragment>);

impl Host for Hosted<'_> {
    fn is_idle(&self, op: OpId) -> bool {
        self.1.state(op).is_unblocked.get() && self.1.state(op).pending.get() == 0
    }

    fn trigger(&mut self, op: OpId) -> bool {
        let (world, share, spec) = (&mut *self.0, self.1, self.1.spec(op));
        if !matches!(spec.kind, Kind::Scan(_)) || share.state(op).has_triggered.replace(true) {
            return false;
        }
        // This node's run of the table, which under skew is long on some nodes and short on others.
        let place = (spec.home.partition_point(|node| *node < share.me) + op.index()) % spec.home.len();
        let before = |place: usize| (place as f64 / spec.home.len() as f64).powf((1.0 - spec.skew.zipf).max(0.1));
        let rows = spec.rows_in * (before(place + 1) - before(place));
        let (parts, worker_group) =
            ((rows / world.profile.part_rows).ceil().max(1.0), share.assigner.borrow().worker_group(op));
        for part in 0..parts as usize {
            let queue = match spec.skew.zipf {
                0.0 => part % worker_group.len().max(1),
                zipf => zipf_rank(world.random.random(), worker_group.len().max(1), zipf),
            };
            let work = Work { stage: WorkKind::Part, rows: rows / parts, ..Work::default() };
            share.push(op, worker_group.start + queue, work);
        }
        true
    }

    fn flush(&mut self, op: OpId) -> Sent {
        let consumer = self.1.spec(op).consumer.map(|consumer| self.1.spec(consumer));
        self.0.flush(self.1, op, consumer.is_some_and(|consumer| consumer.route_in == Route::Hash));
        self.1.state(op).sender.borrow().sent.clone()
    }
}
