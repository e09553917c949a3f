//! Keeping a node's part of a result on its disk, until a client fetches it from there.
//!
//! The rows are not streamed while the query runs. A client that fetched one part after another would then hold up the
//! other nodes, and with them the end of the part that it is waiting for.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use evenkeel_common::env::Env;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::{Shape, Written};
use evenkeel_common::{Error, Result};
use parking_lot::Mutex;

use crate::kernels::batches::{Stream, footprint};
use crate::operators::OperatorSetup;
use crate::spill::{SpillBlock, SpillFiles};
use crate::task::{Activation, Context, Operator, steps};

const KEPT_TIME_MAX: Duration = Duration::from_secs(600);
const PARTS_MAX: usize = 256;

/// The parts of results that a node has for clients.
pub struct KeptResults {
    env: Env,
    /// The URL at which clients reach them.
    pub(crate) location: OnceLock<String>,
    parts: Mutex<BTreeMap<String, (SchemaRef, Vec<SpillBlock>)>>,
}

impl KeptResults {
    pub(crate) fn new(env: &Env) -> Arc<Self> {
        Arc::new(Self { env: env.clone(), location: OnceLock::new(), parts: Mutex::default() })
    }

    /// Returns a ticket that cannot be guessed.
    fn add(self: &Arc<Self>, schema: SchemaRef, blocks: Vec<SpillBlock>) -> Result<String> {
        let ticket = format!("{:016x}{:016x}", self.env.entropy.seed(), self.env.entropy.seed());
        let mut parts = self.parts.lock();
        if parts.len() == PARTS_MAX {
            return Err(Error::invalid(format!("a node has {PARTS_MAX} results that have not been fetched")));
        }
        parts.insert(ticket.clone(), (schema, blocks));
        let (expiry, results, expired) = (self.env.clock.sleep(KEPT_TIME_MAX), Arc::downgrade(self), ticket.clone());
        self.env.spawn(async move {
            expiry.await;
            results.upgrade().inspect(|results| drop(results.parts.lock().remove(&expired)));
        });
        Ok(ticket)
    }

    /// A part's columns and rows. It can be taken once, and reading it may wait for the disk.
    pub fn take(&self, ticket: &str) -> Option<(SchemaRef, Stream)> {
        let (schema, blocks) = self.parts.lock().remove(ticket)?;
        Some((schema, Box::new(blocks.into_iter().map(|block| block.read()))))
    }
}

pub struct Keep {
    shape: Shape,
    files: Arc<SpillFiles>,
    results: Arc<KeptResults>,
    blocks: Arc<Mutex<Vec<SpillBlock>>>,
}

impl Keep {
    pub fn new(setup: &OperatorSetup, shape: &Shape) -> Self {
        Self {
            shape: shape.clone(),
            files: setup.files.clone(),
            results: setup.results.clone(),
            blocks: Arc::default(),
        }
    }
}

impl Operator for Keep {
    fn consume(&self, batch: RecordBatch, cx: &Context) -> Result<()> {
        let batch = batch_of(&self.shape, batch.columns().to_vec(), batch.num_rows())?;
        let (encoded, files, blocks) = (SpillBlock::encode(&batch)?, self.files.clone(), self.blocks.clone());
        let (schema, rows, bytes) = (batch.schema(), batch.num_rows(), footprint(&batch));
        cx.in_background(move || {
            let block = SpillBlock::on_disk(&files, &encoded, schema, [rows, bytes])?;
            blocks.lock().push(block);
            Ok(Activation::step(|_| Ok(())))
        });
        Ok(())
    }

    fn closing(self: Arc<Self>, _: u32) -> Result<Vec<Activation>> {
        let blocks = Some(std::mem::take(&mut *self.blocks.lock())).filter(|blocks| !blocks.is_empty());
        Ok(steps(&self, blocks, |this, blocks, cx| {
            let unreachable = || Error::invalid("results_from=nodes needs node.flight_port on every node");
            let written = Written {
                location: this.results.location.get().ok_or_else(unreachable)?.clone(),
                rows: blocks.iter().map(|block| block.rows as u64).sum(),
                bytes: blocks.iter().map(|block| block.bytes as u64).sum(),
                name: this.results.add(this.shape.0.clone(), blocks)?,
                ..Written::default()
            };
            cx.emit(written.to_row()?)
        }))
    }
}
