//! A progress line on the terminal, for long statements.

use std::io::IsTerminal;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use evenkeel_common::Result;
use indicatif::ProgressBar;

use crate::engine::Engine;
use crate::output::Rows;

/// A statement that is quicker than this shows nothing.
const PATIENCE: Duration = Duration::from_millis(500);
const PERIOD: Duration = Duration::from_millis(100);

/// The progress line. Dropping this erases it.
pub struct Progress(Option<(Sender<()>, JoinHandle<()>)>);

impl Progress {
    pub fn start(engine: &Engine) -> Self {
        if !std::io::stderr().is_terminal() {
            return Self(None);
        }
        let (began, operators, (stop, stopped)) = (Instant::now(), engine.progress(), channel());
        let show = move || {
            let (bar, mut wait) = (ProgressBar::new_spinner(), PATIENCE);
            while stopped.recv_timeout(std::mem::replace(&mut wait, PERIOD)) == Err(RecvTimeoutError::Timeout) {
                // While the next query is being planned, the counts are still those of the last one.
                let counts = operators.as_ref().map(|count| count()).filter(|(ended, all)| ended < all);
                let counts =
                    counts.map(|(ended, all)| format!(", {ended} of {all} operators done")).unwrap_or_default();
                bar.set_message(format!("{:.1} s{counts}", began.elapsed().as_secs_f64()));
                bar.tick();
            }
            bar.finish_and_clear();
        };
        Self(std::thread::Builder::new().spawn(show).ok().map(|thread| (stop, thread)))
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            thread.join().ok();
        }
    }
}

/// A result whose progress is shown until its first rows, or to its end if it `stays` because the rows go to a file.
pub struct Watched<'a, R> {
    pub rows: &'a mut R,
    pub progress: Progress,
    pub stays: bool,
}

impl<R: Rows> Rows for Watched<'_, R> {
    fn schema(&self) -> SchemaRef {
        self.rows.schema()
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let next = self.rows.next().await;
        if !self.stays {
            self.progress = Progress(None);
        }
        next
    }
}
