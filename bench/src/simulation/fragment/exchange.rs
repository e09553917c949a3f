//! The producer's end of a simulated edge. A batch is all of one bucket, drawn as the consumer's skew says.

use std::collections::BTreeMap;
use std::rc::Rc;

use evenkeel_common::plan::Target;
use evenkeel_common::{BucketId, NodeId, OpId};
use evenkeel_protocol::termination::Sent;

use super::{SimulatedFragment, Work, WorkKind};
use crate::simulation::{Operator, Route, World};

/// The hot key has a bucket to itself.
pub const HOT: BucketId = BucketId(0);

/// The rank of `count` at which the Zipf distribution reaches `share`, by its continuous form.
pub fn zipf_rank(share: f64, count: usize, factor: f64) -> usize {
    let (end, exponent) = ((count + 1) as f64, 1.0 - factor);
    let rank = if exponent.abs() < 1e-6 {
        end.powf(share)
    } else {
        (1.0 + share * (end.powf(exponent) - 1.0)).powf(1.0 / exponent)
    };
    (rank as usize).clamp(1, count) - 1
}

/// The buckets that each node of a join's home has.
pub fn buckets_per_node(home: usize, cores: usize) -> usize {
    (16 * cores).min(4096 / home).max(2)
}

pub struct ExchangeSender {
    /// Rows that have not filled a batch yet.
    waiting: f64,
    /// Goes round [0, 1) by the golden ratio, which spreads draws more evenly than chance does, as real batches are.
    draw: f64,
    unpaid: BTreeMap<NodeId, f64>,
    pub full_ways: usize,
    pub copies: BTreeMap<BucketId, Vec<NodeId>>,
    pub sent: Sent,
    /// The share of rows that leave the node, counting each copy.
    pub leaving: f64,
}

impl ExchangeSender {
    pub fn new(consumer: Option<&Operator>, me: NodeId, draw: f64) -> Self {
        let leaving = consumer.map_or(0.0, |consumer| {
            let others = consumer.home.iter().filter(|node| **node != me).count() as f64;
            match consumer.route_in {
                Route::Local => 0.0,
                Route::Hash => others / consumer.home.len() as f64,
                Route::Broadcast => others,
            }
        });
        let (unpaid, copies, sent) = Default::default();
        Self { waiting: 0.0, draw, unpaid, full_ways: 0, copies, sent, leaving }
    }

    /// As in the engine: this node first, and else the holder that is keeping up best.
    pub fn holder(&self, bucket: BucketId, home: &[NodeId], me: NodeId) -> NodeId {
        let holders = [owner(bucket, home)].into_iter().chain(self.copies.get(&bucket).into_iter().flatten().copied());
        let unpaid = |node: &NodeId| self.unpaid.get(node).map_or(0, |rows| *rows as u64);
        holders.min_by_key(|node| (*node != me, unpaid(node))).expect("a bucket has an owner")
    }

    pub fn charge(&mut self, node: NodeId, rows: f64, window_rows: f64) {
        let unpaid = self.unpaid.entry(node).or_default();
        self.full_ways =
            self.full_ways + usize::from(*unpaid + rows >= window_rows) - usize::from(*unpaid >= window_rows);
        *unpaid += rows;
    }
}

impl World {
    pub fn window_rows(&self, share: &SimulatedFragment) -> f64 {
        share.workload.settings.queue_batches as f64 * self.profile.batch_rows
    }

    pub fn emit(&mut self, share: &Rc<SimulatedFragment>, op: OpId, worker: usize, rows: f64) {
        let (sender, Some(consumer)) = (&share.state(op).sender, share.spec(op).consumer) else { return };
        sender.borrow_mut().waiting += rows;
        while sender.borrow().waiting >= self.profile.batch_rows {
            let draw = {
                let sender = &mut *sender.borrow_mut();
                (sender.waiting, sender.draw) =
                    (sender.waiting - self.profile.batch_rows, (sender.draw + 0.618_033_988_749_895).fract());
                sender.draw
            };
            let Operator { home, skew, .. } = share.spec(consumer);
            let per_node = buckets_per_node(home.len(), self.numa.len());
            let rank = zipf_rank(draw, per_node * home.len(), skew.zipf);
            // Each operator's skew favours another node.
            let bucket = (1 + rank % per_node) * home.len() + (rank / per_node + consumer.index()) % home.len();
            self.deal(share, op, worker, BucketId::at(bucket), self.profile.batch_rows);
        }
    }

    /// Sends what waits. Where it `is_hashed`, every node gets a little.
    pub fn flush(&mut self, share: &Rc<SimulatedFragment>, op: OpId, is_hashed: bool) {
        let rows = std::mem::take(&mut share.state(op).sender.borrow_mut().waiting);
        let Some(consumer) = share.spec(op).consumer.filter(|_| rows > 0.0) else { return };
        let nodes = share.spec(consumer).home.len();
        let ways = if is_hashed { nodes.min(rows.ceil() as usize) } else { 1 };
        (0..ways).for_each(|way| self.deal(share, op, way, BucketId::at(nodes + way), rows / ways as f64));
    }

    fn deal(&mut self, share: &Rc<SimulatedFragment>, op: OpId, worker: usize, bucket: BucketId, rows: f64) {
        let consumer = share.spec(op).consumer.expect("only an operator with a consumer deals");
        let Operator { home, route_in, skew, .. } = share.spec(consumer);
        let parts = [(HOT, rows * skew.hot_rows), (bucket, rows * (1.0 - skew.hot_rows))];
        for (bucket, rows) in parts.into_iter().filter(|(_, rows)| *rows > 0.0) {
            let holder = [share.state(op).sender.borrow().holder(bucket, home, share.me)];
            let destinations: &[NodeId] = match route_in {
                Route::Local => &[share.me],
                Route::Hash => &holder,
                Route::Broadcast => home,
            };
            let work = Work { stage: WorkKind::Rows, rows, bucket, ..Work::default() };
            for to in destinations.iter().copied() {
                if to == share.me {
                    share.push(consumer, worker, work);
                    continue;
                }
                let (bytes, from, state) = (rows * self.profile.row_bytes, share.me, share.state(op));
                state.sender.borrow_mut().charge(to, rows, self.window_rows(share));
                *state.sender.borrow_mut().sent.entry((Target::Operator(consumer), to)).or_default() += 1;
                state.figures.borrow_mut().bytes_sent += bytes;
                self.send(share, to.index(), bytes, move |world, share| {
                    share.push(consumer, world.made as usize, Work { owed: Some((op, from)), is_packed: true, ..work });
                    share.tracker.borrow_mut().on_batch(consumer);
                });
            }
        }
    }

    /// Gives back the credit of rows that have left their queue.
    pub fn repay(&mut self, share: &SimulatedFragment, work: &mut Work) {
        if let (Some((op, producer)), rows, me) = (work.owed.take(), work.rows, share.me) {
            self.send(share, producer.index(), 0.0, move |world, share| {
                share.state(op).sender.borrow_mut().charge(me, -rows, world.window_rows(share));
            });
        }
    }
}

/// The node of `home` that builds `bucket`. Nothing is known of the nodes' speeds when a simulated query starts.
pub(super) fn owner(bucket: BucketId, home: &[NodeId]) -> NodeId {
    home[bucket.index() % home.len()]
}
