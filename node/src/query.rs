//! One query on one node: acting on what the coordinator and the other nodes say about it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use evenkeel_common::metrics::NodeReport;
use evenkeel_common::plan::{Kind, Target};
use evenkeel_common::{Error, NodeId, OpId, Result};
use evenkeel_protocol::messages::{Notice, Order, Parcel, Payload, Start};
use evenkeel_protocol::termination;

use crate::exchange::Post;
use crate::fragment::{Fragment, Resources};
use crate::metrics::Recorder;
use crate::operators::join::Sweep;
use crate::stealing::Stealer;

pub struct Query {
    pub fragment: Arc<Fragment>,
    /// Present if the query allows stealing.
    pub stealer: Option<Stealer>,
    node_name: String,
}

impl Query {
    /// Sets the query up, and starts the operators that nothing blocks.
    pub fn start(start: &Start, post: Arc<Post>, resources: &Resources) -> Result<Arc<Self>> {
        let fragment = Fragment::new(start, post, resources)?;
        let (stealer, node_name) = (Stealer::new(start, &fragment), start.members[start.me.index()].name.clone());
        fragment.unblock();
        Ok(Arc::new(Self { fragment, stealer, node_name }))
    }

    fn stealer(&self) -> Result<&Stealer> {
        self.stealer.as_ref().ok_or_else(|| Error::internal("a query without stealing was asked to steal"))
    }

    /// Acts on a message from the coordinator. Returns whether the query goes on.
    pub fn on_order(&self, order: Order) -> Result<bool> {
        let fragment = &self.fragment;
        match order {
            Order::End(order @ termination::Order::Confirm { op, .. }) => {
                fragment.tracker.lock().on_order(order);
                fragment.advance(op);
            }
            Order::End(order @ termination::Order::Ended { op, .. }) => {
                fragment.tracker.lock().on_order(order);
                fragment.unblock();
                fragment.station(op).release();
                self.stealer.iter().for_each(Stealer::on_operator_end);
            }
            Order::Stop(ops) => {
                ops.iter().for_each(|op| fragment.station(*op).is_stopped.store(true, SeqCst));
                fragment.pool.parking.wake_all();
            }
            Order::Credit { op, bytes } => self.on_credit(op, NodeId(0), bytes),
            Order::Solicit(request) => self.stealer()?.on_solicit(&request)?,
            Order::Grant(request) => self.stealer()?.on_grant(&request)?,
            Order::Refused => self.stealer()?.on_refusal(),
            Order::Reroute { op, holder, buckets } => self.stealer()?.on_reroute(op, holder, &buckets),
            Order::Ping => fragment.uplink.send(Notice::Pong { now_ns: fragment.env.now_ns() })?,
            Order::Finish => {
                let trace = fragment.metrics.recorder.as_ref().map(Recorder::take);
                fragment.uplink.send(Notice::Finished(Box::new((self.report(), trace))))?;
                return Ok(false);
            }
            Order::Cancel => return Ok(false),
        }
        Ok(true)
    }

    /// Acts on a message from another node.
    pub fn on_parcel(&self, from: NodeId, parcel: Parcel) -> Result<()> {
        let fragment = &self.fragment;
        match parcel {
            Parcel::Rows { op, rows } => {
                let Some(Target::Operator(consumer)) = fragment.plan[op].output.as_ref().map(|edge| edge.to) else {
                    return Err(Error::internal("rows came from an operator without a consumer"));
                };
                fragment.post.bytes_received.fetch_add(rows.bytes() as u64, SeqCst);
                fragment.push(consumer, None, fragment.data(Payload::Packed(rows), Some((op, from))));
                self.on_arrival(consumer);
            }
            Parcel::Marks { sweep, buckets } => {
                fragment.station(sweep).operator_as::<Sweep>().inspect(|sweep| sweep.merge_marks(&buckets));
                self.on_arrival(sweep);
            }
            Parcel::KeyFilter { build, pieces } => {
                pieces.iter().try_for_each(|(bucket, words)| fragment.key_filters[&build].receive(*bucket, words))?;
            }
            Parcel::Credit { op, bytes } => self.on_credit(op, from, bytes),
            Parcel::Starving(request) => self.stealer()?.on_grant(&request)?,
            Parcel::Refused => self.stealer()?.on_refusal(),
            Parcel::Loan(loan) => self.stealer()?.on_loan(from, loan)?,
        }
        Ok(())
    }

    fn on_arrival(&self, op: OpId) {
        self.fragment.tracker.lock().on_batch(op);
        self.fragment.advance(op);
    }

    fn on_credit(&self, op: OpId, from: NodeId, bytes: usize) {
        if self.fragment.station(op).outlet.as_ref().is_some_and(|outlet| outlet.on_credit(from, bytes)) {
            self.fragment.pool.parking.wake_all();
        }
    }

    fn report(&self) -> NodeReport {
        let (fragment, operators) = (&self.fragment, self.fragment.metrics.reports());
        let probes = fragment.plan.iter().filter(|(_, op)| matches!(op.kind, Kind::Probe { .. }));
        NodeReport {
            name: self.node_name.clone(),
            workers: fragment.pool.workers(),
            elapsed_ns: fragment.env.now_ns() - fragment.began_ns,
            rows_probed: probes.map(|(op, _)| operators[op.index()].rows_in).sum(),
            steals: self.stealer.as_ref().map_or(0, Stealer::steals),
            table_bytes_shipped: self.stealer.as_ref().map_or(0, Stealer::table_bytes_shipped),
            peak_memory_bytes: fragment.account.peak_bytes(),
            bytes_to: fragment.post.bytes_to(),
            operators,
        }
    }
}
