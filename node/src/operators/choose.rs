//! A choose node. It tells the sizes of the stores that the rest of its plan reads, and holds them until the coordinator
//! has decided whether that plan goes on, or another inherits them.

use std::sync::Arc;

use evenkeel_common::{Error, OpId, Result};
use evenkeel_protocol::messages::NodeEvent;

use super::passthrough::Store;
use crate::spill::{Buckets, Spill};
use crate::task::{Activation, Operator};
use crate::uplink::Uplink;

pub struct Choose {
    /// None where this node is outside a store's home.
    pub stores: Vec<(OpId, Option<Arc<Store>>)>,
    pub uplink: Arc<Uplink>,
}

impl Choose {
    /// A store of another plan, with the rows of one of these. Those that are in memory count as that plan's from now on.
    pub fn bequeath(earlier: Option<&Self>, store: OpId, spill: Spill) -> Result<Store> {
        let found = earlier.and_then(|it| it.stores.iter().find(|(op, _)| *op == store)?.1.as_ref());
        let (Store(old), heir) =
            (&**found.ok_or_else(|| Error::internal("the rows of the plan before are gone"))?, Buckets::new(spill));
        for block in old.take_as_one().blocks {
            match block.in_memory()? {
                Some(rows) => heir.add(Store::ROWS, rows),
                None => heir.put(Store::ROWS, vec![block]),
            }
        }
        Ok(Store(heir))
    }
}

impl Operator for Choose {
    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let rows_of = |store: &Store| store.0.blocks(..).iter().map(|block| block.rows as u64).sum();
        let rows = self.stores.iter().map(|(_, store)| store.as_deref().map_or(0, rows_of)).collect();
        self.uplink.send(NodeEvent::Sizes(rows)).map(|()| Vec::new())
    }
}
