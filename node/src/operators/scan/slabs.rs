//! Scanning text and Arrow files.

use std::sync::Arc;

use evenkeel_common::Result;
use evenkeel_common::plan::text::Layout;
use evenkeel_common::plan::{Piece, Records, ScanFile};
use evenkeel_storage::formats::{self, Slabs};
use evenkeel_storage::io::{Object, Storage};

use super::sieve::{Sieve, Sifting};
use super::window::{Absent, Column};
use super::{Reading, naming};
use crate::task::{Activation, Context, Stream};

fn sifted(slabs: Slabs, columns: Vec<Option<usize>>, mut sifting: Sifting) -> Stream {
    Box::new(slabs.map(move |slab| {
        let slab = slab?;
        sifting.sift(slab.rows(), |at| {
            columns[at].map_or_else(|| Absent.read(0, slab.rows()), |at| Ok(slab.column(at)?.into()))
        })
    }))
}

pub fn reading(
    layout: Arc<Layout>,
    records: &Records,
    columns: Vec<Option<usize>>,
    sifting: Sifting,
    batch_rows: usize,
) -> Reading {
    let (line, wanted) = (records.line, Vec::from_iter(columns.iter().flatten().copied()));
    Reading {
        ranges: vec![records.bytes.clone()],
        decode: Box::new(move |mut bytes| {
            Ok(sifted(formats::decode(&layout, bytes.remove(0), line, &wanted, batch_rows)?, columns, sifting))
        }),
    }
}

/// Has another thread read a piece from end to end, a few megabytes ahead of the workers that decode it.
pub fn pull(storage: Storage, sieve: Arc<Sieve>, source: ScanFile, piece: Piece, cx: &Context) {
    let batch_rows = cx.batch_rows();
    cx.off_worker(move || {
        let (file, wanted) =
            (Object::open_planned(&storage, &source)?, source.columns.iter().flatten().copied().collect());
        let pulled =
            formats::pull(&file, &source.format, &piece, wanted, batch_rows).map_err(|cause| file.fault(cause))?;
        let streams = naming(file.clone(), pulled).map(move |slabs| {
            let batches = sifted(slabs?, source.columns.clone(), Sifting::new(sieve.clone(), &source));
            Ok(Box::new(naming(file.clone(), batches)) as Stream)
        });
        next(Box::new(streams))
    });
}

fn next(mut streams: Box<dyn Iterator<Item = Result<Stream>> + Send>) -> Result<Activation> {
    let stream = streams.next().transpose()?;
    Ok(Activation::step(move |cx| {
        let Some(stream) = stream else { return Ok(()) };
        // It is queued behind the stream, so more is read only when some worker has nothing of this left to decode.
        cx.suspend(Activation::step(move |cx| {
            cx.off_worker(move || next(streams));
            Ok(())
        }));
        cx.stream(stream)
    }))
}
