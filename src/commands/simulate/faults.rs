//! `evenkeel simulate faults`

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::Instant;

use evenkeel_bench::simulation::faults::{self, Run};
use evenkeel_common::env::STACK_BYTES;
use evenkeel_common::{Error, Result, units};

use crate::output::{WholeFile, print, printable};
use crate::trace::TraceFile;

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

pub fn run(Arguments { seeds, log, trace, jobs }: &Arguments) -> Result<()> {
    let (file, began, next) =
        (trace.as_deref().map(WholeFile::create).transpose()?, Instant::now(), AtomicU64::new(*seeds.start()));
    let (mut traces, mut all, mut failed) = (TraceFile::default(), Run::default(), 0);
    std::thread::scope(|scope| {
        let (done, runs) = mpsc::sync_channel(64);
        for (done, next) in (0..*jobs).map(|_| (done.clone(), &next)) {
            let own = std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|seed| seeds.contains(seed));
            let work = move || { own }.try_for_each(|seed| done.send((seed, faults::run(seed, *log))).ok());
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work).map_err(Error::internal)?;
        }
        drop(done);
        let (mut early, mut due) = (BTreeMap::new(), seeds.clone().peekable());
        for (seed, run) in runs {
            early.insert(seed, run);
            while let Some((seed, run)) =
                due.next_if(|seed| early.contains_key(seed)).and_then(|seed| early.remove_entry(&seed))
            {
                run.log.iter().try_for_each(|line| print(&format!("{}\n", printable(line))))?;
                if let Some(failure) = &run.failure {
                    let replay = format!("evenkeel simulate faults --seeds {seed} --log --trace seed-{seed}.json");
                    print(&format!("seed {seed}: {}\n  to replay it: {replay}\n", printable(failure)))?;
                    failed += 1;
                }
                all.add(&run);
                traces.extend(run.traces.into_iter().filter(|_| file.is_some()));
            }
        }
        Ok::<_, Error>(())
    })?;
    file.map_or(Ok(()), |file| traces.write(file))?;
    let (count, Run { answered, excused, faults, retries, steals, spilled, digest, .. }) =
        (seeds.end() - seeds.start() + 1, all);
    eprintln!(
        "{:.1} seeds a second{}",
        count as f64 / began.elapsed().as_secs_f64(),
        units::caveat(units::UNOPTIMIZED)
    );
    print(&format!(
        "{count} seeds, {failed} failed: {faults} faults, {answered} right answers, {excused} allowed errors and cancellations, \
         {retries} retries, {steals} steals, {spilled} statements spilled; digest {digest:016x}\n"
    ))?;
    if failed == 0 { Ok(()) } else { Err(Error::invalid(format!("{failed} of {count} seeds failed"))) }
}
