//! One query on one simulated node: its operators with their queues, from blocked to ended.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use evenkeel_common::metrics::trace::Happening;
use evenkeel_common::metrics::{NodeReport, OperatorReport};
use evenkeel_common::{NodeId, OpId, QueryId};
use evenkeel_node::Recorder;
use evenkeel_node::scheduling::{Entry, Outline, Queues, Tactics};
use evenkeel_protocol::stealing::Requester;
use evenkeel_protocol::termination::{Host, Order, Report, Sent, Tracker, Vertex};
use rand::Rng;

use super::lending::Sharer;
use super::outlet::{Outlet, zipf_rank};
use super::work::{Stage, Work};
use super::{Kind, Operator, Route, Workload, World};

pub struct Station {
    pub queues: Queues<Work>,
    /// Activations that are queued, running, or waiting for a disk.
    pub pending: Cell<usize>,
    pub reading: Cell<usize>,
    pub favour_ns: Cell<f64>,
    pub is_unblocked: Cell<bool>,
    has_triggered: Cell<bool>,
    /// Whether the one row of its scalar skew has come.
    pub has_lumped: Cell<bool>,
    pub outlet: RefCell<Outlet>,
    pub figures: RefCell<Figures>,
}

#[derive(Default)]
pub struct Figures {
    pub rows_in: f64,
    pub rows_out: f64,
    pub activations: u64,
    pub busy_ns: f64,
    pub bytes_sent: f64,
    pub parts_read: f64,
    /// The activations that each NUMA node has run. The operator's memory is taken to lie likewise.
    pub on_numa_node: BTreeMap<usize, f64>,
}

pub struct Share {
    pub query: u64,
    pub me: NodeId,
    pub workload: Rc<Workload>,
    pub stations: Vec<Station>,
    pub tracker: RefCell<Tracker>,
    pub tactics: RefCell<Tactics>,
    pub sharer: Option<RefCell<Sharer>>,
    pub recorder: Option<Recorder>,
    pub bytes_to: RefCell<Vec<u64>>,
    reads_max: usize,
}

/// An operator in the circular list.
#[derive(Clone)]
pub struct Listed(pub Rc<Share>, pub OpId);

impl Entry for Listed {
    type Activation = Work;

    fn queues(&self) -> &Queues<Work> {
        &self.0.station(self.1).queues
    }

    fn may_run(&self) -> bool {
        self.0.has_room(self.1) && self.0.station(self.1).reading.get() < self.0.reads_max
    }

    fn is_trigger(work: &Work) -> bool {
        matches!(work.stage, Stage::Part | Stage::Read)
    }

    fn is_favoured(&self) -> bool {
        self.0.station(self.1).favour_ns.get() > 0.0
    }
}

impl Share {
    pub fn new(world: &mut World, query: u64, me: NodeId, workload: &Rc<Workload>, vertices: &[Vertex]) -> Rc<Self> {
        let (settings, cores, nodes) = (&workload.settings, world.numa.len(), world.nodes.len());
        let station = |op: &Operator| Station {
            queues: Queues::with_settings(cores, settings),
            pending: Cell::new(0),
            reading: Cell::new(0),
            favour_ns: Cell::new(0.0),
            is_unblocked: Cell::new(false),
            has_triggered: Cell::new(false),
            has_lumped: Cell::new(false),
            outlet: RefCell::new(Outlet::new(
                op.consumer.map(|to| &workload.operators[to.index()]),
                me,
                world.random.random(),
            )),
            figures: RefCell::default(),
        };
        let stations = workload.operators.iter().map(station).collect();
        let outline =
            |op: &Operator| Outline { work_ns: op.work_ns(&world.profile), consumer: op.consumer, keeps_rows: false };
        let (outlines, seed) = (workload.operators.iter().map(outline).collect(), world.random.random());
        Rc::new(Self {
            query,
            me,
            stations,
            tracker: RefCell::new(Tracker::new(vertices, me)),
            tactics: RefCell::new(Tactics::new(settings, outlines, &world.numa, seed)),
            sharer: Requester::new(me, nodes, settings, seed >> 16)
                .map(|requester| RefCell::new(Sharer::new(requester, world.now_ns))),
            recorder: world.is_traced.then(|| Recorder::new(cores)),
            bytes_to: RefCell::new(vec![0; nodes]),
            reads_max: 2 * world.nodes[me.index()].disks.as_ref().map_or(cores, |disks| disks.len().max(cores)),
            workload: workload.clone(),
        })
    }

    pub fn station(&self, op: OpId) -> &Station {
        &self.stations[op.index()]
    }

    pub fn spec(&self, op: OpId) -> &Operator {
        &self.workload.operators[op.index()]
    }

    pub fn ops(&self) -> impl DoubleEndedIterator<Item = OpId> + use<> {
        (0..self.stations.len()).map(OpId::at)
    }

    pub fn has_room(&self, op: OpId) -> bool {
        self.station(op).outlet.borrow().full_ways == 0
            && self.spec(op).consumer.is_none_or(|consumer| self.station(consumer).queues.has_room())
    }

    pub fn push(&self, op: OpId, worker: usize, work: Work) {
        self.station(op).pending.update(|pending| pending + 1);
        self.station(op).queues.push(worker, Work { queue: worker, ..work });
    }

