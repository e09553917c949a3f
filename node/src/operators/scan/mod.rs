//! Scans. A trigger reads one part's bytes, and becomes a stream that decodes and filters them batch by batch.

mod blocks;
mod filter;
mod lazy_column;
mod parquet;
mod part;
mod read_ahead;
mod source;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use evenkeel_common::plan::{self, Format, Piece};
use evenkeel_common::{Error, OpId, Result};
use evenkeel_storage::io::is_url;

use self::parquet::GroupRead;
use self::part::{OpenPart, Step};
use self::read_ahead::{ReadAhead, Slot};
pub use self::source::Footers;
use self::source::Source;
use super::OperatorSetup;
use crate::memory::MemoryUse;
use crate::task::{Activation, Context, Operator};

pub struct Scan {
    source: Arc<Source>,
    read_ahead: Option<Arc<ReadAhead>>,
}

impl Scan {
    pub fn new(setup: &OperatorSetup, op: OpId, spec: &plan::Scan) -> Result<Self> {
        let source = Source::new(setup, op, spec)?;
        Ok(Self { read_ahead: ReadAhead::start(&source, setup.workers), source })
    }

    /// The bytes that it had to wait for, since they were not in the page cache.
    pub fn disk_bytes(&self) -> u64 {
        self.source.disk_bytes.load(Relaxed)
    }

    fn open(&self, number: u32, slot: Option<Slot>, batch_rows: usize) -> Result<(OpenPart, Step)> {
        let (source, (part, planned)) = (&self.source, self.source.part(number));
        let fetched = self.read_ahead.as_ref().zip(slot).map(|(ahead, slot)| ahead.wait_for(number, &slot));
        let file = fetched.transpose()?.flatten().map_or_else(|| source.open(planned), |(file, _)| Ok(file))?;
        let (filter, memory) = (source.filter_for(planned), source.memory_pool.reserve(MemoryUse::Transit, 0));
        let open = OpenPart { file, memory, meter: source.meter.clone(), disk_bytes: source.disk_bytes.clone() };
        let step = match (&planned.format, &part.piece) {
            (Format::Parquet, Piece::RowGroup(group)) => {
                let (group, read) =
                    ((&source.footer(&open.file)?, *group), (&planned.columns[..], part.deleted.as_deref()));
                open.run(|| GroupRead::begin(&open.file, group, read, filter, batch_rows, source.read_bytes_max))?
            }
            (Format::Text(layout), Piece::Records(records)) => {
                blocks::reading(layout.clone(), records, planned.columns.clone(), filter, batch_rows)
            }
            (Format::Integers, Piece::Records(records)) => {
                blocks::integers(records, source.operator().made.0.clone(), batch_rows)
            }
            _ => return Err(Error::internal("a part does not suit its file's format")),
        };
        Ok((open, step))
    }
}

impl Operator for Scan {
    fn closing(self: Arc<Self>, round: u32) -> Result<Vec<Activation>> {
        Ok(self.source.own_parts().filter(|_| round == 0).map(Activation::Trigger).collect())
    }

    fn trigger(self: Arc<Self>, number: u32, cx: &Context) -> Result<()> {
        let (source, (part, file), batch_rows) = (&self.source, self.source.part(number), cx.batch_rows());
        let slot = self.read_ahead.as_ref().and_then(|ahead| ahead.begin(number));
        let is_fetched = slot.as_ref().is_some_and(|slot| matches!(slot.get(), Some(Ok(Some(_)))));
        if matches!(part.piece, Piece::Sequence(_) | Piece::Batches(_)) {
            blocks::pull(source.storage.clone(), source.filter.clone(), file.clone(), part.piece.clone(), cx);
        } else if is_url(&file.path) && !is_fetched {
            // Even the footer takes a request, so opening is done in the background too.
            cx.in_background(move || self.open(number, slot, batch_rows).map(|(part, step)| part.later(|| Ok(step))));
        } else {
            let (part, step) = self.open(number, slot, batch_rows)?;
            part.take(step, cx)?;
        }
        Ok(())
    }
}
