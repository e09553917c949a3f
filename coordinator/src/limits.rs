//! The limits under which a statement is planned.

use std::time::Duration;

use evenkeel_common::env::Env;
use evenkeel_common::{Error, Result, limits, units};

/// What constant folding may compute in one step of planning. Larger constants are left to the workers.
const FOLDED_BYTES_MAX: usize = 1 << 20;

/// Runs a step that only computes, on a thread of its own and with limited memory.
pub async fn plan_within_limits<T: Send + 'static>(
    env: &Env,
    step: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    env.plan(|| limits::with_heap_limit(|| limits::with_allowance(FOLDED_BYTES_MAX, step).0)).await
}

/// When a statement's `statement_timeout` ends.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub began_ns: u64,
    /// Zero is no limit.
    pub limit: Duration,
}

impl Deadline {
    /// Completes when it has passed.
    pub fn passed(self, env: &Env) -> impl Future<Output = Error> + use<> {
        let spent = Duration::from_nanos(env.now_ns() - self.began_ns);
        let timer = (!self.limit.is_zero()).then(|| env.clock.sleep(self.limit.saturating_sub(spent)));
        async move {
            match timer {
                Some(timer) => timer.await,
                None => std::future::pending().await,
            }
            let limit = units::duration(self.limit.as_nanos() as u64);
            Error::invalid(format!("the statement was cancelled, since it ran past its statement_timeout of {limit}"))
        }
    }

    /// The result of `work`, unless the deadline comes first and cancels it.
    pub async fn bound<T>(self, env: &Env, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            result = work => result,
            error = self.passed(env) => Err(error),
        }
    }
}
