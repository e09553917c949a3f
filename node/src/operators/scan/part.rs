//! Reading one part, as a chain of steps. A worker takes those whose bytes are in the page cache, and a background job
//! waits for the others.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use evenkeel_common::{Error, Result, catch_panic};
use evenkeel_storage::io::Object;

use crate::memory::Reservation;
use crate::spill::DiskMeter;
use crate::task::{Activation, Context, Stream};

/// What a format does next with a part.
pub enum Step {
    /// Goes on when it has some bytes.
    Read(Vec<Range<u64>>, Box<dyn FnOnce(Vec<Bytes>) -> Result<Step> + Send>),
    /// Goes on in another activation.
    Pause(Box<dyn FnOnce() -> Result<Step> + Send>),
    Decode(Stream),
    /// This stream reads from the file as it goes, and so must not be run by a worker.
    DecodeInBackground(Stream),
}

impl Step {
    pub fn read(ranges: Vec<Range<u64>>, then: impl FnOnce(Vec<Bytes>) -> Result<Self> + Send + 'static) -> Self {
        Self::Read(ranges, Box::new(then))
    }

    pub fn nothing() -> Self {
        Self::Decode(Box::new(std::iter::empty()))
    }
}

pub struct OpenPart {
    pub file: Object,
    /// The bytes that have been read.
    pub memory: Reservation,
    pub meter: Arc<DiskMeter>,
    /// The bytes that its scan had to wait for.
    pub disk_bytes: Arc<AtomicU64>,
}

impl OpenPart {
    pub fn take(self, mut step: Step, cx: &Context) -> Result<()> {
        loop {
            step = match step {
                Step::Read(ranges, then) => {
                    if ranges.iter().any(|range| range.start > range.end || range.end > self.file.version.bytes) {
                        return Err(Error::file(&self.file.path, "it is damaged: its footer points outside it"));
                    }
                    let length = ranges.iter().map(|range| (range.end - range.start) as usize).sum();
                    self.memory.grow(length);
                    match if ranges.is_empty() { Some(Vec::new()) } else { self.file.read_if_cached(&ranges) } {
                        Some(bytes) => self.run(|| then(bytes))?,
                        None => {
                            cx.in_background(move || {
                                self.disk_bytes.fetch_add(length as u64, Relaxed);
                                let bytes = self.meter.time(length, || self.file.read(&ranges));
                                let bytes = bytes.map_err(|cause| self.file.fault(Error::invalid(cause)))?;
                                Ok(self.later(|| then(bytes)))
                            });
                            return Ok(());
                        }
                    }
                }
                Step::Pause(then) => {
                    cx.suspend(self.later(then));
                    return Ok(());
                }
                Step::Decode(batches) => return cx.stream(self.holding(batches)),
                Step::DecodeInBackground(batches) => {
                    cx.in_background(move || decode_next(self.holding(batches)));
                    return Ok(());
                }
            };
        }
    }

    /// An activation that goes on with the step that `next` gives.
    pub fn later(self, next: impl FnOnce() -> Result<Step> + Send + 'static) -> Activation {
        Activation::step(move |cx| self.run(next).and_then(|step| self.take(step, cx)))
    }

    /// Names the file in an error, and in a panic, which a damaged page can cause in a library's decoder.
    pub fn run(&self, next: impl FnOnce() -> Result<Step>) -> Result<Step> {
        catch_panic(next).map_err(|cause| self.file.fault(cause))
    }

    fn holding(self, batches: Stream) -> Stream {
        Box::new(naming(self.file, batches).inspect(move |_| _ = &self.memory))
    }
}

/// Decodes a batch on this thread. The activation emits it, and has the next one decoded when there is room for that.
fn decode_next(mut batches: Stream) -> Result<Activation> {
    let batch = batches.next().transpose()?;
    Ok(Activation::step(move |cx| {
        let Some(batch) = batch else { return Ok(()) };
        cx.emit(batch)?;
        cx.suspend(Activation::step(move |cx| {
            cx.in_background(move || decode_next(batches));
            Ok(())
        }));
        Ok(())
    }))
}

/// Names the file in each error of `items`, and in a panic.
pub fn naming<T>(file: Object, mut items: impl Iterator<Item = Result<T>>) -> impl Iterator<Item = Result<T>> {
    std::iter::from_fn(move || catch_panic(|| items.next().transpose()).map_err(|cause| file.fault(cause)).transpose())
}
