//! `evenkeel simulate faults`

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use evenkeel_bench::simulation::faults::{self, Run};
use evenkeel_common::env::STACK_BYTES;
use evenkeel_common::{Error, Result, units};

use crate::output::{WholeFile, print, printable};
use crate::trace::TraceFile;

/// A seed takes a fraction of a second. One that loops inside a single step is beyond the simulator's own limits.
const SEED_TIME_MAX: Duration = Duration::from_secs(if units::UNOPTIMIZED { 300 } else { 60 });
/// How far each job may run ahead of the seed that is to be printed next.
const SEEDS_AHEAD_PER_JOB: usize = 64;

#[derive(clap::Args)]
pub struct Arguments {
    /// A seed, or the first and the last of several
    #[arg(long, value_name = "A-B", value_parser = seeds)]
    seeds: RangeInclusive<u64>,
    /// Print each seed's statements, faults and messages
    #[arg(long)]
    log: bool,
    /// Write the traces of the answered statements to FILE
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// The seeds to run at once. Each has one thread, and the output is the same
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=256))]
    jobs: u64,
}

fn seeds(text: &str) -> Result<RangeInclusive<u64>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let seeds = first.parse::<u32>().ok().zip(last.parse::<u32>().ok()).map(|(first, last)| first.into()..=last.into());
    seeds
        .filter(|seeds| !seeds.is_empty())
        .ok_or_else(|| Error::invalid("it must be a seed such as 7, or a range such as 1-1000"))
}

/// The runs of some seeds, in order. A seed that overruns its time is the last, since its thread cannot be stopped.
struct Runs {
    seeds: RangeInclusive<u64>,
    jobs: usize,
    time_max: Duration,
    to_run: Sender<(u64, Sender<Run>)>,
    begun: VecDeque<(u64, Receiver<Run>)>,
}

impl Runs {
    fn start(
        seeds: RangeInclusive<u64>,
        jobs: usize,
        time_max: Duration,
        run: impl Fn(u64) -> Run + Copy + Send + 'static,
    ) -> Result<Self> {
        let (to_run, queue) = mpsc::channel::<(u64, Sender<Run>)>();
        for queue in std::iter::repeat_n(Arc::new(Mutex::new(queue)), jobs) {
            let next = std::iter::from_fn(move || queue.lock().ok()?.recv().ok());
            let work = move || { next }.try_for_each(|(seed, done)| done.send(run(seed)).ok());
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn(work).map_err(Error::internal)?;
        }
        Ok(Self { seeds, jobs, time_max, to_run, begun: VecDeque::new() })
    }
}

impl Iterator for Runs {
    type Item = (u64, Run);

    fn next(&mut self) -> Option<(u64, Run)> {
        for seed in self.seeds.by_ref().take(SEEDS_AHEAD_PER_JOB * self.jobs - self.begun.len()) {
            let (done, run) = mpsc::channel();
            self.to_run.send((seed, done)).ok();
            self.begun.push_back((seed, run));
        }
        let (seed, run) = self.begun.pop_front()?;
        let run = run.recv_timeout(self.time_max).unwrap_or_else(|_| {
            self.seeds.by_ref().last();
            self.begun.clear();
            let failure = format!("it has not ended in {} s of real time", self.time_max.as_secs());
            Run { failure: Some(failure), ..Run::default() }
        });
        Some((seed, run))
    }
}

pub fn run(&Arguments { ref seeds, log, ref trace, jobs }: &Arguments) -> Result<()> {
    let (file, began) = (trace.as_deref().map(WholeFile::create).transpose()?, Instant::now());
    let (mut traces, mut all, mut count, mut failed) = (TraceFile::default(), Run::default(), 0, 0);
    for (seed, run) in Runs::start(seeds.clone(), jobs as usize, SEED_TIME_MAX, move |seed| faults::run(seed, log))? {
        run.log.iter().try_for_each(|line| print(&format!("{}\n", printable(line))))?;
        if let Some(failure) = &run.failure {
            let replay = format!("evenkeel simulate faults --seeds {seed} --log --trace seed-{seed}.json");
            print(&format!("seed {seed}: {}\n  to replay it: {replay}\n", printable(failure)))?;
            failed += 1;
        }
        count += 1;
        all.add(&run);
        traces.extend(run.traces.into_iter().filter(|_| file.is_some()));
    }
    file.map_or(Ok(()), |file| traces.write(file))?;
    let Run { answered, excused, faults, retries, recoveries, steals, spilled, inserted, digest, .. } = all;
    eprintln!(
        "{:.1} seeds a second{}",
        count as f64 / began.elapsed().as_secs_f64(),
        units::caveat(units::UNOPTIMIZED)
    );
    print(&format!(
        "{count} seeds, {failed} failed: {faults} faults, {answered} right answers, {excused} allowed errors and cancellations, \
         {retries} retries, {steals} steals, {spilled} statements spilled, {inserted} inserts, \
         {recoveries} runs from committed work; digest {digest:016x}\n"
    ))?;
    if failed == 0 { Ok(()) } else { Err(Error::invalid(format!("{failed} of {count} seeds failed"))) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_that_never_ends_fails_and_is_the_last() {
        let run = |seed| {
            if seed == 300 {
                std::thread::sleep(Duration::MAX);
            }
            Run::default()
        };
        let runs = Runs::start(1..=1000, 2, Duration::from_secs(2), run).unwrap();
        assert!(runs.map(|(seed, run)| (seed, run.failure.is_some())).eq((1..=300).map(|seed| (seed, seed == 300))));
    }
}
