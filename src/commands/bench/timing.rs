//! Timing queries, one at a time or from many clients. Every answer is checked.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use evenkeel_bench::experiments::answers::ResultCollector;
use evenkeel_bench::experiments::results::{Series, Timing};
use evenkeel_common::metrics::trace::QueryTrace;
use evenkeel_common::{Error, Result};

use super::Query;
use crate::engine::Engine;
use crate::output::Rows;

/// The seconds of one run, from its text to its last row.
pub fn once(engine: &mut Engine, query: &Query) -> Result<f64> {
    engine.runtime().block_on(async {
        let (began, mut rows) = (Instant::now(), ResultCollector::default());
        let mut reply = engine.execute(&query.sql).await?;
        while let Some(batch) = reply.next().await? {
            rows.add(batch)?;
        }
        let (seconds, answer) = (began.elapsed().as_secs_f64(), rows.finish()?);
        engine.finish(reply, false, false).await?;
        let difference = answer.difference(query.expected.get_or_init(|| answer.clone()));
        difference.map_or(Ok(seconds), |difference| Err(Error::invalid(format!("a wrong answer: {difference}"))))
    })
}

/// A warm-up, and then `runs` runs.
pub fn alone(engine: &mut Engine, query: &Query, runs: u16) -> Timing {
    match (0..=runs).map(|_| once(engine, query)).collect::<Result<Vec<_>>>() {
        Ok(seconds) => Timing { seconds: seconds[1..].to_vec(), fault: None },
        Err(error) => Timing { seconds: Vec::new(), fault: Some(error.to_string()) },
    }
}

/// The trace of one run.
pub fn traced(engine: &mut Engine, query: &Query) -> Result<Option<QueryTrace>> {
    if let Engine::Local(session, _) = engine {
        session.traced = true;
    }
    engine.runtime().block_on(async {
        let mut reply = engine.execute(&query.sql).await?;
        while reply.next().await?.is_some() {}
        Ok(engine.finish(reply, false, true).await?.trace)
    })
}

/// Each client takes the next query as soon as it is free. They do whole rounds, so the mix is the same for any number.
pub fn together(name: String, clients: Vec<Engine>, queries: &[Query], time: Duration) -> Result<Series> {
    let timings = Mutex::new(Vec::from_iter(queries.iter().map(|_| Timing::default())));
    let (began, begun) = (Instant::now(), AtomicUsize::new(0));
    let goes_on = |count: usize| (!count.is_multiple_of(queries.len()) || began.elapsed() < time).then_some(count + 1);
    let client = |mut engine: Engine| {
        while let Ok(number) = begun.fetch_update(Relaxed, Relaxed, goes_on) {
            let run = once(&mut engine, &queries[number % queries.len()]);
            let timing = &mut timings.lock().unwrap_or_else(PoisonError::into_inner)[number % queries.len()];
            run.map(|seconds| timing.seconds.push(seconds))
                .unwrap_or_else(|error| timing.fault = Some(error.to_string()));
        }
    };
    std::thread::scope(|scope| {
        let thread = || std::thread::Builder::new().stack_size(evenkeel_common::env::STACK_BYTES);
        clients.into_iter().try_for_each(|engine| thread().spawn_scoped(scope, || client(engine)).map(drop))
    })
    .map_err(|cause| Error::cluster(format!("cannot start a client: {cause}")))?;
    let timings = timings.into_inner().unwrap_or_else(PoisonError::into_inner);
    let answered: usize = timings.iter().map(|timing| timing.seconds.len()).sum();
    Ok(Series { name, timings, throughput: Some(answered as f64 / began.elapsed().as_secs_f64()) })
}