    pub fn record(&self, at_ns: u64, what: impl FnOnce() -> Happening) {
        self.recorder.iter().take(1).zip([what]).for_each(|(recorder, what)| recorder.event(at_ns, what()));
    }

    pub fn report(&self, workers: usize, elapsed_ns: u64) -> NodeReport {
        let report = |station: &Station| {
            let Figures { rows_in, rows_out, activations, busy_ns, bytes_sent, .. } = *station.figures.borrow();
            let [rows_in, rows_out, busy_ns, bytes_sent] =
                [rows_in, rows_out, busy_ns, bytes_sent].map(|it| it.round() as u64);
            OperatorReport { rows_in, rows_out, activations, busy_ns, bytes_sent, ..OperatorReport::default() }
        };
        let operators: Vec<_> = self.stations.iter().map(report).collect();
        let probes = self.ops().filter(|op| matches!(self.spec(*op).kind, Kind::Probe(_)));
        let sharer = self.sharer.as_ref().map(RefCell::borrow);
        NodeReport {
            name: format!("simulated-{}", self.me.0 + 1),
            workers,
            elapsed_ns,
            rows_probed: probes.map(|op| operators[op.index()].rows_in).sum(),
            steals: sharer.as_ref().map_or(0, |sharer| sharer.steals),
            table_bytes_shipped: sharer.as_ref().map_or(0, |sharer| sharer.table_bytes_shipped),
            peak_memory_bytes: 0,
            bytes_to: self.bytes_to.borrow().clone(),
            operators,
        }
    }
}

impl World {
    pub(super) fn begin(&mut self, share: &Rc<Share>) {
        self.unblock(share);
        self.pair_again(share);
    }

    fn unblock(&mut self, share: &Rc<Share>) {
        let tracker = share.tracker.borrow();
        let is_live =
            |op: &OpId| share.spec(*op).home.contains(&share.me) && !tracker.is_blocked(*op) && !tracker.has_ended(*op);
        let (live, first) =
            (Vec::from_iter(share.ops().rev().filter(is_live)), share.ops().find(|op| !tracker.has_ended(*op)));
        drop(tracker);
        let entries = live.iter().map(|op| (*op, Listed(share.clone(), *op))).collect();
        let seating = first.map(|first| share.tactics.borrow_mut().seat(entries, first));
        self.nodes[share.me.index()].list.set(QueryId(share.query), seating);
        for op in live {
            if !share.station(op).is_unblocked.replace(true) {
                share.push(op, op.index(), Work { stage: Stage::Setup, ..Work::default() });
            }
            self.advance(share, op);
        }
    }

    pub(super) fn on_order(&mut self, share: &Rc<Share>, order: Order) {
        share.tracker.borrow_mut().on_order(order.clone());
        match order {
            Order::Confirm { op, .. } => self.advance(share, op),
            Order::Ended { .. } => {
                self.unblock(share);
                share.sharer.iter().for_each(|sharer| sharer.borrow_mut().requester.on_operator_end(self.now_ns));
            }
        }
    }

    /// Takes an operator's next step toward its end, if it can take one.
    pub(super) fn advance(&mut self, share: &Rc<Share>, op: OpId) {
        let Some(report) = share.tracker.borrow_mut().poll(op, &mut Hosted(self, share)) else { return };
        share.record(self.now_ns, || match report {
            Report::Drained { .. } => Happening::Drained { op },
            Report::Confirmed { .. } => Happening::Confirmed { op },
        });
        self.report(share.query, report);
    }
}

/// A share, as end detection sees it.
struct Hosted<'a>(&'a mut World, &'a Rc<Share>);

impl Host for Hosted<'_> {
    fn is_idle(&self, op: OpId) -> bool {
        self.1.station(op).is_unblocked.get() && self.1.station(op).pending.get() == 0
    }

    fn trigger(&mut self, op: OpId) -> bool {
        let (world, share, spec) = (&mut *self.0, self.1, self.1.spec(op));
        if !matches!(spec.kind, Kind::Scan(_)) || share.station(op).has_triggered.replace(true) {
            return false;
        }
        // This node's run of the table, which under skew is long on some nodes and short on others.
        let place = (spec.home.partition_point(|node| *node < share.me) + op.index()) % spec.home.len();
        let before = |place: usize| (place as f64 / spec.home.len() as f64).powf((1.0 - spec.skew.zipf).max(0.1));
        let rows = spec.rows_in * (before(place + 1) - before(place));
        let (parts, crew) = ((rows / world.profile.part_rows).ceil().max(1.0), share.tactics.borrow().crew(op));
        for part in 0..parts as usize {
            let queue = match spec.skew.zipf {
                0.0 => part % crew.len().max(1),
                zipf => zipf_rank(world.random.random(), crew.len().max(1), zipf),
            };
            let work = Work { stage: Stage::Part, rows: rows / parts, ..Work::default() };
            share.push(op, crew.start + queue, work);
        }
        true
    }

    fn flush(&mut self, op: OpId) -> Sent {
        let consumer = self.1.spec(op).consumer.map(|consumer| self.1.spec(consumer));
        self.0.flush(self.1, op, consumer.is_some_and(|consumer| consumer.route_in == Route::Hash));
        self.1.station(op).outlet.borrow().sent.clone()
    }
}
