//! Recording a trace in bounded space. When a worker's spans fill their room, neighbouring ones are merged, which keeps
//! their total time.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use evenkeel_common::OpId;
use evenkeel_common::metrics::trace::{Depth, EventKind, Events, NodeTrace, Span};
use parking_lot::Mutex;

const SPANS_MAX: usize = 8192;
const DEPTHS_MAX: usize = 8192;
const FIRST_WINDOW_NS: u64 = 250_000;

/// One worker's activations.
#[derive(Default)]
struct Track {
    spans: Vec<Span>,
    /// The activations that begin within one window are merged by operator. Zero keeps each by itself.
    window_ns: u64,
    /// Where the last window's spans begin.
    window_at: usize,
}

impl Track {
    fn add(&mut self, mut span: Span) {
        // The standby thread records on the first worker's track, and may end just after that worker has come back.
        span.start_ns = span.start_ns.max(self.spans.last().map_or(0, |last| last.start_ns + last.ns));
        self.merge(span);
        while self.spans.len() >= SPANS_MAX {
            (self.window_ns, self.window_at) = (FIRST_WINDOW_NS.max(self.window_ns * 2), 0);
            std::mem::take(&mut self.spans).into_iter().for_each(|span| self.merge(span));
        }
    }

    fn merge(&mut self, span: Span) {
        if self.spans.get(self.window_at).is_none_or(|first| span.start_ns >= first.start_ns + self.window_ns) {
            self.window_at = self.spans.len();
        }
        let window = &mut self.spans[self.window_at..];
        let Some(at) = window.iter().position(|other| other.op == span.op) else { return self.spans.push(span) };
        window[at].ns += span.ns;
        window[at].activations += span.activations;
        // The later spans are moved forward so that none overlaps. They cannot pass the end of the span that was just
        // added.
        for next in at + 1..window.len() {
            window[next].start_ns = window[next].start_ns.max(window[next - 1].start_ns + window[next - 1].ns);
        }
    }
}

#[derive(Default)]
struct Depths {
    samples: Vec<Depth>,
    last: Vec<usize>,
    halvings: u32,
}

/// Makes one node's part of a trace.
pub struct Recorder {
    tracks: Vec<Mutex<Track>>,
    events: Mutex<Events>,
    depths: Mutex<Depths>,
    next_sample_ns: AtomicU64,
}

impl Recorder {
    /// A recorder with a track for each worker.
    pub fn new(workers: usize) -> Self {
        let tracks = (0..workers).map(|_| Mutex::default()).collect();
        Self { tracks, events: Mutex::default(), depths: Mutex::default(), next_sample_ns: AtomicU64::new(0) }
    }

    /// Records something that happened.
    pub fn event(&self, at_ns: u64, what: EventKind) {
        self.events.lock().push(at_ns, what);
    }

    /// Records an activation that has been run.
    pub fn activation(&self, worker: usize, op: OpId, start_ns: u64, ns: u64) {
        self.tracks[worker].lock().add(Span { op, start_ns, ns, activations: 1 });
    }

    /// Records the operators' queue lengths that have changed, if it is time to.
    pub fn sample_queues(&self, at_ns: u64, lengths: impl ExactSizeIterator<Item = usize>) {
        let is_due = at_ns >= self.next_sample_ns.load(Relaxed);
        let Some(mut depths) = is_due.then(|| self.depths.try_lock()).flatten() else { return };
        let Depths { samples, last, halvings } = &mut *depths;
        if samples.len() >= DEPTHS_MAX {
            // Keeps every other sample of each operator, its latest among them.
            let mut keep = vec![false; last.len()];
            samples.reverse();
            samples.retain(|sample| {
                keep[sample.op.index()] ^= true;
                keep[sample.op.index()]
            });
            samples.reverse();
            *halvings = 20.min(*halvings + 1);
        }
        self.next_sample_ns.store(at_ns + (1_000_000 << *halvings), Relaxed);
        last.resize(lengths.len(), 0);
        for (op, length) in lengths.enumerate() {
            if std::mem::replace(&mut last[op], length) != length {
                samples.push(Depth { op: OpId::at(op), at_ns, activations: length as u32 });
            }
        }
    }

    /// Takes everything that has been recorded.
    pub fn take(&self) -> NodeTrace {
        // Threads may have recorded their events in another order than they read the clock.
        self.events.lock().kept.sort_by_key(|event| event.at_ns);
        NodeTrace {
            workers: self.tracks.iter().map(|track| std::mem::take(&mut track.lock().spans)).collect(),
            depths: std::mem::take(&mut self.depths.lock().samples),
            events: std::mem::take(&mut self.events.lock()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_trace_is_bounded_and_keeps_all_its_time() {
        let recorder = Recorder::new(1);
        for step in 0..300_000u64 {
            recorder.activation(0, OpId((step % 3) as u32), step * 100_000, 20_000 * (1 + step % 3));
            recorder.sample_queues(step * 100_000, [step as usize, 1].into_iter());
            recorder.event(0, EventKind::Starving);
        }
        let trace = recorder.take();
        let spans = &trace.workers[0];
        assert!(spans.len() < SPANS_MAX && trace.depths.len() <= DEPTHS_MAX + 2);
        assert_eq!(trace.events.kept.len() as u64 + trace.events.dropped, 300_000);
        assert!(trace.events.dropped > 0);
        assert!(spans.windows(2).all(|pair| pair[0].start_ns + pair[0].ns <= pair[1].start_ns));
        let of_last_op = spans.iter().filter(|span| span.op == OpId(2));
        assert_eq!(of_last_op.fold((0, 0), |sum, s| (sum.0 + s.ns, sum.1 + s.activations)), (6_000_000_000, 100_000));
    }
}
