//! Sending stolen work. The pieces of its large tables go first, each once the requester has taken in the one before.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use evenkeel_common::{BucketId, NodeId, OpId, Result};
use evenkeel_protocol::codec::batch::PackedBatch;
use evenkeel_protocol::codec::malformed;
use evenkeel_protocol::messages::{PeerMessage, StolenWork};

use super::Stealer;
use crate::kernels::batches::rough_footprint;
use crate::operators::join::{Probe, TablePiece};

pub struct Shipment {
    pub pieces: VecDeque<TablePiece>,
    pub work: StolenWork,
}

impl Stealer {
    /// Sends the next piece of a shipment, or its work if there is none left.
    pub(super) fn ship(&self, to: NodeId, mut shipment: Shipment) -> Result<()> {
        let op = shipment.work.op;
        let message = match shipment.pieces.pop_front() {
            Some(TablePiece { bucket, rows_in_all, rows }) => {
                let (rows, mut state) = (PackedBatch::new(&rows)?, self.state.lock());
                state.table_bytes_shipped += rows.bytes() as u64;
                state.shipments.insert(to, shipment);
                PeerMessage::TablePiece { op, bucket, rows_in_all, rows }
            }
            None => {
                self.state.lock().table_bytes_shipped +=
                    shipment.work.tables.iter().map(|it| it.bytes() as u64).sum::<u64>();
                PeerMessage::StolenWork(shipment.work)
            }
        };
        self.fragment.metrics[op].bytes_sent.fetch_add(self.fragment.messenger.send(to, message)?, Relaxed);
        Ok(())
    }

    pub fn send_next_piece(self: &Arc<Self>, to: NodeId) -> Result<()> {
        let shipment = self.state.lock().shipments.remove(&to);
        let shipment = shipment.ok_or_else(|| malformed("a node asked for a piece of no table"))?;
        let bytes = shipment.pieces.front().map_or(0, |piece| rough_footprint(&piece.rows));
        self.handle(bytes, move |this| this.ship(to, shipment))
    }

    pub fn on_table_piece(
        self: &Arc<Self>,
        from: NodeId,
        op: OpId,
        (bucket, rows_in_all): (BucketId, u32),
        rows: PackedBatch,
    ) -> Result<()> {
        self.fragment.messenger.bytes_received.fetch_add(rows.bytes() as u64, Relaxed);
        let probe =
            self.fragment.state(op).operator_as::<Probe>().ok_or_else(|| malformed("a table came for no join"))?;
        self.handle(rows.bytes(), move |this| {
            let rows = probe.unpack_piece(&rows)?;
            this.state.lock().incoming_pieces.add(TablePiece { bucket, rows_in_all, rows })?;
            this.fragment.messenger.send(from, PeerMessage::NextPiece).map(drop)
        })
    }
}
