//! One query on one node: acting on what the coordinator and the other nodes say about it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use evenkeel_common::metrics::NodeReport;
use evenkeel_common::plan::{Kind, Target};
use evenkeel_common::{Error, NodeId, OpId, Result};
use evenkeel_protocol::messages::{BatchPayload, Command, NodeEvent, PeerMessage, Start};
use evenkeel_protocol::termination::EndCommand;

use crate::exchange::Messenger;
use crate::fragment::{Fragment, Resources};
use crate::metrics::Recorder;
use crate::operators::join::UnmatchedScan;
use crate::stealing::Stealer;

pub struct Query {
    pub fragment: Arc<Fragment>,
    /// Present if the query allows stealing.
    pub stealer: Option<Arc<Stealer>>,
    node_name: String,
}

impl Query {
    /// Sets the query up, and starts the operators that nothing blocks.
    pub fn start(
        start: &Start,
        messenger: Arc<Messenger>,
        resources: &Resources,
        earlier: Option<&Self>,
    ) -> Result<Arc<Self>> {
        let choose = earlier.zip(start.earlier).and_then(|(query, (_, op))| query.fragment.state(op).operator_as());
        let fragment = Fragment::new(start, messenger, resources, choose.as_deref())?;
        let (stealer, node_name) = (Stealer::new(start, &fragment), start.members[start.me.index()].name.clone());
        fragment.unblock();
        Ok(Arc::new(Self { fragment, stealer, node_name }))
    }

    fn stealer(&self) -> Result<&Arc<Stealer>> {
        self.stealer.as_ref().ok_or_else(|| Error::internal("a query without stealing was asked to steal"))
    }

    /// Acts on a message from the coordinator. Returns whether the query goes on.
    pub fn on_command(&self, command: Command) -> Result<bool> {
        let fragment = &self.fragment;
        match command {
            Command::End(command) => {
                let has_ended = matches!(command, EndCommand::Ended { .. });
                fragment.on_end_command(command)?;
                self.stealer.iter().filter(|_| has_ended).for_each(|stealer| stealer.on_operator_end());
            }
            Command::Stop(ops) => {
                ops.iter().for_each(|op| fragment.state(*op).is_stopped.store(true, SeqCst));
                fragment.pool.parking.wake_all();
            }
            Command::Credit { op, bytes } => self.on_credit(op, NodeId(0), bytes)?,
            Command::Solicit(request) => self.stealer()?.on_solicit(&request)?,
            Command::Grant(request) => self.stealer()?.on_grant(&request)?,
            Command::Refused => self.stealer()?.on_refusal(),
            Command::Reroute { op, holder, buckets } => self.stealer()?.on_reroute(op, holder, &buckets),
            Command::Adopted { build, owner, buckets } => fragment.set_owner(build, owner, &buckets),
            Command::Settle(round) => fragment.on_settle(round),
            Command::NextWave => fragment.on_next_wave(),
            Command::Copy { segments, to } => fragment.copy_segments(segments, to),
            Command::RollCall => fragment.uplink.send(NodeEvent::Present)?,
            Command::Ping => fragment.uplink.send(NodeEvent::Pong { now_ns: fragment.env.now_ns() })?,
            Command::Finish => {
                let trace = fragment.metrics.recorder.as_ref().map(Recorder::take);
                fragment.uplink.send(NodeEvent::Finished(Box::new((self.report(), trace))))?;
                return Ok(false);
            }
            Command::Cancel => return Ok(false),
        }
        Ok(true)
    }

    /// Acts on a message from another node.
    pub fn on_peer_message(&self, from: NodeId, message: PeerMessage) -> Result<()> {
        let fragment = &self.fragment;
        match message {
            PeerMessage::Rows { op, rows } => {
                let Some(Target::Operator(consumer)) = fragment.plan[op].output.as_ref().map(|edge| edge.to) else {
                    return Err(Error::internal("rows came from an operator without a consumer"));
                };
                fragment.messenger.bytes_received.fetch_add(rows.bytes() as u64, SeqCst);
                fragment.push(consumer, None, fragment.data(BatchPayload::Packed(rows), Some((op, from))));
                self.on_arrival(consumer);
            }
            PeerMessage::Marks { unmatched_scan, buckets } => {
                fragment
                    .state(unmatched_scan)
                    .operator_as::<UnmatchedScan>()
                    .inspect(|unmatched_scan| unmatched_scan.merge_marks(&buckets));
                self.on_arrival(unmatched_scan);
            }
            PeerMessage::RuntimeFilter { build, bounds, pieces } => {
                let filter = &fragment.runtime_filters.keys[&build];
                filter.widen(bounds);
                pieces.iter().try_for_each(|(bucket, words)| filter.receive(*bucket, words))?;
            }
            PeerMessage::Credit { op, bytes } => self.on_credit(op, from, bytes)?,
            PeerMessage::Starving(request) => self.stealer()?.on_grant(&request)?,
            PeerMessage::Refused => self.stealer()?.on_refusal(),
            PeerMessage::StolenWork(stolen) => self.stealer()?.on_stolen_work(from, stolen)?,
            PeerMessage::TablePiece { op, bucket, rows_in_all, rows } => {
                self.stealer()?.on_table_piece(from, op, (bucket, rows_in_all), rows)?;
            }
            PeerMessage::Segment { id, rows, is_last } => fragment.on_segment(id, rows, is_last)?,
            PeerMessage::NextPiece => self.stealer()?.send_next_piece(from)?,
        }
        Ok(())
    }

    fn on_arrival(&self, op: OpId) {
        self.fragment.tracker.lock().on_batch(op);
        self.fragment.advance(op);
    }

    fn on_credit(&self, op: OpId, from: NodeId, bytes: usize) -> Result<()> {
        if let Some(sender) = &self.fragment.state(op).sender
            && sender.on_credit(from, bytes)?
        {
            self.fragment.wake_many();
        }
        Ok(())
    }

    fn report(&self) -> NodeReport {
        let (fragment, operators) = (&self.fragment, self.fragment.metrics.reports());
        let probes = fragment.plan.iter().filter(|(_, op)| matches!(op.kind, Kind::Probe { .. }));
        NodeReport {
            name: self.node_name.clone(),
            workers: fragment.pool.workers(),
            elapsed_ns: fragment.env.now_ns() - fragment.began_ns,
            rows_probed: probes.map(|(op, _)| operators[op.index()].rows_in).sum(),
            steals: self.stealer.as_deref().map_or(0, Stealer::steals),
            table_bytes_shipped: self.stealer.as_deref().map_or(0, Stealer::table_bytes_shipped),
            peak_memory_bytes: fragment.memory_pool.peak_bytes(),
            redone_ns: 0,
            bytes_to: fragment.messenger.bytes_to(),
            operators,
        }
    }
}
