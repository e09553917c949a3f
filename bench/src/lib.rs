//! Data to try evenkeel on, a model of clusters that are larger than the machine, and experiments with both.
//!
//! - [`generators`] write TPC-H, skewed, Wisconsin and random-join tables with their queries.
//! - [`simulation`] runs the node's scheduling and the protocol's state machines on modelled operators.
//! - [`experiments`] check answers, store and chart timings, and repeat the papers' experiments.
#![expect(clippy::disallowed_methods, reason = "generating data is no part of the engine")]

pub mod experiments;
pub mod generators;
pub mod simulation;
