//! Data to try evenkeel on, a simulator that runs it, and experiments with both.
//!
//! - [`generators`] write TPC-H, skewed, Wisconsin and random-join tables with their queries.
//! - [`simulation`] runs a whole cluster in one thread on virtual time, to break it or to time it.
//! - [`experiments`] check answers, store and chart timings, and repeat the papers' experiments.
#![expect(clippy::disallowed_methods, reason = "generating data is no part of the engine")]

pub mod experiments;
pub mod generators;
pub mod simulation;
